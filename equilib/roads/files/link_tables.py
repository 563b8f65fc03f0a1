"""A network from a table of links, and from GMNS's tables of nodes and units."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from equilib._support.arrays import Mask, Vector
from equilib.roads.files.columns import LINKS, fitting, plain, unit
from equilib.roads.files.tables import Table
from equilib.roads.names import Name, Names, as_name, as_names, find, joined

_AMOUNTS = ("capacity", "length", "speed", "free_flow_time", "b", "power", "toll", "alpha", "lanes")
_TRUTH = dict.fromkeys(("true", "1", "1.0", "yes", "t", "y"), True)
_TRUTH |= dict.fromkeys(("false", "0", "0.0", "no", "f", "n"), False)
_NO_CARS = {"walk", "foot", "ped", "pedestrian", "bike", "bicycle", "rail", "railway"}
_METRES = {
    "m|meters?|metres?": 1.0,
    "km|kilomet(er|re)s?": 1e3,
    "mi|miles?": 1609.344,
    "ft|f[eo]{2}t": 0.3048,
}
_SECONDS = {"s|sec(ond)?": 1.0, "min(ute)?": 60.0, "h|hr|hour": 3600.0}
_SPEEDS = {"mph": "mi/h", "kph": "km/h", "kmh": "km/h", "kmph": "km/h", "mps": "m/s"}


def link_arguments(
    table: Table,
    columns: Mapping[str, str | None] | None,
    given: Mapping[str, Any],
    units: Mapping[str, str],
    capacity_per_lane: bool | None,
) -> dict[str, Any]:
    """The arguments of `Network`, but for those that are `given`."""
    _find_a_and_b(table)
    table.identify(LINKS, columns)
    table.require("tail", "head")
    table.drop_trimmings(("tail", "head"), _AMOUNTS)
    closed = _closed(table)
    found = dict(zip(("tail", "head"), _ends(table), strict=True))
    for key in ("length", "b", "power", "toll"):
        if key in table and key not in given:
            found[key] = table.amounts(key, optional=closed | (key == "toll"))
    found |= _conical(table, given, closed)
    if "free_flow_time" not in given:
        found["free_flow_time"] = np.where(closed, np.inf, _times(table, closed, units))
    if "capacity" not in given:
        found["capacity"] = _capacities(table, closed, capacity_per_lane)
        require_capacity(table, found | dict(given))
    return _both_ways(table, found)


def _find_a_and_b(table: Table) -> None:
    """Where the nodes are called A and B, a second b is BPR's."""
    titles = [plain(title) for title in table.titles]
    if "a" in titles and "b" in titles and not fitting(titles, LINKS["tail"]):
        tail = titles.index("a")
        heads = (k for k, title in enumerate(titles) if title == "b")
        table.places |= {"tail": tail, "head": min(heads, key=lambda k: abs(k - tail - 0.5))}


def _conical(table: Table, given: Mapping[str, Any], closed: Mask) -> dict[str, Any]:
    """`delay` and `alpha`. A column called alpha is BPR's b, unless it must be conical."""
    found: dict[str, Any] = {}
    if "delay" not in given and "delay" in table and "conical" in table.words("delay"):
        found["delay"] = np.array([word or "bpr" for word in table.words("delay")])
    laws = np.char.lower(np.array(found.get("delay", given.get("delay", "bpr")), str))
    is_conical = laws == "conical"
    if not is_conical.any() or "alpha" in given:
        return found
    if "alpha" in table:
        return found | {"alpha": table.amounts("alpha", closed | ~is_conical)}
    if "b" in table and "alpha" in plain(table.title("b")) and (found or "power" not in table):
        found["alpha"] = table.amounts("b", closed)
    return found


def _ends(table: Table) -> Names:
    ends = joined(table.names("tail"), table.names("head"))
    table.require_one_spelling(ends)
    return ends.reshape(2, -1)


def _closed(table: Table) -> Mask:
    """The links that GMNS marks as no roads."""
    closed = np.zeros(len(table.lines), bool)
    if "allowed_uses" in table:
        uses = [{*re.findall(r"\w+", cell)} for cell in table.words("allowed_uses")]
        closed |= [bool(own) and own <= _NO_CARS for own in uses]
    return closed | (table.amounts("lanes", closed) == 0) if "lanes" in table else closed


def _times(table: Table, closed: Mask, units: Mapping[str, str]) -> Vector:
    """As given, or else in minutes."""
    if "free_flow_time" in table or not ("length" in table and "speed" in table):
        table.require("free_flow_time")
        return table.amounts("free_flow_time", closed, infinite=True)
    length, speed = table.amounts("length", closed), table.amounts("speed", closed)
    for row in np.flatnonzero((speed == 0) & ~closed)[:1]:
        raise table.fault(int(row), f"{table.title('speed')} is 0, so the travel time is undefined")
    own, pace = (unit(table.title(key)) or units.get(key, "") for key in ("length", "speed"))
    covered, _, period = _SPEEDS.get(pace, re.sub(" ?(/| per ) ?", "/", pace)).partition("/")
    minutes = _size(table, period or "h", _SECONDS) / 60
    if own and covered:
        minutes *= _size(table, own, _METRES) / _size(table, covered, _METRES)
    elif own and _size(table, own, _METRES) <= 1:  # No one gives speeds in metres or feet an hour.
        fix = f"Add it to the title, as in '{table.title('speed')} (km/h)'"
        raise table.fault(None, f"the length is in {own}, but the speed has no unit. {fix}")
    return minutes * length / np.where(closed, 1, speed)


