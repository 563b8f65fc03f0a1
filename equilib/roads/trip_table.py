"""The trips of one class of driver, between named zones."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Matrix, Vector
from equilib.errors import InvalidFile, InvalidProblem
from equilib.roads.names import Name, Names, joined

ONE_CLASS = "all"  # The name of the class, where there is only one.


class NodeTrips(dict[tuple[Name, Name], float]):
    """Trips that were read from columns of nodes, and not of zones."""


@dataclass(eq=False)
class TripTable:
    """A row for each pair of zones. If it comes from a file, it knows each row's line."""

    origins: Names
    destinations: Names
    volumes: Vector
    zones: Names = field(default_factory=lambda: np.empty(0, np.int64))  # A matrix's, in order.
    path: Any = None
    lines: Indices | None = None
    by_nodes: bool = False  # Whether its titles say that it names nodes, and not zones.

    def __post_init__(self) -> None:
        self.origins, self.destinations = joined(self.origins, self.destinations).reshape(2, -1)
        for k in np.flatnonzero(~((self.volumes >= 0) & (self.volumes < np.inf)))[:1]:
            pair = f"from {self.origins[k]} to {self.destinations[k]}"
            raise self.fault(k, f"The demand {pair} is {self.volumes[k]}.")
        order = np.lexsort((self.destinations, self.origins))
        origins, destinations = self.origins[order], self.destinations[order]
        repeats = (origins[1:] == origins[:-1]) & (destinations[1:] == destinations[:-1])
        for at in np.flatnonzero(repeats)[:1]:
            where = "once" if self.lines is None else f"on line {self.lines[order[at]]}"
            pair = f"from {origins[at]} to {destinations[at]}"
            raise self.fault(order[at + 1], f"The trips {pair} were given {where} already.")

    @staticmethod
    def from_matrix(
        origins: Names,
        destinations: Names,
        matrix: Matrix,
        path: Any = None,
        lines: Indices | None = None,
    ) -> "TripTable":
        """`lines` has an entry for each of the matrix's rows."""
        entries = sp.coo_array(matrix)
        rows, columns = entries.coords
        own_lines = None if lines is None else lines[rows]
        zones = joined(origins, destinations)
        return TripTable(origins[rows], destinations[columns], entries.data, zones, path, own_lines)

    def fault(self, row: int, message: str) -> InvalidProblem:
        if self.lines is None:
            return InvalidProblem(message)
        return InvalidFile(f"{self.path}, line {self.lines[row]}: {message}")

    def as_dict(self) -> dict[tuple[Name, Name], float]:
        pairs = zip(self.origins.tolist(), self.destinations.tolist(), strict=True)
        return (NodeTrips if self.by_nodes else dict)(
            zip(pairs, self.volumes.tolist(), strict=True)
        )
