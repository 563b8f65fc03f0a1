"""A file's text, and the numbers in it, as people and spreadsheets write them."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.disk import MOST_TEXT_BYTES, PathLike, read_bytes, read_text
from equilib.errors import InvalidFile, InvalidOption

_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}

_EXPONENT = r"([eE][-+]?[0-9]+)?"
_WITH_POINT = re.compile(
    rf"[-+]?([1-9][0-9]{{0,2}}([, '\u2019][0-9]{{3}})+|[0-9]*)(\.[0-9]*)?{_EXPONENT}"
)
_WITH_COMMA = re.compile(
    rf"[-+]?([1-9][0-9]{{0,2}}([. '\u2019][0-9]{{3}})+|[0-9]*)(,[0-9]*)?{_EXPONENT}"
)
_FORMS = {".": _WITH_POINT, ",": _WITH_COMMA}
_GROUPING = re.compile("[., '\u2019]")


@dataclass
class Text:
    """A file, and what its reader was told about it."""

    path: PathLike
    encoding: str | None = None
    decimal: str | None = None
    content: str = field(init=False)
    _is_guessed: bool = field(init=False, default=False)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InvalidOption(f"decimal must be '.' or ',', not {self.decimal!r}.")
        self.content = re.sub(r"\r\n?", "\n", self._decoded()).replace("\0", "").rstrip("\x1a")

    def _decoded(self) -> str:
        if self.encoding is None:
            content = read_text(self.path, "replace")
            if "\ufffd" not in content or b"\0" in (raw := read_bytes(self.path, MOST_TEXT_BYTES)):
                return content
            # Not UTF-8. Any code page keeps names apart, so only their spelling is in doubt.
            content = raw.decode("utf-8-sig", "surrogateescape")
            self._is_guessed = bool(_STRAY_BYTE.search(content))
            return content.translate(_WINDOWS)
        try:
            return read_bytes(self.path, MOST_TEXT_BYTES).decode(self.encoding).lstrip("\ufeff")
        except LookupError:
            raise InvalidOption(f"There is no encoding called {self.encoding!r}.") from None
        except UnicodeError:
            raise InvalidFile(f"{self.path} is not in the encoding {self.encoding}.") from None

    def fault(self, line: int, message: str) -> InvalidFile:
        return InvalidFile(f"{self.path}, line {line}: {message}.")

    def own_up_to_guess(self, names: Iterable[Any]) -> None:
        """Warn, once, if the spelling of one of these names rests on a guessed code page."""
        if self._is_guessed and (name := next((n for n in names if not str(n).isascii()), None)):
            self._is_guessed = False
            warnings.warn(
                f"{self.path} is not UTF-8, and is read as cp1252. If {name!r} is misspelt, give "
                "its encoding.",
                stacklevel=2,
            )

    def settle_decimal(
        self, cells: Sequence[str], place: Callable[[int], tuple[int, str]], points_group: bool
    ) -> None:
        """Find the decimal mark from all the file's numbers. `place` gives a cell's line and name.

        With `points_group`, a file whose only points are like that in 1.234 is ambiguous too.
        """
        if self.decimal is not None or not (points_group or "," in "".join(cells)):
            return
        first: dict[str, int] = {}
        for k, cell in enumerate(cells):
            if "," in cell or (("." in cell) and "." not in first):
                marks = "".join(m for m, form in _FORMS.items() if form.fullmatch(_tidied(cell)))
                if marks != ".," or points_group or "," in cell:
                    first.setdefault(marks, k)
        if "." in first and "," in first:
            (line, name), other = place(first[","]), first["."]
            raise self.fault(
                line,
                f"{name} is {cells[first[',']]!r}, but {cells[other]!r} on line {place(other)[0]} "
                "has a decimal point",
            )
        if ".," in first and "." not in first and "," not in first:
            line, name = place(first[".,"])
            raise self.fault(
                line,
                f"{name} is {cells[first['.,']]!r}, which may have a decimal mark or a thousands "
                "separator. Set decimal to '.' or ','",
            )
        self.decimal = "," if "," in first else "."


def numbers(cells: Sequence[Any], decimal: str | None) -> Vector:
    """The value of each cell, or NaN."""
    if decimal != ",":
        try:
            if not (len(cells) and isinstance(cells[0], str) and "_" in "".join(cells)):
                return np.fromiter(map(float, cells), float, len(cells))
        except (ValueError, TypeError, OverflowError):
            pass
    return np.array([_number(str(cell), decimal or ".") for cell in cells], float)


def looks_numeric(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return not (np.isnan(_number(cell, ".")) and np.isnan(_number(cell, ",")))


def _number(cell: str, decimal: str) -> float:
    text = _tidied(cell)
    if _FORMS[decimal].fullmatch(text):
        text = _GROUPING.sub(lambda mark: "." * (mark[0] == decimal), text)
    elif text.lower().lstrip("+") not in ("inf", "infinity"):
        return np.nan
    try:
        return float(text)
    except ValueError:
        return np.nan


def _tidied(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()
