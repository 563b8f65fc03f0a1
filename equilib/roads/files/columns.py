"""What the columns of a table may be called. GMNS's names are among these."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

# For each meaning, its spellings, in lower case and with single spaces between words. Where several
# columns fit, one that fits an earlier spelling wins.
Spellings = Mapping[str, tuple[str, ...]]

LINKS: Spellings = {
    "tail": (
        "(init(ial)?|tail|from|start) ?node( ?id)?|a ?node|node ?a",
        "(init(ial)?|tail|from|start|source|origin)( ?id)?",
    ),
    "head": (
        "(term(inal)?|head|to|end) ?node( ?id)?|b ?node|node ?b",
        "(term(inal)?|head|to|end|target|destination)( ?id)?",
    ),
    "capacity": (
        "vdf ?cap(acity)?1?|link ?capacity",
        "cap(acity)?",
        "lane ?capacity|capacity ?per ?lane",
    ),
    "length": ("len(gth)?|dist(ance)?",),
    "speed": ("(free ?(flow ?)?|ff ?)speed", "speed", "(critical ?)?speed( ?limit)?"),
    "free_flow_time": (
        "free ?flow( ?travel)?( ?time)?|(vdf ?)?f+t+1?|ff ?time|t0",
        "(travel ?)?time",
    ),
    "b": ("(vdf ?|bpr ?)?(b|alpha)1?",),
    "power": ("(vdf ?|bpr ?)?(power|beta)1?",),
    "toll": ("tolls?", "vdf ?toll1?"),
    "type": ("(link ?)?type",),
    "alpha": ("conical ?alpha",),
    "delay": ("delay( ?(law|function))?|vdf( ?(type|function))?",),
    "lanes": ("(num(ber)? ?(of ?)?)?lanes",),
    "directed": ("(is ?)?directed",),
    "allowed_uses": ("allowed ?uses",),
}
TRIPS: Spellings = {
    "origin": (
        "(o|orig(in)?|from|source)( ?(zone|taz))?( ?id)?",
        "(o|orig(in)?|from) ?node( ?id)?",
    ),
    "destination": (
        "(d|dest(ination)?|to|target)( ?(zone|taz))?( ?id)?",
        "(d|dest(ination)?|to) ?node( ?id)?",
    ),
    "volume": ("volume|trips|(od ?)?(demand|flow)|vehicles",),
    "class": ("(user ?|driver ?|vehicle ?)?class|mode( ?type)?|(agent|vehicle) ?type",),
}
NODES: Spellings = {
    "node": ("node( ?id)?", "id", "name"),
    "x": ("x( ?coord(inate)?)?|lon(g(itude)?)?|lng|east(ing)?",),
    "y": ("y( ?coord(inate)?)?|lat(itude)?|north(ing)?",),
    "zone": ("zone( ?id)?",),
    "type": ("node ?type",),
    "is_centroid": ("(is ?)?centroid",),
}
UNITS: Spellings = {"length": ("long ?length",), "speed": ("speed",)}

_BRACKETS = re.compile(r"\((.*?)\)|\[(.*?)\]")


@lru_cache(maxsize=1024)
def plain(title: str) -> str:
    """A column's title as the spellings have it, without its unit."""
    return " ".join(re.findall(r"[^\W_]+", _BRACKETS.sub(" ", _folded(title))))


def unit(title: str) -> str:
    """What a column's title has in brackets."""
    found = _BRACKETS.search(_folded(title))
    return (found[1] or found[2] or "").strip() if found else ""


def fitting(titles: list[str], spellings: tuple[str, ...]) -> list[int]:
    """The columns that fit the earliest spelling which any does."""
    for spelling in spellings:
        if found := [k for k, title in enumerate(titles) if re.fullmatch(spelling, plain(title))]:
            return found
    return []


def _folded(title: str) -> str:
    return unicodedata.normalize("NFKC", title).casefold()
