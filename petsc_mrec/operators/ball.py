"""A few hundred neighbouring rows of a sparse operator, around the least graph-like of a sample of rows.

The ball depends on the global numbering alone, so it is the same on any number of ranks. Every rank gets its entries.
"""

import numpy as np
import scipy.sparse as sp

from .sparse import SparseOperator

# Its usual rows.
SIZE = 800
_MOST_ROW_SHARE = 0.2
SHIFT = 1e-9
"""Keeps a ball that is a whole floating component definite."""
_SAMPLED_ROWS = 64
# A ball in a chain would need hundreds of exchanges to reach its size, and shows no more than a short one.
_MOST_RADIUS = 40


class Ball:
    def __init__(self, A: SparseOperator, size: int = SIZE) -> None:
        self.A, size = A, max(1, min(size, int(_MOST_ROW_SHARE * A.layout.n)))
        if size not in A.balls:
            A.balls[size] = self._grown(size)
        self.members, self.entries, self.matrix = A.balls[size]
        self.local = self._mine(self.members)

    def _grown(self, size: int) -> tuple[np.ndarray, tuple[np.ndarray, ...], sp.csr_matrix]:
        """Its rows, the entries of this rank's, and A on the ball."""
        A, layout = self.A, self.A.layout
        self.members = layer = self._centre()
        for _ in range(_MOST_RADIUS):
            _, columns, values = A.entries_of(self._mine(layer))
            reached = layout.gather(np.unique(columns[values != 0]))
            layer = np.setdiff1d(reached, self.members)[: size - len(self.members)]
            self.members = np.union1d(self.members, layer)
            if not len(layer) or len(self.members) == size:
                break
        entries = A.entries_of(self._mine(self.members))
        return self.members, entries, self.restricted(*entries)

    def _mine(self, rows: np.ndarray) -> np.ndarray:
        layout = self.A.layout
        return rows[(rows >= layout.lo) & (rows < layout.hi)] - layout.lo

    def _centre(self) -> np.ndarray:
        """The sampled row with the most positive entries. Shares are rounded: their last digits vary with the ranks."""
        layout, (diagonal, negative, positive, _) = self.A.layout, self.A.totals
        mine = layout.sample(_SAMPLED_ROWS)
        linked = (negative[mine] + positive[mine] > 0) & (diagonal[mine] > 0)
        share = np.divide(positive[mine], diagonal[mine], out=np.full(len(mine), -1.0), where=linked)
        return layout.gather(mine + layout.lo)[[layout.gather(share).round(3).argmax()]]

    def restricted(self, t: np.ndarray, columns: np.ndarray, values: np.ndarray) -> sp.csr_matrix:
        """The submatrix on the ball, from the entries of this rank's rows t."""
        layout, members = self.A.layout, self.members
        place = np.minimum(np.searchsorted(members, columns), len(members) - 1)
        inside = members[place] == columns
        i, j, kept = (layout.gather(array[inside]) for array in (t + layout.lo, place, values))
        return sp.csr_matrix((kept, (np.searchsorted(members, i), j)), (len(members),) * 2)

    def depth(self) -> float:
        """How many times as deep as the ball the whole is, from the share of each one's diagonal that is grounded.

        Row sums show that only if none is negative. Otherwise the whole is taken for a plane.
        """
        layout, (diagonal, negative, positive, _), a = self.A.layout, self.A.totals, self.definite()
        linked = negative + positive > 0
        whole = layout.sum(np.abs(self.A.totals.sums[linked] / diagonal[linked]).sum()) / layout.n
        own, plane = np.abs(a @ np.ones(a.shape[0]) / a.diagonal()).mean(), np.sqrt(layout.n / a.shape[0])
        return float(
            min(own / whole, plane) if whole and self.A.census.shortfall < whole * layout.n * SHIFT**0.5 else plane
        )

    def definite(self) -> sp.csr_matrix:
        """A on the ball, made definite."""
        return self.matrix + sp.diags(np.where((diagonal := self.matrix.diagonal()) > 0, SHIFT * diagonal, 1))
