"""The model, as its user writes it."""

from typing import TYPE_CHECKING, Any

from equilib.enumeration.equilibria import Equilibria
from equilib.errors import InvalidProblem, UnsupportedProblem
from equilib.model import statements
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.nodes import without_collections
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.diagnosis.report import Diagnosis, diagnose
from equilib.model.leader.leader import Leader
from equilib.model.listing import listing
from equilib.model.parts import NOBODY, Parameter, Parts
from equilib.model.session import Session
from equilib.model.solution import ModelSolution
from equilib.problems.vi import VI

if TYPE_CHECKING:
    from equilib.model.leader.session import LeaderSession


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

    _leading: "LeaderSession | None" = None

    def __init__(self, name: str = "") -> None:
        if not isinstance(name, str):
            raise InvalidProblem(f"A model's name must be a string, not {name!r}.")
        self._parts = Parts(name)
        self._session: Session | None = None

    def __repr__(self) -> str:
        parts = self._parts
        n = sum(symbol.size for symbol in parts.of_kind("variable") + parts.choices())
        return f"Model({parts.name!r}, players={len(parts.players)}, variables={n})"

    def __str__(self) -> str:
        return listing(self._parts)

    def __getstate__(self) -> dict[str, Any]:
        """A copy derives its own problem, and starts cold."""
        return vars(self) | {"_session": None, "_leading": None}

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

    def leader(self, name: str) -> Leader:
        """Add the one leader. It moves first, and the players take its variables as given.

        Parameters
        ----------
        name : how results and messages refer to it
        """
        return Leader(self._parts, name)

    def parameter(self, name: str, value: Any, *, labels: Any = None) -> Parameter:
        """Add data that may change. Assign to its `value`, and solve again.

        Parameters
        ----------
        name : its name
        value : a number or an array, which fixes its shape. A pandas object also gives its labels.
        labels : as for `Player.variable`
        """
        return statements.parameter(self._parts, name, value, labels)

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
        """Add a variable of no player, such as a market's price. `pair` gives it its condition.

        Parameters
        ----------
        name, shape, labels, lb, ub, start : as for `Player.variable`
        """
        return statements.variable(self._parts, NOBODY, name, shape, labels, lb, ub, start)

    def pair(self, variable: Expression, condition: Any) -> None:
        """Set a variable of no player by a condition, with PATH's signs.

        Parameters
        ----------
        variable : one made by `Model.variable`, or some of its entries
        condition : an expression that is >= 0 where the variable is at lb, <= 0 at ub, else 0
        """
        statements.pair(self._parts, variable, condition)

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
        name = parts.claim("quantity", name)
        return parts.refer_to(parts.add("aggregate", name, definition, defines=True))

    def given(self, expression: Any) -> Expression:
        """The same quantity, for a player who believes that it cannot move it: a price taker.

        Parameters
        ----------
        expression : a price, or anything else
        """
        parts = self._parts
        definition = parts.ours(expression, "given")
        name = f"given({definition.text})"
        return parts.refer_to(parts.add("given", name, definition, defines=True))

    def shared(self, name: str, constraint: Any) -> Expression:
        """Add a constraint that binds all players at one price. Return that price.

        Parameters
        ----------
        name : its key in `solution.prices`
        constraint : a comparison with <=, >= or ==, or a list of them. It may be curved.
        """
        return statements.constraint(self._parts, NOBODY, name, constraint)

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
        algorithm, linsolver, **options : as for `equilib.solve`. `start` may also be a dict that
            gives some variables their starts. With a leader, `restarts` is the number of random
            starts from which to look for a better local optimum.
        """
        if self._parts.leader:
            return self._with_leader().solve(algorithm, linsolver, options)
        session = self._current()
        if isinstance(options.get("start"), dict):
            options["start"] = session.start_with(options["start"], warm=True)
        return session.solve(algorithm, linsolver, options)

    def solve_all(
        self, algorithm: Any = "auto", linsolver: Any = "auto", **options: Any
    ) -> Equilibria[ModelSolution]:
        """Find several equilibria, and say whether they are all. Saddles are left out.

        Parameters
        ----------
        algorithm, linsolver, **options : as for `equilib.solve_all`; `start` as for `solve`
        """
        return self._current().solve_all(options | {"algorithm": algorithm, "linsolver": linsolver})

    def diagnose(self, start: Any = None) -> Diagnosis:
        """List the equations that are furthest from holding at the start, with their terms.

        Parameters
        ----------
        start : a dict with other starts for some variables, or an earlier solution
        """
        if self._parts.leader:
            return self._with_leader().diagnose(start)
        session = self._current()
        d = session.derivation
        if isinstance(start, ModelSolution):
            names = {symbol.name for symbol in d.variables.symbols}
            start = {name: value for name, value in start.values.items() if name in names}
        if not isinstance(start, dict | None):
            raise InvalidProblem("start must be a solution, or a dict from variables to values.")
        x = session.start_with(start or {}, warm=False)
        return diagnose(d, session.problem(), d.parameter_values(), x)

    def _with_leader(self) -> "LeaderSession":
        from equilib.model.leader.session import LeaderSession  # It imports scipy.optimize.

        self._leading = LeaderSession(self._derived(), self._leading)
        return self._leading

    def _current(self) -> Session:
        if leader := self._parts.leader:
            raise UnsupportedProblem(
                f"A model with a leader, here {leader.name!r}, is no VI. It has `solve`, but no "
                "`problem`, `solve_all` or layer. For those, state its variables as parameters."
            )
        return self._derived()

    def _derived(self) -> Session:
        parts, session = self._parts, self._session
        if session is None or not session.derivation.is_current():
            with without_collections():
                session = Session(Derivation(parts))
        elif session.derivation.changes != parts.changes:
            session = session.with_new_bounds()
        self._session = session
        return session


class Player:
    """One of a model's players, as `Model.player` returns it."""

    def __init__(self, parts: Parts, index: int) -> None:
        self._parts, self._index, self.name = parts, index, parts.players[index]

    def __repr__(self) -> str:
        return f"Player({self.name!r})"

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
        """Add something that this player chooses.

        Parameters
        ----------
        name : results call it "player.name"
        shape : a length or a tuple of them; by default it is a scalar
        labels : in place of a shape, each axis's name and labels, as in {"town": ["Ayr", "Ely"]}
        lb, ub : bounds: numbers, or expressions in parameters
        start : where a search begins. A nonlinear model finds an equilibrium near it.
        """
        return statements.variable(self._parts, self._index, name, shape, labels, lb, ub, start)

    def minimize(self, cost: Any) -> None:
        """State the player's cost.

        Parameters
        ----------
        cost : a scalar expression, convex in the player's own variables
        """
        statements.objective(self._parts, self._index, cost, is_payoff=False)

    def maximize(self, payoff: Any) -> None:
        """State the player's payoff. Its cost, in `solution.costs`, is the negative of this.

        Parameters
        ----------
        payoff : a scalar expression, concave in the player's own variables
        """
        statements.objective(self._parts, self._index, payoff, is_payoff=True)

    def constrain(self, name: str, constraint: Any) -> Expression:
        """Add a constraint that binds this player alone. Return its multiplier.

        Parameters
        ----------
        name : `solution.multipliers` calls it "player.name"
        constraint : a comparison with <=, >= or ==. It may be curved, and may involve rivals.
        """
        return statements.constraint(self._parts, self._index, name, constraint)
