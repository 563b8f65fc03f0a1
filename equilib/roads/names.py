"""The names of nodes and zones: all whole numbers, or else all text."""

import re
import unicodedata
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from equilib._support.arrays import Indices
from equilib.errors import InvalidProblem

Name: TypeAlias = int | str
Names: TypeAlias = NDArray[Any]

# "12", "12.0" and "1.2e1" are one number. "012" is a code, which would collide with it.
_NUMERAL = re.compile(r"-?(0|[1-9][0-9]{0,17})(\.0*)?|(-?[0-9](?:[.,][0-9]+)?[eE][-+]?[0-9]{1,2})")
_EXACT = 2**53  # Above this, a float may stand for several whole numbers.


def as_name(value: Any) -> Name | None:
    """The name that a cell or a key stands for, or None if it is none."""
    if isinstance(value, str):
        text = " ".join(unicodedata.normalize("NFKC", value).split())
        if not (numeral := _NUMERAL.fullmatch(text)):
            return text or None
        if numeral[3] is None:
            return int(text.partition(".")[0])
        # As a code, such as 1E5, has neither a point nor a sign.
        number = as_name(float(text.replace(",", "."))) if re.search("[.,+]", text) else None
        return text if number is None else number
    if isinstance(value, int | np.integer):
        return int(value) if abs(int(value)) < 2**63 else str(value)
    if isinstance(value, Real) and float(value).is_integer() and abs(float(value)) <= _EXACT:
        return int(float(value))
    return None


def as_names(argument: str, values: Any) -> Names:
    """A new flat array, of integers if all the names are numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvalidProblem(f"{argument} is ragged: its rows differ in length.") from None
    if array.size != max(array.shape, default=1) and array.size:
        raise InvalidProblem(f"{argument} must be a vector, but has shape {array.shape}.")
    if array.dtype.kind == "i" or not array.size:
        return array.astype(np.int64).ravel()
    # Beside text, numpy would turn a NaN into the name "nan".
    cells = np.asarray(values, object if array.dtype.kind == "U" else None).ravel().tolist()
    try:
        known = {cell: as_name(cell) for cell in set(cells)}
    except TypeError:
        raise InvalidProblem(f"{argument} must hold whole numbers or text.") from None
    names = [known[cell] for cell in cells]
    if None in known.values():
        place = names.index(None)
        raise InvalidProblem(
            f"{argument}[{place}] is {cells[place]!r:.40}, which is not a node's whole number "
            "or name."
        )
    return np.array(names, str if any(isinstance(n, str) for n in known.values()) else np.int64)


def joined(*arrays: Names) -> Names:
    """One array of all these names."""
    has_text = any(array.dtype.kind == "U" for array in arrays)
    return np.concatenate([array.astype(str) if has_text else array for array in arrays])


def find(known: Names, names: Names) -> Indices:
    """Where each name stands among the known ones, or -1. Letter case counts only if it must."""
    if not len(known):
        return np.full(len(names), -1)
    if known.dtype.kind == names.dtype.kind == "i":
        order = known.argsort()
        places = order[np.searchsorted(known, names, sorter=order) % len(known)]
        return np.where(known[places] == names, places, -1)
    exact = {str(name): place for place, name in enumerate(known.tolist())}
    folded: dict[str, int] = {}
    for name, place in exact.items():
        folded[name.casefold()] = -1 if name.casefold() in folded else place
    asked = map(str, names.tolist())
    return np.array([exact.get(name, folded.get(name.casefold(), -1)) for name in asked], np.int64)
