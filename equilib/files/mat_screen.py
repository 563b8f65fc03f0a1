"""Checks a MAT-file's structure before scipy reads it, since scipy can crash on a damaged one.

Only the variables that are asked for are unpacked. Two habits of Octave's are put right on the way:
it overstates the size of a short char matrix, and gives a sparse logical matrix the class uint8.
"""

import struct
import zlib
from collections.abc import Iterable
from math import prod
from typing import NamedTuple

from equilib._support.disk import MOST_BINARY_BYTES
from equilib._support.memory import require_memory
from equilib.errors import InvalidProblem
from equilib.files.schema import MOST_ROWS

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17
_LOGICAL, _COMPLEX = 0x200, 0x800
_CLASS = 0xFF  # The part of the flags that holds the class.
_FILE_HEADER = 128  # Bytes. The last four give the version and the byte order.
_DEEPEST = 8  # Our own files nest less than half as deep.
_HEAD = 1024  # Bytes that hold a variable's class, shape and name.
_COPIES = 4  # Of a variable, between unpacking it and making the problem.


class Variable(NamedTuple):
    """What the file says of a variable. Its `shape` is None if it is no plain array."""

    shape: tuple[int, ...] | None
    is_struct: bool
    size: int
    stored: memoryview
    compressed: bool


class _NotPlain(Exception):
    """An array holds something other than numbers, text, cells and structs."""


def is_version_4(raw: bytes) -> bool:
    """scipy reads that version in plain Python, so it needs no screening."""
    return len(raw) >= 20 and 0 in raw[:4]


