"""Natural units for a problem, which do not depend on the units that it came in.

With z = scale * size * (scaled z), the scaled data are

    diag(scale) M diag(scale),    offset * scale / size,    bounds / (scale * size).

Ruiz's equilibration divides each scale by the root of its row's peak, until all peaks are near 1.
It has many fixed points, and which one it finds depends on the data's units. So it starts from the
least-squares scaling of `log_fit`, which is unique.
"""

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import Csr
from equilib._support.jit import allocating_kernel, inner_kernel, kernel
from equilib.kkt.log_fit import OUTLYING, ScalingData, plain_fit, robust_fit
from equilib.linsolvers.matrix import KKTMatrix

_LARGEST_OFFSET = 1e6  # In natural units. It leaves ten digits for the rest of its row.
_EXTREME = 400.0  # In powers of two: the product of two scales must not overflow.
_NO_LIMIT = 999.0  # Likewise: as far as a float reaches.
_SHARED_ROWS = 0.05  # Of the offsets, so many may be large: those of rows that many players share.
_RUIZ_PASSES, _BALANCED = 20, (0.7, 1.42)  # Scales that move less had peaks within a factor of 2.
# A limit this near 0 is rounding residue, if another lies beyond it by the second factor.
_RESIDUE, _RESIDUE_SHARE = 1e-12, 1e-9
_NEGLIGIBLE = 1e-11  # Beside other entries: the rounding of an inverse with condition 1e5.
_COST_RESIDUE_SHARE = 1e-13  # Less than for limits, since a penalty in f can be vast.
_LONE_RESIDUE = 1e-14  # And one this near, even if no other limit says how large x is.


def without_residue(
    rows: Csr, offset: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector, Vector]:
    """Copies for choosing units, in which a zero that was computed as 1e-16 is zero again.

    Such residue is common in real models, and units taken from it would be absurd.
    """
    return _without_residue(rows, offset, lower, upper)


def equilibrate(matrix: KKTMatrix, offset: Vector, lower: Vector, upper: Vector) -> Vector:
    """Scale factors s for z such that the rows of diag(s) M diag(s) peak near 1."""
    diagonal, spread = _diagonal_and_spread(matrix.entries, matrix.n, matrix.n + matrix.m)
    data = ScalingData(matrix.entries, diagonal, offset, lower, upper)
    if spread < _NEGLIGIBLE:
        data = _without_negligible_entries(data)
    logs = plain_fit(data)
    scale = np.exp2(logs.clip(-_EXTREME, _EXTREME))
    # Whatever has pulled the fit its way by being tiny has made something else large.
    common = scale[-1]
    ceiling = _ceilings(offset, common)
    large = np.count_nonzero(abs(offset) * scale[:-1] * common > 2**OUTLYING)
    peak = _ruiz(matrix.entries, diagonal, ceiling, scale[:-1])
    if peak > 2**OUTLYING or large > _SHARED_ROWS * np.count_nonzero(offset):
        scale = np.exp2(robust_fit(data, 0 * logs).clip(-_EXTREME, _EXTREME))
        _ruiz(matrix.entries, diagonal, _ceilings(offset, scale[-1]), scale[:-1])
    return scale[:-1]


def _without_negligible_entries(data: ScalingData) -> ScalingData:
    """Drop each entry that is negligible both in its row and in its column; and one of W, in W too.

    An inverse or a product leaves such residue wherever the true entry is 0, and it can outnumber
    the rest. If one was real after all, its row and column still have others to go by, and Ruiz's
    equilibration sees it.
    """
    n, kept = len(data.diagonal), len(data.offset)
    M = abs(data.matrix.to_scipy()[:kept, :kept]).tocoo()
    (rows, columns), peaks = M.coords, np.r_[data.diagonal, np.zeros(kept - n)]
    np.maximum.at(peaks, rows, M.data)
    np.maximum.at(peaks, columns, M.data)
    in_W = (rows < n) & (columns < n)
    peak_of_W = M.data[in_W].max(initial=data.diagonal.max())
    beside = np.minimum(np.minimum(peaks[rows], peaks[columns]), np.where(in_W, peak_of_W, np.inf))
    M.data[M.data < _NEGLIGIBLE * beside] = 0.0
    M.eliminate_zeros()
    counts = data.diagonal >= _NEGLIGIBLE * np.minimum(peaks[:n], peak_of_W)
    return data._replace(matrix=Csr.of(M.tocsr()), diagonal=data.diagonal * counts)


