"""Which column of a TNTP network file holds what."""

import re

REQUIRED = ("init node", "term node", "capacity", "length", "free flow time", "b", "power")
STANDARD = (*REQUIRED, "speed", "toll", "type")

_SPELLINGS = {
    "init node": "(init(ial)?|tail|from|start)( ?node)?( ?id)?|a ?node",
    "term node": "(term(inal)?|head|to|end)( ?node)?( ?id)?|b ?node",
    "capacity": "cap(acity)?",
    "length": "len(gth)?|dist(ance)?",
    "speed": "(free ?flow ?|critical ?|ff ?)?speed( ?limit)?",
    "free flow time": "free ?flow( ?travel)?( ?time)?|f+t+|ff ?time|(travel ?)?time|t0",
    "b": "b|alpha",
    "power": "power|beta",
    "toll": "tolls?",
    "type": "(link ?)?type",
}
_ANY = "|".join(f"(?:{spelling})" for spelling in _SPELLINGS.values())


def named_columns(line: str) -> list[str] | None:
    """The columns that a header names, in standard words where known. A remark gives None."""
    text = re.sub(r"\(.*?\)|\[.*?\]", "", line.lower()).strip(" \t~;")
    if "\t" in text:
        cells = [cell for cell in text.split("\t") if cell.strip()]
    else:
        cells = [cell[0] for cell in re.finditer(rf"(?:{_ANY})(?!\S)|\S+", text)]
    names = [_standard(" ".join(re.split(r"[\s_-]+", cell.strip()))) for cell in cells]
    return names if len(set(names) & set(REQUIRED)) >= 4 and {*names[:3]} & {*REQUIRED} else None


def _standard(name: str) -> str:
    return next((key for key, forms in _SPELLINGS.items() if re.fullmatch(forms, name)), name)
