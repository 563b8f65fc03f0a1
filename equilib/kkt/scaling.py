"""Natural units for a problem, which do not depend on the units that it came in.

Ruiz's equilibration has many fixed points, and which one it finds depends on the data's units. So
it starts from the least-squares scaling of Curtis and Reid (1972), which is unique.
"""

import numpy as np

from equilib._support.arrays import Indices, Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import allocating_kernel, inner_kernel, kernel
from equilib.linsolvers.matrix import KKTMatrix

_SLACK_WEIGHT = 0.05  # Of a limit that 0 satisfies: it may lie arbitrarily far out.


def without_noise(
    rows: Csr, offset: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector, Vector]:
    """Copies for choosing units, in which a zero that was computed as 1e-16 is zero again.

    Such residue is common in real models, and units taken from it would be absurd.
    """
    return _without_noise(rows, offset, lower, upper)


def equilibrate(matrix: KKTMatrix, offset: Vector, lower: Vector, upper: Vector) -> Vector:
    """Scale factors s for z such that the rows of diag(s) M diag(s) peak near 1."""
    kept = matrix.n + matrix.m
    own = _diagonal(matrix.entries, matrix.n, kept)
    ends, degrees, rhs, pull = _normal_equations(matrix.entries, own, offset, lower, upper)
    scale = np.exp2(_conjugate_gradients(ends, degrees, rhs, pull)[:kept])
    _ruiz(matrix.entries, own, scale)
    return scale


def typical_sizes(
    n: int, scale: Vector, offset: Vector, lower: Vector, upper: Vector
) -> tuple[float, float]:
    """How far the solution may lie from 0, and how far the limits on x typically lie; scaled.

    The first is the upper quartile of what pushes z away from 0. The rows may yet hold it back.
    """
    pushes = np.empty(len(scale))
    count, limits = _pushes_and_limits(n, scale, offset, lower, upper, pushes)
    quartile = 3 * (count - 1) // 4
    return float(np.partition(pushes[:count], quartile)[quartile]) if count else 1.0, limits


def apply_scale(matrix: KKTMatrix, scale: Vector) -> None:
    """Turn M into diag(scale) M diag(scale), in place, and balance each aggregate."""
    _apply(matrix.entries, scale)


@allocating_kernel
def _without_noise(
    rows: Csr, offset: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector, Vector]:
    n, cleaned = rows.width, np.empty((3, len(offset)))
    reach, farthest = np.empty(len(offset)), 0.0  # How far from 0 each limit lies, along x.
    for i in range(len(offset)):
        cleaned[0, i], cleaned[1, i], cleaned[2, i] = offset[i], lower[i], upper[i]
        if i < n:
            reach[i] = abs(lower[i]) if lower[i] > -np.inf else 0.0
            reach[i] = max(reach[i], abs(upper[i]) if upper[i] < np.inf else 0.0)
        else:
            peak = 0.0
            for entry in range(rows.starts[i - n], rows.starts[i - n + 1]):
                peak = max(peak, abs(rows.values[entry]))
            reach[i] = abs(offset[i]) / (peak if peak > 0 else 0.1)
        farthest = max(farthest, reach[i])
    noise = min(1e-12, 1e-9 * farthest) if farthest > 1e-12 else 1e-14
    for i in range(len(offset)):
        if i >= n and reach[i] < noise:
            cleaned[0, i] = 0.0
        for side in range(1, 3):
            if abs(cleaned[side, i]) < noise:
                cleaned[side, i] = 0.0
    return cleaned[0], cleaned[1], cleaned[2]


@allocating_kernel
def _diagonal(matrix: Csr, n: int, kept: int) -> Vector:
    """The magnitude of the diagonal of D + U V'."""
    starts, columns, values, _ = matrix
    own, cursor = np.zeros(n), starts[kept:].copy()
    for i in range(n):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j == i:
                own[i] += abs(values[entry])
            elif j >= kept:
                k = j - kept
                while cursor[k] < starts[j + 1] and columns[cursor[k]] < i:
                    cursor[k] += 1
                if cursor[k] < starts[j + 1] and columns[cursor[k]] == i:
                    own[i] += abs(values[entry] * values[cursor[k]])
    return own


@inner_kernel
def _rough_log2(value: float) -> float:
    """log2 |value| to within 0.05, from the float's bits."""
    return np.float64(abs(value)).view(np.int64) * 2.0**-52 - 1022.957


