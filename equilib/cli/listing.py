"""`equilib list`."""

import argparse
import inspect
import json
from typing import Any

from equilib import algorithms, linsolvers, problems
from equilib.errors import InvalidOption, PluginError, suggest

_SECTIONS = {"algorithms": algorithms, "linear solvers": linsolvers, "problems": problems}


def add_to(commands: Any) -> None:
    parser = commands.add_parser("list", help="list algorithms, linear solvers and problems")
    parser.add_argument("name", nargs="?", help="show this one's options or parameters")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    if arguments.name is not None:
        _describe(arguments.name)
        return 0
    for title, registry in _SECTIONS.items():
        print(title)
        for name in registry.available():
            try:
                summary = (registry.get(name).__doc__ or "").strip().partition("\n")[0]
            except PluginError as error:
                summary = f"BROKEN. {error}"
            print(f"  {name:<17} {summary}")
    return 0


def _describe(name: str) -> None:
    found = [registry.get(name) for registry in _SECTIONS.values() if name in registry.available()]
    if not found:
        names = [known for registry in _SECTIONS.values() for known in registry.available()]
        raise InvalidOption(f"Nothing is named {name!r}. {suggest(name, names)}")
    for item in found:
        print(inspect.cleandoc(item.__doc__ or name), end="\n\n")
        if hasattr(item, "model_fields"):
            entries = [(k, f.default, f.description or "") for k, f in item.model_fields.items()]
        else:
            entries = [(k, p.default, "") for k, p in inspect.signature(item).parameters.items()]
        for key, default, description in entries:
            setting = f"{key}={json.dumps(default, separators=(',', ':'), default=lambda _: '?')}"
            print(f"  {setting:<22} {description}".rstrip())
