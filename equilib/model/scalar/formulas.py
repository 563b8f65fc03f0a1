"""Each function that a model may use, and each operation's slopes, in the operations of a tape."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log, pi, sqrt
from typing import Any

import numpy as np

from equilib._support.arrays import Indices
from equilib._support.tape import Op
from equilib._support.tape_passes import ZERO
from equilib.model.scalar.graph import ScalarGraph

_TINY = 1e-300  # Stands for 0 under a logarithm.
_FEW_FACTORS = 16  # A higher power is quicker, and more exact, by `pow` than by products.


@dataclass(slots=True)
class Scalars:
    """Some nodes of a graph. Arithmetic on them adds more."""

    graph: ScalarGraph
    at: Indices

    def apply(self, op: Op, other: Any = None, number: float = 0.0) -> "Scalars":
        right = ZERO if other is None else self._like(other).at
        return Scalars(self.graph, self.graph.append(op, self.at, right, number))

    def _like(self, other: Any) -> "Scalars":
        if isinstance(other, Scalars):
            return other
        return Scalars(self.graph, self.graph.constants(np.array([other])).repeat(len(self.at)))

    def __add__(self, other: Any) -> "Scalars":
        return self.apply(Op.ADD, other, 1.0)

    def __sub__(self, other: Any) -> "Scalars":
        return self.apply(Op.ADD, other, -1.0)

    def __rsub__(self, other: float) -> "Scalars":
        return self._like(other) - self

    def __mul__(self, other: Any) -> "Scalars":
        return self.apply(Op.MUL, other)

    def __truediv__(self, other: Any) -> "Scalars":
        return self.apply(Op.DIV, other)

    def __rtruediv__(self, other: float) -> "Scalars":
        return self._like(other) / self

    def __neg__(self) -> "Scalars":
        return self * -1.0


def whole_power(x: Scalars, n: float) -> Scalars:
    if abs(n) > _FEW_FACTORS:
        return x.apply(Op.POW, n)
    if n < 2:
        return x if n == 1 else whole_power(x, -n).apply(Op.INV)
    return whole_power(x, n - 1) * x if n % 2 else whole_power(x, n / 2).apply(Op.SQ)


def _xlogy(x: Scalars, y: Scalars) -> Scalars:
    """0 where x is 0. The slope in x stays log(y), so entropy still repels from 0."""
    undefined = x.apply(Op.EQ, 0.0) * y.apply(Op.LE, 0.0)
    return x * (y * (1 - undefined) + undefined * _TINY).apply(Op.LOG)


# All under numpy's and scipy's names.
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SMOOTH_OPS = {
    **{f: Op[f.upper()] for f in ("exp", "expm1", "log", "log1p", "sqrt", "erf", *_TRIGONOMETRIC)},
    **{f"arc{f}": Op[f"A{f.upper()}"] for f in _TRIGONOMETRIC},
    "reciprocal": Op.INV,
}
_SMOOTH_FORMULAS: dict[str, Callable[[Scalars], Scalars]] = {
    "log2": lambda x: x.apply(Op.LOG) / log(2),
    "log10": lambda x: x.apply(Op.LOG) / log(10),
    "exp2": lambda x: (x * log(2)).apply(Op.EXP),
    "cbrt": lambda x: x.apply(Op.SIGN) * x.apply(Op.FABS).apply(Op.POW, 1 / 3),
    "expit": lambda x: ((x * 0.5).apply(Op.TANH) + 1) * 0.5,
}
SMOOTH = (*_SMOOTH_OPS, *_SMOOTH_FORMULAS)
OPS = {
    **_SMOOTH_OPS,
    **{"+": Op.ADD, "-": Op.ADD, "*": Op.MUL, "/": Op.DIV, "**": Op.POW},
    **{"maximum": Op.FMAX, "minimum": Op.FMIN, "arctan2": Op.ATAN2, "hypot": Op.HYPOT},
    **{"abs": Op.FABS, "sign": Op.SIGN, "floor": Op.FLOOR, "ceil": Op.CEIL},
}
FORMULAS: dict[str, Callable[..., Scalars]] = {
    **_SMOOTH_FORMULAS,
    "negative": Scalars.__neg__,
    "xlogy": _xlogy,
}


def _shares(a_wins: Scalars, b_wins: Scalars) -> tuple[Scalars, Scalars]:
    both = a_wins + b_wins
    return a_wins / both, b_wins / both


# The partial derivatives of v = op(a, b). Those of ADD and MUL need no new node.
PARTIALS: dict[int, Callable[[Scalars, Scalars, Scalars], tuple[Scalars, ...]]] = {
    Op.DIV: lambda a, b, v: (1 / b, -v / b),
    Op.POW: lambda a, b, v: (b * a.apply(Op.POW, b - 1), v * a.apply(Op.LOG)),
    Op.FMIN: lambda a, b, v: _shares(a.apply(Op.LE, b), b.apply(Op.LE, a)),
    Op.FMAX: lambda a, b, v: _shares(b.apply(Op.LE, a), a.apply(Op.LE, b)),
    Op.ATAN2: lambda a, b, v: (b / (a * a + b * b), -a / (a * a + b * b)),
    Op.HYPOT: lambda a, b, v: (a / v, b / v),
    Op.SQ: lambda a, b, v: (a * 2.0,),
    Op.INV: lambda a, b, v: (-v / a,),
    Op.SQRT: lambda a, b, v: (0.5 / v,),
    Op.EXP: lambda a, b, v: (v,),
    Op.EXPM1: lambda a, b, v: (a.apply(Op.EXP),),
    Op.LOG: lambda a, b, v: (a.apply(Op.INV),),
    Op.LOG1P: lambda a, b, v: (1 / (a + 1),),
    Op.FABS: lambda a, b, v: (a.apply(Op.SIGN),),
    Op.ERF: lambda a, b, v: ((-a * a).apply(Op.EXP) * (2 / sqrt(pi)),),
    Op.SIN: lambda a, b, v: (a.apply(Op.COS),),
    Op.COS: lambda a, b, v: (-a.apply(Op.SIN),),
    Op.TAN: lambda a, b, v: (v * v + 1,),
    Op.SINH: lambda a, b, v: (a.apply(Op.COSH),),
    Op.COSH: lambda a, b, v: (a.apply(Op.SINH),),
    Op.TANH: lambda a, b, v: (1 - v * v,),
    Op.ASIN: lambda a, b, v: (1 / (1 - a * a).apply(Op.SQRT),),
    Op.ACOS: lambda a, b, v: (-1 / (1 - a * a).apply(Op.SQRT),),
    Op.ATAN: lambda a, b, v: (1 / (a * a + 1),),
    Op.ASINH: lambda a, b, v: (1 / (a * a + 1).apply(Op.SQRT),),
    Op.ACOSH: lambda a, b, v: (1 / (a * a - 1).apply(Op.SQRT),),
    Op.ATANH: lambda a, b, v: (1 / (1 - a * a),),
}
