"""Reading text in any Unicode encoding, and writing files whole or not at all."""

import codecs
import csv
import io
import os
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from equilib.errors import InvalidFile

PathLike: TypeAlias = str | os.PathLike[str]

MOST_TEXT_BYTES = 2**30  # Parsed, text takes some ten times its size.
MOST_BINARY_BYTES = 2**33  # About what 32-bit sparse indices can address.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        details = os.stat(path)
        if not stat.S_ISREG(details.st_mode):
            raise InvalidFile(f"{path} is not a regular file.")
        if details.st_size > limit:
            raise InvalidFile(
                f"{path} is larger than the limit of {limit >> 30} GiB for its format."
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror}.") from None


def read_text(path: PathLike, errors: str = "strict") -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    raw = read_bytes(path, MOST_TEXT_BYTES)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None:  # Our formats begin in ASCII, so a zero byte gives UTF-16 away.
        encoding = (
            "utf-16-be" if raw[:1] == b"\0" else "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
        )
    try:
        return raw.decode(encoding, errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InvalidFile(
            f"{path}, line {line}: this is not Unicode text. Save it as UTF-8."
        ) from None


@contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose contents replace `path` only once they are complete."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            os.chmod(draft, stat.S_IMODE(target.stat().st_mode))
        os.replace(draft, target)
    except OSError as error:
        raise InvalidFile(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table in which no text can run as a spreadsheet formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(header)
    writer.writerows([_inert(cell) for cell in row] for row in rows)
    text = buffer.getvalue()
    # Without the mark, Excel takes UTF-8 for a legacy code page.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _inert(cell: Any) -> Any:
    if isinstance(cell, str) and (
        cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    ):
        return "'" + cell
    return cell
