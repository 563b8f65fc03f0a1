"""Compiled kernels on disk, in place of numba's own cache. Any fault here costs only time.

numba passes over a folder that it cannot write to, and trusts whatever it reads. It also keeps an
index, which two processes can leave pointing at the wrong code. Here each kernel has one file for
each signature, which begins with a digest of its sources and of its own contents.
"""

import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.misc.appdirs import AppDirs

from equilib._support.jit import library
from equilib._version import __version__

_DIGEST_SIZE = sha256().digest_size


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a dispatcher asks before it compiles `function`, and tells afterwards."""

    def __init__(self, function: Callable[..., Any], settings: dict[str, Any]) -> None:
        self._function, self._source = function, Path(function.__code__.co_filename)
        stated = {key: sorted(v) if isinstance(v, set) else v for key, v in settings.items()}
        enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
        self._stamp = _source_digest(self._source) + repr((stated, enclosed)).encode()

    @property
    def cache_path(self) -> str | None:
        """The folder that is written to, if any can be."""
        return next((str(f) for f in _folders(self._source.parent) if _is_writable(f)), None)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        for folder in _folders(self._source.parent):
            with suppress(OSError, pickle.UnpicklingError, ImportError, AttributeError):
                stored = (folder / self._file_name(arguments, context.codegen())).read_bytes()
                digest, contents = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
                if digest == self._digest(contents):
                    compiled_for, parts = pickle.loads(contents)
                    if compiled_for == arguments:  # Two named tuples may print alike.
                        return compiler.CompileResult._rebuild(context, *parts)
            if _is_writable(folder):
                break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if (folder := self.cache_path) is None or compiled.library.has_dynamic_globals:
            return
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        contents = serialize.dumps((arguments, compiled._reduce()))
        draft = Path(folder, f"{uuid.uuid4().hex}.tmp")
        with suppress(OSError):
            try:
                draft.write_bytes(self._digest(contents) + contents)
                draft.replace(draft.with_name(self._file_name(arguments, compiled.codegen)))
            finally:
                draft.unlink(missing_ok=True)

    def _digest(self, contents: bytes) -> bytes:
        return sha256(self._stamp + contents).digest()

    def _file_name(self, arguments: tuple[Any, ...], codegen: Any) -> str:
        """It holds what may differ among users of one folder. An edited kernel keeps its name."""
        versions = sys.implementation.cache_tag, numba.__version__, library("llvmlite").__version__
        checks = numba.config.BOUNDSCHECK
        variant = [*map(str, arguments), codegen.magic_tuple(), versions, checks]
        return f"{self._source.stem}.{self._function.__name__}-{_short_digest(variant)}.nbc"


def _folders(sources: Path) -> Iterator[Path]:
    """Where numba would look, in its order. All are read, up to the first that can be written."""
    subfolder = f"{sources.name}_{_short_digest(str(sources))}"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, subfolder)
    yield sources / "__pycache__"
    yield Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, subfolder)


@cache
def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _source_digest(source: Path) -> bytes:
    try:
        return sha256(source.read_bytes()).digest()
    except OSError:  # In an archive or a frozen program, which changes only as a whole.
        whole = next((p for p in source.parents if os.path.isfile(p)), Path(sys.executable))
        return f"{__version__} {whole.stat().st_size} {whole.stat().st_mtime}".encode()


def _short_digest(item: Any) -> str:
    return sha256(ascii(item).encode()).hexdigest()[:16]
