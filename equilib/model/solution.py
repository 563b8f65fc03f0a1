"""A model's results, by name."""

import weakref
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.solution import Solution, section
from equilib.errors import InvalidProblem, suggest
from equilib.model.algebra.labels import Axes
from equilib.model.algebra.nodes import DEFINED
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.parameter_derivatives import ChainRule
from equilib.model.diagnosis.report import Diagnosis, diagnose, unmet_conditions
from equilib.model.parts import NOBODY, Symbol
from equilib.model.tables import in_brief, of_derivative, series
from equilib.problems.deviation import Verification
from equilib.problems.vi import VI
from equilib.status import Status

_NAMED = ("values", "multipliers", "prices", "costs", "strategies", "player_costs")
# These messages name what is at fault already.
_EXPLAINED = (Status.SOLVED, Status.INFEASIBLE, Status.SADDLE)


class ModelSolution(Solution):
    """A `Solution` that also has the model's results by name. It is not changed by later solves."""

    _derivation: Derivation
    _problem: VI
    _parameters: Vector
    _reason: str

    @classmethod
    def of(
        cls, solution: Solution, derivation: Derivation, problem: VI, parameters: Vector
    ) -> "ModelSolution":
        result = cls.__new__(cls)
        vars(result).update(vars(solution), _derivation=derivation, _problem=problem)
        vars(result).update(_parameters=parameters, message=solution.message)
        del vars(result)["player_costs"]
        if solution.status not in _EXPLAINED:
            vars(result)["_reason"] = vars(result).pop("message")
        return result

    @cached_property
    def message(self) -> str:
        """A failure's is completed when it is read, so a loop that caps its work pays nothing."""
        if self.status is not Status.NO_SOLUTION:
            return f"{self._reason} {self.diagnose().summary()}".strip()
        direction = None if self.certificate is None else self.certificate.direction
        return f"{self._reason} {unmet_conditions(self._derivation, direction)}".strip()

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps what has a name, but not the model."""
        kept = (*(f.name for f in fields(self)), *_NAMED, "_axes", "_maximisers")
        return {key: getattr(self, key) for key in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_axes": {}, "_maximisers": set()} | state)

    def value(self, expression: Any) -> Vector:
        """The value of any expression, as an array of its shape.

        Parameters
        ----------
        expression : an expression of the model, or the name of one in `values`
        """
        if isinstance(expression, str):
            if expression not in self.values:
                hint = suggest(expression, self.values)
                raise InvalidProblem(f"Nothing is named {expression!r}. {hint}")
            axes = self._axes.get(("values", expression), ())
            return self._remembered(self.values[expression].copy(), axes, expression)
        expression = self._source.parts.ours(expression, "value")
        if (selection := expression.selection) is not None:
            found = self._of(selection[0])[selection[1]]
        else:
            function, symbols = self._source.parts.evaluator(expression)
            found = function(*map(self._of, symbols))
        return self._remembered(found.reshape(expression.shape), expression.axes, expression.text)

    def table(self, expression: Any, parameter: Any = None) -> Any:
        """A value or a derivative as a pandas Series, with one level of its index for each axis.

        Parameters
        ----------
        expression : an expression; the name of a part of the model; or an array as this
            solution's `value`, `derivative`, `values`, `prices` or `multipliers` returned it
        parameter : if given, the table is that of `derivative(expression, parameter)`
        """
        if isinstance(expression, str):
            named = self.multipliers | self.prices | self.values
            if expression in named and parameter is None:
                return self._table_of(named[expression])
            expression = self._source.parts.named(expression)
        if parameter is not None:
            return self._table_of(self.derivative(expression, parameter))
        is_numbers = isinstance(expression, np.ndarray) and expression.dtype != object
        return self._table_of(expression if is_numbers else self.value(expression))

    def _table_of(self, array: Vector) -> Any:
        known, axes, name = self._handed_out.get(id(array), (lambda: None, (), ""))
        if known() is array:
            return series(array, axes, name)
        for group in "values", "prices", "multipliers":
            for name, value in getattr(self, group).items():
                if value is array:
                    return series(array, self._axes.get((group, name), ()), name)
        raise InvalidProblem(
            "An array has no labels, unless it is just as this solution returned it. Give `table` "
            "the expression itself."
        )

    @cached_property
    def _handed_out(self) -> dict[int, Any]:
        """The labels of each array that has been returned and is still in use."""
        return {}

    def _remembered(self, array: Vector, axes: Axes, name: str) -> Vector:
        known, key = self._handed_out, id(array)
        known[key] = weakref.ref(array, lambda _: known.pop(key, None)), axes, name
        return array

    def verify(self) -> Verification:
        """What each player could gain by its own best response, with the others held here.

        IPOPT solves each player's problem from this point, from the default start, and from any
        better point that a quick search finds.
        """
        from equilib.model.optimality import best_responses  # It imports CasADi, which is slow.

        y = np.concatenate([self.nu, self.lam])
        return best_responses.verify(self._source, self._problem, self.x, y, self._parameters)

    def diagnose(self) -> Diagnosis:
        """List the equations that are furthest from holding here, with their terms."""
        y = np.concatenate([self.nu, self.lam])
        return diagnose(self._source, self._problem, self._parameters, self.x, y, self.solved)

    def derivative(self, expression: Any, parameter: Any) -> Vector:
        """How an expression's value moves with a parameter, as the equilibrium moves with it.

        Parameters
        ----------
        expression : any expression of the model, or the multiplier of a constraint
        parameter : a parameter, or some of its entries

        Returns
        -------
        An array of shape `expression.shape + parameter.shape`. Where that does not exist,
        there is a warning, and the choice is that of `equilib.sensitivity`.
        """
        d = self._source
        expression, parameter = (d.parts.ours(e, "derivative") for e in (expression, parameter))
        symbol, entries = parameter.selection or (None, np.empty(0, int))
        if symbol not in d.parameters.spans:
            raise InvalidProblem(
                f"`{parameter.text}` is no parameter of the model that was solved."
            )
        z = np.concatenate([self.x, self.nu, self.lam])
        chain = ChainRule(d, expression, [symbol])
        found = chain.jacobian(self._sensitivity, z, self._parameters, entries)
        axes = of_derivative(expression, parameter)
        name = f"d {expression.text} / d {parameter.text}"
        return self._remembered(found.reshape(expression.shape + parameter.shape), axes, name)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity.at(self._problem, self)

    @property
    def _source(self) -> Derivation:
        if "_derivation" not in vars(self):
            raise InvalidProblem("A copy of a solution has no expressions. Use its `values`.")
        return self._derivation

    @cached_property
    def _derived(self) -> dict[Symbol, Vector]:
        return {}

    def _of(self, symbol: Symbol) -> Vector:
        d = self._source
        for block, values in (
            (d.variables, self.x),
            (d.parameters, self._parameters),
            (d.multipliers, self.x[d.variables.size :]),
            (d.prices[0], self.nu),
            (d.prices[1], self.lam),
        ):
            if symbol in block.spans:
                return values[block.spans[symbol]]
        if symbol.kind == "parameter":
            return symbol.value.ravel()
        if symbol.kind not in DEFINED:
            raise InvalidProblem(f"{symbol.name!r} was added after this solve. Solve again.")
        if symbol not in self._derived:
            function, symbols = d.parts.evaluator(symbol)
            self._derived[symbol] = function(*map(self._of, symbols))
        return self._derived[symbol]

    def _named(self, symbols: list[Symbol]) -> dict[str, Vector]:
        return {s.name: self._of(s).reshape(s.shape).copy() for s in symbols}

    @cached_property
    def values(self) -> dict[str, Vector]:
        """Each variable, as "player.name" or "name", and each aggregate that the model uses."""
        return self._named(self._source.variables.symbols + self._source.aggregates.symbols)

    @cached_property
    def _constraints(self) -> list[Symbol]:
        d = self._source
        known = {s for block in (*d.prices, d.multipliers) for s in block.symbols}
        return [c.multiplier for c in d.parts.constraints if c.multiplier in known]

    @cached_property
    def multipliers(self) -> dict[str, Vector]:
        """The multipliers of each player's own constraint, as "player.name"."""
        own = self._named([s for s in self._constraints if s.owner != NOBODY])
        return {name: np.atleast_1d(value) for name, value in own.items()}

    @cached_property
    def prices(self) -> dict[str, Vector]:
        """Each shared constraint's price: what players pay for one more unit of its terms."""
        shared = self._named([s for s in self._constraints if s.owner == NOBODY])
        return {name: np.atleast_1d(value) for name, value in shared.items()}

    @cached_property
    def player_costs(self) -> Vector:
        d = self._source
        return d.costs_at(self.x[: d.variables.size], self._parameters)

    @cached_property
    def costs(self) -> dict[str, float]:
        """Each player's whole cost. For one that maximises, it is minus the payoff."""
        return dict(zip(self._source.parts.players, self.player_costs.tolist(), strict=False))

    @cached_property
    def strategies(self) -> dict[str, Vector]:
        """Each player's variables, flat and in the order that they were added."""
        d = self._source
        sizes = np.bincount(d.owners[d.owners != NOBODY])
        return dict(zip(d.parts.players, np.split(self.x, np.cumsum(sizes))[:-1], strict=False))

    @cached_property
    def _axes(self) -> dict[tuple[str, str], Axes]:
        """The labels of what `values`, `prices` and `multipliers` hold."""
        d = self._source
        found = {("values", s.name): s.axes for s in d.variables.symbols + d.aggregates.symbols}
        for s in self._constraints:
            found["prices" if s.owner == NOBODY else "multipliers", s.name] = s.axes
        return {key: axes for key, axes in found.items() if axes}

    @cached_property
    def _maximisers(self) -> set[str]:
        parts = self._source.parts
        return {parts.players[player] for player in parts.payoffs}

    def _details(self) -> list[str]:
        costs, payoffs = [], []
        for name, cost in self.costs.items():
            if name in self._maximisers:
                payoffs.append((name, f"{0.0 - cost:.6g}"))
            else:
                costs.append((name, f"{cost:.6g}"))
        middle = [*section("costs", costs), *section("payoffs", payoffs)]
        return [*self._section("values"), *middle, *self._section("prices")]

    def _section(self, group: str) -> list[str]:
        named = getattr(self, group).items()
        return section(group, [(k, in_brief(v, self._axes.get((group, k), ()))) for k, v in named])
