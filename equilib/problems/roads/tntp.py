"""The TNTP text format of Transportation Networks for Research."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from equilib._support.disk import PathLike, read_text
from equilib.errors import InvalidFile, InvalidProblem
from equilib.problems.roads.columns import REQUIRED, STANDARD, named_columns
from equilib.problems.roads.network import Network
from equilib.problems.roads.wardrop import Wardrop

_TRIP = re.compile(r"\s*(?:origin\s*([^\s:;]+)\s*[:;]?|([^\s:;]+)\s*:\s*([^\s:;]+)\s*;?|;)", re.I)
_PLAIN_TRIPS = re.compile(r"(?:\s*[0-9]{1,15}\s*:\s*[0-9]{1,30}(?:\.[0-9]*)?\s*;)+")
_HEADER = re.compile("init|tail|from", re.I)
_NODE_COLUMNS = ("node|id$", "x|lon|east", "y|lat|north$|northing")
_EMPTY_CELL = re.compile(r"\t *\t")
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def tntp(net_path: PathLike, trips_path: Any, **options: Any) -> Wardrop:
    """The Wardrop equilibrium of a network file and a trips file.

    Parameters
    ----------
    net_path : the network file
    trips_path : the trips file; or, for several classes of driver, {name: its trips file}
    **options : those of `Wardrop`
    """
    network = read_network(net_path)
    paths = trips_path if isinstance(trips_path, Mapping) else {"all": trips_path}
    read = {name: _read_trips(path) for name, path in paths.items()}
    try:
        classes = {name: trips for name, (trips, _) in read.items()}
        return Wardrop(network, classes, **{"name": Path(net_path).stem, **options})
    except InvalidProblem:
        for name, (trips, lines) in read.items():
            _blame_a_line(network, trips, lines, paths[name])
        raise


def _blame_a_line(
    network: Network,
    trips: dict[tuple[int, int], float],
    lines: dict[tuple[int, int], int],
    path: PathLike,
) -> None:
    reachable: dict[int, set[int]] = {}
    for (origin, destination), demand in trips.items():
        if origin not in reachable:
            known = origin in network.nodes
            costs = network.distances(origin, np.ones(len(network))) if known else np.inf
            reachable[origin] = {origin, *network.nodes[np.isfinite(costs)].ravel().tolist()}
        if demand > 0 and destination not in reachable[origin]:
            raise InvalidFile(
                f"{path}, line {lines[origin, destination]}: destination {destination} is "
                f"unreachable from origin {origin}."
            ) from None


class _File:
    """A file's metadata, its other lines without comments, and the comments above those."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self._metadata: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.remarks: list[tuple[int, str]] = []
        # Only comments can hold more than ASCII, so a legacy code page does no harm.
        for number, raw in enumerate(re.split(r"\r\n?|\n", read_text(path, "replace")), start=1):
            line, _, remark = raw.partition("~")
            line = line.strip().strip("\x1a")
            if not (line or self.lines):
                self.remarks.append((number, remark))
            if tag := re.match(r"<([^>]*)>(.*)", line):
                self._metadata[" ".join(tag[1].upper().split())] = number, tag[2].strip(" \t;")
            elif line.strip(" \t;"):
                self.lines.append((number, line))

    def fault(self, line: int, message: str) -> InvalidFile:
        return InvalidFile(f"{self.path}, line {line}: {message}.")

    def number(self, line: int, name: str, text: str) -> float:
        if not (_NUMBER.fullmatch(text) and isfinite(value := float(text)) and value >= 0):
            raise self.fault(line, f"{name} is {text[:30]!r}, but must be a number >= 0")
        return value

    def node(self, line: int, name: str, text: str) -> int:
        value = self.number(line, name, text)
        if not value.is_integer() or value > 2**53:
            raise self.fault(line, f"{name} is {text[:30]!r}, but must be a whole number")
        return int(value)

    def stated(self, key: str) -> float | None:
        line, text = self._metadata.get(key, (0, ""))
        return self.number(line, f"<{key}>", text) if text else None


def _columns(file: _File) -> list[str]:
    """What the header says, or the standard order. A header that lacks its "~" is taken off."""
    candidates = list(file.remarks)
    if file.lines and (named_columns(file.lines[0][1]) or _HEADER.match(file.lines[0][1])):
        candidates.append(file.lines.pop(0))
    for line, text in reversed(candidates):
        if names := named_columns(text):
            if len(names) >= len(REQUIRED) and not {*names} >= {*REQUIRED}:
                # A name that we do not know means what the format has in its place.
                for k, name in enumerate(REQUIRED):
                    if name not in names and names[k] not in STANDARD:
                        names[k] = name
            if missing := [name for name in REQUIRED if name not in names]:
                if names == list(STANDARD[: len(names)]):
                    break  # It names only the first few.
                raise file.fault(line, f"the header names no column for {missing[0]}")
            return names
    return list(STANDARD)


def _fields(file: _File, least: int) -> list[list[str]]:
    """Each link's fields. One that is missing would shift the rest, so it is an error."""
    records = [text.partition(";") for _, text in file.lines]
    rows = [record.split() for record, _, _ in records]
    counts = Counter(map(len, rows))
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    gaps = [_EMPTY_CELL.search(record.strip()) is not None for record, _, _ in records]
    for (line, _), (_, _, rest), fields, gap in zip(file.lines, records, rows, gaps, strict=True):
        # Tabs may also line columns up, but then a row has all of its fields.
        if gap and len(fields) < max(*counts, least):
            raise file.fault(line, "a cell is empty")
        if len(fields) < len(REQUIRED) or rest.strip(" \t;"):
            raise file.fault(line, f"expected one link: {', '.join(REQUIRED)}, and then any more")
        if len(fields) != usual:
            raise file.fault(line, f"it has {len(fields)} fields, and other links have {usual}")
    return rows