def _ceilings(offset: Vector, common: float) -> Vector:
    """A row of tiny entries is not blown up to 1 if that would make its offset vast."""
    return _LARGEST_OFFSET / np.maximum(abs(offset) * common, 2.0**-_EXTREME)


def typical_sizes(
    n: int, scale: Vector, offset: Vector, lower: Vector, upper: Vector
) -> tuple[float, float]:
    """How far the solution may lie from 0, and how far the limits on x typically lie; scaled.

    The first is the upper quartile of a projected step from 0. The rows may yet hold it back.
    """
    steps = np.empty(len(scale))
    count, limits = _steps_and_limits(n, scale, offset, lower, upper, steps)
    quartile = 3 * (count - 1) // 4
    return float(np.partition(steps[:count], quartile)[quartile]) if count else 1.0, limits


def sizes_by_component(
    part: Indices, size: float, factor: float, scale: Vector, *vectors: Vector
) -> Vector:
    """`size`, but a connected component has its own, if that is `factor` off."""
    offset, lower, upper = vectors
    largest = np.zeros(part.max() + 1)
    np.maximum.at(largest, part, abs(np.clip(-offset * scale, lower / scale, upper / scale)))
    apart = (largest > size * factor**2) | ((largest > 0) & (largest * factor < size))
    return np.where(apart, largest, size)[part]


def scaled(matrix: KKTMatrix, scale: Vector) -> KKTMatrix:
    """diag(scale) M diag(scale), with each aggregate balanced. It shares M's pattern."""
    entries = matrix.entries._replace(values=matrix.entries.values.copy())
    _apply(entries, scale)
    return KKTMatrix(entries, matrix.n, matrix.m)


@allocating_kernel
def _without_residue(
    rows: Csr, offset: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector, Vector]:
    n, size, dearest = rows.width, len(offset), 0.0
    reach, farthest = np.empty(size), 0.0  # How far from 0 each limit lies, along x.
    for i in range(size):
        if i < n:
            dearest = max(dearest, abs(offset[i]))
            reach[i] = abs(lower[i]) if lower[i] > -np.inf else 0.0
            reach[i] = max(reach[i], abs(upper[i]) if upper[i] < np.inf else 0.0)
        else:
            peak = 0.0
            for entry in range(rows.starts[i - n], rows.starts[i - n + 1]):
                peak = max(peak, abs(rows.values[entry]))
            reach[i] = abs(offset[i]) / (peak if peak > 0 else 0.1)
        farthest = max(farthest, reach[i])
    noise = min(_RESIDUE, _RESIDUE_SHARE * farthest) if farthest > _RESIDUE else _LONE_RESIDUE
    cost_noise = min(_RESIDUE, _COST_RESIDUE_SHARE * dearest)
    new_offset, new_lower, new_upper = np.empty(size), np.empty(size), np.empty(size)
    moves = False
    for i in range(size):
        is_residue = abs(offset[i]) < cost_noise if i < n else reach[i] < noise
        new_offset[i] = 0.0 if is_residue else offset[i]
        new_lower[i] = 0.0 if abs(lower[i]) < noise else lower[i]
        new_upper[i] = 0.0 if abs(upper[i]) < noise else upper[i]
        moves |= min(max(-new_offset[i], new_lower[i]), new_upper[i]) != 0
    for i in range(0 if moves else n):  # If nothing else moves x from 0, the faint costs decide.
        new_offset[i] = offset[i]
    return new_offset, new_lower, new_upper


