"""From a model's array operations to scalar ones.

Each entry of each node gets an address. All nodes of one kind are then defined together, so a loop
of scalar statements takes no more calls to numpy than one statement on arrays.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, chain
from operator import attrgetter
from typing import Any, Self

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.tape import Op
from equilib._support.tape_passes import ZERO
from equilib.model.algebra import fusion
from equilib.model.algebra.nodes import DEFINED, SYMBOLS, Node
from equilib.model.scalar.formulas import FORMULAS, OPS, Scalars, whole_power
from equilib.model.scalar.graph import NOTHING, ScalarGraph, TapedFunction, runs
from equilib.model.scalar.products import Product, Stage

_size, _data, _left, _right = map(attrgetter, ("size", "data", "first", "second"))


class ModelGraph(ScalarGraph):
    """Unless a function takes it as an input, a symbol stands for its definition, or else for 0.

    A large product that `is_numeric` is not unrolled, so no derivative passes through it.

    Attributes
    ----------
    symbols : those that the nodes so far are made of
    """

    def __init__(self, is_numeric: Callable[[Node], bool] = lambda _: False) -> None:
        super().__init__()
        self.symbols: list[Any] = []
        self._addresses: dict[Node, int] = {}  # Of each node's first entry.
        self._is_numeric, self._products = is_numeric, dict[Node, Product]()

    def copy(self) -> Self:
        twin = super().copy()
        twin.symbols, twin._addresses = self.symbols.copy(), self._addresses.copy()
        twin._products = self._products.copy()
        return twin

    def unrolled(self) -> Self:
        """A copy that can be differentiated in anything."""
        twin = self.copy()
        twin._is_numeric, twin._products = lambda _: False, {}
        for node in self._products:
            twin.define(twin.add([node]), Op.ADD, ZERO, twin._product(node), 1.0)
        return twin

    def function(self, outputs: Indices, inputs: Sequence[Indices]) -> TapedFunction:
        if not self._products:
            return super().function(outputs, inputs)
        nodes = sorted(self._products, key=attrgetter("height"))
        inputs = [*inputs, results := self.add(nodes)]
        function, stages = super().function(outputs, inputs), list[Stage]()
        is_needed, end = function.is_read(), function.inputs
        for node in reversed(nodes):
            places, end = np.arange(end - node.size, end), end - node.size
            if is_needed[places].any():
                factors = super().function(self.add(node.operands), inputs)
                stages.insert(0, Stage(self._products[node], factors, factors.is_read(), places))
                is_needed |= stages[0].reads
        return function._replace(stages=tuple(stages), derived=len(results))

    def add(self, nodes: Iterable[Node]) -> Indices:
        """The addresses of these nodes' entries, end to end."""
        nodes = list(nodes)
        try:
            return self._entries(nodes)
        except KeyError:
            self._unroll(nodes)
            return self._entries(nodes)

    def _unroll(self, roots: list[Node]) -> None:
        kinds = self._new_nodes(roots)
        spans = {kind: self._allot(nodes) for kind, nodes in kinds.items()}
        for kind, nodes in kinds.items():
            self._define(spans[kind], kind, nodes)

    def _new_nodes(self, roots: list[Node]) -> dict[str, list[Node]]:
        known, kinds = self._addresses, defaultdict[str, list[Node]](list)
        found = [root for root in dict.fromkeys(roots) if root not in known]
        known.update(dict.fromkeys(found, ZERO))
        for node in found:
            kinds[node.op].append(node)
            for operand in node.operands:
                if operand not in known:
                    known[operand] = ZERO
                    found.append(operand)
        return kinds

    def _allot(self, nodes: list[Node]) -> slice:
        starts = list(accumulate(map(_size, nodes), initial=self.size))
        self._addresses.update(zip(nodes, starts, strict=False))
        self.make_room(starts[-1] - self.size)
        self.size = starts[-1]
        return slice(starts[0], starts[-1])

    def _firsts(self, nodes: Sequence[Node]) -> Indices:
        return np.fromiter(map(self._addresses.__getitem__, nodes), int, len(nodes))

    def _entries(self, nodes: Sequence[Node], sizes: Indices | None = None) -> Indices:
        """With scalars repeated to these sizes."""
        if not nodes:
            return NOTHING
        firsts, own = self._firsts(nodes), _sizes(nodes)
        if sizes is None or (sizes == own).all():
            return runs(firsts, own)
        return np.where((sizes == own).repeat(sizes), runs(firsts, sizes), firsts.repeat(sizes))

    def _define(self, at: slice, kind: str, nodes: list[Node]) -> None:
        if kind in SYMBOLS:
            self.symbols += map(_data, nodes)
        if kind == "constant":
            self.nodes.numbers[at] = np.concatenate(list(map(_data, nodes)))
        elif kind in OPS:
            left, right = (*self._operands(nodes), ZERO)[:2]
            self.define(at, OPS[kind], left, right, -1.0 if kind == "-" else 1.0)
        elif kind in DEFINED or kind not in SYMBOLS:
            self.define(at, Op.ADD, ZERO, self._results(kind, nodes), 1.0)

    def _operands(self, nodes: list[Node]) -> list[Indices]:
        sides, sizes = (_left,) if nodes[0].second is None else (_left, _right), _sizes(nodes)
        return [self._entries(list(map(side, nodes)), sizes) for side in sides]

    def _results(self, kind: str, nodes: list[Node]) -> Indices:
        if kind in DEFINED or kind == "join":
            return self._entries(list(chain.from_iterable(node.operands for node in nodes)))
        if kind == "gather" or kind == "reorder":
            return self._gathered(nodes)
        if kind == "total":
            operands = list(map(_left, nodes))
            rows = np.arange(len(nodes)).repeat(_sizes(operands))
            return self.sums(rows, self._entries(operands), len(nodes))
        if kind == "linear":
            return self._linear(nodes)
        if kind == "product":
            return np.concatenate([self._product(node) for node in nodes])
        if kind == "power":
            return self._powers(nodes)
        return FORMULAS[kind](*(Scalars(self, at) for at in self._operands(nodes))).at

    def _gathered(self, nodes: list[Node]) -> Indices:
        sizes, listed = _sizes(nodes), list(map(_data, nodes))
        is_array = np.array([type(places) is np.ndarray for places in listed])
        arrays = [places for places in listed if type(places) is np.ndarray]
        places, in_array = np.empty(sizes.sum(), int), is_array.repeat(sizes)
        places[in_array] = np.concatenate([NOTHING, *arrays])
        places[~in_array] = [place for place in listed if type(place) is not np.ndarray]
        return self._firsts(list(map(_left, nodes))).repeat(sizes) + places

    def _linear(self, nodes: list[Node]) -> Indices:
        rows, columns, values = map(np.concatenate, zip(*map(_data, nodes), strict=True))
        counts, heights = [len(node.data[0]) for node in nodes], _sizes(nodes)
        rows = rows + (heights.cumsum() - heights).repeat(counts)
        terms = columns + self._firsts(list(map(_left, nodes))).repeat(counts)
        return self.sums(rows, terms, int(heights.sum()), values)

    def _product(self, node: Node) -> Indices:
        """Entry (i, j) is the sum over k of a[i, k] b[k, j]."""
        (rows, inner, columns), left, right = node.data
        count = fusion.multiplications(node)
        if count > fusion.MANY and self._is_numeric(node):
            self._products[node] = Product(node.data)
            return np.full(node.size, ZERO)
        self.make_room(2 * count if left is None and right is None else count)
        first = self._addresses[node.operands[0]]
        if left is not None:
            (i, k), j = left.tocoo().coords, np.arange(columns)[:, None]
            terms, weights = first + k.astype(int) * columns + j, np.tile(left.data, columns)
        elif right is not None:
            (k, j), i = right.tocoo().coords, np.arange(rows)[:, None]
            terms, weights = first + i * inner + k, np.tile(right.data, rows)
        else:
            i, j, k = np.indices((rows, columns, inner)).reshape(3, -1)
            b = self._addresses[node.operands[1]] + k * columns + j
            terms, weights = self.append(Op.MUL, first + i * inner + k, b), np.ones(len(b))
        return self.sums((i.astype(int) * columns + j).ravel(), terms.ravel(), node.size, weights)

    def _powers(self, nodes: list[Node]) -> Indices:
        (bases,), exponents = self._operands(nodes), list(map(_data, nodes))
        each = np.repeat(exponents, _sizes(nodes))
        for exponent in set(exponents):
            chosen = each == exponent
            bases[chosen] = whole_power(Scalars(self, bases[chosen]), exponent).at
        return bases


def function_of(outputs: Iterable[Node], inputs: Iterable[Node]) -> TapedFunction:
    """For values only."""
    graph = ModelGraph(lambda _: True)
    return graph.function(graph.add(outputs), [graph.add(inputs)])


def _sizes(nodes: Sequence[Node]) -> Indices:
    return np.fromiter(map(_size, nodes), int, len(nodes))
