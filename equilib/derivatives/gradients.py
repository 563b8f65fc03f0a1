"""A gradient in all of a problem's data. Each part is formed only when it is asked for."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Matrix, Vector
from equilib.problems.operators import LowRankUpdate
from equilib.problems.vi import VI, AffineVI


class Gradients(Mapping[str, Any]):
    """By the names W, f, A, b, G, h, lb and ub. `adjoint` is the gradient in f, b and h.

    `one_sided` has a warning for each part that is no true gradient, given when that is read.
    """

    def __init__(
        self,
        problem: VI,
        z: Vector,
        adjoint: Vector,
        lb: Vector,
        ub: Vector,
        one_sided: Mapping[str, str],
    ) -> None:
        self._one_sided = one_sided
        cuts = [problem.n, problem.n + len(problem.b)]
        self._problem, (self._x, *self._prices) = problem, np.split(z, cuts)
        self._adjoint = dict(zip("fbh", np.split(adjoint, cuts), strict=True))
        self._known = {key: part.copy() for key, part in self._adjoint.items()} | {
            "lb": lb,
            "ub": ub,
        }
        self._keys = ("W", "f", "A", "b", "G", "h", "lb", "ub")[not isinstance(problem, AffineVI) :]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return f"Gradients({', '.join(self._keys)})"

    def __getitem__(self, key: str) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        if key in self._one_sided:
            warnings.warn(self._one_sided[key], stacklevel=2)
        if key not in self._known:
            left, right = [self._adjoint["f"]], [self._x]
            if key != "W":
                left = [self._adjoint["b" if key == "A" else "h"], -self._prices[key == "G"]]
                right = [self._x, self._adjoint["f"]]
            factors = np.column_stack(left), np.column_stack(right)
            self._known[key] = _in_the_form_of(getattr(self._problem, key), *factors)
        return self._known[key]


def _in_the_form_of(matrix: Matrix, U: Vector, V: Vector) -> Matrix:
    """U V'. For a sparse matrix, only the entries that it stores."""
    if isinstance(matrix, LowRankUpdate):
        return LowRankUpdate(sp.csr_array(matrix.shape), U, V)
    if isinstance(matrix, np.ndarray):
        return U @ V.T
    result = matrix.copy()
    result.data = (np.repeat(U, np.diff(matrix.indptr), axis=0) * V[matrix.indices]).sum(axis=1)
    return result
