"""The model, as its user writes it."""

from math import inf
from numbers import Integral
from typing import Any

import numpy as np

from equilib.errors import InvalidProblem
from equilib.model.algebra.arithmetic import broadcast, holds_expressions, made
from equilib.model.algebra.expression import Expression, Relation
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.parts import NOBODY, Constraint, Pair, Parameter, Parts, fitted
from equilib.model.session import Session
from equilib.model.solution import ModelSolution
from equilib.problems.vi import VI


class Model:
    """A game or a market, written in algebra. Its expressions behave as numpy arrays do.

    Parameters
    ----------
    name : the name that its problem gets

    Examples
    --------
    >>> model = Model("duopoly")
    >>> firms = [model.player(name) for name in ("north", "south")]
    >>> sales = [firm.variable("sales", lb=0) for firm in firms]
    >>> for firm, q in zip(firms, sales):
    ...     firm.maximize((12 - sum(sales)) * q)
    >>> print(model.solve().value(sum(sales)).round(6))
    8.0
    """

    def __init__(self, name: str = "") -> None:
        if not isinstance(name, str):
            raise InvalidProblem(f"A model's name must be a string, not {name!r}.")
        self._parts = Parts(name)
        self._session: Session | None = None

    def __repr__(self) -> str:
        parts = self._parts
        n = sum(symbol.size for symbol in parts.of_kind("variable"))
        return f"Model({parts.name!r}, players={len(parts.players)}, variables={n})"

    def player(self, name: str) -> "Player":
        """Add a player.

        Parameters
        ----------
        name : how results and messages refer to it
        """
        parts = self._parts
        parts.players.append(parts.claim("player", name))
        parts.costs.append(None)
        parts.revision += 1
        return Player(parts, len(parts.players) - 1)

    def parameter(self, name: str, value: Any) -> Parameter:
        """Add data that may change. Assign to its `value`, and solve again.

        Parameters
        ----------
        name : its name
        value : a number or an array, which fixes its shape
        """
        parts, array = self._parts, fitted(f"The value of {name!r}", value, None)
        symbol = parts.add("parameter", parts.claim("quantity", name), array.shape, value=array)
        parts.revision += 1
        return Parameter(parts, symbol)

    def variable(
        self, name: str, shape: Any = (), *, lb: Any = None, ub: Any = None, start: Any = None
    ) -> Expression:
        """Add a variable of no player, such as a market's price. `pair` gives it its condition.

        Parameters
        ----------
        name, shape, lb, ub, start : as for `Player.variable`
        """
        return _variable(self._parts, NOBODY, name, shape, lb, ub, start)

    def pair(self, variable: Expression, condition: Any) -> None:
        """Set a variable of no player by a condition, with PATH's signs.

        Parameters
        ----------
        variable : one made by `Model.variable`, or some of its entries
        condition : an expression that is >= 0 where the variable is at lb, <= 0 at ub, else 0
        """
        parts = self._parts
        variable = parts.ours(variable, "pair")
        symbol, entries = variable.selection or (None, np.empty(0, int))
        if symbol is None or symbol.kind != "variable" or symbol.owner != NOBODY:
            raise InvalidProblem(
                f"pair needs a variable of no player, made by model.variable; `{variable.text}` is "
                "not one."
            )
        if isinstance(condition, Relation):
            raise InvalidProblem(
                f"The condition of `{variable.text}` must be an expression, such as supply - use, "
                f"not the constraint `{condition.text}`."
            )
        where = f"The condition of `{variable.text}`"
        condition = _spread(where, parts.ours(condition, where), variable.shape)
        parts.pairs.append(Pair(symbol, entries, condition))
        parts.revision += 1

    def aggregate(self, name: str, expression: Any) -> Expression:
        """Name a quantity that many players share, such as their total output.

        It equals the expression, and players know that they move it. But it stays an unknown of
        its own, so the work grows with the number of players, not with its square.

        Parameters
        ----------
        name : its name
        expression : what it stands for
        """
        parts = self._parts
        definition = parts.ours(expression, f"Aggregate {name!r}")
        return parts.define("aggregate", parts.claim("quantity", name), definition)

    def given(self, expression: Any) -> Expression:
        """The same quantity, for a player who believes that it cannot move it: a price taker.

        Parameters
        ----------
        expression : a price, or anything else
        """
        definition = self._parts.ours(expression, "given")
        return self._parts.define("given", f"given({definition.text})", definition)

    def shared(self, name: str, constraint: Any) -> Expression:
        """Add a constraint that binds all players at one price. Return that price.

        Parameters
        ----------
        name : its key in `solution.prices`
        constraint : a comparison with <=, >= or ==. It may be curved.
        """
        return _constraint(self._parts, NOBODY, name, constraint)

    def problem(self) -> VI:
        """The VI, at the parameters' present values; a `QuadraticGame` where the model is one.

        Its x holds each player's variables in turn, then those of no player, and then the
        multipliers of any constraints that are curved or that bind a player to its rivals.
        """
        return self._current().problem()

    def solve(
        self, algorithm: Any = "auto", linsolver: Any = "auto", **options: Any
    ) -> ModelSolution:
        """Solve the model, starting from its last solution if there is one.

        Parameters
        ----------
        algorithm, linsolver, **options : as for `equilib.solve`
        """
        return self._current().solve(algorithm, linsolver, options)

    def _current(self) -> Session:
        if self._session is None or self._session.derivation.revision != self._parts.revision:
            self._session = Session(Derivation(self._parts))
        return self._session


