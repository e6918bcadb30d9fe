"""The bookkeeping of row-by-row recovery of a symmetric matrix M.

Each *open* row is fitted on a set of candidate columns. A row whose fit passes a test is *finished*, and its
entries are copied across the diagonal: they are then *known* to the rows at their other ends, which need only fit
entries among open rows. So sets stay small, and a hub takes its edges from their other ends.
"""

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from .candidates import column_lists, distinct

_OPEN = np.iinfo(np.uint8).max


_Entries = tuple[np.ndarray, ...]
_NO_ENTRIES: _Entries = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)


@kernel
def _chosen(rows: np.ndarray, sets: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> _Entries:
    """The non-zero entries of the rows that are `wanted`."""
    capacity, count = np.count_nonzero(wanted) * sets.shape[1] + 1, 0
    i, j, kept = np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity)
    for t in np.flatnonzero(wanted):
        for k in range(sets.shape[1]):
            i[count], j[count], kept[count] = rows[t], sets[t, k], values[t, k]
            count += values[t, k] != 0
    return i[:count], j[:count], kept[:count]


def _joined(first: _Entries, second: _Entries) -> _Entries:
    return tuple(np.concatenate(pair) for pair in zip(first, second, strict=True))


class Peeling:
    def __init__(self, layout: Layout, active: np.ndarray) -> None:
        """Rows that are not `active` have no off-diagonal entries."""
        self.layout, self.round = layout, 0
        self._closed = np.where(active, _OPEN, 0).astype(np.uint8)  # the round that finished each row
        self.rows = layout.rows[active]
        """This rank's open rows."""
        empty = sp.csr_matrix((layout.m, layout.n))
        self.known = self.tentative = empty
        """Off-diagonal entries of the open rows: those copied from finished rows, and those of the latest fit."""
        self.open_count = layout.count(active)
        self._copied = self._finished = self._tentative = _NO_ENTRIES

    def is_open(self) -> np.ndarray:
        """A flag for each local row."""
        return self._closed == _OPEN

    def _rounds(self, columns: np.ndarray) -> np.ndarray:
        """Those that finished some global rows, in an array of any shape that may be padded with -1."""
        layout = self.layout
        if layout.comm.size == 1:
            return self._closed[columns]
        cut = np.nonzero((columns >= layout.hi) | ((columns < layout.lo) & (columns >= 0)))
        rounds = np.append(self._closed, np.uint8(0)).take(columns - layout.lo, mode="clip")
        rounds[cut] = Halo(layout, columns[cut]).fetch(self._closed)
        return rounds

    def open_lists(self, rows: sp.csr_matrix, most: int) -> np.ndarray:
        """`column_lists` of the open rows, over the open columns."""
        mine = rows[self.rows - self.layout.lo]
        mine.data *= self._rounds(mine.indices) == _OPEN
        return column_lists(self.layout, mine, most)

    def sets(self, proposed: np.ndarray, kept: int) -> np.ndarray:
        """Candidates for each open row: up to `kept` that it names or is named by, and those `proposed`."""
        if kept and self.layout.sum(self.tentative.nnz):
            i, j, values = self._tentative
            both = sparse.added(self.tentative, sparse.from_distinct(self.layout, *self.layout.route(j, i, values)))
            # A row far longer than the others waits for them to finish.
            kept = min(kept, 2 * self.layout.sum(self.tentative.nnz) // self.open_count + 8)
            proposed = np.hstack([self.open_lists(both, kept), proposed])
        return distinct(self.layout, self.rows, np.where(self._rounds(proposed) == _OPEN, proposed, -1))

    def settle(self, sets: np.ndarray, values: np.ndarray, done: np.ndarray) -> None:
        """Record a fit of the open rows, of which those marked `done` are finished."""
        layout = self.layout
        self.round += 1
        self._closed = self._closed.copy()  # a shallow copy of this object may share it
        self._closed[self.rows[done] - layout.lo] = min(self.round, _OPEN - 1)
        fit = self.rows, np.ascontiguousarray(sets, np.int64), np.ascontiguousarray(values)
        i, j, value = finished = _chosen(*fit, done)
        to_open = self._rounds(j) == _OPEN
        self._finished = _joined(self._finished, finished)
        self._copied = _joined(self._copied, layout.route(j[to_open], i[to_open], value[to_open]))
        tentative = _chosen(*fit, ~done)
        to_open = self._rounds(tentative[1]) == _OPEN
        self._tentative = tuple(each[to_open] for each in tentative)
        self.known, self.tentative = (sparse.from_distinct(layout, *each) for each in (self._copied, self._tentative))
        self.rows = self.rows[~done]
        self.open_count = layout.sum(len(self.rows))

    def off_diagonal(self) -> sp.csr_matrix:
        """The symmetric result. The end that finished first is trusted; ends that finished together must agree."""
        layout = self.layout
        i, j, values = self._finished
        tie = self._closed[i - layout.lo] == self._rounds(j)
        i, j, values = _joined((i[~tie], j[~tie], values[~tie]), (*self._tentative[:2], self._tentative[2] / 2))
        half = sparse.from_entries(layout, *_joined((i, j, values), layout.route(j, i, values)))
        i, j, values = (each[tie] for each in self._finished)
        tied, mirror = (
            sparse.from_entries(layout, i, j, values),
            sparse.from_entries(layout, *layout.route(j, i, values)),
        )
        return sp.csr_matrix(((tied + mirror) / 2).multiply(tied.multiply(mirror) > 0) + half)
