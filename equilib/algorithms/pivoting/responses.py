"""Each player's best response to the others, solved exactly by pivoting."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from equilib._support.arrays import Indices, Mask, Vector
from equilib._support.csr import multiply_rows
from equilib._support.memory import require_memory
from equilib._support.pivoting import solve_box_lcp
from equilib.kkt.box_vi import BoxVI


@dataclass
class _Player:
    span: slice
    rows: Indices  # Those that constrain it.
    unknowns: Indices  # Its variables and its rows' multipliers, as positions in z.
    matrix: Vector  # Its own block of the KKT matrix.
    touched: Indices  # The slacks and aggregates that it moves,
    effect: Vector  # and by how much for each of its variables.


class Responses:
    """The game's state as players take turns: x, the prices that they face, and all slacks."""

    def __init__(self, vi: BoxVI, priced: Mask, x: Vector) -> None:
        players, n, matrix = vi.problem.players, vi.n, vi.matrix
        assert players is not None
        self._vi = vi
        # Slacks of the rows, then aggregates: the rest of the KKT matrix's product with x.
        signs = np.r_[np.ones(matrix.m), -np.ones(matrix.r)]
        effects = (sp.diags_array(signs) @ matrix.tocsr()[n:, :n]).tocsc()
        self._totals = effects @ x + np.r_[vi.offset[n:], np.zeros(matrix.r)]
        self._seen = np.r_[x, np.zeros(matrix.m), self._totals[matrix.m :]]
        self.x, self.prices = self._seen[:n], self._seen[n : vi.size]
        self.slacks, self.multipliers = self._totals[: matrix.m], np.zeros(matrix.m)
        constraining = np.r_[(vi.lower[n:] < vi.upper[n:]) & ~priced, np.zeros(matrix.r, bool)]
        self.players, stored = [], 0.0
        for span in players.spans():
            columns = effects[:, span]
            touched = np.unique(columns.indices)
            rows = touched[constraining[touched]]
            size = span.stop - span.start + len(rows)
            stored += size * (size + len(touched))
            require_memory(stored + 10.0 * size**2, "best-response", "Use algorithm='auto'.")
            own = range(span.start, span.stop)
            effect, C = columns[touched].toarray(), columns[rows].toarray()
            Q = matrix.block(own, own)
            if matrix.r:
                U = matrix.block(own, range(vi.size, matrix.size))
                Q += U @ columns[matrix.m :].toarray()
            kkt = np.block([[Q, -C.T], [C, np.zeros((len(rows),) * 2)]])
            unknowns = np.r_[own, n + rows].astype(np.int64)
            self.players.append(_Player(span, rows, unknowns, kkt, touched, effect))

    def best_move(self, player: _Player, damping: Vector, forgiven: Mask) -> Vector | None:
        """The player's best change, given a proximal term; None if there is no best.

        The player need not repair a violation in a `forgiven` row, only not make it worse.
        """
        vi, span, rows = self._vi, player.span, player.rows
        size = span.stop - span.start
        offset, matrix = np.empty(len(player.unknowns)), player.matrix.copy()
        multiply_rows(vi.matrix.entries, self._seen, offset[:size], span.start)
        offset[:size] += vi.offset[span]
        lower, upper = vi.lower[player.unknowns], vi.upper[player.unknowns]
        slacks = self.slacks[rows]
        violated = (slacks < 0) | (lower[size:] < 0)
        offset[size:] = np.where(forgiven[rows] & violated, 0.0, slacks)
        lower[:size] -= self.x[span]
        upper[:size] -= self.x[span]
        matrix.flat[: size * (len(matrix) + 1) : len(matrix) + 1] += damping[span]
        solution = solve_box_lcp(matrix, offset, lower, upper)
        if solution is None:
            return None
        self.multipliers[rows] = solution[size:]
        return solution[:size]

    def apply(self, player: _Player, move: Vector) -> None:
        self.x[player.span] += move
        self._totals[player.touched] += player.effect @ move
        self._seen[self._vi.size :] = self._totals[len(self.slacks) :]
