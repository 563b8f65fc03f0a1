"""A proof that there is no solution, from a point that has run away.

Without a solution, iterates leave along a ray r that solves the problem without its constants:

    r in the box's recession cone,    M r complementary to r.

An iterate shows roughly which entries of r are nonzero. Active-set steps on M r = 0, with a small
proximal term, then take it to the nearest exact ray. Each costs one factorisation.

For the problem's own M, r = (d, y) is a direction that always pays. With the identity in W's place,
d must vanish, and y adds the rows up to a conflict.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Mask, Vector
from equilib._support.csr import INDEX, Csr
from equilib._support.jit import library
from equilib.kkt.box_vi import BoxVI, Evaluations
from equilib.kkt.certificate_search import checked, smaller_conflict
from equilib.kkt.newton_system import FIXED, NewtonSystem
from equilib.kkt.presolve import postsolve_multipliers
from equilib.linsolvers.matrix import KKTMatrix
from equilib.verdict.certificates import Certificate

# An iterate may be leaving along a ray once its scaled norm is this, and whenever it has so grown.
RUNAWAY_NORM, RUNAWAY_GROWTH = 1e4, 30.0
_PROXIMAL = 1e-10  # The equations are singular by design.
_GUESSES, _REFINEMENTS = 5, 8  # A good guess needs one or two, and a step gains several digits.
_ROUNDING, _NOISE = 1e-15, 1e-13  # Of the ray's largest entry: a last step, and a rounded zero.
_COLLAPSED = 1e-3  # A guess that leaves so little of the iterate holds no ray.
_PARALLEL = 1e-2  # Entry by entry. A disturbance is fifty times that, and rounding far less.


class RaySearch:
    """Its linear systems are its own, since the method that is running may rely on its factors.

    Entries of an iterate below `cut` times its largest are taken to have stayed behind.
    """

    def __init__(self, vi: BoxVI, deadline: float) -> None:
        self.vi, self.deadline = vi, deadline
        self._is_x = np.arange(vi.size) < vi.n
        self._below, self._above = np.isinf(vi.lower), np.isinf(vi.upper)
        self._of_rows, self._of_problem = NewtonSystem(None), NewtonSystem(None)

    @cached_property
    def projection(self) -> BoxVI:
        """The problem of the feasible point nearest to the origin, in the same units."""
        vi, n = self.vi, self.vi.n
        indices, none = np.arange(n + 1, dtype=INDEX), Csr.blank(n, 0, 0)
        twin = copy.copy(vi)
        twin.matrix = KKTMatrix.of(
            Csr(indices, indices[:n], np.ones(n), n), none, none, vi.bare_rows
        )
        twin.offset = np.where(self._is_x, 0.0, vi.offset)
        twin.is_affine, twin.evaluations = True, Evaluations()
        return twin

    def conflict(self, z: Vector, cut: float, sparse: bool = True) -> Certificate | None:
        """If `sparse`, only the rows and bounds whose multipliers have run away may take part."""
        vi, rows = self.vi, self.projection
        ray = self._normalized(np.where(self._is_x, 0.0, z))
        value = rows.matrix.times(ray)
        if not self._promises(rows, ray, value, np.maximum(abs(z), 1.0)):
            return None
        at_lower = self._is_x & ~self._below & (value > cut)
        at_upper = self._is_x & ~self._above & (value < -cut)
        free = np.where(self._is_x, ~(at_lower | at_upper), abs(ray) > cut)
        below, above = self._below, self._above
        if sparse:
            below = np.where(self._is_x, ~at_lower, below & free)
            above = np.where(self._is_x, ~at_upper, above & free)
        for exact in self._exact_rays(rows, self._of_rows, ray, free, below, above):
            exact[: vi.n] = 0.0
            if found := checked(vi, self._multipliers(rows, exact)):
                return found if sparse and self._is_only_ray(exact) else self._least(exact) or found
        return None

    def directions(self, z: Vector, cut: float) -> Iterator[tuple[Vector, Vector]]:
        """Candidates for the y and d of a proof that there is no solution, in scaled units."""
        vi, ray = self.vi, self._normalized(z)
        if not (vi.is_affine and abs(ray[: vi.n]).max() > cut):
            return
        if not self._promises(vi, ray, vi.matrix.times(ray), np.ones(vi.size)):
            return
        cone = self._below, self._above
        for exact in self._exact_rays(vi, self._of_problem, ray, abs(ray) > cut, *cone):
            for ray in _steepest_part(vi, exact), exact:
                # Beside multipliers that run along dependent rows, a faint d is only their noise.
                if abs(ray[: vi.n]).max() > _COLLAPSED * abs(ray).max():
                    yield self._multipliers(vi, ray), ray[: vi.n]

    def _normalized(self, z: Vector) -> Vector:
        """The nearest point of the recession cone, with 1 as its largest entry unless it is 0."""
        ray = np.where(np.where(z < 0, self._below, self._above), z, 0.0)
        return ray / (abs(ray).max() or 1.0)

    def _promises(self, vi: BoxVI, ray: Vector, value: Vector, reach: Vector) -> bool:
        """Whether the ray, rough as it is, rules out a solution within `reach` of the origin.

        For a monotone M, any solution z has 0 <= T(z)'r = offset'r - z'M r, if r'M r = 0.
        """
        bound = np.where(value > 0, vi.lower, vi.upper)
        least = np.where(np.isinf(bound), -abs(value) * reach, value * bound)
        return bool(vi.offset @ ray < least.sum())

    def _exact_rays(
        self, vi: BoxVI, newton: NewtonSystem, ray: Vector, free: Mask, below: Mask, above: Mask
    ) -> Iterator[Vector]:
        """One for each guess of the `free` entries. `below` and `above` say which signs may be."""
        cone = copy.copy(vi)
        cone.lower, cone.upper = np.where(below, -np.inf, 0.0), np.where(above, np.inf, 0.0)
        newton.begin(cone, self.deadline)
        free = (free & (below | above)) | (below & above)
        for _ in range(_GUESSES):
            newton.factor(np.where(free, 0.0, FIXED), _PROXIMAL)
            ray = _to_null_space(vi.matrix, newton, ray * free)
            if not abs(ray).max() > _COLLAPSED:
                return
            value, noise = vi.matrix.times(ray), _NOISE * abs(ray).max()
            leaving = np.where(ray < 0, ~below, ~above) & (abs(ray) > noise)
            entering = ~free & np.where(value > 0, below, above) & (abs(value) > noise)
            if not leaving.any():
                yield np.where(abs(ray) > noise, ray, 0.0)
            if not (leaving | entering).any():
                return
            free = (free & ~leaving) | entering

    def _is_only_ray(self, ray: Vector) -> bool:
        """If so, the conflict has nothing to spare. Another ray would show in a disturbed one."""
        disturbed = ray * np.random.default_rng(0).uniform(0.5, 1.5, len(ray))
        other = _to_null_space(self.projection.matrix, self._of_rows, disturbed)
        ratios = other[ray != 0] / ray[ray != 0]
        return bool(np.ptp(ratios) < _PARALLEL)

    def _least(self, ray: Vector) -> Certificate | None:
        """One of the conflicts that the ray mixes."""
        part = _steepest_part(self.projection, ray)
        y = self._multipliers(self.projection, part)
        is_least = self._is_only_ray(part)
        return (not is_least and smaller_conflict(self.vi, y, self.deadline)) or checked(self.vi, y)

    def _multipliers(self, of: BoxVI, ray: Vector) -> Vector:
        """The ray's y, with the rows that presolve has set aside."""
        vi, n = self.vi, self.vi.n
        if not vi.presolved.needs_postsolve:
            return ray[n:]
        y, value = ray[n:] * vi.unit[n:], of.matrix.times(ray)[:n]
        force = np.where(abs(value) > _NOISE, value * vi.value_unit[:n], 0.0)
        postsolve_multipliers(vi.presolved, len(vi.problem.b), force, y)
        return y / vi.unit[n:]