class Player:
    """One of a model's players, as `Model.player` returns it."""

    def __init__(self, parts: Parts, index: int) -> None:
        self._parts, self._index, self.name = parts, index, parts.players[index]

    def __repr__(self) -> str:
        return f"Player({self.name!r})"

    def variable(
        self, name: str, shape: Any = (), *, lb: Any = None, ub: Any = None, start: Any = None
    ) -> Expression:
        """Add something that this player chooses.

        Parameters
        ----------
        name : results call it "player.name"
        shape : a length or a tuple of them; by default it is a scalar
        lb, ub : bounds: numbers, or expressions in parameters
        start : where a search begins. A nonlinear model finds an equilibrium near it.
        """
        return _variable(self._parts, self._index, name, shape, lb, ub, start)

    def minimize(self, cost: Any) -> None:
        """State the player's cost.

        Parameters
        ----------
        cost : a scalar expression, convex in the player's own variables
        """
        self._set_cost(cost, 1)

    def maximize(self, payoff: Any) -> None:
        """State the player's payoff. Its cost, in `solution.costs`, is the negative of this.

        Parameters
        ----------
        payoff : a scalar expression, concave in the player's own variables
        """
        self._set_cost(payoff, -1)

    def constrain(self, name: str, constraint: Any) -> Expression:
        """Add a constraint that binds this player alone. Return its multiplier.

        Parameters
        ----------
        name : `solution.multipliers` calls it "player.name"
        constraint : a comparison with <=, >= or ==. It may be curved, and may involve rivals.
        """
        return _constraint(self._parts, self._index, name, constraint)

    def _set_cost(self, value: Any, sign: int) -> None:
        parts, where = self._parts, f"The objective of player {self.name!r}"
        objective = parts.ours(value, where)
        if objective.size != 1:
            raise InvalidProblem(
                f"{where}, `{objective.text}`, has shape {objective.shape}, but must be a scalar. "
                "Add it up with .sum() or `@`."
            )
        if parts.costs[self._index] is not None:
            raise InvalidProblem(f"Player {self.name!r} has an objective already.")
        graph = objective.graph if sign > 0 else -objective.graph
        parts.costs[self._index] = made(graph, (), objective.text, objective.degree, objective)
        parts.revision += 1


def _whose(parts: Parts, owner: int, what: str, name: Any) -> str:
    return f"{what} {name!r}" + ("" if owner == NOBODY else f" of player {parts.players[owner]!r}")


def _variable(
    parts: Parts, owner: int, name: str, shape: Any, lb: Any, ub: Any, start: Any
) -> Expression:
    where = _whose(parts, owner, "variable", name)
    lengths = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(length, Integral) and int(length) >= 1 for length in lengths):
        raise InvalidProblem(f"The shape of {where} must be whole numbers >= 1, not {shape!r}.")
    shape = tuple(map(int, lengths))
    bounds = tuple(
        _bound(parts, f"The {key} of {where}", value, shape, absent)
        for key, value, absent in (("lb", lb, -inf), ("ub", ub, inf))
    )
    if start is not None:
        start = fitted(f"The start of {where}", start, shape).ravel()
        if np.isinf(start).any():
            raise InvalidProblem(f"The start of {where} must be finite.")
    full = parts.claim("quantity", name, owner)
    parts.revision += 1
    return parts.refer_to(
        parts.add("variable", full, shape, owner=owner, value=start, bounds=bounds)
    )


def _bound(parts: Parts, where: str, value: Any, shape: tuple[int, ...], absent: float) -> Any:
    if not holds_expressions(value):
        return fitted(where, absent if value is None else value, shape, absent).ravel()
    bound = parts.ours(value, where)
    if bound.degree:
        raise InvalidProblem(f"{where}, `{bound.text}`, holds variables. State it as a constraint.")
    return _spread(where, bound, shape)


def _spread(where: str, value: Expression, shape: tuple[int, ...]) -> Expression:
    try:
        graph = value.graph if value.size == 1 == np.prod(shape) else broadcast(value, shape)
    except ValueError:
        raise InvalidProblem(
            f"{where}, `{value.text}`, has shape {value.shape}, but must fit {shape}."
        ) from None
    return made(graph, shape, value.text, value.degree, value)


def _constraint(parts: Parts, owner: int, name: str, relation: Any) -> Expression:
    where = _whose(parts, owner, "Constraint", name)
    if not isinstance(relation, Relation):
        given = f"`{relation.text}`" if isinstance(relation, Expression) else f"{relation!r:.40}"
        raise InvalidProblem(
            f"{where} must compare an expression by <=, >= or ==, but is {given}. "
            "To state several at once, join the expressions with np.stack."
        )
    slack = parts.ours(relation.slack, where)
    if slack.size and not slack.degree:
        raise InvalidProblem(f"{where}, `{relation.text}`, holds no variable.")
    multiplier = parts.add(
        "multiplier", parts.claim("constraint", name, owner), slack.shape, owner=owner
    )
    parts.constraints.append(Constraint(relation, multiplier))
    parts.revision += 1
    return parts.refer_to(multiplier)
