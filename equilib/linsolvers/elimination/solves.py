"""The triangular solves, front by front: (D + L) D^-1 x = rhs, and then (D + U) out = x.

`x` has an entry for every slot. Those of a contribution block are passed to and from the parent.
"""

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import INDEX
from equilib._support.jit import monomorphic_kernel
from equilib.linsolvers.elimination.fronts import Fronts
from equilib.linsolvers.elimination.numeric import Factors
from equilib.linsolvers.elimination.symbolic import Layout


@monomorphic_kernel
def forward(
    begin: int,
    end: int,
    fronts: Fronts,
    layout: Layout,
    factors: Factors,
    x: Vector,
    rhs: Vector,
    variables: int,
) -> None:
    """The entries of rhs from `variables` on are negated, as the matrix's rows were."""
    unknown, starts, ends, rows, _, _, panel_row = layout
    inverse_pivots, lower, panels = factors.inverse_pivots, factors.lower, factors.lower_panels
    for s in fronts.sequence[begin:end]:
        base, size, child = fronts.base[s], fronts.size[s], fronts.last_child[s]
        own = range(np.uint64(fronts.first[s]), np.uint64(base + fronts.pivots[s]))
        for j in own:
            x[j] = rhs[unknown[j]] if unknown[j] < variables else -rhs[unknown[j]]
        for slot in range(base + fronts.pivots[s], base + size):
            x[slot] = 0.0
        while child >= 0:
            after = fronts.base[child] + fronts.size[child]
            for slot in range(fronts.base[child] + fronts.pivots[child], after):
                x[unknown[slot]] += x[slot]
            child = fronts.sibling[child]
        for j in own:
            value, entry, last = x[j] * inverse_pivots[j], starts[j], ends[j]
            while entry < last:
                x[rows[entry]] -= lower[entry] * value
                entry += INDEX(1)
            if panel_row[j]:
                skip = max(0, np.int64(j) + 1 - base)
                row_end = fronts.panel_start[s] + panel_row[j] * size
                row, target = panels[row_end - size + skip : row_end], x[base + skip :]
                for i in range(len(row)):
                    target[i] -= value * row[i]


@monomorphic_kernel
def backward(
    begin: int, end: int, fronts: Fronts, layout: Layout, factors: Factors, x: Vector, out: Vector
) -> None:
    unknown, starts, ends, rows, _, _, panel_row = layout
    inverse_pivots, upper, panels = factors.inverse_pivots, factors.upper, factors.upper_panels
    for place in range(end - 1, begin - 1, -1):
        s = fronts.sequence[place]
        base, size, top = fronts.base[s], fronts.size[s], fronts.base[s] + fronts.pivots[s]
        for slot in range(top, base + size):
            x[slot] = x[unknown[slot]]
        for back in range(top - fronts.first[s]):
            j = np.uint64(top - 1 - back)
            value, entry, last = x[j], starts[j], ends[j]
            while entry < last:
                value -= upper[entry] * x[rows[entry]]
                entry += INDEX(1)
            if panel_row[j]:
                skip = max(0, np.int64(j) + 1 - base)
                row_end = fronts.panel_start[s] + panel_row[j] * size
                row, known, total = panels[row_end - size + skip : row_end], x[base + skip :], 0.0
                for i in range(len(row)):
                    total += row[i] * known[i]
                value -= total
            x[j] = out[unknown[j]] = value * inverse_pivots[j]
