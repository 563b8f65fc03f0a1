"""The TNTP text format of Transportation Networks for Research, also as spreadsheets save it."""

import csv
import re
import warnings
from collections import Counter
from typing import Any

import numpy as np

from equilib._support.arrays import Indices
from equilib.errors import InvalidFile
from equilib.roads.files.columns import LINKS, NODES, fitting
from equilib.roads.files.link_tables import require_capacity
from equilib.roads.files.tables import Table
from equilib.roads.files.text import Text, looks_numeric, numbers
from equilib.roads.trip_table import TripTable

_REQUIRED = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power")
_STANDARD = (*_REQUIRED, "speed", "toll", "type")
_SPOKEN = {"tail": "init node", "head": "term node", "free_flow_time": "free flow time"}
_TITLE = re.compile("(?:" + "|".join(s for key in _STANDARD for s in LINKS[key]) + r")(?!\S)|\S+")

MARKS = re.compile(r'^[ \t"]*(<(NUMBER|FIRST|TOTAL|END) |~(\W|init|tail|from))', re.I | re.M)
ORIGIN = re.compile(r"^\W*origin\W*[0-9]+\W*($|[0-9]+\W*:)", re.I | re.M)
_TAG = re.compile(r'[\s"]*<([^>]*)>(.*)')
_BLANKS = ' \t;,|"\x1a\xa0`'
_TRIP = re.compile(r"\s*(?:origin\s*([^\s:]+)\s*:?|([^\s:]+)\s*:\s*([^\s:]+))\s*", re.I)
_PLAIN_TRIPS = re.compile(r"(?:[0-9]++\s*+:\s*+[0-9][0-9.]*+\s*+;\s*+)++")
_BETWEEN_CELLS = re.compile(r'[";|]|(?<![0-9]),|,(?![0-9])')
_SEMICOLON_CELL = re.compile(r"(^|\t) *; *(?=\t|$)")
_EMPTY_CELL = re.compile(r"\t *\t")


class _File:
    """A file's metadata, its other lines without comments, and the comments above those."""

    def __init__(self, text: Text) -> None:
        self.text, self.fault, self.separator = text, text.fault, ""
        self._metadata: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.remarks: list[tuple[int, str]] = []
        for number, raw in enumerate(text.content.split("\n"), start=1):
            line, _, remark = raw.partition("~")
            if "<" in line and (tag := _TAG.match(line)):
                self._metadata[" ".join(tag[1].upper().split())] = number, tag[2].strip(_BLANKS)
            elif line.strip(_BLANKS) and not line.startswith("```"):
                self.lines.append((number, line.strip(" \t\x1a")))
            elif remark:
                is_quoted = line.count('"') % 2  # The cell that holds the "~".
                self.remarks.append((number, '"' * is_quoted + remark))

    def stated(self, key: str) -> float | None:
        line, cell = self._metadata.get(key, (0, ""))
        if not cell:
            return None
        found = [numbers([cell], mark)[0] for mark in (self.text.decimal, ".", ",")]
        if not (values := [value for value in found if 0 <= value < np.inf]):
            raise self.fault(line, f"<{key}> is {cell[:30]!r}, but must be a number >= 0")
        return float(values[0])

    def split(self, least: int) -> None:
        """Put tabs between the cells, if something else parts them into so many numbers."""
        sample = [line for _, line in self.lines[-9:]]

        def fits(rows: Any) -> bool:
            return 2 * sum(sum(map(looks_numeric, cells)) >= least for cells in rows) >= len(sample)

        has_quotes = any('"' in line for line in sample)
        if not has_quotes and fits(line.partition(";")[0].split() for line in sample):
            return
        for separator in "\t;|, ":
            if fits(_cells(line, separator) for line in sample):
                self.separator = separator
                for lines in self.lines, self.remarks:
                    lines[:] = [(k, _with_tabs(line, separator)) for k, line in lines]
                return

    def take_preamble(self) -> list[tuple[int, str]]:
        """Remove the titles and any bare header, and return them with the remarks among them."""
        last_tag, count = max((line for line, _ in self._metadata.values()), default=0), 0
        for line, text in self.lines:
            is_number = [looks_numeric(word) for word in re.findall(r'[^\s;,|":]+', text)]
            is_prose = 2 * sum(is_number) <= len(is_number) and not ORIGIN.match(text)
            # Below the metadata, a line with a number in it may be a damaged record.
            is_doubtful = line > last_tag and any(is_number if last_tag else is_number[:1])
            if is_doubtful or not is_prose:
                break
            count += 1
        titles, self.lines = self.lines[:count], self.lines[count:]
        first = self.lines[0][0] if self.lines else np.inf
        return sorted(titles + [remark for remark in self.remarks if remark[0] < first])


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _with_tabs(line: str, separator: str) -> str:
    return "\t".join(cell.strip().replace("\xa0", "") for cell in _cells(line, separator)).strip()


