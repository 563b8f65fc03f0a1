"""From words on the command line to problems, methods and output files."""

import argparse
import inspect
import io
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from equilib import files, problems
from equilib._support.disk import writing
from equilib.errors import InvalidFile, InvalidOption, InvalidProblem, suggest
from equilib.problems.vi import VI

PICTURES = (".png", ".pdf", ".svg")


def add_methods(parser: argparse.ArgumentParser, *flags: str, **settings: Any) -> None:
    for flag, kind in zip(flags, ("algorithm", "linear solver"), strict=True):
        hint = f"which {kind}, with its options; see: equilib list. Default: auto"
        parser.add_argument(flag, metavar="NAME[:KEY=VALUE...]", help=hint, **settings)


def add_limits(parser: argparse.ArgumentParser, tol: float) -> None:
    hint = "the largest relative error that counts as solved; default: %(default)g"
    parser.add_argument("--tol", type=float, default=tol, help=hint)
    hint = "the most iterations; default: each algorithm's own limit"
    parser.add_argument("--max-iter", type=int, metavar="N", help=hint)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")


def keywords(words: Sequence[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is JSON, or a comma-separated list of it, or else plain text."""
    pairs = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not equals:
            raise InvalidOption(f"Expected KEY=VALUE, not {word!r}.")
        pairs[key.replace("-", "_")] = _value(text)
    return pairs


def _value(text: str) -> Any:
    for candidate in (text, f"[{text}]"):
        try:
            return json.loads(candidate)
        except (ValueError, RecursionError):
            continue
    return text


def method(word: str, get: Callable[[str], Any]) -> Any:
    """NAME, or NAME:KEY=VALUE:KEY=VALUE for a configured algorithm or linear solver."""
    name, *options = word.split(":")
    if name == "auto" and options:
        raise InvalidOption("auto takes no options.")
    return name if name == "auto" else get(name)(**keywords(options))


def problem(source: str, parameters: dict[str, Any]) -> VI:
    """The problem in a file, or the gallery's of that name."""
    if Path(source).suffix.lower() in (".tntp", ".csv"):
        raise InvalidOption(
            f"To read {source} as a road network, give its trips with --trips FILE."
        )
    if source not in problems.available() and (Path(source).suffix or os.path.exists(source)):
        require_known(parameters, [], "A file")
        loaded = files.load(source)
        if not isinstance(loaded, VI):
            raise InvalidFile(f"{source} holds a solution, not a problem.")
        return loaded
    make = problems.get(source)
    signature = inspect.signature(make)
    if all(p.kind is not p.VAR_KEYWORD for p in signature.parameters.values()):
        require_known(parameters, list(signature.parameters), source)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        raise InvalidProblem(f"{source}: {error}.") from None
    return make(**parameters)


def require_known(parameters: dict[str, Any], known: list[str], owner: str) -> None:
    for key in parameters.keys() - known:
        raise InvalidOption(f"{owner} has no parameter {key!r}. {suggest(key, known)}")


def require_writable(path: str, suffixes: Sequence[str], inputs: Sequence[str | None]) -> None:
    """Refuse a bad output file now, and not after the work is done."""
    if Path(path).suffix.lower() not in suffixes:
        raise InvalidFile(f"{path} must end in {', '.join(suffixes)}.")
    if not Path(path).parent.is_dir():
        raise InvalidFile(f"Cannot write {path}: there is no folder {Path(path).parent}.")
    if any(other and os.path.realpath(other) == os.path.realpath(path) for other in inputs):
        raise InvalidFile(
            f"{path} is also an input or another output; writing to it would lose that."
        )
    if suffixes is PICTURES and find_spec("matplotlib") is None:
        raise InvalidOption("Plots need matplotlib: pip install matplotlib")


@contextmanager
def panels(
    path: str, count: int, columns: int = 2, size: tuple[float, float] = (5.5, 3.8)
) -> Iterator[list[Any]]:
    """Axes to draw on, written to `path` afterwards. No display is needed."""
    from matplotlib.figure import Figure

    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    yield [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=120)
    with writing(path) as stream:
        stream.write(picture.getvalue())
