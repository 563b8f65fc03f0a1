"""A diagnosis in the user's words, as an object and as a sentence for a failure's message."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from equilib._support.arrays import Vector
from equilib.model.derivation.kkt_conditions import Derivation
from equilib.model.derivation.layout import Block
from equilib.model.diagnosis.terms import Term, slopes_of, terms_of
from equilib.model.diagnosis.violations import Violations
from equilib.model.parts import NOBODY, Symbol
from equilib.model.validation import entry_name
from equilib.problems.vi import VI

_LISTED, _TERMS, _NAMED = 5, 6, 3  # So that a listing fits on a screen, and a message in a breath.


class Equation(NamedTuple):
    """One entry of a condition, of a constraint, or of a player's first-order conditions.

    Attributes
    ----------
    name : such as "the condition of 'price'['north']"
    residual : a condition's value, a constraint's slack, or the slope of a player's Lagrangian
    relative : how far it is from holding, from 0 to 1, free of units; inf if it is undefined
    terms : each term's text and value. They add up to the residual.
    """

    name: str
    residual: float
    relative: float
    terms: list[Term]


class Diagnosis(Sequence[Equation]):
    """The equations that do not hold, the worst first. Printing it shows the first few."""

    def __init__(
        self, d: Derivation, found: Violations, parameters: Vector, is_solved: bool = False
    ) -> None:
        self._derivation, self._found, self._parameters = d, found, parameters
        self._worst = np.empty(0, int) if is_solved else found.worst()
        self._runaways = np.empty(0, int) if is_solved else found.runaways()

    def __len__(self) -> int:
        return len(self._worst)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return [self._equation(i) for i in self._worst[key].tolist()]
        return self._equation(int(self._worst[key]))

    def __repr__(self) -> str:
        total, found = len(self._found.z), self._found
        lines = [f"Equations that do not hold: {len(self):,} of {total:,}."]
        if not len(self):
            lines = [f"All equations hold ({total:,})."]
        for i in self._worst[:_LISTED].tolist():
            lines += self._listed(i)
        lines += [f"... and {len(self) - _LISTED:,} more"] * (len(self) > _LISTED)
        unenforced = found.unenforced(self._derivation.owners)[:_NAMED].tolist()
        if unenforced:
            lines.append("Not 0, but not enforced either, since the variable is fixed:")
        lines += [line for i in unenforced for line in self._listed(i)]
        return "\n".join([*lines, *self._ran_away()])

    def summary(self) -> str:
        """The worst few in one sentence, and any variable that ran away in another."""
        worst = self._worst[:_NAMED].tolist()
        named = [f"{self._name(i)} is {self._residual(i):.3g}" for i in worst]
        sentences = [f"Furthest from holding: {'; '.join(named)}."] * bool(named)
        sentences += self._ran_away()
        return " ".join([*sentences, "solution.diagnose() lists their terms."] * bool(sentences))

    def _ran_away(self) -> list[str]:
        named = [f"{self._unknown(i)} to {self._found.z[i]:.3g}" for i in self._runaways[:_NAMED]]
        more = f", and {len(self._runaways) - _NAMED:,} more" * (len(self._runaways) > _NAMED)
        return [f"Ran away: {', '.join(named)}{more}."] * bool(named)

    def _listed(self, i: int) -> list[str]:
        name, residual, relative, terms = self._equation(i)
        share = f" (relative {relative:.2g})" if 0 < relative < np.inf else ""
        lines = [f"  {name} is {residual:.6g}{share}, with {self._state(i)}"]
        largest = np.argsort([-np.nan_to_num(abs(value), nan=np.inf) for _, value in terms])
        shown = [terms[k] for k in sorted(largest[: _TERMS - (len(terms) > _TERMS)])]
        if len(shown) < len(terms):
            rest = sum(terms[k][1] for k in largest[len(shown) :])
            shown.append((f"+ {len(terms) - len(shown):,} smaller terms", rest))
        return lines + [f"    {value + 0.0:>12.6g}  {text}" for text, value in shown]

    def _state(self, i: int) -> str:
        found = self._found
        at = (
            " (its lb)"
            if found.z[i] == found.lb[i]
            else " (its ub)" * int(found.z[i] == found.ub[i])
        )
        if i < self._derivation.variables.size:
            return f"the variable at {found.z[i]:.6g}{at}"
        return f"its multiplier at {found.z[i]:.6g}"

    @cached_property
    def _unknowns(self) -> Block:
        d = self._derivation
        return Block(s for block in (d.variables, d.multipliers, *d.prices) for s in block.symbols)

    def _locate(self, i: int) -> tuple[Symbol, int]:
        k = int(np.searchsorted(self._unknowns.starts, i, side="right")) - 1
        return self._unknowns.symbols[k], i - self._unknowns.starts[k]

    def _unknown(self, i: int) -> str:
        symbol, entry = self._locate(i)
        return "the multiplier of " * (symbol.kind != "variable") + entry_name(symbol, entry)

    def _sign(self, i: int) -> float:
        """A player who maximises is shown its payoff."""
        symbol = self._locate(i)[0]
        is_payoff = symbol.kind == "variable" and symbol.owner in self._derivation.parts.payoffs
        return -1.0 if is_payoff else 1.0

    def _residual(self, i: int) -> float:
        return self._sign(i) * float(self._found.residuals[i])

    def _name(self, i: int) -> str:
        symbol, entry = self._locate(i)
        if symbol.kind != "variable":
            return f"the slack of {entry_name(symbol, entry)}"
        if symbol.owner == NOBODY:
            return f"the condition of {entry_name(symbol, entry)}"
        objective = "payoff" if self._sign(i) < 0 else "cost"
        return f"the marginal {objective} of {entry_name(symbol, entry)}"

    def _equation(self, i: int) -> Equation:
        terms = [(text, float(value)) for text, value in self._terms(i)]
        return Equation(self._name(i), self._residual(i), float(self._found.relative[i]), terms)

    def _terms(self, i: int) -> list[Term]:
        d, z, (symbol, entry) = self._derivation, self._found.z, self._locate(i)
        n = d.variables.size
        point = z[:n], self._parameters
        if symbol.kind != "variable":
            slack = next(c.relation.slack for c in (*d.paired, *d.priced) if c.multiplier is symbol)
            return terms_of(d, slack.node, entry, *point)
        if symbol.owner == NOBODY:
            pair = next(p for p in d.parts.pairs if p.variable is symbol and entry in p.entries)
            return terms_of(d, pair.condition.node, int((pair.entries == entry).argmax()), *point)
        sign, row = self._sign(i), self._found.pulls[[i]]
        pulls = [
            (f"+ from {self._unknown(n + k)}", sign * slope * z[n + k])
            for k, slope in zip(row.indices.tolist(), row.data, strict=True)
            if slope * z[n + k]
        ]
        return slopes_of(d, symbol.owner, sign, i, *point) + pulls


def unmet_conditions(d: Derivation, direction: Vector | None) -> str:
    """A sentence on the variables of no player that run off along a certificate's direction."""
    if direction is None:
        return ""
    names = [
        entry_name(symbol, entry)
        for symbol, span in d.variables.spans.items()
        if symbol.owner == NOBODY
        for entry in np.flatnonzero(direction[span])[:_NAMED].tolist()
    ]
    listed = ", ".join(names[:_NAMED])
    return f"Or check the condition of {listed}, which no value of it brings to 0." * bool(names)


def diagnose(
    d: Derivation,
    problem: VI,
    parameters: Vector,
    x: Vector,
    y: Vector | None = None,
    is_solved: bool = False,
) -> Diagnosis:
    return Diagnosis(d, Violations(d, problem, parameters, x, y), parameters, is_solved)
