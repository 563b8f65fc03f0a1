"""What both layers do, in numpy.

Between the two passes it keeps only a state for each member of the batch: z = (x, nu, lam), and
then 1 if rounded constraints were moved, or else 0. A member that failed has a state of NaN.
"""

import inspect
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from equilib._support.arrays import Vector, as_numbers
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.choice import resolve_linsolver
from equilib.driver.solver import Solver
from equilib.errors import InvalidOption, InvalidProblem, NotSolved, UnsupportedProblem, suggest
from equilib.layers import rounding
from equilib.layers.sources import Data, source_of
from equilib.problems.vi import VI, AffineVI, share
from equilib.status import Status

Shape = tuple[int, ...]
Faults = dict[int, str]

_OPTIONS = tuple(inspect.signature(Solver).parameters)[1:]
_VECTORS = ("f", "b", "h", "lb", "ub")
_USER_LIMITS = Status.TIME_LIMIT.value, Status.STOPPED.value  # After these there is no second try.


class Core:
    """Arrays come in the order of `names`, with any leading axes that broadcast together.

    Attributes
    ----------
    shape, size : the shape of one output, and the length of one state
    """

    def __init__(
        self, problem: Any, output: Any, options: dict[str, Any], on_failure: str = "raise"
    ) -> None:
        if on_failure not in ("raise", "nan"):
            raise InvalidOption(f"on_failure must be 'raise' or 'nan', not {on_failure!r}.")
        for key in options.keys() - _OPTIONS:
            raise InvalidOption(f"A layer has no option {key!r}. {suggest(key, _OPTIONS)}")
        self._source, self._options = source_of(problem, output), options
        self._raises = on_failure == "raise"
        self._linsolver = resolve_linsolver(options.get("linsolver", "auto"))
        self._prepare()

    def _prepare(self) -> None:
        self._first = first = Solver(self._source.problem({}), **self._options).problem
        self._lock = threading.Lock()  # A model's source remembers its last problem.
        self.shape, self.size = self._source.shape, first.n + len(first.b) + len(first.h) + 1

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_source", "_options", "_raises", "_linsolver")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def leading(self, names: Sequence[str], shapes: Sequence[Shape]) -> list[Shape]:
        """The axes of each array that are its batch."""
        known, found = self._source.shapes, []
        for name, shape in zip(names, map(tuple, shapes), strict=True):
            if name not in known:
                raise InvalidProblem(f"The layer has no input {name!r}. {suggest(name, known)}")
            cut = len(shape) - len(known[name])
            if cut < 0 or shape[cut:] != known[name]:
                raise InvalidProblem(f"{name} has shape {shape}, but must end in {known[name]}.")
            found.append(shape[:cut])
        return found

    def batch_shape(self, names: Sequence[str], shapes: Sequence[Shape]) -> Shape:
        leading = self.leading(names, shapes)
        try:
            return np.broadcast_shapes(*leading)
        except ValueError:
            batches = dict(zip(names, leading, strict=True))
            raise InvalidProblem(f"The batches do not fit together: {batches}.") from None

    def constraint_error(self, names: Sequence[str], epsilons: Sequence[float]) -> float:
        """The relative error of the constraints, given the machine epsilon of each array."""
        pairs = zip(names, epsilons, strict=True)
        ours = [eps for name, eps in pairs if self._source.moves_constraints(name)]
        return rounding.relative_error(max(ours, default=0.0))

    def _rows(self, names: Sequence[str], arrays: Sequence[Any], batch: Shape) -> Data:
        rows = {}
        for name, array in zip(names, arrays, strict=True):
            own = self._source.shapes[name]
            whole = np.broadcast_to(as_numbers(name, array), batch + own)
            rows[name] = whole.reshape(prod(batch), *own)
        return rows

    def forward(
        self, names: Sequence[str], arrays: Sequence[Any], eps: float = 0.0
    ) -> tuple[Vector, Vector]:
        """The outputs, and the states. `eps` is the `constraint_error`."""
        batch = self.batch_shape(names, [np.shape(array) for array in arrays])
        rows, count = self._rows(names, arrays, batch), prod(batch)
        states, out = np.zeros((count, self.size)), np.full((count, *self.shape), np.nan)
        with self._lock:
            faults = self._solve(rows, eps, states) if count else {}
            for k in [k for k in faults if eps and not faults[k].startswith(_USER_LIMITS)]:
                if self._solve_within_rounding(_row(rows, k), eps, states[k]):
                    del faults[k]
        if faults and self._raises:
            places = [_place(row, batch) for row in sorted(faults)]
            others = f" So did{','.join(places[1:9])}." if len(places) > 1 else ""
            raise NotSolved(f"The solve failed{places[0]}: {faults[min(faults)]}{others}")
        states[list(faults)] = np.nan
        for k in range(count):
            if k not in faults:
                out[k] = self._source.read(_row(rows, k), states[k, :-1])
        return out.reshape(batch + self.shape), states.reshape(*batch, self.size)

    def _solve(self, rows: Data, eps: float, states: Vector) -> Faults:
        if (vectors := self._source.as_vectors(rows)) is not None:
            return self._solve_batch(self._first, vectors, eps, states)
        faults, problems = Faults(), dict[int, VI]()
        for k in range(len(states)):
            try:
                problems[k] = self._source.problem(_row(rows, k))
            except InvalidProblem as error:
                faults[k] = str(error)
        valid, base = list(problems), next(iter(problems.values()), None)
        if isinstance(base, AffineVI) and all(share(base, p, *"WAG") for p in problems.values()):
            vectors = {k: np.array([getattr(p, k) for p in problems.values()]) for k in _VECTORS}
            failed = self._solve_batch(base, vectors, eps, found := states[valid])
            states[valid] = found
            return faults | {valid[k]: fault for k, fault in failed.items()}
        for k, problem in problems.items():
            if eps and len(problem.h):
                h = self._consistent(problem, problem.h[None], eps, states[k : k + 1])[0]
                problem = problem.replace(h=h) if states[k, -1] else problem
            if fault := self._solve_one(problem, _row(rows, k), states[k]):
                faults[k] = fault
        return faults

    def _solve_batch(self, base: VI, vectors: Data, eps: float, states: Vector) -> Faults:
        if eps and "h" in vectors:
            vectors = vectors | {"h": self._consistent(base, vectors["h"], eps, states)}
        found = Solver(base, **self._options).solve_batch(**vectors)
        states[:, :-1] = np.hstack([found.x, found.nu, found.lam])
        failed = np.flatnonzero(~found.solved).tolist()
        return {k: f"{found.status[k]}. {found.message[k]}" for k in failed}

    def _solve_one(self, problem: VI, data: Data, state: Vector) -> str | None:
        """The fault, if there is one."""
        try:
            solution = self._source.solve(problem, data, self._options)
        except InvalidProblem as error:
            return str(error)
        state[:-1] = np.concatenate([solution.x, solution.nu, solution.lam])
        return None if solution.solved else f"{solution.status}. {solution.message}"

    @cached_property
    def _dependent_rows(self) -> rounding.DependentRows:
        return rounding.DependentRows(self._first.G)

    def _consistent(self, problem: VI, h: Vector, eps: float, states: Vector) -> Vector:
        if not share(problem, self._first, "G"):
            return h
        moved = self._dependent_rows.consistent(h, eps)
        states[:, -1] = (moved != h).any(axis=1)
        return moved

    def _solve_within_rounding(self, data: Data, eps: float, state: Vector) -> bool:
        limits = {key: self._options.get(key) for key in ("time_limit", "threads")}
        try:
            problem = self._source.problem(data)
            has_rows = len(problem.b) + len(problem.h) > 0
            feasible = rounding.made_feasible(problem, eps, limits) if has_rows else None
        except InvalidProblem:
            return False
        state[-1] = 1.0
        return feasible is not None and not self._solve_one(feasible, data, state)

    def backward(
        self, names: Sequence[str], arrays: Sequence[Any], states: Vector, weights: Any
    ) -> list[Vector]:
        """The gradient in each array, for each member of the batch apart."""
        weights = as_numbers("The gradient", weights)
        batch = np.broadcast_shapes(
            self.batch_shape(names, [np.shape(array) for array in arrays]),
            states.shape[:-1],
            weights.shape[: weights.ndim - len(self.shape)],
        )
        rows, count = self._rows(names, arrays, batch), prod(batch)
        states = np.broadcast_to(states, (*batch, self.size)).reshape(count, self.size)
        weights = np.broadcast_to(weights, batch + self.shape).reshape(count, prod(self.shape))
        gradients, warned = {name: np.zeros(rows[name].shape) for name in names}, False
        for k in np.flatnonzero(weights.any(axis=1) & ~np.isnan(states[:, -1])).tolist():
            data, z, place = _row(rows, k), states[k, :-1].copy(), f"In the layer{_place(k, batch)}"
            try:
                at = self._sensitivity(data, z, was_moved=bool(states[k, -1]))
                found = _with_any_weights(partial(self._source.pull_back, at, data, z), weights[k])
            except (NotSolved, UnsupportedProblem) as error:
                if self._raises:
                    raise type(error)(f"{place}: {error}") from None
                warnings.warn(f"{place} there is no gradient: {error}", stacklevel=2)
                continue
            if not (warned or at.exists):
                warned = True
                at.warn_if_undefined(f"{place}: ")
            for name, gradient in found.items():
                gradients[name][k] = gradient
        return [gradients[name].reshape(batch + self._source.shapes[name]) for name in names]

    def _sensitivity(self, data: Data, z: Vector, was_moved: bool) -> Sensitivity:
        with self._lock:
            problem = self._source.problem(data)
        problem = rounding.meeting(problem, z[: problem.n]) if was_moved else problem
        return Sensitivity(problem, z, linsolver=self._linsolver)


