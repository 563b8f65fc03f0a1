"""The classes of VIs and games, and a gallery of examples, which is what this package exports."""

from collections.abc import Callable

from equilib.problems.gallery.classics import braess, cournot, harker, kojima_shindo, river_basin
from equilib.problems.gallery.energy import power, scenarios
from equilib.problems.gallery.paper import ev_charging, market, traffic
from equilib.problems.gallery.synthetic import dense, grid, random_game
from equilib.problems.roads.tntp import tntp
from equilib.problems.roads.wardrop import Wardrop
from equilib.problems.vi import VI
from equilib.registry import Registry
from equilib.roads import Network, read_network, read_nodes, read_trips

_registry = Registry[Callable[..., VI]]("problem", "equilib.problems")
for _built_in in (
    ev_charging,
    market,
    traffic,
    power,
    scenarios,
    grid,
    dense,
    random_game,
    harker,
    river_basin,
    braess,
    cournot,
    kojima_shindo,
):
    _registry.include(_built_in.__name__.replace("_", "-"), _built_in)
available, get, register = _registry.available, _registry.get, _registry.register

__all__ = [
    "Network",
    "Wardrop",
    "available",
    "braess",
    "cournot",
    "dense",
    "ev_charging",
    "get",
    "grid",
    "harker",
    "kojima_shindo",
    "market",
    "power",
    "random_game",
    "read_network",
    "read_nodes",
    "read_trips",
    "register",
    "river_basin",
    "scenarios",
    "tntp",
    "traffic",
]
