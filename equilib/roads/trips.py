"""Trips in any form that a user may hold them in, as one table for each class of driver."""

import os
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import as_matrix, as_numbers
from equilib.errors import InvalidProblem
from equilib.roads.files import read_trip_tables
from equilib.roads.files.tables import is_pandas
from equilib.roads.names import Names, as_names
from equilib.roads.network import Network
from equilib.roads.trip_table import ONE_CLASS, NodeTrips, TripTable

_FORMS = (
    "trips must map pairs (origin, destination) to numbers, or be a square matrix, a pandas table "
    "or a file; or map the names of classes to such trips."
)


def by_class(trips: Any, network: Network) -> dict[Any, TripTable]:
    """The table of each class, by its name."""
    first = next(iter(trips.items()), None) if isinstance(trips, Mapping) else None
    if first is None or (isinstance(first[0], tuple) and not isinstance(first[1], Mapping)):
        return _tables(trips, network)
    classes = {}
    for name, own in trips.items():
        classes[name], *others = _tables(own, network).values()
        if others:
            raise InvalidProblem(f"The trips of class {name!r} hold several classes themselves.")
    return classes


def _tables(trips: Any, network: Network) -> dict[Any, TripTable]:
    if isinstance(trips, TripTable):
        return {ONE_CLASS: trips}
    if isinstance(trips, Mapping):
        table = _from_pairs(list(trips), list(trips.values()))
        table.by_nodes = isinstance(trips, NodeTrips)
        return {ONE_CLASS: table}
    if is_pandas(trips):
        return _from_pandas(trips, network)
    if isinstance(trips, str | os.PathLike):
        return read_trip_tables(trips)
    if not (sp.issparse(trips) or isinstance(trips, np.ndarray | list | tuple)):
        raise InvalidProblem(_FORMS)
    return {ONE_CLASS: _from_matrix(trips, network)}


def _from_pairs(pairs: list[Any], volumes: Any) -> TripTable:
    numbers = as_numbers("A demand", volumes)
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs) or numbers.ndim != 1:
        raise InvalidProblem(_FORMS)
    names = as_names("A zone in trips", list(chain.from_iterable(pairs)))
    return TripTable(names[::2], names[1::2], numbers)


def _from_pandas(trips: Any, network: Network) -> dict[Any, TripTable]:
    if trips.ndim == 1:
        trips = trips.to_frame("volume")
    is_unlabelled = all(type(axis).__name__ == "RangeIndex" for axis in trips.axes)
    if is_unlabelled and trips.index.start == trips.columns.start == 0:
        return {ONE_CLASS: _from_matrix(trips.to_numpy(), network)}
    return read_trip_tables(trips)


def _from_matrix(trips: Any, network: Network) -> TripTable:
    matrix = as_matrix("trips", trips)
    if matrix.shape[0] != matrix.shape[1]:
        raise InvalidProblem(f"A matrix of trips must be square, but has shape {matrix.shape}.")
    zones = _matrix_zones(network, matrix.shape[0])
    return TripTable.from_matrix(zones, zones, matrix)


def _matrix_zones(network: Network, count: int) -> Names:
    """The zones that the rows of a bare matrix stand for."""
    nodes, zones = network.nodes, network.zone_names()
    if len(zones) == count:
        return zones
    if len(network.zones):
        raise InvalidProblem(f"trips has {count} rows, but the network has {len(zones)} zones.")
    if nodes.dtype.kind == "i" and count == len(nodes):
        return nodes
    if nodes.dtype.kind == "i" and nodes[0] in (0, 1) and count < len(nodes):
        return nodes[0] + np.arange(count)
    raise InvalidProblem(
        f"It is not clear which nodes the {count} rows of trips stand for. Give the network its "
        "zones=, or label the matrix as a pandas DataFrame."
    )