def _size(table: Table, name: str, sizes: Mapping[str, float]) -> float:
    for spelling, size in sizes.items():
        if re.fullmatch(spelling, name):
            return size
    raise table.fault(None, f"the unit {name!r} is not known. Give the free-flow times themselves")


def _capacities(table: Table, closed: Mask, is_per_lane: bool | None) -> Vector:
    table.require("capacity")
    title = table.title("capacity")
    if is_per_lane is None and re.search("lane|/ ?ln|pl$", f"{plain(title)} {unit(title)}"):
        is_per_lane = True
    if (
        is_per_lane is None
        and "lanes" in table
        and re.fullmatch(LINKS["capacity"][1], plain(title))
    ):
        if plain(table.title("tail")).replace(" ", "") != "fromnodeid":
            fix = "Set capacity_per_lane to true or false"
            raise table.fault(None, f"{title!r} may be that of a lane or of the whole link. {fix}")
        is_per_lane = True  # As GMNS has it.
    if not is_per_lane:
        return table.amounts("capacity", closed)
    table.require("lanes")
    return table.amounts("capacity", closed) * table.amounts("lanes", closed)


def require_capacity(table: Table, found: Mapping[str, Any]) -> None:
    if all(
        np.size(found.get(key, 1)) in (1, len(table.lines))
        for key in ("b", "power", "free_flow_time")
    ):
        time = np.asarray(found["free_flow_time"])
        slows = (
            (time > 0)
            & (time < np.inf)
            & (np.minimum(found.get("b", 1), found.get("power", 1)) > 0)
        )
        for row in np.flatnonzero(slows & (found["capacity"] == 0))[:1]:
            raise table.fault(int(row), "capacity is 0, so the travel time is undefined")


def _both_ways(table: Table, found: dict[str, Any]) -> dict[str, Any]:
    """The way back of each undirected link comes after all rows."""
    if "directed" not in table:
        return found
    back = np.flatnonzero(~_truths(table, "directed", blank=True))
    turned = found | {"tail": found["head"], "head": found["tail"]}
    return {key: np.concatenate([values, turned[key][back]]) for key, values in found.items()}


def _truths(table: Table, meaning: str, blank: bool) -> Mask:
    words = table.words(meaning)
    for row, word in enumerate(words):
        if word and word not in _TRUTH:
            raise table.fault(row, f"{table.title(meaning)} is {word!r}, but must be true or false")
    return np.array([_TRUTH.get(word, blank) for word in words])


def zone_arguments(table: Table, linked: Names) -> dict[str, Any]:
    """`zones` and `centroids`, from a table of nodes. A zone is its centroid, or its only node."""
    table.require("node")
    table.drop_trimmings(("node",), ())
    nodes, is_centroid = table.names("node"), np.zeros(len(table.lines), bool)
    if "type" in table:
        is_centroid |= ["centroid" in word for word in table.words("type")]
    if "is_centroid" in table:
        is_centroid |= _truths(table, "is_centroid", blank=False)
    found: dict[str, Any] = {"centroids": nodes[is_centroid & (find(linked, nodes) >= 0)]}
    if "zone" not in table:
        return found
    members: dict[Name | None, list[int]] = {}
    for row in np.flatnonzero(~table.is_blank(table.places["zone"])).tolist():
        members.setdefault(as_name(table.cells[table.places["zone"]][row]), []).append(row)
    zones = {}
    for zone, rows in members.items():
        chosen = [row for row in rows if is_centroid[row]] or rows
        if len(chosen) == 1:
            zones[zone] = nodes[chosen[0]].item()
        elif zone not in (0, -1):  # Some programs give these to the nodes in no zone.
            raise table.fault(
                chosen[1],
                f"zone {zone} has {len(chosen)} nodes. Give one the node_type centroid; or, if the "
                "trips go by nodes, set nodes to false",
            )
    items = [*zones.items()]
    return found | {"zones": dict(items[k] for k in as_names("zones", [*zones]).argsort())}


def node_places(table: Table) -> dict[Name, tuple[float, float]]:
    table.require("node", "x", "y")
    table.drop_trimmings(("node",), ("x", "y"))
    x, y = (table.numbers(table.places[key], False, -np.inf).tolist() for key in "xy")
    places: dict[Name, tuple[float, float]] = {}
    for row, node in enumerate(table.names("node").tolist()):
        if node in places:
            raise table.fault(row, f"node {node} comes twice")
        places[node] = x[row], y[row]
    return places