def _link(file: _File, line: int, cells: dict[str, str]) -> list[float]:
    for name in REQUIRED:
        if name not in cells:
            raise file.fault(line, f"it has no {name}")
    closed = cells["free flow time"].lower().lstrip("+") in ("inf", "infinity")
    row: list[float] = [file.node(line, name, cells[name]) for name in REQUIRED[:2]]
    for name in (*REQUIRED[2:], "toll"):
        is_infinite = closed and name == "free flow time"
        row.append(np.inf if is_infinite else file.number(line, name, cells.get(name, "0")))
    if row[2] == 0 and min(row[4:7]) > 0 and not closed:
        raise file.fault(line, "capacity is 0, so the travel time is undefined")
    return row


def read_network(path: PathLike) -> Network:
    """The links of a TNTP network file, in the file's order.

    Parameters
    ----------
    path : the file
    """
    file = _File(path)
    names = _columns(file)
    rows = [
        _link(file, line, dict(zip(names, fields, strict=False)))
        for (line, _), fields in zip(file.lines, _fields(file, len(names)), strict=True)
    ]
    stated = file.stated("NUMBER OF LINKS")
    if not rows:
        raise InvalidFile(f"{path} holds no links. Is it a TNTP network file?")
    if stated is not None and stated != len(rows):
        message = f"{path} has {len(rows)} links, but its <NUMBER OF LINKS> is {stated:g}."
        if stated > len(rows):
            raise InvalidFile(f"{message} Is it cut short?")
        warnings.warn(message, stacklevel=2)
    tail, head, capacity, length, time, b, power, toll = np.array(rows).T
    first = int(file.stated("FIRST THRU NODE") or 0)
    return Network(
        tail,
        head,
        capacity,
        time,
        b=b,
        power=power,
        length=length,
        toll=toll,
        first_thru_node=first,
    )


def read_nodes(path: PathLike) -> dict[int, tuple[float, float]]:
    """{node: (x, y)} from a TNTP node file, for `plots.flow_map`.

    Parameters
    ----------
    path : the file. Its columns are node, x and y, unless a header orders them otherwise.
    """
    file, places, order = _File(path), dict[int, tuple[float, float]](), [0, 1, 2]
    rows = [(line, text.rstrip("; \t")) for line, text in file.lines]
    has_header = bool(rows) and not _NUMBER.match(rows[0][1].lstrip('"'))
    headers = [rows.pop(0)[1]] if has_header else [remark for _, remark in file.remarks]
    for names in (re.findall(r"\w+", header.lower()) for header in headers):
        found = [
            [k for k, name in enumerate(names) if re.match(like, name)] for like in _NODE_COLUMNS
        ]
        order = [columns[0] for columns in found] if all(found) else order
    for line, text in rows:
        fields = text.split()
        if len(fields) <= max(order) or len(fields) != len(rows[0][1].split()):
            raise file.fault(line, "expected one node, with its x and y, as on the other lines")
        node, *place = (fields[k] for k in order)
        if not all(_NUMBER.fullmatch(word) and isfinite(float(word)) for word in place):
            raise file.fault(
                line, f"x and y must be numbers, not {place[0][:30]!r}, {place[1][:30]!r}"
            )
        if (number := file.node(line, "the node", node)) in places:
            raise file.fault(line, f"node {number} comes twice")
        places[number] = float(place[0]), float(place[1])
    if not places:
        raise InvalidFile(f"{path} holds no nodes. Is it a TNTP node file?")
    return places


def read_trips(path: PathLike) -> dict[tuple[int, int], float]:
    """{(origin, destination): demand} from a TNTP trips file.

    Parameters
    ----------
    path : the file
    """
    return _read_trips(path)[0]


def _read_trips(path: PathLike) -> tuple[dict[tuple[int, int], float], dict[tuple[int, int], int]]:
    file, origin = _File(path), None
    trips: dict[tuple[int, int], float] = {}
    lines: dict[tuple[int, int], int] = {}
    for line, text in file.lines:
        position = 0
        if origin is not None and _PLAIN_TRIPS.fullmatch(text):  # The usual line, read at once.
            words = text.replace(":", " ").replace(";", " ").split()
            pairs = [(origin, int(word)) for word in words[::2]]
            if len(found := dict.fromkeys(pairs, line)) == len(pairs) and lines.keys().isdisjoint(
                found
            ):
                trips.update(zip(pairs, map(float, words[1::2]), strict=True))
                lines.update(found)
                continue
        while position < len(text):
            item = _TRIP.match(text, position)
            if item is None:
                rest = text[position:].strip()[:30]
                raise file.fault(line, f"expected 'Origin N' or 'zone : demand;', not {rest!r}")
            position = item.end()
            if item[1]:
                origin = file.node(line, "the origin", item[1])
            elif item[2]:
                if origin is None:
                    raise file.fault(line, "trips come before any 'Origin' line")
                pair = origin, file.node(line, "a destination", item[2])
                if pair in trips:
                    raise file.fault(line, f"trips {pair} were given on line {lines[pair]} already")
                trips[pair], lines[pair] = file.number(line, "a demand", item[3]), line
    if not trips:
        raise InvalidFile(f"{path} holds no trips. Is it a TNTP trips file?")
    stated, total = file.stated("TOTAL OD FLOW"), sum(trips.values())
    if stated and abs(total - stated) > 1e-3 * stated:
        message = f"The trips in {path} add up to {total:g}, but its <TOTAL OD FLOW> is {stated:g}."
        warnings.warn(message, stacklevel=3)
    return trips, lines
