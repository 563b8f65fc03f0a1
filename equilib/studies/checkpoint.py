"""Finished rows, appended to a file one line each, so that an interrupted comparison can resume."""

import json
import os
from dataclasses import asdict
from typing import Any

from equilib._support.disk import MOST_TEXT_BYTES, PathLike, read_bytes, write_text
from equilib.errors import InvalidFile
from equilib.studies.comparison import VERSION, Row

_KIND = "equilib checkpoint"


class Checkpoint:
    """Rows by key. A key stands for a problem's data, a method's options and the stopping rule."""

    def __init__(self, path: PathLike | None) -> None:
        self._path = path
        self.rows: dict[str, Row] = {}
        if path is None:
            return
        if not os.path.exists(path) or os.path.getsize(path) == 0:
            write_text(path, json.dumps({"kind": _KIND, "version": VERSION}))
        first, *lines = read_bytes(path, MOST_TEXT_BYTES).splitlines()
        header = _parsed(first)
        if header.get("kind") != _KIND:
            raise InvalidFile(f"{path} is no checkpoint of a comparison, so it is left alone.")
        if header.get("version") != VERSION:
            raise InvalidFile(
                f"{path} has format version {header.get('version')!r}; this is {VERSION}."
            )
        for entry in map(_parsed, lines):
            try:
                row = entry["row"] | {"all_seconds": tuple(entry["row"]["all_seconds"])}
                self.rows[entry["key"]] = Row(**row | {"trace": tuple(map(tuple, row["trace"]))})
            except (KeyError, TypeError):  # A line that was cut short: its row is run again.
                continue

    def add(self, key: str, row: Row, keep: bool) -> None:
        self.rows[key] = row
        if self._path is None or not keep:
            return
        try:
            with open(self._path, "a", encoding="ascii") as stream:
                # The line break comes first, so that a row never continues a broken line.
                stream.write("\n" + json.dumps({"key": key, "row": asdict(row)}))
                stream.flush()
                os.fsync(stream.fileno())
        except OSError as error:
            raise InvalidFile(f"Cannot write {self._path}: {error.strerror}.") from None


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
