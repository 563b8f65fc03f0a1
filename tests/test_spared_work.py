"""Work that a cold affine solve leaves out, since it could change nothing."""

import numpy as np
import pytest

import equilib
from equilib import AffineVI, problems
from equilib.verdict import runaway
from equilib.verdict.termination import Judge


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def test_a_polished_answer_is_judged_once(monkeypatch):
    verdicts = spy(monkeypatch, Judge, "examine")
    solution = equilib.solve(problems.market(50))
    assert solution.solved
    assert len(verdicts) == len(solution.history)


@pytest.mark.parametrize(("ub", "is_grouped"), [(10.0, False), (1e9, True), (np.inf, True)])
def test_a_near_bound_spares_the_search_for_a_runaway(monkeypatch, ub, is_grouped):
    groupings = spy(monkeypatch, runaway, "find_groups")
    problem = AffineVI(np.eye(2), [-1, -1], G=[1, -1], h=-2e-8, ub=ub)
    assert Judge(problem).examine(np.array([1 + 1e-8, 1 - 1e-8, 1e-8])).residuals.worst < 1e-12
    assert bool(groupings) == is_grouped
