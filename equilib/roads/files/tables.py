"""Tables with named columns, from CSV text or from pandas."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.errors import InvalidFile, InvalidOption, InvalidProblem, suggest
from equilib.roads.files.columns import Spellings, fitting, plain
from equilib.roads.files.text import Text, looks_numeric, numbers
from equilib.roads.names import Names, as_name, as_names

Row = tuple[int, list[str]]  # With its line.

_SEPARATORS = "\t;,| "
_TITLE_ROWS = 100  # The header is looked for this far down.
_TOTAL = re.compile(r"(grand )?(totals?|sum)( \w+)?|all")
_NO_NODE = re.compile(r"\W*|[(\[].*[)\]]|id|no\.?|number|text|name|units?")  # In a row of units.
_ERROR_CELL = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])|N/A|n/a|NaN|nan|NULL")
_MISSING = {"", "nan", "none", "null", "<na>"}


def is_pandas(value: Any) -> bool:
    return hasattr(value, "axes") and hasattr(value, "to_numpy")


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(plain(cell)))


@dataclass
class Table:
    """Cells, column by column. `lines` has each row's line in the file, or its label in pandas."""

    titles: list[str]
    cells: list[Sequence[Any]]
    lines: Any
    text: Text | None = None
    separator: str = ""
    places: dict[str, int] = field(default_factory=dict)  # The column that has each meaning.

    @staticmethod
    def of_frame(frame: Any) -> "Table":
        columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
        cells = [column.astype(object).where(column.notna(), "").tolist() for column in columns]
        titles = [*map(str, frame.columns)]
        for k, title in enumerate(titles):  # pandas reads a second "b" as "b.1".
            if (repeat := re.fullmatch(r"(\D+)\.[0-9]+", title)) and repeat[1] in titles:
                titles[k] = repeat[1]
        return Table(titles, [*cells], frame.index)

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.places

    def title(self, meaning: str) -> str:
        return self.titles[self.places[meaning]].strip()

    def fault(self, row: int | None, message: str) -> InvalidProblem:
        if self.text is None:
            where = "In the table" if row is None else f"In the table's row {self.lines[row]}"
            return InvalidProblem(f"{where}, {message}.")
        if row is None:
            return InvalidFile(f"{self.text.path}: {message}.")
        return self.text.fault(self.lines[row], message)

    def identify(self, spellings: Spellings, named: Mapping[str, str | None] | None) -> None:
        """Find which column means what. The user's word comes first; empty columns mean nothing."""
        named = named or {}
        titles = [title * (not self.is_blank(k).all()) for k, title in enumerate(self.titles)]
        for meaning, title in named.items():
            if meaning not in spellings:
                raise InvalidOption(
                    f"No column can mean {meaning!r}. {suggest(meaning, spellings)}"
                )
            if title is not None:
                self.places[meaning] = self._place_of(title)
        for place in self.places.values():
            titles[place] = ""
        for meaning in (key for key in spellings if key not in named and key not in self):
            if len(found := fitting(titles, spellings[meaning])) > 1:
                one, other = (self.titles[k].strip() for k in found[:2])
                fix = f"Choose with columns={{{meaning!r}: {one!r}}}"
                raise self.fault(None, f"both {one!r} and {other!r} may be the {meaning}. {fix}")
            if found:
                self.places[meaning] = found[0]

    def _place_of(self, title: str) -> int:
        found = [k for k, own in enumerate(self.titles) if own.strip() == title]
        found = found or [k for k, own in enumerate(self.titles) if plain(own) == plain(str(title))]
        if len(found) != 1:
            hint = suggest(str(title), self.titles).rstrip(".")
            raise self.fault(None, f"{len(found)} columns are called {title!r}. {hint}")
        return found[0]

    def require(self, *meanings: str) -> None:
        for meaning in meanings:
            if not len(self.lines):
                raise self.fault(None, "there are no rows below the header")
            if meaning not in self:
                titles = ", ".join(repr(t.strip()) for t in self.titles[:30] if t.strip())
                fix = f"Name it with columns={{{meaning!r}: ...}}"
                raise self.fault(None, f"no column gives the {meaning}; there are {titles}. {fix}")

    def drop_trimmings(self, keys: Sequence[str], amounts: Sequence[str]) -> None:
        """Take off a row of units and a row of totals, and find the decimal mark of the rest."""
        if self.text is None:
            return
        columns = [self.places[meaning] for meaning in amounts if meaning in self]
        first, last = 0, len(self.lines)
        top = [self.cells[k][0].strip() for k in columns]
        has_no_ends = all(_NO_NODE.fullmatch(self.words(key)[0]) for key in keys)
        if last > 1 and has_no_ends and not any(map(looks_numeric, top)):
            first = 1
            for k, unit in zip(columns, top, strict=True):
                self.titles[k] += f" ({unit.strip('()[]-')})"
        has_ends = all(self.cells[self.places[key]][-1].strip() for key in keys)
        if not has_ends and any(is_total(cells[-1]) for cells in self.cells):
            last -= 1
        self.cells, self.lines = [cells[first:last] for cells in self.cells], self.lines[first:last]
        self.settle_decimal(columns)

    def settle_decimal(self, columns: Sequence[int]) -> None:
        def place(k: int) -> tuple[int, str]:
            column, row = divmod(k, len(self.lines))
            return self.lines[row], self.titles[columns[column]].strip()

        if self.text is not None:
            cells = [cell for k in columns for cell in self.cells[k]]
            self.text.settle_decimal(cells, place, points_group=self._points_may_group(columns))

    def _points_may_group(self, columns: Sequence[int]) -> bool:
        """Semicolons suggest a decimal comma. So does a column with both 1.800 and 900."""
        if self.separator in ("", ",", ";"):
            return self.separator == ";"
        return any(
            any("." in cell and cell.rstrip().endswith("0") for cell in self.cells[k])
            and any(cell.strip().isdecimal() and int(cell) for cell in self.cells[k])
            for k in columns
        )

    def is_blank(self, column: int) -> Mask:
        cells = self.cells[column]
        blanks = {c for c in set(cells) if isinstance(c, str) and c.strip().lower() in _MISSING}
        return (
            np.array([c in blanks for c in cells], bool) if blanks else np.zeros(len(cells), bool)
        )

    def words(self, meaning: str) -> list[str]:
        return [str(cell).strip().lower() for cell in self.cells[self.places[meaning]]]

    def names(self, meaning: str) -> Names:
        cells = self.cells[self.places[meaning]]
        names = {cell: as_name(cell) for cell in dict.fromkeys(cells)}
        for row in (
            cells.index(cell)
            for cell, name in names.items()
            if name is None or _ERROR_CELL.fullmatch(str(name))
        ):
            raise self.refusal(self.places[meaning], row, "a whole number or a name")
        if self.text is not None:
            self.text.own_up_to_guess(names.values())
        return as_names(meaning, [names[cell] for cell in cells])

    def require_one_spelling(self, names: Names) -> None:
        """Two names that nearly agree may be one, mistyped. They come from one column or more."""
        spelling: dict[str, str] = {}
        for k, name in enumerate(names.tolist() if names.dtype.kind == "U" else ()):
            if (other := spelling.setdefault(name.casefold().rstrip("."), name)) != name:
                raise self.fault(
                    k % len(self.lines),
                    f"{name!r} differs from {other!r} only in letter case or a final point. Spell "
                    "them alike, or rename one",
                )

    def amounts(self, meaning: str, optional: Any = False, infinite: bool = False) -> Vector:
        """Numbers >= 0. In the rows where they are `optional`, an empty cell is 0."""
        return self.numbers(self.places[meaning], optional, 0.0, infinite)

    def numbers(self, column: int, optional: Any, least: float, infinite: bool = False) -> Vector:
        values = numbers(self.cells[column], self.text.decimal if self.text else None)
        if np.any(optional) and np.isnan(values).any():
            values[optional & self.is_blank(column)] = 0.0
        for row in np.flatnonzero(~((values >= least) & (np.isfinite(values) | infinite)))[:1]:
            raise self.refusal(column, int(row), "a number" + " >= 0" * (least == 0))
        return values

    def refusal(self, column: int, row: int, wanted: str) -> InvalidProblem:
        cell = self.cells[column][row]
        found = f"{cell!r:.32}" if str(cell).strip() else "empty"
        return self.fault(row, f"{self.titles[column].strip()} is {found}, but must be {wanted}")


