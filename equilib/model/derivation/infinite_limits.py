"""Rows with an infinite limit, among the constraints that are paired with their multipliers.

A linear row takes its limit in b, where infinity means that there is none. A paired row's slack is
part of F, which must be finite. So such a row becomes 1 >= 0, and its multiplier is 0.
"""

import numpy as np

from equilib._support.arrays import Vector
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Formula, Relation
from equilib.model.algebra.nodes import Node
from equilib.model.derivation.layout import Block
from equilib.model.parts import Constraint
from equilib.model.scalar.unrolling import function_of


def without_infinite_limits(
    constraints: list[Constraint], parameters: Block, values: Vector
) -> list[Constraint]:
    slacks = nodes.joined([c.relation.slack.node for c in constraints])
    everything = nodes.ordered([slacks])
    limits = nodes.rewritten(everything, _zero_unless_it_passes_on_limits).get(slacks, slacks)
    is_absent = function_of([limits], parameters.nodes)(values) == np.inf
    spans = Block(c.multiplier for c in constraints).spans
    return [_relaxed(c, is_absent[spans[c.multiplier]]) for c in constraints]


def _zero_unless_it_passes_on_limits(node: Node) -> Node | None:
    if not node.degree or nodes.is_linear(node) or node.op in nodes.DEFINED:
        return None
    return nodes.constant(np.zeros(node.size))


def _relaxed(constraint: Constraint, is_absent: Vector) -> Constraint:
    relation, slack = constraint.relation, constraint.relation.slack
    if relation.is_equality or not is_absent.any():
        return constraint
    choices = nodes.joined([slack.node, nodes.constant(np.ones(1), "1")])
    node = nodes.gathered(choices, np.where(is_absent, slack.size, np.arange(slack.size)))
    finite = Formula(node, slack.shape, slack.text, slack.origin, slack.axes)
    return Constraint(Relation(finite, False, relation.text), constraint.multiplier)
