"""Descent in the leader's choices alone, for many followers with one equilibrium z(p).

SLSQP minimises f(p, z(p)). Each value is one of our own solves, and each gradient its sensitivity.
z(p) has kinks, so this only comes near an optimum. The descent over branches does the rest.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from equilib._support.arrays import Vector
from equilib.derivatives.sensitivity import Sensitivity
from equilib.errors import EquilibError
from equilib.model.algebra import nodes
from equilib.model.algebra.expression import Formula
from equilib.model.derivation.parameter_derivatives import ChainRule
from equilib.model.leader.formulation import Formulation
from equilib.model.mpcc.monitor import Monitor
from equilib.model.solution import ModelSolution

_TOLERANCE, _MOST_STEPS = 1e-7, 60
_WALL = 1e6  # The scaled cost of a choice with no equilibrium, from which SLSQP backs away.


class ImplicitProblem:
    def __init__(
        self,
        formulation: Formulation,
        solved_at: Callable[[Vector], ModelSolution | None],
        monitor: Monitor,
    ) -> None:
        self._formulation, self._solved_at, self._monitor = formulation, solved_at, monitor
        node = nodes.joined([output.node for output in formulation.outputs])
        outputs = Formula(node, (node.size,), "the leader's terms", formulation.derivation.parts)
        self._chain = ChainRule(formulation.derivation, outputs, formulation.choices.symbols)
        self._rows = np.flatnonzero(np.r_[True, formulation.is_present])
        self._is_equality = formulation.is_equality[formulation.is_present]

    def run(self, stated: Vector, units: Vector) -> Vector:
        """The equilibrium at the last choices that had one."""
        count = self._formulation.choices.size
        self._stated, self._units = stated, units[:count]
        self._scales, self._key = np.ones(len(self._rows)), b""
        start = stated[:count] / self._units
        with warnings.catch_warnings(), suppress(EquilibError):
            warnings.simplefilter("ignore")  # At a kink, either slope will do.
            steepest = abs(self._slopes(start)).max(axis=1)
            self._scales = np.where(steepest > 0, steepest, 1.0)
            self._values(self._minimum(start))
        return self._stated

    def _minimum(self, start: Vector) -> Vector:
        constraints = [
            {
                "type": kind,
                "fun": lambda v, rows=rows: self._values(v)[1:][rows],
                "jac": lambda v, rows=rows: self._slopes(v)[1:][rows],
            }
            for kind, rows in (("eq", self._is_equality), ("ineq", ~self._is_equality))
            if rows.any()
        ]
        return minimize(
            lambda v: self._values(v)[0],
            start,
            jac=lambda v: self._slopes(v)[0],
            bounds=np.transpose(self._formulation.program.box)[: len(start)] / self._units[:, None],
            constraints=constraints,
            method="SLSQP",
            options={"ftol": _TOLERANCE, "maxiter": _MOST_STEPS},
        ).x

    def _move_to(self, v: Vector) -> ModelSolution | None:
        if v.tobytes() != self._key:
            choices = v * self._units
            found = self._solved_at(np.r_[choices, self._stated[len(v) :]])
            self._key, self._solution, self._jacobian = v.tobytes(), found, np.empty(0)
            if found is not None:
                self._z = np.concatenate([found.x, found.nu, found.lam])
                self._stated = self._formulation.joined(choices, self._z)
                self._monitor.record(found.x, found.residuals, np.nan)
            self._monitor.poll()
        return self._solution

    def _values(self, v: Vector) -> Vector:
        if (solution := self._move_to(v)) is None:
            return np.r_[_WALL, np.zeros(len(self._rows) - 1)]
        return self._chain.value(self._z, solution._parameters)[self._rows] / self._scales

    def _slopes(self, v: Vector) -> Vector:
        if (solution := self._move_to(v)) is None:
            return np.zeros((len(self._rows), len(v)))
        if not self._jacobian.size:
            at, entries = Sensitivity.at(solution._problem, solution), np.arange(len(v))
            self._jacobian = self._chain.jacobian(at, self._z, solution._parameters, entries)
        return self._jacobian[self._rows] * self._units / self._scales[:, None]
