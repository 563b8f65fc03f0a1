"""NPZ: for large problems. Nothing is ever unpickled."""

import io
import zipfile
from math import prod
from typing import Any

import numpy as np

from equilib._support.disk import MOST_BINARY_BYTES, PathLike, read_bytes, writing
from equilib.errors import InvalidProblem
from equilib.files import archives
from equilib.files.documents import Tree


def read(path: PathLike) -> Tree:
    raw = read_bytes(path, MOST_BINARY_BYTES)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > MOST_BINARY_BYTES:
                raise InvalidProblem(
                    f"it unpacks to over {MOST_BINARY_BYTES >> 30} GiB, the limit."
                )
            arrays = {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}
        header = arrays.pop(archives.HEADER, None)
        text = None if header is None else header.tobytes().decode()
    except InvalidProblem:
        raise
    except Exception as error:  # zipfile, zlib and numpy each have their own ways to fail.
        raise InvalidProblem(f"this is no NPZ file, or a damaged one ({error!r:.80}).") from None
    return archives.join(text, arrays, "/")


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """numpy would allocate whatever shape the header claims, so the claim is checked first."""
    formats = np.lib.format
    with archive.open(member) as stream:
        old = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            raise InvalidProblem(
                f"{member.filename!r} holds pickled objects, which are never loaded."
            )
        size = member.file_size - stream.tell()
        if (
            prod(shape) * dtype.itemsize != size
            or not dtype.itemsize
            or max(shape, default=0) > 2**31
        ):
            raise InvalidProblem(f"{member.filename!r} is damaged: its size and shape disagree.")
        stream.seek(0)
        return formats.read_array(stream, allow_pickle=False)


def write(tree: Tree, path: PathLike) -> None:
    header, arrays = archives.split(tree, "/", native_sparse=False)
    arrays[archives.HEADER] = np.frombuffer(header.encode(), np.uint8)
    with writing(path) as stream:
        np.savez_compressed(stream, **arrays)
