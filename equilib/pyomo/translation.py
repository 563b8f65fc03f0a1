"""Pyomo's expressions as CasADi's scalar graphs."""

from functools import partial, reduce
from typing import Any

import casadi as ca
from pyomo.common.collections import ComponentMap
from pyomo.core import expr, value

from equilib.errors import UnsupportedProblem
from equilib.model.algebra.graphs import Graph

_FUNCTIONS = {
    **{name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{
        prefix + name: getattr(ca, prefix + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("", "a")
    },
    "abs": ca.fabs,
}
_FOLDS = (
    (expr.SumExpression, ca.OP_ADD),
    (expr.ProductExpression, ca.OP_MUL),
    (expr.DivisionExpression, ca.OP_DIV),
    (expr.PowExpression, ca.OP_POW),
    (expr.numeric_expr.MaxExpression, ca.OP_FMAX),
    (expr.numeric_expr.MinExpression, ca.OP_FMIN),
    (expr.EqualityExpression, ca.OP_EQ),
)


class Translator(expr.StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Parameters and fixed variables become their present values.

    Attributes
    ----------
    symbols : the graph of each variable that has been met
    """

    def __init__(self) -> None:
        super().__init__()
        self.symbols, self._named = ComponentMap(), ComponentMap()

    def initializeWalker(self, root: Any) -> tuple[bool, Graph]:
        return self.beforeChild(None, root, 0)

    def beforeChild(self, _: Any, child: Any, __: int) -> tuple[bool, Graph]:
        """Whether to descend into the child; and if not, its graph."""
        if not expr.numvalue.is_potentially_variable(child):
            return False, ca.SX(float(value(child)))
        if child.is_variable_type():
            if child.fixed:
                return False, ca.SX(float(value(child)))
            if child not in self.symbols:
                self.symbols[child] = ca.SX.sym("x")
            return False, self.symbols[child]
        return child not in self._named, self._named.get(child)

    def exitNode(self, node: Any, operands: list[Graph]) -> Graph:
        if node.is_named_expression_type():
            self._named[node] = operands[0]
            return operands[0]
        for kind, code in _FOLDS:
            if isinstance(node, kind):
                return reduce(partial(ca.SX.binary, code), operands or [ca.SX(0.0)])
        if isinstance(node, expr.NegationExpression):
            return -operands[0]
        if isinstance(node, expr.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return _FUNCTIONS[node.getname()](operands[0])
        if isinstance(node, expr.Expr_ifExpression):
            return ca.if_else(*operands)
        if isinstance(node, expr.InequalityExpression):
            return (ca.lt if node.strict else ca.le)(*operands)
        if isinstance(node, expr.RangedExpression):
            return ca.le(*operands[:2]) * ca.le(*operands[1:])
        raise UnsupportedProblem(f"equilib cannot differentiate `{str(node)[:80]}`.")