class MatFile:
    """The variables of a MAT-file of version 5 to 7, by name."""

    def __init__(self, raw: bytes) -> None:
        if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
            raise InvalidProblem(
                "this is a MATLAB v7.3 (HDF5) file. Resave it in MATLAB with "
                "save('name.mat', '-v7')."
            )
        self._header = raw[:_FILE_HEADER]
        self._order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(self._header[_FILE_HEADER - 4 :], "")
        if not self._order:
            raise InvalidProblem("this is no MAT-file. In MATLAB or Octave, save it with '-v7'.")
        self.variables: dict[str, Variable] = {}
        rest = memoryview(raw)[_FILE_HEADER:]
        while rest:
            rest = self._list_first(rest)
        if sum(variable.size for variable in self.variables.values()) > MOST_BINARY_BYTES:
            raise InvalidProblem(f"it unpacks to over {MOST_BINARY_BYTES >> 30} GiB, the limit.")

    def _list_first(self, data: memoryview) -> memoryview:
        kind, length = self._tag(data)
        if compressed := kind == _COMPRESSED:
            _require(8 + length <= len(data))
            stored, rest = data[8 : 8 + length], data[8 + length :]
            head = memoryview(zlib.decompressobj().decompress(stored[: 64 * _HEAD], _HEAD))
        else:
            head, stored, rest = data, data, self._walk(data, "", 0, None)
        kind, size = self._tag(head)
        _require(kind == _MATRIX)
        if size:
            flags, shape, name, _ = self._describe(head[8:])
            _require(name not in self.variables)
            if name:  # MATLAB keeps its objects' contents in a variable without one.
                plain = shape if _is_plain(flags) else None
                if flags & _CLASS == _CHAR:  # A line of text is one value, as scipy has it.
                    plain = shape[:1] if prod(shape) else (0,)
                self.variables[name] = Variable(
                    plain, flags & _CLASS == _STRUCT, size, stored, compressed
                )
        return rest

    def only(self, names: Iterable[str]) -> bytes:
        """A valid file of those among these variables that are plain, unpacked."""
        chosen = {name: self.variables[name] for name in names}
        size = sum(variable.size for variable in chosen.values())
        require_memory(_COPIES * size / 8, "reading it", "Save only the model's variables.")
        parts: list[bytes | memoryview] = [self._header]
        for name, variable in chosen.items():
            data, own = variable.stored, list[bytes | memoryview]()
            if variable.compressed:
                unpacker = zlib.decompressobj()
                data = memoryview(unpacker.decompress(data, variable.size + 16))
                _require(unpacker.eof)
            try:
                self._walk(data, name, 0, own)
            except _NotPlain:
                continue
            parts += own
        return b"".join(parts)

    def _walk(
        self, data: memoryview, name: str, depth: int, out: list[bytes | memoryview] | None
    ) -> memoryview:
        """Go through the array at the start of `data`, and return what follows it.

        With `out`, the array is also checked, and a valid copy is added there.
        """
        kind, size = self._tag(data)
        _require(kind == _MATRIX)
        if not size:
            if out is not None:
                out.append(data[:8])
            return data[8:]
        flags, shape, _, rest = self._describe(data[8:])
        if depth > _DEEPEST or not _is_plain(flags):
            _require(8 + size <= len(data))
            if out is not None:
                raise _NotPlain
            return data[8 + size :]
        array_class, count = flags & _CLASS, prod(shape)
        if flags & _LOGICAL and array_class != _SPARSE:
            after = self._element(rest)[2]
            if len(data) - len(after) < size:  # More follows than a full matrix has.
                flags, array_class = flags & ~(_CLASS | _LOGICAL) | _SPARSE, _SPARSE
        if out is not None and max(shape) > MOST_ROWS:
            raise InvalidProblem(
                f"{name} has the shape {shape}, and the limit is {MOST_ROWS:,} rows or columns."
            )
        _require(array_class == _SPARSE or count <= size)
        nested, rest = self._skip_data(flags, rest)
        own = [data[20 : len(data) - len(rest)]]
        for _ in range(count * nested):
            rest = self._walk(rest, name, depth + 1, None if out is None else own)  # type: ignore[arg-type]
        length = len(data) - len(rest) - 8
        _require(length <= size)
        if out is not None:
            out += [struct.pack(self._order + "5I", _MATRIX, length, 6, 8, flags), *own]
        return rest

    def _skip_data(self, flags: int, rest: memoryview) -> tuple[int, memoryview]:
        """How many arrays each entry holds; and what follows the numbers, or the fields' names."""
        array_class = flags & _CLASS
        if array_class == _CELL:
            return 1, rest
        if array_class == _STRUCT:
            _, width, rest = self._element(rest)
            _, fields, rest = self._element(rest)
            return len(fields) // struct.unpack(self._order + "i", width)[0], rest
        imaginary = bool(flags & _COMPLEX and array_class != _CHAR)
        for _ in range((3 if array_class == _SPARSE else 1) + imaginary):
            kind, _, rest = self._element(rest)
            _require(kind in _DATA_TYPES)
        return 0, rest

    def _describe(self, body: memoryview) -> tuple[int, tuple[int, ...], str, memoryview]:
        """An array's flags, shape and name; and what follows those."""
        _, flags, rest = self._element(body)
        _require(len(flags) == 8)
        word, shape = struct.unpack_from(self._order + "I", flags)[0], (1, 1)
        if word & _CLASS != _OPAQUE:
            _, sizes, rest = self._element(rest)
            shape = struct.unpack(f"{self._order}{len(sizes) // 4}i", sizes)
            _require(len(shape) >= 2 and min(shape) >= 0)
        _, name, rest = self._element(rest)
        return word, shape, bytes(name).decode("latin-1"), rest

    def _tag(self, data: memoryview) -> tuple[int, int]:
        _require(len(data) >= 8)
        return struct.unpack_from(self._order + "II", data)

    def _element(self, data: memoryview) -> tuple[int, memoryview, memoryview]:
        """The first element's type and contents, and what follows it."""
        kind, size = self._tag(data)
        if kind >> 16:  # A small element packs its size, type and data into eight bytes.
            _require(kind >> 16 <= 4)
            return kind & 0xFFFF, data[4 : 4 + (kind >> 16)], data[8:]
        _require(8 + size + -size % 8 <= len(data))
        return kind, data[8 : 8 + size], data[8 + size + -size % 8 :]


def _is_plain(flags: int) -> bool:
    return flags & _CLASS in (_CELL, _STRUCT) or _CHAR <= flags & _CLASS <= _LAST_NUMERIC


def _require(condition: bool) -> None:
    if not condition:
        raise InvalidProblem("this MAT-file is damaged or cut short.")
