"""Our docstrings give a parameter one line, "name : meaning". Show that as numpy's style has it."""

import re
from enum import Enum

import griffe


class OneLineParameters(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is None or not obj.path.startswith("equilib.") or obj.is_module:
            return
        text = re.sub(r"^(\S[\w*, ]*) : ", _split, obj.docstring.value, flags=re.M)
        if obj.is_class and not obj.name.startswith("_") and "layers" not in obj.path:
            text += _choices(griffe.dynamic_import(obj.path))
        obj.docstring.value = re.sub(r"(Returns\n-+\n)(?!\w+\n)", r"\1:\n    ", text)


def _split(found):
    return f"{found[1]} :\n    "


def _choices(kind):
    """An enumeration's members, or a method's options."""
    if issubclass(kind, Enum):
        return "\n\nIts members are " + ", ".join(f"`{member.name}`" for member in kind) + "."
    rows = [
        f"| `{name}` | `{field.default!r}` | {field.description or ''} |"
        for name, field in getattr(kind, "model_fields", {}).items()
    ]
    return "\n".join(["\n", "| Option | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""
