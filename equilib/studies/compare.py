"""Running problems x algorithms x linear solvers."""

import platform
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, Literal

from equilib import problems as gallery
from equilib._support.disk import PathLike
from equilib._version import __version__
from equilib.algorithms import Algorithm
from equilib.driver.choice import resolve_algorithm, resolve_linsolver
from equilib.driver.executors import run_all
from equilib.linsolvers import LinearSolver
from equilib.problems.vi import VI, require_problem
from equilib.studies.checkpoint import Checkpoint
from equilib.studies.comparison import Comparison
from equilib.studies.trial import Rule, Trial, fingerprint


def compare(
    problems: Iterable[VI | str] | Mapping[str, VI | str] | VI,
    algorithms: Iterable[str | Algorithm] | Algorithm = ("auto",),
    linsolvers: Iterable[str | LinearSolver] | LinearSolver = ("auto",),
    *,
    stop: Literal["residual", "distance"] = "residual",
    tol: float = 1e-6,
    repeats: int = 3,
    max_iter: int | None = None,
    time_limit: float | None = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every method on every problem. A failure or a refusal becomes a row.

    Parameters
    ----------
    problems : problems or gallery names, or a mapping from labels to them
    algorithms, linsolvers : names or configured objects
    stop : "residual" stops at the common residual `tol`. "distance" stops once x is within `tol`,
        relatively, of a high-precision answer, so it suits problems with one solution.
    tol : the tolerance of the stopping rule
    repeats : timed runs after the warm-up; the median is reported
    max_iter, time_limit : for each solve
    executor, progress : as for `solve_many`. Workers that share a machine disturb the timings.
    checkpoint : a file that receives each row as it finishes. Run again to resume from it.
    """
    rule = Rule(stop=stop, tol=tol, repeats=repeats, max_iter=max_iter, time_limit=time_limit)
    pairs = list(
        product(
            map(resolve_algorithm, _listed(algorithms)), map(resolve_linsolver, _listed(linsolvers))
        )
    )
    methods = _distinct([_label(a) + (f" + {_label(s)}" if s else "") for a, s in pairs])
    trials = {}
    for label, problem in _labelled(problems).items():
        try:
            digest = fingerprint(problem)
        except Exception:  # The user's operator fails, and its rows will say how.
            digest = ""
        for method, pair in zip(methods, pairs, strict=True):
            trial = Trial(label, problem, method, *pair, rule)
            trials[trial.key(digest)] = trial
    done = Checkpoint(checkpoint)
    keys = [key for key in trials if key not in done.rows]
    for index, result in run_all(Trial.run, [trials[key] for key in keys], executor, progress):
        key = keys[index]
        if isinstance(result, Exception):  # Perhaps a lost worker: worth another try on resuming.
            done.add(
                key, trials[key].blank_row("error", f"{type(result).__name__}: {result}"), False
            )
        else:
            done.add(key, result, True)
    return Comparison(tuple(done.rows[key] for key in trials), rule.model_dump(), _versions())


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | VI | Algorithm | LinearSolver) else list(given)


def _labelled(problems: Any) -> dict[str, VI]:
    given = list(problems.values()) if isinstance(problems, Mapping) else _listed(problems)
    made = [gallery.get(item)() if isinstance(item, str) else item for item in given]
    for item in made:
        require_problem(item)
    names = [item if isinstance(item, str) else item.name or "problem" for item in given]
    labels = _distinct(list(map(str, problems)) if isinstance(problems, Mapping) else names)
    return dict(zip(labels, made, strict=True))


def _label(method: Algorithm | LinearSolver | None) -> str:
    if method is None:
        return "auto"
    changed = method.model_dump(mode="json", exclude_defaults=True)
    options = ", ".join(f"{key}={value}" for key, value in changed.items())
    return f"{method.name}({options})" if options else method.name


def _distinct(labels: list[str]) -> list[str]:
    while repeated := {label for label, count in Counter(labels).items() if count > 1}:
        labels = [
            f"{label} #{k}" if label in repeated else label for k, label in enumerate(labels, 1)
        ]
    return labels


def _versions() -> dict[str, str]:
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "pyamg", "qdldl")}
    machine = {"python": platform.python_version(), "machine": platform.machine()}
    return {"equilib": __version__, **libraries, **machine}
