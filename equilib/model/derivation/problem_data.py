"""A model's VI at given values of its parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Matrix, Vector
from equilib.errors import InvalidProblem
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.layout import Labels
from equilib.model.derivation.nonlinear_vi import ModelVI
from equilib.model.derivation.operators import joined
from equilib.model.optimality.beliefs import Beliefs, believed_jacobian
from equilib.model.parts import NOBODY
from equilib.model.scalar.graph import runs
from equilib.model.scalar.unrolling import function_of
from equilib.problems.game import QuadraticGame
from equilib.problems.local_game import NearlyConvex
from equilib.problems.own_costs import STRICT, convex_players
from equilib.problems.players import Players, SharedRows
from equilib.problems.vi import VI, AffineVI

_ROUNDING = 1e-14  # Relative: what a few dozen operations may lose.


class ProblemData:
    """Makes the VI. After a change of parameters, arrays that cannot have moved are kept."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation = d = derivation
        self._size = d.variables.size + d.multipliers.size
        self.is_affine = d.operator.is_affine and d.believed.is_affine
        self.players = self._players()
        self.labels = Labels(
            d.variables.symbols + d.multipliers.symbols, *(block.symbols for block in d.prices)
        )
        self._moves_matrices = d.linear.moved_by.copy()
        if self._quadratic_players().any() or self.is_affine:
            self._moves_matrices |= d.operator.moved_by | d.believed.moved_by[: d.parameters.size]
        self._compile_vectors()
        starts = [
            np.full(symbol.size, np.nan) if symbol.value is None else symbol.value
            for symbol in d.variables.symbols
        ]
        self._starts = np.concatenate([*starts, np.full(d.multipliers.size, np.nan)])
        self._beliefs = None
        if self.players is not None and not self.is_affine:
            self._beliefs = Beliefs(d, self.players, self._quadratic_players())
        self._last: tuple[Vector, VI] | None = None

    def _players(self) -> Players | None:
        d = self._derivation
        if not d.parts.players:
            return None
        shared = [
            SharedRows(symbol.name, "G" if equal else "A", span.start, span.stop)
            for equal, block in enumerate(d.prices)
            for symbol, span in block.spans.items()
            if symbol.owner == NOBODY
        ]
        sizes = np.bincount(d.owners[d.owners != NOBODY])
        return Players(sizes, tuple(d.parts.players), tuple(shared))

    def _quadratic_players(self) -> Mask:
        return np.array([self.is_affine or c.degree <= 2 for c in self._derivation.costs], bool)

    def _compile_vectors(self) -> None:
        """f, b and h are the values at x = 0."""
        d = self._derivation
        f = d.F if self.is_affine else d.F[:0]
        self._vectors = (
            d.graph.function(np.concatenate([f, d.slacks]), [d.at.parameters]),
            function_of(d.bounds, d.parameters.nodes),
        )
        sizes = len(f), *(block.size for block in d.prices), self._size, self._size
        ends, keys = [0, *accumulate(sizes)], ("f", "b", "h", "lb", "ub")
        self._spans = dict(zip(keys, map(slice, ends, ends[1:]), strict=True))
        is_constant = np.concatenate([function.is_constant() for function in self._vectors])
        self._moving = [key for key, span in self._spans.items() if not is_constant[span].all()]

    def at(self, parameters: Vector) -> VI:
        vectors = np.concatenate([function(parameters) for function in self._vectors])
        self._uncross_bounds(vectors)
        before, problem = self._last or (parameters, None)
        try:
            if problem is None or np.count_nonzero(self._moves_matrices & (parameters != before)):
                problem = self._build(parameters, {k: vectors[s] for k, s in self._spans.items()})
            else:
                problem = problem.replace(**{k: vectors[self._spans[k]] for k in self._moving})
        except InvalidProblem:
            self._blame(vectors)
            raise
        if isinstance(problem, ModelVI):
            problem.bind(parameters)
        self._last = parameters, problem
        return problem

    def _uncross_bounds(self, vectors: Vector) -> None:
        """A computed bound that passes the other one by rounding is put on it."""
        if "lb" in self._moving or "ub" in self._moving:
            lb, ub = vectors[self._spans["lb"]], vectors[self._spans["ub"]]
            if (is_crossed := lb > ub).any():
                is_crossed &= np.isclose(lb, ub, rtol=_ROUNDING, atol=0.0)
                computed, other = (ub, lb) if "ub" in self._moving else (lb, ub)
                computed[is_crossed] = other[is_crossed]

    def _build(self, parameters: Vector, vectors: dict[str, Any]) -> VI:
        d, f, size = self._derivation, vectors.pop("f"), self._size
        D, U, V = d.linear.jacobian(np.zeros(d.variables.size), parameters)
        rows = D + U @ V.T if V.shape[1] else D
        A, G = (_some_rows(rows, part, size) for part in np.split(d.row_order, [d.prices[0].size]))
        for key, matrix in ("A", A), ("G", G):
            _require_finite(matrix, partial(self.labels, key))
        data = vectors | {"A": A, "G": G, "name": d.parts.name}
        problem: VI
        if not self.is_affine:
            beliefs, starts = self._beliefs, self._starts
            problem = ModelVI(size, d.operator, d.costs_at, d.owners, starts, beliefs, **data)
            if nearly := self._require_convex(problem.initial_point(), parameters):
                problem._nearly_convex = nearly.suspects
        else:
            D, U, V = map(_compact, d.operator.jacobian(np.zeros(size), parameters))
            for part in D, U, V:
                _require_finite(part, partial(self.labels, "x"))
            W = joined(D, U, V)
            nearly = self._require_convex(np.zeros(size), parameters, None if d.givens.size else W)
            problem = self._game(W, f, data) or AffineVI(W, f, **data)
            problem._nearly_convex = nearly
        problem._labels, problem._multipliers = self.labels, d.multipliers.size
        if self.players is not None:
            problem._stated_owners = np.concatenate([d.owners, d.multipliers.owners])
        is_linear = d.multipliers.each([c.relation.slack.degree <= 1 for c in d.paired])
        problem._linear_pairs = d.variables.size + np.flatnonzero(is_linear)
        return problem

    def _game(self, W: Matrix, f: Vector, data: dict[str, Any]) -> QuadraticGame | None:
        players = self.players
        if players is None or players.offsets[-1] < self._size:
            return None
        # A price taker's gradient may be that of no convex cost at all.
        if self._derivation.givens.size and not convex_players(W, players).all():
            return None
        game = QuadraticGame(W, f, players.sizes, names=players.names, **data)
        game.players = replace(game.players, shared=players.shared)
        return game

    def _require_convex(
        self, x: Vector, parameters: Vector, W: Matrix | None = None
    ) -> NearlyConvex | None:
        """Refuse a quadratic cost that is not convex. Return those that only nearly are."""
        d, quadratic = self._derivation, self._quadratic_players()
        if self.players is None or not quadratic.any():
            return None
        if W is None:
            x[d.variables.size :] = 0.0
            W = believed_jacobian(d, x, parameters)
        if not (nearly := quadratic & ~convex_players(W, self.players, STRICT)).any():
            return None
        for player in np.flatnonzero(quadratic & ~convex_players(W, self.players))[:1]:
            raise InvalidProblem(
                f"The objective of player {self.players.names[player]!r}, "
                f"`{d.costs[player].text}`, is not convex in that player's own variables (or, for "
                "maximize, not concave), so a stationary point need not be its best."
            )
        return NearlyConvex(self.players, nearly, W, d.multipliers.owners)

    def _blame(self, vectors: Vector) -> None:
        """Say in the user's words which of the vectors is at fault, if one is."""
        f, b, h, lb, ub = (vectors[span] for span in self._spans.values())
        faults = {
            "A": (~(b > -1e20), "The limit of constraint {} is NaN, or one that nothing can meet."),
            "G": (~np.isfinite(h), "The limit of constraint {} is not finite."),
            "x": (
                ~np.isfinite(f),
                "The slope of the objective, or the condition, of {} is not finite.",
            ),
            "lb": (~(lb <= ub) | (lb >= 1e20), "No value meets both {} and its ub."),
            "ub": (ub <= -1e20, "No value meets {}."),
        }
        for key, (wrong, message) in faults.items():
            if wrong.any():
                raise InvalidProblem(
                    message.format(self.labels(key, int(wrong.argmax())))
                ) from None

    def start(self, problem: VI) -> Vector | None:
        """The starts that the user gave, if any."""
        unset = np.isnan(self._starts)
        if unset.all():
            return None
        start = np.where(unset, problem.initial_point(), self._starts)
        start[self._derivation.variables.size :] = 0.0
        return start


def _require_finite(matrix: Matrix, name: Callable[[int], str]) -> None:
    for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
        row = int(matrix.indptr.searchsorted(entry, side="right")) - 1
        raise InvalidProblem(f"A coefficient that bears on {name(row)} is not finite.")


def _some_rows(matrix: Matrix, rows: Indices, width: int) -> Matrix:
    """Without zeros. It takes a fraction of the time of scipy's indexing."""
    lengths = np.diff(matrix.indptr)[rows]
    entries, starts = runs(matrix.indptr[rows], lengths), np.zeros(len(rows) + 1, np.int32)
    starts[1:] = lengths.cumsum()
    some = sp.csr_array((matrix.data[entries], matrix.indices[entries], starts), (len(rows), width))
    some.eliminate_zeros()
    return some


def _compact(matrix: Matrix) -> Matrix:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    return matrix