def _named_columns(line: str) -> list[str] | None:
    """The columns that a header names, by their meanings where known. A remark gives None."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", line.lower()).strip(' \t~;"')
    if "\t" in text:
        titles = [cell for cell in text.split("\t") if cell.strip(" ;~")]
    else:
        spaced = re.sub(r'[,;|"]', " ", text)
        titles = [title[0] for title in _TITLE.finditer(" ".join(spaced.split()))]
    names = list(titles)
    for key in _STANDARD:
        for k in fitting(titles, LINKS[key])[-1:]:
            names[k] = key
    return names if len({*names} & {*_REQUIRED}) >= 4 else None


def _columns(file: _File) -> list[str]:
    """What the last header says, or the standard order."""
    width = len(file.lines[-1][1].replace(";", " ").split()) if file.lines else 0
    for line, text in reversed(file.take_preamble()):
        names = _named_columns(text)
        # A remark may speak of columns too, but its words do not begin with them or match them.
        if not names or not ({*names[:3]} & {*_REQUIRED} or len(names) == width):
            continue
        if "\t" in text and re.search(r";\W*\w", text):  # The closing ";" has become a column.
            file.lines = [(k, _SEMICOLON_CELL.sub("", own)) for k, own in file.lines]
        return _completed(file, line, names, width)
    return list(_STANDARD)


def _completed(file: _File, line: int, names: list[str], width: int) -> list[str]:
    """A title that we do not know means what the format has in its place."""
    if names == list(_STANDARD[: len(names)]) and len(names) < len(_REQUIRED):
        return list(_STANDARD)
    for k, name in enumerate(_REQUIRED if len(names) >= len(_REQUIRED) else ()):
        if name not in names and names[k] not in _STANDARD:
            names[k] = name
    for name in (name for name in _REQUIRED if name not in names):
        raise file.fault(line, f"the header names no column for {_SPOKEN.get(name, name)}")
    last = max(map(names.index, _REQUIRED))
    if len(names) > width > last and (odd := [n for n in names[:last] if n not in _STANDARD]):
        raise file.fault(
            line, f"the header has more titles than a link has fields, such as {odd[0]!r}"
        )
    return names


def _fields(file: _File, least: int) -> list[list[str]]:
    """Each link's fields. One that is missing would shift the rest, so it is an error."""
    records = [text.partition(";") for _, text in file.lines]
    rows = [record.split() for record, _, _ in records]
    counts = Counter(map(len, rows))
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    most = max(*counts, least, 0)
    for (line, _), (record, _, rest), fields in zip(file.lines, records, rows, strict=True):
        # Tabs may also line columns up, but then a row has all of its fields.
        if len(fields) < most and _EMPTY_CELL.search(record.strip()):
            raise file.fault(line, "a cell is empty")
        if len(fields) < len(_REQUIRED) or rest.strip(" \t;"):
            wanted = ", ".join(_SPOKEN.get(name, name) for name in _REQUIRED)
            raise file.fault(line, f"expected one link: {wanted}, and then any more")
        if len(fields) != usual:
            raise file.fault(line, f"it has {len(fields)} fields, and other links have {usual}")
    return rows


def _table(file: _File, names: list[str], rows: list[list[str]], used: tuple[str, ...]) -> Table:
    cells = list(zip(*rows, strict=True))
    places = {name: k for k, name in enumerate(names[: len(cells)]) if name in used}
    titles, lines = [_SPOKEN.get(name, name) for name in names], [line for line, _ in file.lines]
    table = Table(titles, [*cells], lines, file.text, file.separator, places)
    table.settle_decimal([*places.values()])
    return table


def _nodes(table: Table, meaning: str) -> Indices:
    values = table.amounts(meaning)
    for row in np.flatnonzero((values != np.floor(values)) | (values > 2**53))[:1]:
        raise table.refusal(table.places[meaning], int(row), "a whole number")
    return values.astype(np.int64)


