"""A growing graph of scalar operations. A node is known by its address.

Nodes are added whole arrays at a time, and in any order. Any node can be made an input of a
function, which then sees nothing of what that node is made of.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from equilib._support import tape as kernels
from equilib._support import tape_passes as passes
from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import INDEX
from equilib._support.memory import require_memory
from equilib._support.tape import Op, Tape
from equilib._support.tape_passes import ONE, ZERO
from equilib.model.scalar.products import Stage

NOTHING = np.empty(0, int)
_FLOATS_PER_NODE = 8  # About what the graph, its passes and a Jacobian hold together.


class TapedFunction(NamedTuple):
    """A function of numpy vectors, taken end to end. It pickles, and threads may share it.

    `stages` compute the tape's last `derived` inputs from the others.
    """

    tape: Tape
    inputs: int
    outputs: Indices
    stages: tuple[Stage, ...] = ()
    derived: int = 0

    def __call__(self, *arguments: Vector) -> Vector:
        return self.every_value(*arguments).take(self.outputs)

    def every_value(self, *arguments: Vector) -> Vector:
        values = np.empty(len(self.tape.ops))
        values[0] = 0.0
        self._enter(values, 0, arguments)
        kernels.evaluate(self.tape, self.inputs, values)
        return values

    def at_rows(self, rows: Vector, *others: Vector) -> Vector:
        """With each row in turn as the first argument."""
        values, out = np.zeros(len(self.tape.ops)), np.empty((len(rows), self.size))
        self._enter(values, rows.shape[1], others)
        kernels.evaluate_rows(
            self.tape, self.inputs, self.outputs, np.ascontiguousarray(rows), values, out
        )
        return out

    def _enter(self, values: Vector, first: int, arguments: tuple[Vector, ...]) -> None:
        inputs = values[1 : 1 + self.inputs]
        np.concatenate((NOTHING, *arguments), out=inputs[first : self.inputs - self.derived])
        for stage in self.stages:
            inputs[stage.places] = stage.product(stage.factors(inputs))

    def traced_back(self, marked: Mask) -> Mask:
        """From marks on all the tape's inputs, to marks on the given ones behind them."""
        marked = marked.copy()
        for stage in reversed(self.stages):
            marked |= stage.reads & marked[stage.places].any()
        return marked[: self.inputs - self.derived]

    @property
    def size(self) -> int:
        return len(self.outputs)

    def is_constant(self) -> Any:
        """For each output."""
        is_input = (self.outputs > 0) & (self.outputs <= self.inputs)
        return ~is_input & (self.tape.ops[self.outputs] == Op.CONST)

    def is_read(self) -> Any:
        """For each input."""
        read = np.zeros(len(self.tape.ops), bool)
        read[self.tape.left] = read[self.tape.right] = read[self.outputs] = True
        return self.traced_back(read[1 : 1 + self.inputs])


class ScalarGraph:
    """`nodes` has room to spare beyond `size`. A node that has not been defined is 0."""

    def __init__(self) -> None:
        self.nodes, self.size = _blank(1024), 2
        self.nodes.numbers[ONE] = 1.0

    @staticmethod
    def of(function: TapedFunction) -> tuple["ScalarGraph", Indices, Indices]:
        """A graph with the function's operations; and the addresses of its inputs and outputs."""
        graph, (ops, left, right, numbers) = ScalarGraph(), function.tape
        addresses = graph.reserve(len(ops))
        addresses[0] = ZERO
        graph.define(addresses, ops, addresses[left], addresses[right], numbers)
        return graph, addresses[1 : 1 + function.inputs], addresses[function.outputs]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._move_to(2 * self.size)
        return twin

    def make_room(self, count: int) -> None:
        if self.size + count > len(self.nodes.ops):
            need = float(_FLOATS_PER_NODE * (self.size + count))
            require_memory(need, "The model's formulas", "Make its matrices sparser or smaller.")
            self._move_to(2 * self.size + count)

    def _move_to(self, capacity: int) -> None:
        old, self.nodes = self.nodes, _blank(capacity)
        for source, target in zip(old, self.nodes, strict=True):
            target[: self.size] = source[: self.size]

    def reserve(self, count: int) -> Indices:
        self.make_room(count)
        self.size += count
        return np.arange(self.size - count, self.size)

    def define(self, at: Any, op: Any, left: Any, right: Any = ZERO, number: Any = 0.0) -> None:
        nodes = self.nodes
        nodes.ops[at], nodes.left[at], nodes.right[at], nodes.numbers[at] = op, left, right, number

    def append(self, op: Any, left: Indices, right: Any = ZERO, number: Any = 0.0) -> Indices:
        added = self.reserve(len(left))
        self.define(slice(self.size - len(left), self.size), op, left, right, number)
        return added

    def constants(self, values: Vector) -> Indices:
        added = self.reserve(len(values))
        self.nodes.numbers[self.size - len(values) : self.size] = values
        return added

    def sums(self, rows: Indices, terms: Indices, height: int, weights: Any = 1.0) -> Indices:
        """For each row, its terms times their weights, added in the order in which they come."""
        if (rows[1:] < rows[:-1]).any():
            order = rows.argsort(kind="stable")
            rows, terms = rows[order], terms[order]
            weights = weights[order] if np.ndim(weights) else weights
        before = np.arange(self.size - 1, self.size - 1 + len(rows))
        before[:1] = before[1:][rows[1:] != rows[:-1]] = ZERO
        totals = np.full(height, ZERO)
        np.maximum.at(totals, rows, self.append(Op.ADD, before, terms, weights))
        return totals

    def total(self, terms: Indices) -> Indices:
        return self.sums(np.zeros(len(terms), int), terms, 1)

    def function(self, outputs: Indices, inputs: Sequence[Indices]) -> TapedFunction:
        """Of these inputs, end to end. A node that is listed twice is read at its first place."""
        listed = np.concatenate([NOTHING, *inputs])
        names, first = np.zeros(self.size, INDEX), 1 + len(listed)
        np.maximum.at(names, listed, np.arange(len(listed), 0, -1, dtype=INDEX))
        names[listed], names[ZERO] = first + 1 - names[listed], 1
        out, stack = _blank(first + self.size), np.empty(self.size, INDEX)
        size = passes.record(self.nodes, outputs, names, stack, out, first)
        recorded, kept = names[outputs] - 1, np.zeros(size, INDEX)
        kept[:first] = kept[recorded] = 1
        size = passes.prune(out, size, kept)
        tape = Tape(*(field[:size].copy() for field in out))  # type: ignore[arg-type]
        return TapedFunction(tape, len(listed), kept[recorded].astype(np.intp))


def _blank(size: int) -> Tape:
    return Tape(
        np.zeros(size, np.uint8), np.zeros(size, INDEX), np.zeros(size, INDEX), np.zeros(size)
    )


def runs(firsts: Indices, lengths: Indices) -> Indices:
    """The ranges that begin at `firsts`, end to end."""
    ends = lengths.cumsum()
    return (firsts - ends + lengths).repeat(lengths) + np.arange(ends[-1] if len(ends) else 0)
