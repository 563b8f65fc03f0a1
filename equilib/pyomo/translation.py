"""Pyomo's expressions as CasADi's scalar graphs."""

from functools import partial, reduce
from math import inf
from typing import Any, NamedTuple

import casadi as ca
from pyomo.common.collections import ComponentMap
from pyomo.core import expr, value

from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Graph
from equilib.model.mpcc.structure import has_steps

_FUNCTIONS = {
    **{name: getattr(ca, name) for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{
        prefix + name: getattr(ca, prefix + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("", "a")
    },
}
_FOLDS = (
    (expr.SumExpression, ca.OP_ADD),
    (expr.ProductExpression, ca.OP_MUL),
    (expr.DivisionExpression, ca.OP_DIV),
    (expr.PowExpression, ca.OP_POW),
    (expr.EqualityExpression, ca.OP_EQ),
)


class Kink(NamedTuple):
    """symbol = max(first, second), which is at least `least`."""

    symbol: Graph
    first: Graph
    second: Graph
    least: float


class Translator(expr.StreamBasedExpressionVisitor):  # type: ignore[misc]
    """Parameters and fixed variables become their present values.

    Parameters
    ----------
    is_optimized : whether the model has an objective. Only then may variables be integers, and do
        abs, min and max get symbols of their own.

    Attributes
    ----------
    symbols : the graph of each variable that has been met
    kinks : each abs, min or max that has a symbol
    """

    def __init__(self, equal_bounds_fix: bool, is_optimized: bool) -> None:
        super().__init__()
        self.symbols, self._named = ComponentMap(), ComponentMap()
        self._variables: dict[int, Any] = {}
        self._equal_bounds_fix, self._is_optimized = equal_bounds_fix, is_optimized
        self.kinks: list[Kink] = []

    def variable(self, symbol: Graph) -> Any:
        """The variable behind a symbol, or None."""
        return self._variables.get(symbol.element_hash())

    def is_fixed_variable(self, part: Any) -> bool:
        if not is_variable(part):
            return False
        if part.fixed or part in self.symbols or not self._equal_bounds_fix:
            return bool(part.fixed)
        low, high = declared_bounds(part)
        return low == high

    def initializeWalker(self, root: Any) -> tuple[bool, Graph]:
        return self.beforeChild(None, root, 0)

    def beforeChild(self, _: Any, child: Any, __: int) -> tuple[bool, Graph]:
        """Whether to descend into the child; and if not, its graph."""
        if not expr.numvalue.is_potentially_variable(child):
            return False, ca.SX(_number(child))
        if self.is_fixed_variable(child):
            return False, ca.SX(_number(child) if child.fixed else declared_bounds(child)[0])
        if child.is_variable_type():
            return False, self.symbols[child] if child in self.symbols else self._add(child)
        return child not in self._named, self._named.get(child)

    def _add(self, variable: Any) -> Graph:
        if not (variable.is_continuous() or (self._is_optimized and variable.is_integer())):
            raise UnsupportedProblem(
                f"Variable {variable.name!r} is not continuous. Fix it, or give it a real domain."
            )
        if variable.ctype.__name__ == "DerivativeVar":
            raise UnsupportedProblem(f"Discretise the derivative {variable.name!r} first.")
        self.symbols[variable] = symbol = ca.SX.sym("x")
        self._variables[symbol.element_hash()] = variable
        return symbol

    def exitNode(self, node: Any, operands: list[Graph]) -> Graph:
        if node.is_named_expression_type():
            self._named[node] = operands[0]
            return operands[0]
        if (kinked := self._kinked(node, operands)) is not None:
            self._named[node] = kinked
            return kinked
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
            below, above = (ca.lt if strict else ca.le for strict in node.strict)
            return below(*operands[:2]) * above(*operands[1:])
        raise UnsupportedProblem(f"equilib cannot differentiate `{str(node)[:80]}`.")

    def _kinked(self, node: Any, operands: list[Graph]) -> Graph | None:
        if isinstance(node, expr.numeric_expr.MaxExpression):
            return reduce(self._maximum, operands)
        if isinstance(node, expr.numeric_expr.MinExpression):
            return -reduce(self._maximum, [-operand for operand in operands])
        if not (isinstance(node, expr.UnaryFunctionExpression) and node.getname() == "abs"):
            return None
        (x,) = operands
        return self._maximum(x, -x, least=0.0) if self._is_optimized else ca.fabs(x)

    def _maximum(self, first: Graph, second: Graph, least: float = -inf) -> Graph:
        if not self._is_optimized or (first.is_constant() and second.is_constant()):
            return ca.fmax(first, second)
        self.kinks.append(Kink(ca.SX.sym("max"), first, second, least))
        return self.kinks[-1].symbol


def is_variable(part: Any) -> bool:
    return hasattr(part, "is_variable_type") and bool(part.is_variable_type())


def declared_bounds(variable: Any) -> tuple[float, float]:
    """A variable's own bounds, with those of its domain."""
    low, high = (None, None) if variable is None else variable.bounds
    return -inf if low is None else float(low), inf if high is None else float(high)


def line(graph: Graph, symbol: Graph) -> tuple[float, Graph] | None:
    """The slope and the rest, if the graph is affine in the symbol."""
    if ca.is_equal(graph, symbol):
        return 1.0, ca.SX(0.0)
    slope = ca.jacobian(graph, symbol)
    if not (slope.nnz() and slope.is_constant() and 0 < abs(float(slope)) < inf):
        return None
    if has_steps(ca.Function("f", [ca.vcat(ca.symvar(graph))], [graph])):
        return None
    return float(slope), ca.substitute(graph, symbol, ca.SX(0.0))


def _number(constant: Any) -> float:
    try:
        return float(value(constant, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        raise InvalidProblem(f"`{str(constant)[:80]}` has no value as a real number.") from None
