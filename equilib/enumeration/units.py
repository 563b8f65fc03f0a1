"""Sizes that follow a problem's units, so that the search does not depend on them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from equilib._support.arrays import Matrix, Vector
from equilib._support.csr import Csr
from equilib.kkt import scaling
from equilib.linsolvers.matrix import KKTMatrix


def equation_scales(matrix: Matrix, rhs: Vector) -> tuple[Vector, Vector]:
    """Factors for the rows and the columns that bring the entries of matrix v = rhs near 1.

    A column's factor is then the natural size of its unknown.
    """
    rows = sp.csr_array(sp.hstack([sp.csr_array(matrix), sp.csr_array(rhs[:, None])]))
    rows.sum_duplicates()
    rows.eliminate_zeros()
    height, width = rows.shape
    first = _logarithmic_fit(rows)
    square, thin = (Csr.of(sp.csr_array((width, k))) for k in (width, 0))
    far = np.full(width + height, np.inf)
    scale = first * scaling.equilibrate(
        KKTMatrix.of(square, thin, thin, Csr.of(rows)), np.zeros(len(far)), -far, far
    )
    return scale[width:] * scale[width - 1], scale[: width - 1] / scale[width - 1]


def _logarithmic_fit(rows: Matrix) -> Vector:
    """Scale the columns and then the rows, in place, as Curtis and Reid (1972) do.

    The result is the same in any units. `equilibrate` alone takes small entries for rounding.
    """
    height, width = rows.shape
    ends = np.column_stack(
        [rows.indices, width + np.repeat(np.arange(height), np.diff(rows.indptr))]
    )
    arrays = np.ones(ends.size), ends.ravel(), 2 * np.arange(rows.nnz + 1)
    incidence = sp.csr_array(arrays, shape=(rows.nnz, width + height))
    scale = np.exp2(lsqr(incidence, -np.log2(abs(rows.data)))[0])
    rows.data *= scale[ends].prod(axis=1)
    return scale
