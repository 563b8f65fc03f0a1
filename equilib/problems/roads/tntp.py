"""The TNTP text format of Transportation Networks for Research."""

import re
import warnings
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from equilib._support.disk import PathLike, read_text
from equilib.errors import InvalidFile, InvalidProblem
from equilib.problems.roads.network import Network
from equilib.problems.roads.wardrop import Wardrop

_COLUMNS = ("init node", "term node", "capacity", "length", "free flow time", "b", "power")
_TRIP = re.compile(r"\s*(?:origin\s*([^\s:;]+)\s*[:;]?|([^\s:;]+)\s*:\s*([^\s:;]+)\s*;?|;)", re.I)
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def tntp(net_path: PathLike, trips_path: PathLike, **options: Any) -> Wardrop:
    """The Wardrop equilibrium of a network file and a trips file. Options are `Wardrop`'s."""
    network = read_network(net_path)
    trips, lines = _read_trips(trips_path)
    try:
        return Wardrop(network, trips, **{"name": Path(net_path).stem, **options})
    except InvalidProblem:
        _blame_a_line(network, trips, lines, trips_path)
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
    """A file's metadata, and its other lines without comments."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self._metadata: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        # Only comments can hold more than ASCII, so a legacy code page does no harm.
        for number, raw in enumerate(re.split(r"\r\n?|\n", read_text(path, "replace")), start=1):
            line = raw.partition("~")[0].strip().strip("\x1a")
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


def read_network(path: PathLike) -> Network:
    """The links of a TNTP network file, in the file's order."""
    file, rows = _File(path), []
    for index, (line, text) in enumerate(file.lines):
        if index == 0 and re.match(r"init|tail|from", text, re.I):
            continue  # A header that lacks its "~".
        record, _, rest = text.partition(";")
        fields = record.split()
        if len(fields) < 7 or rest.strip(" \t;"):
            raise file.fault(line, f"expected one link: {', '.join(_COLUMNS)}, and then any more")
        row: list[float] = [file.node(line, _COLUMNS[k], fields[k]) for k in range(2)]
        row += [file.number(line, _COLUMNS[k], fields[k]) for k in range(2, 7)]
        row.append(file.number(line, "toll", fields[8]) if len(fields) > 8 else 0.0)
        if row[2] == 0 and min(row[4:7]) > 0:
            raise file.fault(line, "capacity is 0, so the travel time is undefined")
        rows.append(row)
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


def read_trips(path: PathLike) -> dict[tuple[int, int], float]:
    """{(origin, destination): demand} from a TNTP trips file."""
    return _read_trips(path)[0]


def _read_trips(path: PathLike) -> tuple[dict[tuple[int, int], float], dict[tuple[int, int], int]]:
    file, origin = _File(path), None
    trips: dict[tuple[int, int], float] = {}
    lines: dict[tuple[int, int], int] = {}
    for line, text in file.lines:
        position = 0
        while position < len(text):
            item = _TRIP.match(text, position)
            if item is None:
                found = text[position:].strip()[:30]
                raise file.fault(line, f"expected 'Origin N' or 'zone : demand;', not {found!r}")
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
