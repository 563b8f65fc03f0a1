"""What both layers do, in numpy. It keeps nothing between the two passes but z."""

import threading
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from equilib._support.arrays import Vector, as_numbers
from equilib.derivatives.sensitivity import Sensitivity
from equilib.driver.choice import resolve_linsolver
from equilib.driver.solver import Solver
from equilib.errors import InvalidProblem, NotSolved, suggest
from equilib.layers.sources import Data, source_of
from equilib.problems.vi import VI, AffineVI, share

Shape = tuple[int, ...]

_VECTORS = ("f", "b", "h", "lb", "ub")


class Core:
    """Arrays come in the order of `names`, with any leading axes that broadcast together.

    Attributes
    ----------
    shape, size : the shape of one output, and the length of one z
    """

    def __init__(self, problem: Any, output: Any, options: dict[str, Any]) -> None:
        self._source, self._options = source_of(problem, output), options
        self._first = first = Solver(self._source.problem({}), **options).problem
        self._lock = threading.Lock()  # A model's source remembers its last problem.
        self._linsolver = resolve_linsolver(options.get("linsolver", "auto"))
        self.shape, self.size = self._source.shape, first.n + len(first.b) + len(first.h)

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

    def _rows(self, names: Sequence[str], arrays: Sequence[Any], batch: Shape) -> Data:
        rows = {}
        for name, array in zip(names, arrays, strict=True):
            own = self._source.shapes[name]
            whole = np.broadcast_to(as_numbers(name, array), batch + own)
            rows[name] = whole.reshape(prod(batch), *own)
        return rows

    def forward(self, names: Sequence[str], arrays: Sequence[Any]) -> tuple[Vector, Vector]:
        """The outputs, and z."""
        batch = self.batch_shape(names, [np.shape(array) for array in arrays])
        rows, count = self._rows(names, arrays, batch), prod(batch)
        with self._lock:
            z, faults = self._solve(rows, count)
        if faults:
            places = [_place(row, batch) for row in faults]
            others = f" So did{','.join(places[1:9])}." if len(places) > 1 else ""
            raise NotSolved(f"The solve failed{places[0]}: {next(iter(faults.values()))}{others}")
        out = [self._source.read(_row(rows, k), z[k]) for k in range(count)]
        return np.reshape(out, batch + self.shape), z.reshape(*batch, self.size)

    def _solve(self, rows: Data, count: int) -> tuple[Vector, dict[int, str]]:
        z, faults, problems = np.zeros((count, self.size)), {}, dict[int, VI]()
        base, vectors = self._first, self._source.as_vectors(rows)
        for k in range(count if vectors is None else 0):
            try:
                problems[k] = self._source.problem(_row(rows, k))
            except InvalidProblem as error:
                faults[k] = str(error)
        base = problems.get(0, base)
        alike = problems and not faults and isinstance(base, AffineVI)
        if alike and all(share(base, other, "W", "A", "G") for other in problems.values()):
            vectors = {k: np.array([getattr(p, k) for p in problems.values()]) for k in _VECTORS}
        if vectors is not None:
            found = Solver(base, **self._options).solve_batch(**vectors)
            failed = np.flatnonzero(~found.solved).tolist()
            faults = {k: f"{found.status[k]}. {found.message[k]}" for k in failed}
            return np.hstack([found.x, found.nu, found.lam]), faults
        for k, problem in problems.items():
            try:
                solution = self._source.solve(problem, _row(rows, k), self._options)
            except InvalidProblem as error:
                faults[k] = str(error)
                continue
            z[k] = np.concatenate([solution.x, solution.nu, solution.lam])
            if not solution.solved:
                faults[k] = f"{solution.status}. {solution.message}"
        return z, dict(sorted(faults.items()))

    def backward(
        self, names: Sequence[str], arrays: Sequence[Any], z: Vector, weights: Any
    ) -> list[Vector]:
        """The gradient in each array, for each member of the batch apart."""
        weights = as_numbers("The gradient", weights)
        batch = np.broadcast_shapes(
            self.batch_shape(names, [np.shape(array) for array in arrays]),
            z.shape[:-1],
            weights.shape[: weights.ndim - len(self.shape)],
        )
        rows, count = self._rows(names, arrays, batch), prod(batch)
        z = np.broadcast_to(z, (*batch, self.size)).reshape(count, self.size)
        weights = np.broadcast_to(weights, batch + self.shape).reshape(count, prod(self.shape))
        gradients, warned = {name: np.zeros(rows[name].shape) for name in names}, False
        for k in np.flatnonzero(weights.any(axis=1)).tolist():
            with self._lock:
                problem = self._source.problem(data := _row(rows, k))
            at = Sensitivity(problem, z[k].copy(), linsolver=self._linsolver)
            if not (warned or at.exists):
                warned = True
                at.warn_if_undefined(f"In the layer{_place(k, batch)}: ")
            for name, gradient in self._source.pull_back(at, data, z[k], weights[k]).items():
                gradients[name][k] = gradient
        return [gradients[name].reshape(batch + self._source.shapes[name]) for name in names]


def _row(rows: Data, k: int) -> Data:
    return {name: table[k] for name, table in rows.items()}


def _place(row: int, batch: Shape) -> str:
    index = tuple(int(i) for i in np.unravel_index(row, batch)) if batch else ()
    return f" at index {index[0] if len(index) == 1 else index}" if batch else ""
