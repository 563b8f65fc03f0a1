"""`equilib compile`."""

import argparse
from typing import Any

from equilib._support.compiling import compile


def add_to(commands: Any) -> None:
    parser = commands.add_parser("compile", help="compile all kernels now, so that no solve waits")
    parser.set_defaults(run=run)


def run(_: argparse.Namespace) -> int:
    compile()
    print("All kernels are compiled.")
    return 0