@allocating_kernel
def _normal_equations(
    matrix: Csr, own: Vector, offset: Vector, lower: Vector, upper: Vector
) -> tuple[Indices, Vector, Vector, Vector]:
    """Least squares for log2 s: every scaled entry, offset and bound should be near 1.

    The last unknown scales all offsets and bounds together; `pull` couples it to the others.
    """
    starts, columns, values, _ = matrix
    n, kept = len(own), len(offset)
    ends, count = np.empty((len(values), 2), INDEX), 0
    degrees, rhs, pull = np.zeros(kept + 1), np.zeros(kept + 1), np.zeros(kept)
    for i in range(kept):
        # A variable with a diagonal entry has a unit already; a long row needs only a few of those.
        stride = (np.int64(starts[i + 1]) - np.int64(starts[i])) // 16 + 1
        wait = i % stride
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= n:
                break
            sampled, wait = i >= n and wait == 0, wait - 1 if wait else stride - 1
            if values[entry] != 0 and (sampled or own[j] == 0 or (i < n and own[i] == 0)):
                ends[count, 0], ends[count, 1] = i, j
                count += 1
                size = _rough_log2(values[entry])
                degrees[i], rhs[i] = degrees[i] + 1, rhs[i] - size
                degrees[j], rhs[j] = degrees[j] + 1, rhs[j] - size
        if i < n and own[i] != 0:
            degrees[i], rhs[i] = degrees[i] + 4, rhs[i] - 2 * _rough_log2(own[i])
        for value, sign, slack in (
            (offset[i], 1.0, i >= n and offset[i] > 0 and lower[i] >= 0),
            (lower[i], -1.0, lower[i] < 0),
            (upper[i], -1.0, upper[i] > 0),
        ):
            if 0 < abs(value) < np.inf:
                weight, size = _SLACK_WEIGHT if slack else 1.0, _rough_log2(value)
                degrees[i], rhs[i] = degrees[i] + weight, rhs[i] - sign * weight * size
                degrees[kept], rhs[kept] = degrees[kept] + weight, rhs[kept] - weight * size
                pull[i] += sign * weight
    return ends[:count], degrees, rhs, pull


@allocating_kernel
def _conjugate_gradients(ends: Indices, degrees: Vector, residual: Vector, pull: Vector) -> Vector:
    last = len(pull)
    logs, direction, image = np.zeros(last + 1), np.zeros(last + 1), np.zeros(last + 1)
    inverse, previous = np.zeros(last + 1), np.inf
    for i in range(last + 1):
        inverse[i] = 1.0 / degrees[i] if degrees[i] > 0 else 0.0
    for _ in range(200):
        energy = worst = 0.0
        for i in range(last + 1):
            energy += residual[i] ** 2 * inverse[i]
            worst = max(worst, abs(residual[i] * inverse[i]))
        if worst < 0.1:  # In powers of two.
            break
        momentum, previous = energy / previous, energy
        for i in range(last + 1):
            direction[i] = residual[i] * inverse[i] + momentum * direction[i]
        common, total = direction[last], degrees[last] * direction[last]
        for i in range(last):
            image[i] = degrees[i] * direction[i] + pull[i] * common
            total += pull[i] * direction[i]
        image[last] = total
        for edge in range(len(ends)):
            i, j = ends[edge, 0], ends[edge, 1]
            image[i] += direction[j]
            image[j] += direction[i]
        curvature = 0.0
        for i in range(last + 1):
            curvature += direction[i] * image[i]
        if not curvature > 0:
            break
        step = energy / curvature
        for i in range(last + 1):
            logs[i] += step * direction[i]
            residual[i] -= step * image[i]
    for i in range(last):
        logs[i] = min(max(logs[i], -400.0), 400.0)
    return logs


@allocating_kernel
def _ruiz(matrix: Csr, own: Vector, scale: Vector) -> None:
    starts, columns, values, _ = matrix
    n, kept = len(own), len(scale)
    peaks = np.zeros(kept)
    for _ in range(20):
        for i in range(kept):
            peaks[i] = own[i] * scale[i] ** 2 if i < n else 0.0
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
                scale[i] /= np.sqrt(peaks[i])
                balanced &= 0.5 < peaks[i] < 2.0
        if balanced:
            break


@kernel
def _pushes_and_limits(
    n: int, scale: Vector, offset: Vector, lower: Vector, upper: Vector, pushes: Vector
) -> tuple[int, float]:
    count = bounds = rows = 0
    of_bounds = of_rows = 0.0
    for i in range(len(scale)):
        low, high, push = lower[i] / scale[i], upper[i] / scale[i], -offset[i] * scale[i]
        pushes[count] = abs(min(max(push, low), high))
        count += pushes[count] != 0
        if i >= n and push != 0:
            rows, of_rows = rows + 1, of_rows + _rough_log2(push)
        for bound in (low, high):
            if 0 < abs(bound) < np.inf:
                bounds, of_bounds = bounds + 1, of_bounds + _rough_log2(bound)
    return count, 2.0 ** min(
        of_rows / rows if rows else 999.0, of_bounds / bounds if bounds else 999.0
    )


@allocating_kernel
def _apply(matrix: Csr, scale: Vector) -> None:
    starts, columns, values, size = matrix
    kept = len(scale)
    of_columns, peaks = np.zeros(size), np.zeros((2, size - kept))
    for i in range(size if size > kept else 0):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= kept:
                peaks[0, j - kept] = max(peaks[0, j - kept], abs(values[entry]) * scale[i])
            elif i >= kept:
                peaks[1, i - kept] = max(peaks[1, i - kept], abs(values[entry]) * scale[j])
    for j in range(size):
        if j < kept:
            of_columns[j] = scale[j]
        else:
            of_u, of_v = peaks[0, j - kept], peaks[1, j - kept]
            of_columns[j] = np.sqrt(of_v / of_u) if of_u > 0 and of_v > 0 else 1.0
    for i in range(size):
        of_row = scale[i] if i < kept else 1.0 / of_columns[i]
        for entry in range(starts[i], starts[i + 1]):
            values[entry] *= of_row * of_columns[columns[entry]]
