"""The VI of a pair of TNTP files."""

from pathlib import Path
from typing import Any

from equilib._support.disk import PathLike
from equilib.problems.roads.wardrop import Wardrop
from equilib.roads.files import read_network


def tntp(net_path: PathLike, trips_path: Any, **options: Any) -> Wardrop:
    """The Wardrop equilibrium of a network file and a trips file.

    Parameters
    ----------
    net_path : the network file
    trips_path : the trips file; or, for several classes of driver, {name: its trips file}
    **options : those of `Wardrop`
    """
    return Wardrop(read_network(net_path), trips_path, **{"name": Path(net_path).stem, **options})