def read_table(text: Text, is_header: Callable[[list[str], list[Row]], bool]) -> Table | None:
    """The table below the first row that passes for its header, given the rows that follow it."""
    declared = re.match(r'"?sep=(.)', text.content, re.I)
    for separator in declared[1] if declared else _SEPARATORS:
        try:
            top = list(islice(_rows(text, separator), _TITLE_ROWS))
        except InvalidFile:
            continue
        for k, (_, titles) in enumerate(top):
            if is_header(titles, top[k + 1 :]):
                return _table(
                    text, separator, titles, list(islice(_rows(text, separator), k + 1, None))
                )
    return None


def has_columns(
    spellings: Spellings, named: Mapping[str, Any] | None, *meanings: str
) -> Callable[[list[str], list[Row]], bool]:
    """A test for a header. Of two such rows, the first only groups the columns."""
    own = {key: (re.escape(plain(str(title))),) for key, title in (named or {}).items()}
    wanted = [own.get(meaning, spellings[meaning]) for meaning in meanings]

    def fits(titles: list[str]) -> bool:
        return all(fitting(titles, spelling) for spelling in wanted)

    def is_header(titles: list[str], below: list[Row]) -> bool:
        is_group = below and fits(below[0][1]) and not any(map(looks_numeric, below[0][1]))
        return fits(titles) and not is_group

    return is_header


def _rows(text: Text, separator: str) -> Iterator[Row]:
    """Those that hold anything but a remark."""
    reader = csv.reader(io.StringIO(text.content), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            is_remark = cells and cells[0].startswith(("# ", "```")) and not any(cells[1:])
            if "".join(cells).strip() and not is_remark:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise text.fault(line, f"{error}; perhaps a quotation mark is not closed") from None


def _table(text: Text, separator: str, titles: list[str], rows: list[Row]) -> Table:
    """A cell too many or too few would shift the others, so it is an error."""
    width, counts = len(titles), Counter(len(cells) for _, cells in rows)
    least = min(width, max(counts, key=lambda count: (counts[count], count), default=0))
    last_named = max(k for k, title in enumerate(titles) if title.strip())
    for line, cells in rows:
        if len(cells) < min(least, last_named + 1) or "".join(cells[width:]).strip():
            raise text.fault(line, f"it has {len(cells)} cells, and the header has {width}")
        cells += [""] * (width - len(cells))
    columns = list(zip(*(cells for _, cells in rows), strict=False))[:width] or [()] * width
    return Table(titles, [*columns], [line for line, _ in rows], text, separator)
