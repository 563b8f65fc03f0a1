"""The errors that equilib raises. An outcome of a solve is a status, never an error."""

from collections.abc import Iterable
from difflib import get_close_matches

__all__ = [
    "EquilibError",
    "InvalidFile",
    "InvalidOption",
    "InvalidProblem",
    "NotSolved",
    "PluginError",
    "UnsupportedProblem",
]


class EquilibError(Exception):
    """The base of every error that equilib raises on purpose."""


class InvalidProblem(EquilibError, ValueError):
    """The data do not describe a problem."""


class InvalidFile(InvalidProblem):
    """A file cannot be read or written."""


class NotSolved(InvalidProblem):
    """A derivative or a layer needs an equilibrium, and the solve did not find one."""


class InvalidOption(EquilibError, ValueError):
    """A name or an option is unknown, or out of range."""


class UnsupportedProblem(EquilibError, ValueError):
    """The problem is valid, but the chosen method cannot take it."""


class PluginError(EquilibError):
    """A plug-in does not load, breaks its contract, or claims a name that is taken."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice closest to a mistyped word, or else lists the choices."""
    names = list(choices)
    close = [name for name in names if name.lower() == word.lower()]
    close = close or get_close_matches(word, names, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"
