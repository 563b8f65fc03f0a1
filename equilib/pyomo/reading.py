"""What a Pyomo model states: its objectives, rows and pairs. Nothing is matched or solved here."""

from collections.abc import Iterator
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Constraint, Expression, Objective, Param, Suffix, Var, expr
from pyomo.core.base.var import ScalarVar
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.mpec import Complementarity
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn.util import categorize_valid_components

from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model.algebra.graphs import Graph
from equilib.pyomo.translation import Translator, declared_bounds

_NAMED = 6  # More names than this would not be read.
_SLACK = 1e-9  # Relative. A row that holds no unknown is met if it is this near.


class Side(NamedTuple):
    """low <= body <= high, where the body is one of Pyomo's expressions."""

    low: float
    body: Any
    high: float

    @property
    def limits(self) -> int:
        return (self.low > -inf) + (self.high < inf)

    @property
    def is_equality(self) -> bool:
        return self.low == self.high


class Row(NamedTuple):
    name: str
    side: Side


class Pair(NamedTuple):
    name: str
    first: Side
    second: Side


class Multiplier(ScalarVar):  # type: ignore[misc]
    """A variable that we add, and that belongs to no model."""


class Reading:
    """A model's active components, in the order of their names. The model is left unchanged.

    All limits are numbers. A pair's limit that holds a variable becomes a pair of its own, with a
    `Multiplier`.

    Parameters
    ----------
    equal_bounds_fix : whether a variable with equal bounds counts as fixed
    keeps_constant : whether an objective counts even if it is constant

    Attributes
    ----------
    objectives : the Objectives, or none if all are constant
    has_objective_variables : whether an Objective holds a variable, even a fixed one
    rows, pairs : a Row for each Constraint; a Pair for each Complementarity
    is_transformed : whether one of Pyomo's transformations has turned pairs into rows
    translator : it has the symbol of each variable that `graph` has met
    """

    def __init__(
        self, model: Any, equal_bounds_fix: bool = True, keeps_constant: bool = False
    ) -> None:
        _refuse_unknown_components(model)
        self._model, self.translator = model, Translator(equal_bounds_fix, is_optimized=True)
        self._graphs: dict[int, tuple[Any, Graph]] = {}
        self.objectives = _active(model, Objective)
        self.has_objective_variables = any(
            True for objective in self.objectives for _ in identify_variables(objective.expr)
        )
        if not (keeps_constant or any(map(self._varies, self.objectives))):
            self.objectives, self._graphs = [], {}
            self.translator = Translator(equal_bounds_fix, is_optimized=False)
        self.rows = [row for c in _active(model, Constraint) for row in self._rows(c.name, c.expr)]
        blocks = model.component_data_objects(Block, active=True, descend_into=True)
        self.is_transformed = any(isinstance(block, ComplementarityData) for block in blocks)
        self.pairs: list[Pair] = []
        for component in _active(model, Complementarity):
            if not hasattr(component, "_args"):
                raise InvalidProblem(f"Complementarity {component.name!r} has no expression.")
            self.pairs += self._pairs(component.name, *component._args)

    def graph(self, name: str, expression: Any) -> Graph:
        """An expression of the component with this name."""
        if id(expression) not in self._graphs:
            try:
                graph = self.translator.walk_expression(expression)
            except (InvalidProblem, UnsupportedProblem) as error:
                raise type(error)(f"In {name!r}: {error}") from None
            self._graphs[id(expression)] = expression, graph  # Holding it keeps its id taken.
        return self._graphs[id(expression)][1]

    def always_holds(self, name: str, side: Side) -> bool:
        """Whether it has no limit, or only fixed values that meet its limits but for rounding."""
        if not side.limits:
            return True
        if not (graph := self.graph(name, side.body)).is_constant():
            return False
        slack = _SLACK * (1 + abs(level := float(graph)))
        return side.low - slack <= level <= side.high + slack

    def pinned(self) -> list[tuple[Any, float]]:
        """The variables that only their equal bounds fix, each with its value."""
        found = ComponentSet(self._model.component_data_objects(Var, active=True))
        is_fixed = self.translator.is_fixed_variable
        return [(v, declared_bounds(v)[0]) for v in found if is_fixed(v) and not v.fixed]

    def _varies(self, objective: Any) -> bool:
        """A constant one, such as GAMS writes, does not, unless a parameter has made it so."""
        if not self.graph(objective.name, objective.expr).is_constant():
            return True
        has_parameter = any(True for _ in identify_mutable_parameters(objective.expr))
        variables = identify_variables(objective.expr)
        return has_parameter and not all(map(self.translator.is_fixed_variable, variables))

    def _rows(self, name: str, stated: Any) -> Iterator[Row]:
        side, slacks = self._side(name, stated)
        yield Row(name, side)
        yield from (Row(name, Side(0.0, slack, inf)) for _, slack in slacks)

    def _pairs(self, name: str, *stated: Any) -> Iterator[Pair]:
        (first, slacks), (second, others) = (self._side(name, side) for side in stated)
        if others:
            first, slacks, second, others = second, others, first, slacks
        if first.limits + second.limits + len(slacks) + len(others) > 2 and not (
            first.is_equality or second.is_equality
        ):
            raise InvalidProblem(f"Complementarity {name!r} may have two finite limits, not more.")
        if not slacks or second.is_equality or self.translator.is_fixed_variable(first.body):
            yield Pair(name, first, second)
            return
        force = second.body
        for sign, slack in slacks:
            (multiplier := Multiplier(name=f"a multiplier in {name}")).construct()
            yield Pair(name, Side(0.0, multiplier, inf), Side(0.0, slack, inf))
            force = force - sign * multiplier
        low, high = -inf if first.high < inf else 0.0, inf if first.low > -inf else 0.0
        yield Pair(name, first, Side(low, force, high))

    def _side(self, name: str, stated: Any) -> tuple[Side, list[tuple[int, Any]]]:
        """Also the sign and slack of each limit that holds a variable. An upper one has -1."""
        low, body, high = self._split(stated)
        limits, slacks = [-inf, inf], []
        for k, (sign, limit) in enumerate([(1, low), (-1, high)]):
            if limit is None:
                continue
            if isinstance(limit, float | int):
                limits[k] = float(limit)
            elif (graph := self.graph(name, limit)).is_constant():
                limits[k] = float(graph)
            else:
                slacks.append((sign, sign * (body - limit)))
        if not (limits[0] <= limits[1] and limits[0] < inf and limits[1] > -inf):
            raise InvalidProblem(f"No value meets the limits of {name!r}: {limits}.")
        return Side(limits[0], body, limits[1]), slacks

    def _split(self, stated: Any) -> tuple[Any, Any, Any]:
        """The lower limit, the body and the upper limit. None is no limit."""
        if isinstance(stated, bool):  # Python has already compared two numbers.
            return 0.0, float(stated) - 1, None
        if isinstance(stated, expr.RangedExpression):
            stated = tuple(stated.args)
        if isinstance(stated, tuple) and len(stated) == 3:
            return stated
        if not isinstance(stated, tuple | expr.EqualityExpression | expr.InequalityExpression):
            return None, stated, None
        left, right = stated if isinstance(stated, tuple) else stated.args
        is_equality = not isinstance(stated, expr.InequalityExpression)
        if self._constancy(right) > self._constancy(left):
            return right if is_equality else None, left, right
        if self._constancy(left) > self._constancy(right):
            return left, right, left if is_equality else None
        return 0.0, right - left, 0.0 if is_equality else None

    def _constancy(self, part: Any) -> int:
        """Of two sides, the more constant is the limit: a number, or else a fixed variable."""
        if not expr.numvalue.is_potentially_variable(part):
            return 2
        return int(self.translator.is_fixed_variable(part))


def listed(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    rest = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(map(repr, names[:_NAMED])) + rest


def _active(model: Any, kind: Any) -> list[Any]:
    found = model.component_data_objects(kind, active=True, descend_into=True)
    return sorted(found, key=attrgetter("name"))


def _refuse_unknown_components(model: Any) -> None:
    """Pyomo passes over the kinds that state no condition, such as sets and parameters."""
    understood = {Block, Var, Param, Expression, Constraint, Objective, Complementarity}
    blocks, unknown = categorize_valid_components(model, valid=understood, targets={Suffix})
    found = [(kind.__name__, [part.name for part in parts]) for kind, parts in unknown.items()]
    for block in blocks[Suffix]:  # This is the other way to state a special ordered set.
        suffixes = block.component_objects(Suffix, active=True, descend_into=False)
        found += [("Suffix", [s.name]) for s in suffixes if s.local_name == "sosno" and len(s)]
    if found:
        kinds = "; ".join(f"{kind} {listed(names)}" for kind, names in found)
        raise UnsupportedProblem(
            f"equilib cannot honour these components: {kinds}. Deactivate them, or state them as "
            "Constraints and Complementarities in continuous variables."
        )
