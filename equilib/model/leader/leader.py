"""The leader, as its user writes it."""

from typing import Any

from equilib.errors import InvalidProblem
from equilib.model import statements
from equilib.model.algebra.expression import Expression
from equilib.model.parts import LEADER, Leadership, Parts


class Leader:
    """A model's leader, as `Model.leader` returns it.

    Its objective and constraints may hold the followers' variables, markets' prices, and the
    multipliers that `shared` and a player's `constrain` return.
    """

    def __init__(self, parts: Parts, name: str) -> None:
        if parts.leader is not None:
            raise InvalidProblem(
                f"The model has a leader already, {parts.leader.name!r}, and can have only one."
            )
        self._parts, self.name = parts, parts.claim("player", name)
        self._stated = parts.leader = Leadership(self.name)
        parts.revision += 1

    def __repr__(self) -> str:
        return f"Leader({self.name!r})"

    def variable(
        self,
        name: str,
        shape: Any = (),
        *,
        labels: Any = None,
        lb: Any = None,
        ub: Any = None,
        start: Any = None,
    ) -> Expression:
        """Add something that the leader chooses. It may stand wherever a parameter may.

        Parameters
        ----------
        name, shape, labels, lb, ub, start : as for `Player.variable`
        """
        return statements.variable(self._parts, LEADER, name, shape, labels, lb, ub, start)

    def minimize(self, cost: Any) -> None:
        """State the leader's cost.

        Parameters
        ----------
        cost : a smooth scalar expression. It need not be convex.
        """
        self._state(cost, is_payoff=False)

    def maximize(self, payoff: Any) -> None:
        """State the leader's payoff. Its cost, in `solution.costs`, is the negative of this.

        Parameters
        ----------
        payoff : a smooth scalar expression. It need not be concave.
        """
        self._state(payoff, is_payoff=True)

    def constrain(self, name: str, constraint: Any) -> None:
        """Add a constraint that the leader must meet, and that the followers ignore.

        Parameters
        ----------
        name : messages call it "leader's name.name"
        constraint : a comparison with <=, >= or ==, or a list of them
        """
        relation = statements.relation_of(self._parts, LEADER, name, constraint)
        self._stated.constraints[self._parts.claim("constraint", name, LEADER)] = relation
        self._parts.revision += 1

    def _state(self, objective: Any, is_payoff: bool) -> None:
        cost = statements.cost_of(self._parts, LEADER, objective, is_payoff)
        if self._stated.cost is not None:
            raise InvalidProblem(f"Leader {self.name!r} has an objective already.")
        self._stated.cost, self._stated.is_payoff = cost, is_payoff
        self._parts.revision += 1
