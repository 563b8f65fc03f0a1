"""Sizes that follow a problem's units, so that the search does not depend on them."""

import numpy as np
import scipy.sparse as sp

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
    height, width = rows.shape
    square, thin = (Csr.of(sp.csr_array((width, k))) for k in (width, 0))
    far = np.full(width + height, np.inf)
    scale = scaling.equilibrate(
        KKTMatrix.of(square, thin, thin, Csr.of(rows)), np.zeros(len(far)), -far, far
    )
    return scale[width:] * scale[width - 1], scale[: width - 1] / scale[width - 1]
