"""A few hundred neighbouring rows of a sparse operator, around the least graph-like of a sample of rows.

The ball depends on the global numbering alone, so it is the same on any number of ranks. Every rank gets its entries.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .sparse import SparseOperator

_SAMPLE = 64
# A ball in a chain would need hundreds of exchanges to reach its size, and shows no more than a short one.
_RADIUS = 40


class Ball:
    def __init__(self, A: SparseOperator, size: int) -> None:
        self.A, layout = A, A.layout
        self.members = layer = self._centre()
        for _ in range(_RADIUS):
            _, columns, values = A.entries_of(self._mine(layer))
            reached = layout.gather(np.unique(columns[values != 0]))
            layer = np.setdiff1d(reached, self.members)[: size - len(self.members)]
            self.members = np.union1d(self.members, layer)
            if not len(layer) or len(self.members) == size:
                break
        self.local = self._mine(self.members)
        self.entries = A.entries_of(self.local)

    def _mine(self, rows: np.ndarray) -> np.ndarray:
        layout = self.A.layout
        return rows[(rows >= layout.lo) & (rows < layout.hi)] - layout.lo

    def _centre(self) -> np.ndarray:
        """The sampled row with the most positive entries. Shares are rounded: their last digits vary with the ranks."""
        layout, (diagonal, negative, positive, _) = self.A.layout, self.A.totals
        mine = layout.sample(_SAMPLE)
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

    @cached_property
    def matrix(self) -> sp.csr_matrix:
        """A on the ball."""
        return self.restricted(*self.entries)
