"""The public surface: each name that the package exports, and the members of its classes."""

import inspect
from enum import Enum
from importlib import import_module

PACKAGES = ("", ".algorithms", ".linsolvers", ".problems", ".plots", ".testing", ".layers")


def exported(packages=PACKAGES):
    for package in packages:
        module = import_module(f"equilib{package}")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)) and callable(item):
                yield f"equilib{package}.{name}", item


def with_members(items):
    for path, item in items:
        yield path, item
        for name in dir(item) if inspect.isclass(item) else ():
            member = getattr(item, name, None)
            ours = (getattr(member, "__module__", "") or "").startswith("equilib")
            if name[0] != "_" and ours and callable(member):
                yield f"{path}.{name}", member


def parameters(item):
    """As they are written in a signature, without annotations."""
    if hasattr(item, "model_fields"):
        return ["*", *(f"{key}={field.default!r}" for key, field in item.model_fields.items())]
    if inspect.isclass(item) and issubclass(item, Enum):
        return [member.name for member in item]
    if (
        inspect.isclass(item)
        and not inspect.isfunction(item.__init__)
        and issubclass(item, Exception)
    ):
        return []
    words = []
    for name, p in inspect.signature(item).parameters.items():
        if p.kind is p.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "" if p.default is p.empty else f"={p.default!r}".replace(", ", ",")
        words.append("**" + name if p.kind is p.VAR_KEYWORD else name + default)
    return words
