"""Remarks on the standard error stream, which a windowed program or a service may not have."""

import sys
import warnings
from contextlib import suppress


def has_error_stream() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def say(message: str) -> None:
    if has_error_stream():
        with suppress(OSError):
            print("equilib:", " ".join(message.splitlines()), file=sys.stderr, flush=True)


def show_line(text: str) -> None:
    """Write over the last such line, if a person is watching. An empty text clears it."""
    if has_error_stream() and sys.stderr.isatty():
        with suppress(OSError):
            print(f"\r{text:<60}\r", end="", file=sys.stderr, flush=True)


def warn_caller(message: str) -> None:
    """A warning that points at the user's line, however deep in the library it arises."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("equilib."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
