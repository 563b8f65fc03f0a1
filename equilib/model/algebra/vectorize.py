"""From nodes to CasADi's graphs, with like operations done as one.

CasADi pays for each node of a graph at every evaluation and derivative, and in reverse mode it pays
the length of x for each x[i]. So a loop of n statements, taken as written, costs n squared. Here

1. a chain of additions becomes one sum;
2. nodes with the same operation at the same depth form a batch, which is one vector operation;
3. all that is read from a batch is gathered at once, and then split among the readers.

Every entry of every batch has an address. Indexing and joining only compute addresses.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from equilib._support.arrays import Indices
from equilib.model.algebra import graphs
from equilib.model.algebra.graphs import Graph
from equilib.model.algebra.nodes import DEFINED, SYMBOLS, Node, is_linear, joined, ordered
from equilib.model.algebra.operations import Terms, computed

# Entries. Copying more than this into a batch takes longer than CasADi's visit to one more node.
_LARGE = 512
_CURVED = 1  # The bit of a node that a root reaches through a nonlinear operation.
_MOVES = frozenset({"gather", "reorder", "join", *DEFINED})

Addresses = int | Indices  # An int is the first of a run.


def graph_of(nodes: Sequence[Node], keep: Collection[str] = DEFINED) -> Graph:
    """The nodes, end to end. Aggregates and givens are expanded, but for the kinds in `keep`."""
    return vectorized([(joined(nodes), 0)], keep)[0]


def vectorized(
    roots: Sequence[tuple[Node, int]],
    keep: Collection[str] = DEFINED,
    passes_of: Callable[[Node], int] = lambda _: 0,
) -> list[Graph]:
    """One graph for each root. They share what their nodes share.

    Each root comes with the reverse passes that will start from it, as a set of bits, and
    `passes_of` gives those that will end at a symbol. Batches are cut so that no pass visits a
    node in vain.
    """
    nodes = ordered((root for root, _ in roots), keep)
    batches, sums = _batches(nodes, roots, keep, passes_of)
    memory = _Memory(batches, [n for n in nodes if n.op in _MOVES and n.op not in keep])
    operands = [_read_operands(memory, batch.nodes, sums) for batch in batches]
    results = [memory.read([root]) for root, _ in roots]
    for batch, readings in zip(batches, operands, strict=True):
        if batch.nodes[0].op != "constant":
            batch.hand_out(computed(batch.nodes, [r.graph() for r in readings], sums))
    return [reading.graph() for reading in results]


class _Batch:
    """Nodes that are computed as one column, and the parts of it that are read."""

    def __init__(self, nodes: list[Node]) -> None:
        self.nodes, self.size = nodes, sum(node.size for node in nodes)
        is_constant = nodes[0].op == "constant"
        self._numbers = np.concatenate([node.data for node in nodes]) if is_constant else None
        self._wanted: list[Indices | None] = [None]  # The whole comes first.
        self._parts: list[Graph] = []

    def reserve(self, places: Indices) -> int:
        """Note that these entries will be read. Return the number to ask `part` for."""
        if len(places) == self.size and (self.size == 1 or (places[1:] > places[:-1]).all()):
            return 0
        self._wanted.append(places)
        return len(self._wanted) - 1

    def hand_out(self, graph: Graph) -> None:
        wanted: list[Any] = self._wanted[1:]
        self._parts = [graph]
        if len(wanted) == 1:
            self._parts.append(graphs.gather(graph, wanted[0]))
        elif wanted:
            cuts = [0, *accumulate(map(len, wanted))]
            self._parts += ca.vertsplit(graphs.gather(graph, np.concatenate(wanted)), cuts)

    def part(self, number: int) -> Graph:
        if self._numbers is None:
            return self._parts[number]
        return graphs.constant(self._numbers[self._wanted[number]] if number else self._numbers)


class _Reading(NamedTuple):
    """Parts of batches, and the order in which their entries are wanted."""

    parts: list[tuple[_Batch, int]]
    order: Indices | None = None

    def graph(self) -> Graph:
        column = graphs.stacked([batch.part(number) for batch, number in self.parts])
        return column if self.order is None else graphs.gather(column, self.order)


class _Memory:
    """The addresses of each node's entries. `moves` are the nodes that compute nothing."""

    def __init__(self, batches: list[_Batch], moves: list[Node]) -> None:
        self._batches, self._starts = batches, [0, *accumulate(batch.size for batch in batches)]
        self._start_array = np.array(self._starts)
        nodes = [node for batch in batches for node in batch.nodes]
        firsts = accumulate((node.size for node in nodes), initial=0)
        self._addresses: dict[Node, Addresses] = dict(zip(nodes, firsts, strict=False))
        for node in moves:
            self._addresses[node] = self._moved(node)

    def _moved(self, node: Node) -> Addresses:
        if node.op == "join":
            return self._listed(node.operands, None)
        source = self._addresses[node.operands[0]]
        if node.op in DEFINED:
            return source
        if isinstance(source, int):
            return source + node.data
        return int(source[node.data]) if node.size == 1 else source[node.data]

    def _listed(self, nodes: Sequence[Node], sizes: Sequence[int] | None) -> Indices:
        found, own = [self._addresses[node] for node in nodes], np.array([n.size for n in nodes])
        lengths = own if sizes is None else np.array(sizes)
        firsts = np.array([first if isinstance(first, int) else -1 for first in found])
        ends = lengths.cumsum()
        within = np.arange(ends[-1]) - (ends - lengths).repeat(lengths)
        addresses = firsts.repeat(lengths) + within * (own > 1).repeat(lengths)
        for k in np.flatnonzero(firsts < 0).tolist():
            addresses[ends[k] - lengths[k] : ends[k]] = found[k]
        return addresses

    def read(self, nodes: Sequence[Node], sizes: Sequence[int] | None = None) -> _Reading:
        """The nodes, end to end, with scalars repeated to these sizes."""
        if len(nodes) == 1 and isinstance(first := self._addresses[nodes[0]], int):
            if not nodes[0].size:
                return _Reading([])
            k = bisect_right(self._starts, first) - 1
            first -= self._starts[k]
            return _Reading([self._part(k, np.arange(first, first + nodes[0].size))])
        addresses = self._listed(nodes, sizes)
        homes = self._start_array.searchsorted(addresses, side="right") - 1
        places = addresses - self._start_array[homes]
        if (homes == homes[0]).all():
            return _Reading([self._part(homes[0], places)])
        order = homes.argsort(kind="stable")
        homes, places = homes[order], places[order]
        cuts = [0, *(1 + np.flatnonzero(homes[1:] != homes[:-1])).tolist(), len(homes)]
        parts = [self._part(homes[a], places[a:b]) for a, b in pairwise(cuts)]
        return _Reading(parts, order.argsort())

    def _part(self, batch: int, places: Indices) -> tuple[_Batch, int]:
        return self._batches[batch], self._batches[batch].reserve(places)


