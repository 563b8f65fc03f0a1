"""The chain rule from a model's parameters, through its equilibrium, to an expression.

    d expression / d p  =  (expression in z) (z in the data) (data in p)  +  (expression in p)

The outer factors come from the graphs, and the middle one from a `Sensitivity`. A forward pass sees
whether a change of p meets a kink, and a backward pass whether the expression is unique. So a
result that is built from one kind of pass is checked by one irregular pass of the other kind.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from equilib._support.arrays import Indices, Mask, Vector
from equilib.derivatives.linearization import Fault, Reason
from equilib.derivatives.pseudoinverse import probe
from equilib.derivatives.sensitivity import Sensitivity
from equilib.errors import InvalidProblem
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.nodes import DEFINED, Node
from equilib.model.derivation.directional import Directional, unit
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.layout import Block
from equilib.model.parts import Symbol
from equilib.model.scalar.adjoints import dependents, ownership
from equilib.model.scalar.graph import TapedFunction
from equilib.model.scalar.unrolling import ModelGraph

_NOT_SMOOTH = (
    "{} has a kink, a jump or an infinite slope at this value of {}, so there is no derivative. "
    "The one given is a finite stand-in."
)


class ChainRule:
    """z is the VI's x, nu and lam. `moving` are the parameters to differentiate in."""

    def __init__(self, d: Derivation, expression: Expression, moving: Sequence[Symbol]) -> None:
        blocks = d.variables, d.multipliers, *d.prices, d.parameters
        inputs, graph = [node for block in blocks for node in block.nodes], ModelGraph()
        outputs, known = graph.add([expression.node]), set(inputs)
        for symbol in graph.symbols:
            if symbol.node not in known and symbol.kind not in DEFINED:
                raise InvalidProblem(f"{symbol.name!r} was added after this solve. Solve again.")
        self._derivation, self._text, self._moving = d, expression.text, Block(moving)
        self._n = d.variables.size + d.multipliers.size
        self._size = self._n + len(d.slacks)
        self._places = self._size + d.parameters.entries(moving)
        self.value = graph.function(outputs, [graph.add(inputs)])
        both = np.r_[np.arange(self._size), self._places]
        self._expression = Directional(self.value, self._size, both)
        if tuple(moving) not in d.effects:
            d.effects[tuple(moving)] = Directional(_data(d, inputs), self._size, self._places)
        self._data: Directional = d.effects[tuple(moving)]

    def jacobian(self, at: Sensitivity, z: Vector, parameters: Vector, entries: Indices) -> Vector:
        """By columns or by rows, whichever are fewer. It warns if this is no true derivative."""
        point, out = np.concatenate([z, parameters]), np.empty((self.value.size, len(entries)))
        faults: list[Fault | str | None] = []
        if len(entries) > len(out):
            for row in range(len(out)):
                gradient, fault = self._backward(at, point, unit(row, len(out)), entries)
                out[row] = gradient[entries]
                faults.append(fault)
            faults += self._forward(at, point, self._irregular(point, entries))[1]
        else:
            for column, entry in enumerate(entries):
                out[:, column], found = self._forward(at, point, unit(entry, self._moving.size))
                faults += found
            if at.notes and out.size:
                faults.append(self._backward(at, point, probe(len(out)), entries[:0])[1])
        _warn(faults, len(entries))
        return out

    def gradient(
        self,
        at: Sensitivity,
        z: Vector,
        parameters: Vector,
        weights: Vector,
        entries: Indices | None = None,
    ) -> Vector:
        """That of a weighted sum of the expression's entries. Only `entries` of it are checked.

        The caller is to warn if `at` has no derivative at all.
        """
        point = np.concatenate([z, parameters])
        entries = np.arange(self._moving.size) if entries is None else entries
        gradient, fault = self._backward(at, point, weights, entries)
        if at.exists:
            faults = self._forward(at, point, self._irregular(point, entries))[1]
            _warn([fault, *faults], len(entries))
        return gradient

    def _irregular(self, point: Vector, entries: Indices) -> Vector:
        """Rates for these entries, each in proportion to its value."""
        rates, values = np.zeros(self._moving.size), point[self._places[entries]]
        rates[entries] = (2 + probe(len(entries))) * np.where(
            np.isfinite(values) & (values != 0), values, 1.0
        )
        return rates

    def _forward(
        self, at: Sensitivity, point: Vector, rates: Vector
    ) -> tuple[Vector, list[Fault | str | None]]:
        data, data_kinks = self._data.forward(point, rates)
        tangent, fault = at._tangent(*np.split(data, [self._size, self._size + self._n]))
        slopes, kinks = self._expression.forward(point, np.concatenate([tangent, rates]))
        faults: list[Fault | str | None] = [fault]
        for what, found in ("The model", data_kinks), (f"`{self._text}`", kinks):
            if found.any():
                moved = (s for s, span in self._moving.spans.items() if rates[span].any())
                faults.append(_NOT_SMOOTH.format(what, " or ".join(repr(s.name) for s in moved)))
        return slopes, faults

    def _backward(
        self, at: Sensitivity, point: Vector, weights: Vector, entries: Indices
    ) -> tuple[Vector, Fault | None]:
        wanted = np.zeros(self._moving.size, bool)
        wanted[entries] = True
        in_z, direct = np.split(
            self._expression.backward(point, weights, np.r_[self._may_move(at), wanted]),
            [self._size],
        )
        *in_data, fault = at._adjoint(in_z)
        return direct + self._data.backward(point, np.concatenate(in_data), wanted), fault

    def _may_move(self, at: Sensitivity) -> Mask:
        """The entries of z that are free, or on a bound that holds the parameters."""
        moves = ~at._linear.fixed
        moves[: self._n] |= self._has_moving_bound
        return moves

    @cached_property
    def _has_moving_bound(self) -> Mask:
        d, graph = self._derivation, ModelGraph()
        bounds, moving = graph.add(d.bounds), graph.add(self._moving.nodes)
        moved = dependents(graph, bounds, ownership(graph, moving))
        return np.diff(moved.starts).reshape(2, -1).sum(axis=0) > 0


def _data(d: Derivation, inputs: list[Node]) -> TapedFunction:
    """The optimality conditions and the bounds. At a fixed z, they move as f, b, h, lb and ub."""
    graph = d.graph.unrolled()
    outputs = np.concatenate([d.kkt_map(graph), graph.add(d.bounds)])
    return graph.function(outputs, [graph.add(inputs)])


def _warn(faults: Sequence[Fault | str | None], entries: int) -> None:
    """Several entries, such as a network's demands, can move together and stay consistent."""
    for fault in filter(None, faults):
        if entries == 1 or not (isinstance(fault, Fault) and fault.reason is Reason.INFEASIBLE):
            warnings.warn(str(fault), stacklevel=4)
            return