@allocating_kernel
def _diagonal_and_spread(matrix: Csr, n: int, kept: int) -> tuple[Vector, float]:
    """The magnitude of the diagonal of D + U V'; and the least nonzero entry over the largest."""
    starts, columns, values, _ = matrix
    diagonal, cursor = np.zeros(n), starts[kept:].copy()
    least, largest = np.inf, 0.0
    for i in range(n):
        for entry in range(starts[i], starts[i + 1]):
            j, size = columns[entry], abs(values[entry])
            least, largest = min(least, size if size else np.inf), max(largest, size)
            if j == i:
                diagonal[i] += size
            elif j >= kept:
                k = j - kept
                while cursor[k] < starts[j + 1] and columns[cursor[k]] < i:
                    cursor[k] += 1
                if cursor[k] < starts[j + 1] and columns[cursor[k]] == i:
                    diagonal[i] += abs(values[entry] * values[cursor[k]])
        least, largest = min(least, diagonal[i] or np.inf), max(largest, diagonal[i])
    return diagonal, least / largest


@inner_kernel
def _rough_log2(value: float) -> float:
    """log2 |value| to within 0.05, from the float's bits."""
    return np.float64(abs(value)).view(np.int64) * 2.0**-52 - 1022.957


@allocating_kernel
def _ruiz(matrix: Csr, diagonal: Vector, ceiling: Vector, scale: Vector) -> float:
    """Return the largest scaled entry that it met."""
    starts, columns, values, _ = matrix
    n, kept = len(diagonal), len(scale)
    peaks, largest = np.zeros(kept), 0.0
    for _ in range(_RUIZ_PASSES):
        for i in range(kept):
            peaks[i] = diagonal[i] * scale[i] ** 2 if i < n else 0.0
        for i in range(kept):
            peak = 0.0
            for entry in range(starts[i], starts[i + 1]):
                j = columns[entry]
                if j >= n:
                    break
                size = abs(values[entry]) * scale[i] * scale[j]
                peak, peaks[j] = max(peak, size), max(peaks[j], size)
            peaks[i] = max(peaks[i], peak)
        balanced = True
        for i in range(kept):
            if peaks[i] > 0:
                before, scale[i] = scale[i], min(scale[i] / np.sqrt(peaks[i]), ceiling[i])
                balanced &= _BALANCED[0] < scale[i] / before < _BALANCED[1]
                largest = max(largest, peaks[i])
        if balanced:
            break
    return largest


@kernel
def _steps_and_limits(
    n: int, scale: Vector, offset: Vector, lower: Vector, upper: Vector, steps: Vector
) -> tuple[int, float]:
    """List each nonzero |project(-offset)|. Return the count, and the limits' geometric mean."""
    count = bounds = rows = 0
    of_bounds = of_rows = 0.0
    for i in range(len(scale)):
        low, high, step = lower[i] / scale[i], upper[i] / scale[i], -offset[i] * scale[i]
        steps[count] = abs(min(max(step, low), high))
        count += steps[count] != 0
        if i >= n and step != 0:
            rows, of_rows = rows + 1, of_rows + _rough_log2(step)
        for bound in (low, high):
            if 0 < abs(bound) < np.inf:
                bounds, of_bounds = bounds + 1, of_bounds + _rough_log2(bound)
    of_rows = of_rows / rows if rows else _NO_LIMIT
    return count, 2.0 ** min(of_rows, of_bounds / bounds if bounds else _NO_LIMIT)


@allocating_kernel
def _apply(matrix: Csr, scale: Vector) -> None:
    starts, columns, values, size = matrix
    kept = len(scale)
    of_columns, u_peaks, v_peaks = np.zeros(size), np.zeros(size - kept), np.zeros(size - kept)
    for i in range(size if size > kept else 0):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= kept:
                u_peaks[j - kept] = max(u_peaks[j - kept], abs(values[entry]) * scale[i])
            elif i >= kept:
                v_peaks[i - kept] = max(v_peaks[i - kept], abs(values[entry]) * scale[j])
    for j in range(size):
        if j < kept:
            of_columns[j] = scale[j]
        else:
            of_u, of_v = u_peaks[j - kept], v_peaks[j - kept]
            of_columns[j] = np.sqrt(of_v / of_u) if of_u > 0 and of_v > 0 else 1.0
    for i in range(size):
        of_row = scale[i] if i < kept else 1.0 / of_columns[i]
        for entry in range(starts[i], starts[i + 1]):
            values[entry] *= of_row * of_columns[columns[entry]]