def link_arguments(text: Text) -> dict[str, Any]:
    """The arguments of `Network`."""
    file = _File(text)
    file.split(len(_REQUIRED))
    names = _columns(file)
    if not (rows := _fields(file, len(names))):
        raise InvalidFile(f"{text.path} holds no links. Is it a TNTP network file?")
    table = _table(file, names, rows, (*_REQUIRED, "toll"))
    for name in (name for name in _REQUIRED if name not in table):
        raise table.fault(0, f"it has no {_SPOKEN.get(name, name)}")
    found: dict[str, Any] = {key: _nodes(table, key) for key in ("tail", "head")}
    for key in table.places.keys() - found.keys():
        found[key] = table.amounts(key, infinite=key == "free_flow_time")
    require_capacity(table, found)
    if (stated := file.stated("NUMBER OF LINKS")) not in (None, len(rows)):
        message = f"{text.path} has {len(rows)} links, but its <NUMBER OF LINKS> is {stated:g}."
        if stated and stated > len(rows):
            raise InvalidFile(f"{message} Is it cut short?")
        warnings.warn(message, stacklevel=3)
    zones, first = (
        int(file.stated("NUMBER OF ZONES") or 0),
        min(found["tail"].min(), found["head"].min()),
    )
    if zones <= 2 * len(rows):  # More cannot be true, and would only fill the memory.
        found["zones"] = min(first, 1) + np.arange(zones)
    return found | {"first_thru_node": int(file.stated("FIRST THRU NODE") or 0)}


def node_table(text: Text) -> Table:
    """Its columns are node, x and y, unless a header orders them otherwise."""
    file, names = _File(text), ["node", "x", "y"]
    file.split(len(names))
    for _, header in file.take_preamble():
        titles = re.findall(r"\w+", re.sub(r"\(.*?\)|\[.*?\]", "", header))
        found = {key: fitting(titles, NODES[key]) for key in ("node", "x", "y")}
        if all(found.values()):
            meanings = {columns[0]: key for key, columns in found.items()}
            names = [meanings.get(k, "") for k in range(max(meanings) + 1)]
    rows = [line.rstrip("; \t").split() for _, line in file.lines]
    for (line, _), fields in zip(file.lines, rows, strict=True):
        if len(fields) < len(names) or len(fields) != len(rows[0]):
            raise file.fault(line, "expected one node, with its x and y, as on the other lines")
    if not rows:
        raise InvalidFile(f"{text.path} holds no nodes. Is it a TNTP node file?")
    return _table(file, names, rows, ("node", "x", "y"))


def trip_table(text: Text) -> TripTable:
    file = _File(text)
    file.take_preamble()
    origins, counts, lines, words = _trip_words(file)
    if not words:
        raise InvalidFile(f"{text.path} holds no trips. Is it a TNTP trips file?")
    places, lines = {"destination": 0, "volume": 1}, np.repeat(lines, counts)
    table = Table(["a destination", "a demand"], [words[::2], words[1::2]], lines, text, "", places)
    table.settle_decimal([1])
    ends, volumes = (
        (np.repeat(origins, counts), _nodes(table, "destination")),
        table.amounts("volume"),
    )
    trips = TripTable(*ends, volumes, path=text.path, lines=lines)
    stated, total = file.stated("TOTAL OD FLOW"), volumes.sum()
    if stated and abs(total - stated) > 1e-3 * stated:
        warnings.warn(
            f"The trips in {text.path} add up to {total:g}, but its <TOTAL OD FLOW> is {stated:g}.",
            stacklevel=4,
        )
    return trips


def _trip_words(file: _File) -> tuple[list[int], list[int], Any, list[str]]:
    """Each run of trips' origin, length and line; and all destinations and demands in turn."""
    origin, runs, words = None, list[tuple[int, int, int]](), list[str]()
    for line, text in file.lines:
        if origin is not None and _PLAIN_TRIPS.fullmatch(text):  # The usual line, read at once.
            own = text.replace(":", " ").replace(";", " ").split()
            runs.append((origin, len(own) // 2, line))
            words += own
            continue
        text, position = _BETWEEN_CELLS.sub(" ", text).strip(), 0
        while position < len(text):
            if (item := _TRIP.match(text, position)) is None:
                rest = text[position:].strip()[:30]
                raise file.fault(line, f"expected 'Origin N' or 'zone : demand;', not {rest!r}")
            position = item.end()
            if item[1]:
                origin = _origin(file, line, item[1])
            elif origin is None:
                raise file.fault(line, "trips come before any 'Origin' line")
            else:
                runs.append((origin, 1, line))
                words += item[2], item[3]
    origins, counts, lines = ([run[k] for run in runs] for k in range(3))
    return origins, counts, lines, words


def _origin(file: _File, line: int, cell: str) -> int:
    value = float(numbers([cell], None)[0])
    if not (value.is_integer() and 0 <= value <= 2**53):
        raise file.fault(line, f"the origin is {cell[:30]!r}, but must be a whole number")
    return int(value)
