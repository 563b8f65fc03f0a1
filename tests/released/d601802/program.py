"""A program written against this release: plug-ins, a subclass, a model and roads."""

import numpy as np
import scipy.linalg
from pydantic import Field

import equilib
from equilib.algorithms import Algorithm, Iterate, Need, Stop
from equilib.linsolvers import Factorization, LinearSolver
from equilib.problems import Network, Wardrop


class ProjectedNewton(Algorithm):
    """Uses each member of the task that the manual supports."""

    needs = frozenset({Need.LINSOLVER})
    default_max_iter, check_every, patience, scales_itself = 5000, 2, 500, False
    share: float = Field(0.9, gt=0, lt=1)

    def iterate(self, task):
        vi = task.vi
        w = np.zeros(vi.size) if task.start is None else task.start
        vi.linearize(w)
        assert vi.rows.shape == (vi.size - vi.n, vi.n)
        assert np.allclose(vi.operator(w), vi.matrix.times(w) + vi.offset)
        assert len(vi.gradient(w[: vi.n])) == vi.problem.n
        assert len(vi.lower) == len(vi.upper) == len(vi.unit)
        if task.tol > 1e-3:
            raise Stop(equilib.Status.DIVERGED, "Too loose.")
        task.newton.factor(1.0)
        while True:
            z = w - task.newton.solve(vi.operator(w))
            inside = vi.project(2 * z - w)
            w = w + 2 * self.share * (inside - z)
            yield Iterate(inside)

    def finish(self, task, z, rest):
        yield Iterate(z, polished=False)


class DenseFactors(Factorization):
    solves_are_cheap = is_quick = True

    def factor(self, matrix, diagonal):
        assert len(diagonal) == matrix.n + matrix.m + matrix.r
        self.factors = scipy.linalg.lu_factor(matrix.tocsr(diagonal).toarray())

    def solve(self, rhs, tolerance):
        return scipy.linalg.lu_solve(self.factors, rhs)

    def solve_transposed(self, rhs, tolerance):
        return scipy.linalg.lu_solve(self.factors, rhs, trans=1)


class Dense(LinearSolver):
    def analyse(self, matrix):
        return DenseFactors()


class Cubic(equilib.VI):
    def operator(self, x):
        return x**3 - 8


game = equilib.problems.harker()
found = equilib.solve(game, ProjectedNewton(), Dense())
assert np.allclose(found.x, [5, 9])
assert equilib.solve(game, ProjectedNewton(), tol=0.01).status == "diverged"
slopes = equilib.sensitivity(game, equilib.solve(game), Dense()).vjp([1, 0])["f"]
assert np.allclose(slopes, -np.linalg.inv(game.W @ np.eye(2))[0])
for method in "newton", equilib.algorithms.Semismooth(restarts=False):
    assert np.allclose(equilib.solve(Cubic(1, lb=0), method).x, 2)
assert equilib.Solver(game).solve_batch(f=[game.f, game.f]).solved.all()

model = equilib.Model("duopoly")
top = model.parameter("top", 12)
firms = [model.player(name) for name in ("north", "south")]
sales = [firm.variable("sales", lb=0, start=1) for firm in firms]
total = model.aggregate("total", sum(sales))
for firm, q in zip(firms, sales, strict=True):
    firm.maximize((top - total) * q)
model.shared("cap", total <= 6)
found = model.solve()
assert np.allclose([found.costs["north"], found.values["north.sales"]], [-18, 3])
assert np.allclose(found.prices["cap"], 3)
top.value = 6
assert np.allclose(model.solve().derivative(total, top), 2 / 3)

roads = Wardrop(Network([1, 1], [2, 2], 1, [1, 1]), {(1, 2): 2})
found = equilib.solve(roads, "bush")
assert np.allclose(found.traffic.flows, 1)
assert np.allclose(roads.link_flows(found.x), 1)
assert found.traffic.most_loaded(1)[0].tail == 1
