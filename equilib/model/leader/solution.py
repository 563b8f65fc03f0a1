"""The results of a model that has a leader."""

from functools import cached_property
from typing import Any, NoReturn

from equilib._support.arrays import Vector
from equilib.driver.solution import Solution
from equilib.errors import UnsupportedProblem
from equilib.model.algebra.labels import Axes
from equilib.model.derivation.problem_data import ProblemData
from equilib.model.leader.formulation import Formulation
from equilib.model.solution import ModelSolution
from equilib.problems.vi import VI


class LeaderSolution(ModelSolution):
    """`x` and the multipliers are the followers'. The results by name begin with the leader's."""

    _formulation: Formulation
    _data: ProblemData
    _choices: Vector

    @classmethod
    def at(
        cls, solution: Solution, formulation: Formulation, data: ProblemData, stated: Vector
    ) -> "LeaderSolution":
        result = cls.__new__(cls)
        vars(result).update(
            vars(solution),
            _derivation=formulation.derivation,
            _parameters=formulation.split(stated)[0],
            _formulation=formulation,
            _data=data,
            _choices=stated[: formulation.choices.size],
        )
        del vars(result)["player_costs"]
        return result

    def derivative(self, expression: Any, parameter: Any) -> NoReturn:
        """Refused: the leader's optimum often sits on a kink, and may jump."""
        raise UnsupportedProblem(
            "A solution with a leader has no derivative. Solve again at another value of the "
            "parameter; or for the followers' response, make the leader's variables parameters."
        )

    @cached_property
    def _problem(self) -> VI:  # type: ignore[override]
        """The followers' game at the leader's choice."""
        return self._data.at(self._parameters)

    @cached_property
    def values(self) -> dict[str, Vector]:
        return self._named([s for s in self._formulation.stated.symbols if s.kind != "multiplier"])

    @cached_property
    def costs(self) -> dict[str, float]:
        own = float(self.value(self._formulation.outputs[0]))
        return {self._formulation.leader.name: own} | super().costs

    @cached_property
    def strategies(self) -> dict[str, Vector]:
        return {self._formulation.leader.name: self._choices.copy()} | super().strategies

    @cached_property
    def _axes(self) -> dict[tuple[str, str], Axes]:
        symbols = self._formulation.stated.symbols
        named = {("values", s.name): s.axes for s in symbols if s.axes and s.kind != "multiplier"}
        return super()._axes | named

    @cached_property
    def _maximisers(self) -> set[str]:
        leader = self._formulation.leader
        return super()._maximisers | ({leader.name} if leader.is_payoff else set())
