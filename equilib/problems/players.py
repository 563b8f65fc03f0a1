"""Who owns which variables in a game, and which constraints they share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask, Matrix, Vector, as_vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel
from equilib._support.lazy import LazyField
from equilib.errors import InvalidProblem


class SharedRows(NamedTuple):
    """A named shared constraint: the rows start:stop of A or of G."""

    name: str
    matrix: Literal["A", "G"]
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Players:
    """The players of a game, in the order of their variables.

    Attributes
    ----------
    sizes : each player's number of variables
    given_names : the players' names, or None for "player 1", "player 2", ...
    shared : the shared constraints
    weights : the Rosen weights by which the operator's rows have been multiplied, or None
    """

    sizes: Indices
    given_names: tuple[str, ...] | None = None
    shared: LazyField[tuple[SharedRows, ...]] = LazyField(())
    weights: Vector | None = None

    @staticmethod
    def of(sizes: Any, names: Sequence[str] | None, n: int) -> "Players":
        """Checked players for a game of n variables."""
        counts = as_vector("sizes", sizes)
        wrong = (counts < 1) | (counts != np.floor(counts))
        if wrong.any():
            at = int(wrong.argmax())
            raise InvalidProblem(f"sizes[{at}] is {counts[at]:g}; it must be a whole number >= 1.")
        if counts.sum() != n:
            raise InvalidProblem(f"sizes add up to {counts.sum():g}, but there are {n} variables.")
        if names is None:
            return Players(counts.astype(np.int64))
        if isinstance(names, str) or len(names) != len(counts):
            raise InvalidProblem(f"names must hold {len(counts)} names, one for each of sizes.")
        return Players(counts.astype(np.int64), checked_names("names", names))

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.given_names or tuple(f"player {i + 1}" for i in range(len(self)))

    @cached_property
    def offsets(self) -> Indices:
        """Player i owns x[offsets[i]:offsets[i + 1]]."""
        return np.concatenate([[0], self.sizes.cumsum()])

    @cached_property
    def owners(self) -> Indices:
        """The player that owns each variable."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def spans(self) -> list[slice]:
        """Each player's slice of x."""
        return [slice(*ends) for ends in pairwise(self.offsets.tolist())]

    def sharing(self, rows: Csr) -> Mask:
        """Which of `rows` involve more than one player."""
        return _spans_players(rows, self.owners)

    def for_rows(self, A: Matrix, G: Matrix) -> "Players":
        """These players, with each shared row of A and G that has no name named by its place."""
        named = Players(self.sizes, self.given_names, self.shared)  # Keeps no earlier matrices.
        shared = partial(named._shared_rows, A, G)
        return Players(self.sizes, self.given_names, shared, self.weights)

    def _shared_rows(self, A: Matrix, G: Matrix) -> tuple[SharedRows, ...]:
        matrices: dict[Literal["A", "G"], Matrix] = {"A": A, "G": G}
        shared = [
            group
            for group in self.shared
            if group.name != f"{group.matrix}[{group.start}]"
            and group.stop <= matrices[group.matrix].shape[0]
        ]
        for key, matrix in matrices.items():
            unnamed = self.sharing(Csr.of(matrix))
            for group in shared:
                if group.matrix == key:
                    unnamed[group.start : group.stop] = False
            rows = np.flatnonzero(unnamed).tolist()
            shared += [SharedRows(f"{key}[{row}]", key, row, row + 1) for row in rows]
        return tuple(shared)


def checked_names(argument: str, names: Sequence[str]) -> tuple[str, ...]:
    """`names`, unless one is no string or comes twice."""
    for at, name in enumerate(names):
        if not isinstance(name, str):
            raise InvalidProblem(f"{argument}[{at}] is {name!r}; a name must be a string.")
    if len(set(names)) < len(names):
        raise InvalidProblem(f"{argument} holds {Counter(names).most_common(1)[0][0]!r} twice.")
    return tuple(map(str, names))


@allocating_kernel
def _spans_players(rows: Csr, owners: Indices) -> Mask:
    shared = np.zeros(len(rows.starts) - 1, np.bool_)
    for row in range(len(shared)):
        owner = -1
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            if rows.values[entry] != 0:
                if owner >= 0 and owners[rows.columns[entry]] != owner:
                    shared[row] = True
                    break
                owner = owners[rows.columns[entry]]
    return shared