def _steepest_part(vi: BoxVI, ray: Vector) -> Vector:
    """Entries whose terms never cancel each other's form rays of their own. This one pays most."""
    matrix, size, padding = vi.matrix, vi.size, np.zeros(vi.matrix.r)
    whole = matrix.tocsr(np.r_[np.zeros(size), padding + 1])
    extended = np.r_[ray, -(whole @ np.r_[ray, padding])[size:]]
    support = np.flatnonzero(extended)
    terms = whole[:, support] @ sp.diags_array(extended[support])
    value = terms.sum(axis=1)
    cancelling = terms[abs(value) < abs(terms).sum(axis=1) * (1 - _NOISE)]
    links = sp.block_array([[None, cancelling.T], [cancelling, None]])
    part = library("scipy.sparse.csgraph").connected_components(links, directed=False)[1]
    bound = np.r_[np.where(value[:size] > 0, vi.lower, vi.upper), padding]
    cost = (np.r_[vi.offset, padding] * extended)[support]
    cost -= np.where(np.isinf(bound), 0.0, bound) @ terms
    part = part[: len(support)]
    extended[support[part != np.bincount(part, cost).argmin()]] = 0.0
    return extended[:size]


def _to_null_space(matrix: KKTMatrix, newton: NewtonSystem, ray: Vector) -> Vector:
    """Proximal steps on M r = 0 for the free entries, while each halves the one before."""
    before = np.inf
    for _ in range(_REFINEMENTS):
        ray = ray - (step := newton.solve_unrefined(matrix.times(ray)))
        length = abs(step).max()
        if not _ROUNDING < length < before / 2:
            break
        before = length
    return ray
