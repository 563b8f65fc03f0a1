"""The `equilib` command. Exit codes: 0 when solved, 1 for any other outcome, 2 for bad input."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

from equilib._support.terminal import say
from equilib._version import __version__
from equilib.cli import compare, compiling, listing, solve
from equilib.errors import EquilibError


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("equilib", description="Compute equilibria of games and VIs.")
    parser.add_argument("--version", action="version", version=f"equilib {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (solve, compare, listing, compiling):
        command.add_to(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, extra = parser.parse_known_args(argv)
    # argparse does not collect parameters that follow an option.
    if extra and hasattr(arguments, "parameters") and all("=" in w and w[0] != "-" for w in extra):
        arguments.parameters += extra
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)} (a parameter is KEY=VALUE)")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            return arguments.run(arguments)
    except EquilibError as error:
        say(str(error))
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except BrokenPipeError:  # The reader has gone; keep Python from flushing to it at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
