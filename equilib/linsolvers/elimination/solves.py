"""The triangular solves, front by front. `x` has an entry for every slot."""

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.csr import INDEX
from equilib._support.jit import kernel
from equilib.linsolvers.elimination.fronts import Fronts
from equilib.linsolvers.elimination.numeric import Factors
from equilib.linsolvers.elimination.symbolic import Layout


@kernel
def forward(
    begin: int, end: int, fronts: Fronts, layout: Layout, factors: Factors, x: Vector, rhs: Vector
) -> None:
    unknown, starts, ends, rows, _, _, panel_row = layout
    (pivots, lower, _), panels, _, variables, _ = factors
    for s in fronts.sequence[begin:end]:
        base, size, child = fronts.base[s], fronts.size[s], fronts.child[s]
        own = range(np.uint64(fronts.first[s]), np.uint64(base + fronts.width[s]))
        for j in own:
            x[j] = rhs[unknown[j]] if unknown[j] < variables else -rhs[unknown[j]]
        for handed in range(base + fronts.width[s], base + size):
            x[handed] = 0.0
        while child >= 0:
            after = fronts.base[child] + fronts.size[child]
            for handed in range(fronts.base[child] + fronts.width[child], after):
                x[unknown[handed]] += x[handed]
            child = fronts.sibling[child]
        for j in own:
            value, entry, last = x[j] * pivots[j], starts[j], ends[j]
            while entry < last:
                x[rows[entry]] -= lower[entry] * value
                entry += INDEX(1)
            if panel_row[j]:
                skip, at = max(0, np.int64(j) + 1 - base), fronts.panel_at[s] + panel_row[j] * size
                row, target = panels[at - size + skip : at], x[base + skip :]
                for i in range(len(row)):
                    target[i] -= value * row[i]


@kernel
def backward(
    begin: int, end: int, fronts: Fronts, layout: Layout, factors: Factors, x: Vector, out: Vector
) -> None:
    unknown, starts, ends, rows, _, _, panel_row = layout
    (pivots, _, upper), _, panels, _, _ = factors
    for place in range(end - 1, begin - 1, -1):
        s = fronts.sequence[place]
        base, size, top = fronts.base[s], fronts.size[s], fronts.base[s] + fronts.width[s]
        for handed in range(top, base + size):
            x[handed] = x[unknown[handed]]
        for back in range(top - fronts.first[s]):
            j = np.uint64(top - 1 - back)
            value, entry, last = x[j], starts[j], ends[j]
            while entry < last:
                value -= upper[entry] * x[rows[entry]]
                entry += INDEX(1)
            if panel_row[j]:
                skip, at = max(0, np.int64(j) + 1 - base), fronts.panel_at[s] + panel_row[j] * size
                row, known, total = panels[at - size + skip : at], x[base + skip :], 0.0
                for i in range(len(row)):
                    total += row[i] * known[i]
                value -= total
            x[j] = out[unknown[j]] = value * pivots[j]
