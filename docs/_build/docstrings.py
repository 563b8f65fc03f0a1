"""Turn docstrings into Markdown. Ours give one or more parameters a line: "a, b : meaning"."""

import inspect
import re
from enum import Enum

import griffe

_SECTION = re.compile(r"^(\w+)\n-{4,}\n", re.M)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is None or not obj.path.startswith("equilib.") or obj.is_module:
            return
        summary, *sections = _SECTION.split(obj.docstring.value)
        parts = [summary, *map(_section, sections[::2], sections[1::2])]
        if obj.is_class and not obj.name.startswith("_") and "layers" not in obj.path:
            parts.append(_choices(griffe.dynamic_import(obj.path)))
        obj.docstring.value = "\n\n".join(parts)


def _section(title, text):
    if title == "Examples":
        return f"```pycon\n{text.strip()}\n```"
    if title == "Returns":
        return f"**Returns**\n\n{text}"
    return f"**{title}**\n\n" + re.sub(r"^(\S[\w*, ]*) : ", _item, text, flags=re.M)


def _item(found):
    return "- " + ", ".join(f"`{name}`" for name in found[1].split(", ")) + ": "


def _choices(kind):
    """An enumeration's members, or a method's name and options."""
    if issubclass(kind, Enum):
        return "Its members are " + ", ".join(f"`{member.name}`" for member in kind) + "."
    fields = getattr(kind, "model_fields", None)
    if fields is None or not hasattr(kind, "name") or inspect.isabstract(kind):
        return ""
    options = [f"- `{key}={field.default!r}`: {field.description}" for key, field in fields.items()]
    others = "Its options are:" if options else "It has no options."
    return "\n".join([f'Its name is `"{kind.name}"`. {others}\n', *options])
