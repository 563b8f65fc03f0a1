"""Checks a MAT-file's structure before scipy reads it, since scipy can crash on a damaged one."""

import struct
import zlib
from collections.abc import Iterator
from math import prod

from equilib._support.disk import MOST_BINARY_BYTES
from equilib.errors import InvalidProblem
from equilib.files.schema import MOST_ROWS

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 4, 5, 15
_COMPLEX = 0x800
_DEEPEST = 8


def screen(raw: bytes) -> tuple[bytes, list[str]]:
    """The file with only its sound, plain variables, unpacked; and the names of the others."""
    if raw.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InvalidProblem(
            "this is a MATLAB v7.3 (HDF5) file. Resave it in MATLAB with save('name.mat', '-v7')."
        )
    if len(raw) >= 20 and 0 in raw[:4]:  # Version 4, which scipy reads in plain Python.
        return raw, []
    order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(raw[124:128])
    if order is None:
        raise InvalidProblem("this is no MAT-file. In MATLAB or Octave, save it with '-v7'.")
    kept, skipped, room = [raw[:128]], [], MOST_BINARY_BYTES
    for kind, body in _elements(memoryview(raw)[128:], order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            tag = unpacker.decompress(body, 8)
            kind, size = struct.unpack(order + "II", tag)
            if (room := room - size) < 0:
                raise InvalidProblem(
                    f"it unpacks to over {MOST_BINARY_BYTES >> 30} GiB, the limit."
                )
            body = memoryview(unpacker.decompress(unpacker.unconsumed_tail, size + 1))
            _require(len(body) == size and unpacker.eof)
        _require(kind == _MATRIX)
        if _is_plain(body, order, 0):
            kept += [struct.pack(order + "II", kind, len(body)), bytes(body)]
        else:
            names = (part for kind, part in _elements(body, order) if kind == 1)
            skipped.append(bytes(next(names, b"")).decode("latin-1"))
    return b"".join(kept), skipped


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # A small element packs its size, type and data into eight bytes.
            _require(kind >> 16 <= 4)
            yield kind & 0xFFFF, data[position + 4 : position + 4 + (kind >> 16)]
            position += 8
        else:
            _require(position + 8 + size <= len(data))
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _is_plain(body: memoryview, order: str, depth: int) -> bool:
    """Whether this holds only numbers, text, cells and structs. Raises if it is malformed."""
    if not body:
        return True
    parts = list(_elements(body, order))
    _require(len(parts[0][1]) == 8)
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    family = flags & 0xFF
    if depth > _DEEPEST or not (family in (_CELL, _STRUCT) or _CHAR <= family <= _LAST_NUMERIC):
        return False
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    _require(len(shape) >= 2 and all(0 <= size <= MOST_ROWS for size in shape))
    contents = parts[3:]
    if family in (_CELL, _STRUCT):
        fields = 1
        if family == _STRUCT:
            fields = len(contents[1][1]) // struct.unpack(order + "i", contents[0][1])[0]
            contents = contents[2:]
        _require(len(contents) == fields * prod(shape) and prod(shape) <= len(body))
        _require(all(kind == _MATRIX for kind, _ in contents))
        return all(_is_plain(content, order, depth + 1) for _, content in contents)
    expected = (3 if family == _SPARSE else 1) + bool(flags & _COMPLEX and family != _CHAR)
    _require(len(contents) == expected and all(kind in _DATA_TYPES for kind, _ in contents))
    _require(family == _SPARSE or prod(shape) <= len(body))
    return True


def _require(condition: bool) -> None:
    if not condition:
        raise InvalidProblem("this MAT-file is damaged or cut short.")
