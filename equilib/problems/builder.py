"""Building a quadratic game player by player."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from equilib._support.arrays import (
    Matrix,
    Vector,
    as_flat,
    as_limits,
    as_matrix,
    as_numbers,
    as_vector,
    require_finite,
)
from equilib.errors import InvalidProblem, suggest
from equilib.problems.blocks import Blocks, as_block, block_shape, constant
from equilib.problems.game import QuadraticGame
from equilib.problems.operators import LowRankUpdate
from equilib.problems.players import SharedRows
from equilib.problems.polyhedron import checked_bounds, checked_rows


@dataclass(slots=True)
class _Player:
    start: int
    p: Vector
    lb: Vector
    ub: Vector
    blocks: dict[str, Matrix]  # Those of Q, B, C, A and G that were given.
    offsets: dict[str, Vector]  # b under "A", and h under "G".
    couplings: dict[str, Matrix]


@dataclass(slots=True)
class _Shared:
    matrix: Literal["A", "G"]
    terms: list[tuple[int, Matrix]]
    offset: Vector


class GameBuilder:
    """Collects players, then shared constraints, and builds a `QuadraticGame`.

    In a cost, a matrix may be given as a scalar (a multiple of the identity) or as a flat array
    (a diagonal). In a constraint, a flat array is one row.

    Parameters
    ----------
    name, description : text that is kept with the game

    Examples
    --------
    >>> builder = GameBuilder()
    >>> _ = builder.add_player("north", Q=2, p=[-2])
    >>> _ = builder.add_player("south", Q=2, p=[-1])
    >>> builder.add_shared("limit", 1, "<=", 1).build()
    QuadraticGame(players=2, n=2, inequalities=1, equalities=0)
    """

    def __init__(self, name: str = "", description: str = "") -> None:
        self._name, self._description = name, description
        self._players: dict[str, _Player] = {}
        self._shared: dict[str, _Shared] = {}
        self._n = 0
        self._aggregates: int | None = None

    def add_player(
        self,
        name: str,
        *,
        p: Any,
        Q: Any = None,
        couplings: Mapping[str, Any] | None = None,
        B: Any = None,
        C: Any = None,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> Self:
        """Add a player that minimises x'Q x/2 + p'x + sum of x'S_j x_j + x'C s over its own x.

        Parameters
        ----------
        name : how results and messages refer to the player
        p : the linear cost; its length is the player's number of variables
        Q : the quadratic cost. Only its symmetric part counts.
        couplings : {other player's name: S_j}. The other player may be added later.
        B : what the player contributes to the aggregate s = sum over all players of B x
        C : how the aggregate sets the player's unit costs, C s
        A, b, G, h, lb, ub : local constraints: A x + b >= 0, G x + h = 0, lb <= x <= ub
        """
        _require_new_name("player", name, self._players)
        if self._shared:
            raise InvalidProblem(f"Add player {name!r} before the shared constraints.")
        try:
            p = as_flat("p", p, None)
            n, aggregates = len(p), self._aggregates
            if n == 0:
                raise InvalidProblem("p is empty; a player needs at least one variable.")
            player = _Player(self._n, p, _bound("lb", lb, n), _bound("ub", ub, n), {}, {}, {})
            if Q is not None:
                player.blocks["Q"] = as_block("Q", Q, n, n)
            if B is not None:
                player.blocks["B"] = as_block("B", B, aggregates, n)
                aggregates = block_shape(player.blocks["B"])[0]
            if C is not None:
                player.blocks["C"] = as_block("C", C, n, aggregates)
                aggregates = block_shape(player.blocks["C"])[1]
            for key, offset_key, matrix, offset in (("A", "b", A, b), ("G", "h", G, h)):
                if (matrix is None) != (offset is None):
                    raise InvalidProblem(f"{key} and {offset_key} must be given together.")
                if matrix is not None:
                    rows = player.blocks[key] = as_matrix(key, matrix, n, finite=False)
                    player.offsets[key] = as_flat(offset_key, offset, rows.shape[0])
            if couplings is not None and not isinstance(couplings, Mapping):
                raise InvalidProblem("couplings must map other players' names to matrices.")
            for other, S in (couplings or {}).items():
                if other == name:
                    raise InvalidProblem("couplings names the player itself; put that term in Q.")
                player.couplings[other] = as_block(f"couplings[{other!r}]", S, n, None)
        except InvalidProblem as error:
            raise InvalidProblem(f"Player {name!r}: {error}") from None
        self._players[name], self._aggregates = player, aggregates
        self._n += n
        return self

    def add_shared(self, name: str, terms: Any, sense: str, limit: Any) -> Self:
        """Add the constraint: sum over players of terms[player] x, `sense`, `limit`.

        Parameters
        ----------
        name : its key in `solution.prices`
        terms : {player's name: matrix}, or one matrix for every player. A scalar is a multiple of
            the identity, and a flat array is one row.
        sense : "<=", ">=" or "=="
        limit : a scalar, or one number for each row
        """
        _require_new_name("shared constraint", name, self._shared)
        try:
            if sense not in ("<=", ">=", "=="):
                raise InvalidProblem(f"sense is {sense!r}; it must be '<=', '>=' or '=='.")
            sign = 1.0 if sense == ">=" else -1.0
            placed = list(self._placed_terms(terms, sign))
            heights = {block.shape[0] for _, block in placed}
            if len(heights) != 1:
                raise InvalidProblem(f"its terms must agree in rows, but have {sorted(heights)}.")
            limit = as_limits("limit", limit, heights.pop(), -sign * np.inf)
            if sense == "==":
                as_vector("limit", limit)
        except InvalidProblem as error:
            raise InvalidProblem(f"Shared constraint {name!r}: {error}") from None
        self._shared[name] = _Shared("G" if sense == "==" else "A", placed, -sign * limit)
        return self

    def _placed_terms(self, terms: Any, sign: float) -> Iterator[tuple[int, Matrix]]:
        by_size: dict[int, Matrix] = {}
        by_name = isinstance(terms, Mapping)
        for name in terms if by_name else self._players:
            player = self._player(name)
            n = len(player.p)
            if by_name or n not in by_size:
                term, label = terms[name] if by_name else terms, f"the term of {name!r}"
                scalar = np.isscalar(term)
                block = as_block(label, term, n, n) if scalar else as_matrix(label, term, n)
                by_size[n] = sign * require_finite(label, block)
            yield player.start, by_size[n]

    def _player(self, name: str) -> _Player:
        if name not in self._players:
            raise InvalidProblem(
                f"no player is named {name!r}. {suggest(str(name), self._players)}"
            )
        return self._players[name]

    def build(self) -> QuadraticGame:
        """The game. The builder stays usable."""
        if not self._players:
            raise InvalidProblem("A game needs at least one player.")
        players = self._players.values()
        A, b, named_inequalities = self._rows("A")
        G, h, named_equalities = self._rows("G")
        try:
            game = QuadraticGame(
                self._pseudogradient(),
                np.concatenate([player.p for player in players]),
                [len(player.p) for player in players],
                names=list(self._players),
                A=A,
                b=b,
                G=G,
                h=h,
                lb=np.concatenate([player.lb for player in players]),
                ub=np.concatenate([player.ub for player in players]),
                name=self._name,
                description=self._description,
            )
        except InvalidProblem:
            self._blame_a_player()
            raise
        reacting = [name for name, player in self._players.items() if "C" in player.blocks]
        if reacting and not any("B" in player.blocks for player in players):
            message = f"Player {reacting[0]!r} has a C, but no player has a B, so the aggregate "
            message += "is 0 and C has no effect."
            warnings.warn(message, stacklevel=2)
        game.players = replace(game.players, shared=(*named_inequalities, *named_equalities))
        return game

    def _pseudogradient(self) -> Matrix:
        n, r = self._n, self._aggregates
        Q, S, B, C, own = (Blocks() for _ in range(5))
        for name, player in self._players.items():
            start, blocks = player.start, player.blocks
            if "Q" in blocks:
                Q.add(start, start, blocks["Q"])
            if "B" in blocks:
                B.add(0, start, blocks["B"])
            if "C" in blocks:
                C.add(start, 0, blocks["C"])
            if "B" in blocks and "C" in blocks:
                own.add(start, start, _product(blocks["C"], blocks["B"]))
            for other_name, block in player.couplings.items():
                try:
                    other = self._player(other_name)
                    as_block(f"couplings[{other_name!r}]", block, None, len(other.p))
                except InvalidProblem as error:
                    raise InvalidProblem(f"Player {name!r}: {error}") from None
                S.add(start, other.start, block)
        quadratic = Q.matrix(n, n)
        # A player moves the aggregate too, which adds (C B)'x to its gradient.
        D = (quadratic + quadratic.T) / 2 + S.matrix(n, n) + own.matrix(n, n).T
        return LowRankUpdate(D, C.matrix(n, r), B.matrix(r, n).T) if r else D

    def _rows(self, key: Literal["A", "G"]) -> tuple[Matrix, Vector, list[SharedRows]]:
        """All inequalities or all equalities: the players' own first, then the shared ones."""
        blocks, offsets, named, height = Blocks(), [np.empty(0)], [], 0
        for player in self._players.values():
            if key in player.blocks:
                blocks.add(height, player.start, player.blocks[key])
                offsets.append(player.offsets[key])
                height += len(offsets[-1])
        for name, shared in self._shared.items():
            if shared.matrix == key:
                for start, block in shared.terms:
                    blocks.add(height, start, block)
                offsets.append(shared.offset)
                named.append(SharedRows(name, key, height, height + len(shared.offset)))
                height += len(shared.offset)
        return blocks.matrix(height, self._n), np.concatenate(offsets), named

    def _blame_a_player(self) -> None:
        """Entries are checked in bulk, for speed. On a fault, find whose it is."""
        for name, player in self._players.items():
            n = len(player.p)
            couplings = {f"couplings[{other!r}]": S for other, S in player.couplings.items()}
            try:
                for key, array in {"p": player.p, **player.blocks, **couplings}.items():
                    require_finite(key, array)
                checked_bounds(player.lb, player.ub, n)
                for names in (("A", "b"), ("G", "h")):
                    checked_rows(
                        names, player.blocks.get(names[0]), player.offsets.get(names[0]), n
                    )
            except InvalidProblem as error:
                raise InvalidProblem(f"Player {name!r}: {error}") from None


def _require_new_name(kind: str, name: str, taken: Mapping[str, Any]) -> None:
    if not isinstance(name, str):
        raise InvalidProblem(f"The name of a {kind} must be a string, not {name!r}.")
    if name in taken:
        raise InvalidProblem(f"There is already a {kind} named {name!r}.")


def _bound(name: str, value: Any, n: int) -> Vector:
    absent = -np.inf if name == "lb" else np.inf
    if value is None or isinstance(value, float):
        return constant(absent if value is None else value, n)
    array = as_numbers(name, value, absent)
    if array.shape == (n,):
        return array
    return array.repeat(n) if array.ndim == 0 else as_flat(name, array, n)


def _product(C: Matrix, B: Matrix) -> Matrix:
    """C B, where a flat array is a diagonal."""
    if C.ndim == 1 and B.ndim == 1:
        return C * B
    product = C[:, None] * B if C.ndim == 1 else C * B if B.ndim == 1 else C @ B
    return product if isinstance(product, np.ndarray) else product.tocsr()
