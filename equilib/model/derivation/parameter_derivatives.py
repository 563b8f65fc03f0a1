"""The chain rule from a model's parameters, through its equilibrium, to an expression."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib.derivatives.sensitivity import Sensitivity
from equilib.errors import InvalidProblem
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.graphs import Compiled, Graph, stacked
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.layout import Block
from equilib.model.parts import Symbol

_DATA = ("f", "b", "h", "lb", "ub")


class _Products:
    """A graph's Jacobian in `moving`, times a vector from either side."""

    def __init__(self, graph: Graph, moving: Graph, inputs: list[Graph]) -> None:
        seeds = ca.MX.sym("seed", moving.numel()), ca.MX.sym("seed", graph.numel())
        self._forward, self._backward = (
            Compiled([*inputs, seed], ca.jtimes(graph, moving, seed, backwards))
            for seed, backwards in zip(seeds, (False, True), strict=True)
        )

    def forward(self, z: Vector, parameters: Vector, rates: Vector) -> Vector:
        """A slope that is undefined, as that of x**p in p at x = 0, is taken as none."""
        return np.nan_to_num(self._forward(z, parameters, rates), posinf=0.0, neginf=0.0)

    def backward(self, z: Vector, parameters: Vector, weights: Vector) -> Vector:
        out = self._backward(z, parameters, weights)
        for k in np.flatnonzero(~np.isfinite(out)):  # One such slope has spoilt a whole sum.
            out[k] = weights @ self.forward(z, parameters, _unit(k, len(out)))
        return out


class ChainRule:
    """z is the VI's x, nu and lam. `moving` are the parameters to differentiate in."""

    def __init__(self, d: Derivation, expression: Expression, moving: Sequence[Symbol]) -> None:
        blocks = d.variables, d.multipliers, *d.prices
        z, rates = stacked([block.graph for block in blocks]), Block(moving).graph
        inputs, graph = [z, d.parameters.graph], d.expanded(expression.graph)
        for symbol in d.parts.symbols_in(graph):
            if not any(symbol in block.spans for block in (*blocks, d.parameters)):
                raise InvalidProblem(f"{symbol.name!r} was added after this solve. Solve again.")
        self.value, self._size = Compiled(inputs, graph), rates.numel()
        self._reading = _Products(graph, stacked([z, rates]), inputs)
        if tuple(moving) not in d.effects:
            d.effects[tuple(moving)] = _Products(_data(d), rates, inputs)
        self._effects: _Products = d.effects[tuple(moving)]
        n = d.variables.size + d.multipliers.size
        self._cuts = np.cumsum([n, d.prices[0].size, d.prices[1].size, n])

    def jacobian(self, at: Sensitivity, z: Vector, parameters: Vector, entries: Indices) -> Vector:
        """By columns or by rows, whichever are fewer."""
        out = np.empty((self.value.size, len(entries)))
        if len(entries) > len(out):
            for row in range(len(out)):
                out[row] = self.gradient(at, z, parameters, _unit(row, len(out)))[entries]
            return out
        for column, entry in enumerate(entries):
            rates = _unit(entry, self._size)
            data = np.split(self._effects.forward(z, parameters, rates), self._cuts)
            tangent = at.jvp(**dict(zip(_DATA, data, strict=True)))
            out[:, column] = self._reading.forward(z, parameters, np.concatenate([*tangent, rates]))
        return out

    def gradient(self, at: Sensitivity, z: Vector, parameters: Vector, weights: Vector) -> Vector:
        """That of a weighted sum of the expression's entries."""
        x, nu, lam, direct = np.split(
            self._reading.backward(z, parameters, weights), self._cuts[:3]
        )
        found = at.vjp(x, nu=nu, lam=lam)
        data = np.concatenate([found[key] for key in _DATA])
        return direct + self._effects.backward(z, parameters, data)


def _data(d: Derivation) -> Graph:
    """The optimality conditions and the bounds. At a fixed z, they move as f, b, h, lb and ub."""
    slacks, prices = d.expanded(d.slacks), stacked([block.graph for block in d.prices])
    pull = ca.gradient(ca.dot(prices, slacks), stacked([d.variables.graph, d.multipliers.graph]))
    return stacked([d.expanded(d.F) - pull, slacks, *d.bounds])


def _unit(k: int | np.integer, size: int) -> Vector:
    return 1.0 * (np.arange(size) == k)