def _read_operands(memory: _Memory, nodes: list[Node], sums: dict[Node, Terms]) -> list[_Reading]:
    first = nodes[0]
    if first.op in SYMBOLS:
        return []
    if first in sums:
        terms = [term for node in nodes for term in sums[node].nodes]
        return [memory.read(terms, [node.size for node in nodes for _ in sums[node].nodes])]
    sizes = [node.size for node in nodes] if len(first.operands) > 1 else None
    return [
        memory.read([node.operands[k] for node in nodes], sizes if len(nodes) > 1 else None)
        for k in range(len(first.operands))
    ]


def _batches(
    nodes: list[Node],
    roots: Sequence[tuple[Node, int]],
    keep: Collection[str],
    passes_of: Callable[[Node], int],
) -> tuple[list[_Batch], dict[Node, Terms]]:
    """The batches in an order in which they can be computed, and the terms of each long sum."""
    visits, shared = _visits(nodes, roots, keep)
    depths: dict[Node, int] = {}
    active: dict[Node, int] = {}  # The passes that visit a node and end at a symbol in it.
    members: defaultdict[Any, list[Node]] = defaultdict(list)
    absorbed: set[Node] = set()
    sums: dict[Node, Terms] = {}
    for node in nodes:
        op, operands = node.op, node.operands
        if not operands or op in keep:
            depths[node], active[node] = 0, 0 if op == "constant" else passes_of(node) << 1
            members[node if node.size > _LARGE else (op, active[node])].append(node)
            continue
        depth = passes = 0
        for operand in operands:
            passes |= active[operand]
            if depths[operand] > depth:
                depth = depths[operand]
        active[node] = passes = passes & visits[node]
        if op in _MOVES:
            depths[node] = depth
            continue
        chain = _chain(node, shared, sums, active) if op == "+" or op == "-" else None
        if chain is None:
            depth, kind = depth + 1, _kind(node, operands[0], operands[-1])
        else:
            absorbed.add(chain)
            depth, kind = max(depths[chain], depths[sums[node].nodes[-1]] + 1), ("sum",)
        depths[node], is_alone = depth, node.size > _LARGE or op == "product"
        members[node if is_alone else (depth, kind, visits[node], passes)].append(node)
    batches = [[node for node in group if node not in absorbed] for group in members.values()]
    batches.sort(key=lambda group: depths[group[0]] if group else 0)
    return [_Batch(group) for group in batches if group], sums


def _visits(
    nodes: list[Node], roots: Sequence[tuple[Node, int]], keep: Collection[str]
) -> tuple[dict[Node, int], set[Node]]:
    """The passes that visit each node, and the nodes that have several readers."""
    visits: dict[Node, int] = {}
    shared: set[Node] = set()
    for root, passes in roots:
        visits[root] = visits.get(root, 0) | passes << 1
        shared.add(root)
    for node in reversed(nodes):
        if node.height and node.op not in keep:
            passes = visits[node]
            if passes > _CURVED and not is_linear(node):
                passes |= _CURVED
            for operand in node.operands:
                if operand in visits:
                    visits[operand] |= passes
                    shared.add(operand)
                else:
                    visits[operand] = passes
    return visits, shared


def _kind(node: Node, a: Node, b: Node) -> tuple[Any, ...]:
    """Were c * x in a batch with x * y, CasADi would not see that its slope is constant."""
    exponent = node.data if node.op == "power" else None
    return node.op, exponent, a.degree, b.degree, a.op == "constant", b.op == "constant"


def _chain(
    node: Node, shared: set[Node], sums: dict[Node, Terms], active: dict[Node, int]
) -> Node | None:
    """If this addition continues a sum that nothing else reads, take over that sum and return it.

    Only one operand is opened, so the terms are added in the order that they were written in.
    """
    chain, last = node.operands
    if node.op == "+" and last.height > chain.height and last.op in ("+", "-"):
        chain, last = last, chain
    if chain.op not in ("+", "-") or chain in shared or not chain.size == node.size <= _LARGE:
        return None
    # In a sum over players who all read it, each one's pass need only find its own term.
    if active[node].bit_count() > 2 and active[node] != active[chain]:
        return None
    terms = sums.pop(chain, None) or Terms([*chain.operands], [1.0, _sign(chain)])
    terms.nodes.append(last)
    terms.signs.append(_sign(node))
    sums[node] = terms
    return chain


def _sign(node: Node) -> float:
    return 1.0 if node.op == "+" else -1.0
