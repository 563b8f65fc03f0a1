"""A model's results, by name."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.solution import Solution, brief, section
from equilib.errors import InvalidProblem, suggest
from equilib.model.algebra.graphs import Compiled
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.parameter_derivatives import ChainRule
from equilib.model.parts import NOBODY, Symbol
from equilib.problems.vi import VI

_NAMED = ("values", "multipliers", "prices", "costs", "strategies", "player_costs")


class ModelSolution(Solution):
    """A `Solution` that also has the model's results by name. It is not changed by later solves."""

    _derivation: Derivation
    _problem: VI
    _parameters: Vector

    @classmethod
    def of(
        cls, solution: Solution, derivation: Derivation, problem: VI, parameters: Vector
    ) -> "ModelSolution":
        result = cls.__new__(cls)
        vars(result).update(vars(solution), _derivation=derivation, _problem=problem)
        vars(result)["_parameters"] = parameters
        del vars(result)["player_costs"]
        return result

    def __getstate__(self) -> dict[str, Any]:
        """Expressions do not pickle, so a copy keeps only what has a name."""
        return {key: getattr(self, key) for key in (*(f.name for f in fields(self)), *_NAMED)}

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
            return self.values[expression].copy()
        parts = self._source.parts
        expression = parts.ours(expression, "value")
        if expression.selection is not None:
            symbol, entries = expression.selection
            return self._of(symbol)[entries].reshape(expression.shape)
        expression.evaluator = expression.evaluator or self._evaluator(expression.graph)
        function, symbols = expression.evaluator
        return function(*map(self._of, symbols)).reshape(expression.shape)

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
        return found.reshape(expression.shape + parameter.shape)

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity.at(self._problem, self)

    @property
    def _source(self) -> Derivation:
        if "_derivation" not in vars(self):
            raise InvalidProblem("A copy of a solution has no expressions. Use its `values`.")
        return self._derivation

    def _evaluator(self, graph: Any) -> tuple[Compiled, list[Symbol]]:
        symbols = self._source.parts.symbols_in(graph)
        return Compiled([symbol.graph for symbol in symbols], graph), symbols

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
        if symbol.meaning is None:
            raise InvalidProblem(f"{symbol.name!r} was added after this solve. Solve again.")
        if symbol not in self._derived:
            function, symbols = self._evaluator(symbol.meaning)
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

    def _details(self) -> list[str]:
        costs = [(name, f"{cost:.6g}") for name, cost in self.costs.items()]
        values, prices = (
            [(name, brief(value)) for name, value in named.items()]
            for named in (self.values, self.prices)
        )
        return [*section("values", values), *section("costs", costs), *section("prices", prices)]