def _with_any_weights(pull_back: Callable[[Vector], Data], weights: Vector) -> Data:
    """An infinite or NaN weight reaches only the data that can move its entry, as with relu."""
    is_finite = np.isfinite(weights)
    finite = np.where(is_finite, weights, 0.0)
    scale = np.ldexp(0.5, np.frexp(abs(finite).max())[1])  # A power of two rounds nothing.
    with np.errstate(over="ignore", invalid="ignore"):
        gradients = {name: scale * part for name, part in pull_back(finite / scale).items()}
        if is_finite.all():
            return gradients
        irregular = np.random.default_rng(0).uniform(1, 2, len(weights))  # So that none cancel.
        signs = np.where(weights < 0, -irregular, irregular)
        for value, entries in (np.inf, np.isinf(weights)), (np.nan, np.isnan(weights)):
            reached = pull_back(signs * entries) if entries.any() else {}
            for name, part in reached.items():
                gradients[name] = np.where(part != 0, value * part, gradients[name])
    return gradients


def _row(rows: Data, k: int) -> Data:
    return {name: table[k] for name, table in rows.items()}


def _place(row: int, batch: Shape) -> str:
    index = tuple(int(i) for i in np.unravel_index(row, batch)) if batch else ()
    return f" at index {index[0] if len(index) == 1 else index}" if batch else ""
