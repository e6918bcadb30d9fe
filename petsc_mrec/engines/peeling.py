"""The bookkeeping of row-by-row recovery of a symmetric matrix M.

Each *open* row is fitted on a set of candidate columns. A row whose fit passes a test is *finished*, and its
entries are copied across the diagonal: they are then *known* to the rows at their other ends, which need only fit
entries among open rows. So sets stay small, and a hub takes its edges from their other ends.
"""

import numpy as np
import scipy.sparse as sp

from ..linalg import sparse
from ..linalg.layout import Layout
from .candidates import column_lists, distinct

_OPEN = np.iinfo(np.uint8).max


class Peeling:
    def __init__(self, layout: Layout, active: np.ndarray) -> None:
        """Rows that are not `active` have no off-diagonal entries."""
        self.layout, self.round = layout, 0
        self._closed = layout.gather(np.where(active, _OPEN, 0).astype(np.uint8))  # the round that finished each row
        self.rows = layout.rows[active]
        """This rank's open rows."""
        empty = sp.csr_matrix((layout.m, layout.n))
        self.known = self.tentative = self._finished = empty
        """Off-diagonal entries of the open rows: those copied from finished rows, and those of the latest fit."""
        self.open_count = layout.count(active)

    def is_open(self) -> np.ndarray:
        """A flag for every row of M."""
        return self._closed == _OPEN

    def open_lists(self, rows: sp.csr_matrix, most: int) -> np.ndarray:
        """`column_lists` of the open rows, over the open columns."""
        mine = rows[self.rows - self.layout.lo]
        mine.data *= self._closed[mine.indices] == _OPEN
        return column_lists(self.layout, mine, most)

    def sets(self, proposed: np.ndarray, kept: int) -> np.ndarray:
        """Candidates for each open row: up to `kept` that it names or is named by, and those `proposed`."""
        if kept and self.layout.sum(self.tentative.nnz):
            both = self.tentative + sparse.transpose(self.layout, self.tentative)
            # A row far longer than the others waits for them to finish.
            kept = min(kept, 2 * self.layout.sum(self.tentative.nnz) // self.open_count + 8)
            proposed = np.hstack([self.open_lists(both, kept), proposed])
        return distinct(self.layout, self.rows, np.where(self._closed[proposed] == _OPEN, proposed, -1))

    def settle(self, sets: np.ndarray, values: np.ndarray, done: np.ndarray) -> None:
        """Record a fit of the open rows, of which those marked `done` are finished."""
        layout = self.layout
        self.round += 1
        closed = self._closed[layout.lo : layout.hi].copy()
        closed[self.rows[done] - layout.lo] = min(self.round, _OPEN - 1)
        self._closed = layout.gather(closed)
        t, k = np.nonzero(values)
        i, j, value, final = self.rows[t], sets[t, k], values[t, k], done[t]
        to_open = self._closed[j] == _OPEN
        self._finished = self._finished + sparse.from_entries(layout, i[final], j[final], value[final])
        copied, kept = final & to_open, ~final & to_open
        self.known = self.known + sparse.from_entries(layout, *layout.route(j[copied], i[copied], value[copied]))
        self.tentative = sparse.from_entries(layout, i[kept], j[kept], value[kept])
        self.rows = self.rows[~done]
        self.open_count = layout.sum(len(self.rows))

    def off_diagonal(self) -> sp.csr_matrix:
        """The symmetric result. The end that finished first is trusted; ends that finished together must agree."""
        layout = self.layout
        i, j, values = sparse.entries(layout, self._finished)
        tie = self._closed[i] == self._closed[j]
        tied = sparse.from_entries(layout, i[tie], j[tie], values[tie])
        mirror = sparse.transpose(layout, tied)
        half = sparse.from_entries(layout, i[~tie], j[~tie], values[~tie]) + self.tentative / 2
        agreed = ((tied + mirror) / 2).multiply(tied.multiply(mirror) > 0)
        return sp.csr_matrix(agreed + half + sparse.transpose(layout, half))
