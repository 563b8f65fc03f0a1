"""An order of elimination, chosen among a few by the work that each would cause.

Each candidate leaves a border of nodes to the end, and orders the rest by minimum degree or nested
dissection. The cheapest to find comes first. Another is sought only if

    EXPECTED_SAVING * FACTORIZATIONS * (cost - least conceivable cost) > price * (nodes + edges).
"""

from collections.abc import Callable, Iterator
from importlib.util import find_spec
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from equilib._support.arrays import Indices, Mask
from equilib._support.csr import INDEX
from equilib._support.jit import kernel, library
from equilib._support.memory import fits
from equilib._support.signals import handlers_kept_from_metis
from equilib.linsolvers.elimination.costs import COLUMN, DENSE_PRODUCT, Split
from equilib.linsolvers.elimination.graph import Graph, Tree
from equilib.linsolvers.elimination.minimum_degree import minimum_degree
from equilib.linsolvers.elimination.reduction import reduced
from equilib.linsolvers.matrix import KKTMatrix

FACTORIZATIONS = 12  # In a typical solve.
_EXPECTED_SAVING = 0.5  # The share of the work that a better order may be expected to save.
# The price of an ordering for each node and edge, in the nanoseconds of the other costs.
_MINIMUM_DEGREE_PRICE, _DISSECTION_PRICE = 250.0, 2000.0
_BORDER_BUDGET = 0.1  # Of minimum degree's price: what a border taken on trust may cost.
_LEAST_SHARED_DEGREE = 16  # Among lower degrees, a jump says nothing.
_CAN_DISSECT = find_spec("pymetis") is not None


class Plan(NamedTuple):
    """An order, with all that follows from it."""

    graph: Graph
    tree: Tree
    split: Split

    @property
    def entries(self) -> float:
        """Those of L."""
        return float(self.tree.counts.sum(dtype=np.int64))


def plan_for(
    matrix: KKTMatrix, good_enough: Callable[[float], bool] | None = None, dissect: bool = True
) -> Plan:
    """The best plan that is worth finding. `good_enough`, given a cost, ends the search early."""
    if dissect and (known := vars(matrix).get("_plan")) is not None:
        return known
    graph, best = Graph.of(matrix.entries), None
    graph_size = matrix.size + len(graph.neighbours) / 2
    # Minimum degree takes quadratic time on these. The limit is AMD's (Amestoy, Davis and Duff).
    dense = graph.degrees > 10 * sqrt(matrix.size)
    for price, border, order_rest in _candidates(matrix, graph, dense, graph_size):
        if best is not None:
            excess = best.split.cost - COLUMN * graph_size
            if _EXPECTED_SAVING * FACTORIZATIONS * excess < price * graph_size:
                break
            border_cost = DENSE_PRODUCT * float((border > dense).sum()) ** 3 / 3
            if border_cost > _EXPECTED_SAVING * best.split.cost:
                continue  # The border alone, once it fills in, would leave too little to save.
            if (order_rest is _nested_dissection and not dissect) or (
                good_enough and good_enough(best.split.cost)
            ):
                return best
        tree = Tree.of(graph, _ordered(graph, border, order_rest))
        split = Split.of(tree)
        if split.cost < (best.split.cost if best else inf):
            best = Plan(graph, tree, split)
    assert best is not None
    vars(matrix)["_plan"] = best
    return best


_Orderer = Callable[[Indices, Indices], Indices]


def _candidates(
    matrix: KKTMatrix, graph: Graph, dense: Mask, graph_size: float
) -> Iterator[tuple[float, Mask, _Orderer]]:
    """Each with its price, the nodes that it leaves to the end, and the rest's method."""
    budget = _BORDER_BUDGET * _MINIMUM_DEGREE_PRICE * graph_size / FACTORIZATIONS
    affordable = np.cbrt(3 * budget / DENSE_PRODUCT)
    border = dense | _coupling_nodes(matrix, graph.degrees, int(affordable))
    if (border != dense).any():
        yield 0.0, border, _minimum_degree
    yield _MINIMUM_DEGREE_PRICE, dense, _minimum_degree
    if not border[matrix.n :].all():
        yield _MINIMUM_DEGREE_PRICE, dense | (np.arange(matrix.size) >= matrix.n), _minimum_degree
    if _CAN_DISSECT:
        yield _DISSECTION_PRICE, dense, _nested_dissection


def _coupling_nodes(matrix: KKTMatrix, degrees: Indices, most: int) -> Mask:
    """At most so many nodes that seem to tie the players together: those far above the others."""
    most = min(most, len(degrees) - 1)
    ranked = np.sort(degrees)[-most - 1 :]  # Among many equals, np.partition is the slower.
    jumps = (ranked[1:] >= np.maximum(2 * ranked[:-1], _LEAST_SHARED_DEGREE)).nonzero()[0]
    border = degrees > ranked[jumps[0]] if len(jumps) else np.zeros(len(degrees), bool)
    if matrix.m + matrix.r <= most / 2:
        # Minimum degree would take short rows first, and so merge the cliques that they cross.
        border[matrix.n :] = True
    return border


def _ordered(graph: Graph, border: Mask, order_rest: _Orderer) -> Indices:
    """First the nodes of low degree; then the rest; then the border."""
    first, rest, starts, neighbours = reduced(graph, border)
    if len(rest):
        rest = rest[order_rest(starts, neighbours)]
    return np.concatenate([*first, rest, border.nonzero()[0]])


def _minimum_degree(starts: Indices, neighbours: Indices) -> Indices:
    if _may_not_fit(starts, neighbours) and _CAN_DISSECT:
        return _nested_dissection(starts, neighbours)
    return minimum_degree(starts, neighbours)


def _may_not_fit(starts: Indices, neighbours: Indices) -> bool:
    """Minimum degree takes minutes on a large expander graph, whose factors are then refused.

    Such a graph shows in a level of a breadth-first search so wide that it would not fit as a dense
    block. Nodes of high degree are left out, since they make wide levels that cause no fill.
    """
    size = len(starts) - 1
    if fits(float(size) ** 2):
        return False
    seen = np.diff(starts) > 2 * len(neighbours) / size
    return not fits(float(_widest_level(starts, neighbours, seen, np.empty(size, INDEX))) ** 2)


def _nested_dissection(starts: Indices, neighbours: Indices) -> Indices:
    pymetis = library("pymetis")
    index = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(starts.astype(index), neighbours.astype(index))
    with handlers_kept_from_metis():
        return np.asarray(pymetis.nested_dissection(graph)[0])


@kernel
def _widest_level(starts: Indices, neighbours: Indices, seen: Mask, queue: Indices) -> int:
    widest = head = tail = 0
    for root in range(len(seen)):
        if not seen[root]:
            seen[root], queue[tail] = True, root
            tail += 1
        while head < tail:
            widest, level, head = max(widest, tail - head), queue[head:tail], tail
            for node in level:
                for other in neighbours[starts[node] : starts[node + 1]]:
                    if not seen[other]:
                        seen[other], queue[tail] = True, other
                        tail += 1
    return widest
