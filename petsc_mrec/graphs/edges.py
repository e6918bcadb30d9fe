"""A changing set of off-diagonal entries of a symmetric matrix, each with the threshold that it must stay above.

A place is held once if both of its rows are local, and otherwise by both ranks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..parallel.jit import scalar_kernel
from ..parallel.layout import Halo, Layout


class Pairs(NamedTuple):
    """Places by their global rows and columns, in any order and on any rank."""

    i: np.ndarray
    j: np.ndarray
    values: np.ndarray


class Incidence(NamedTuple):
    """The edges at each local row, as CSR arrays."""

    indptr: np.ndarray
    slots: np.ndarray
    """The other end."""
    ends: np.ndarray
    """Twice the edge's number, and one more if this row is its second end."""


@scalar_kernel
def buckets(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: where the items with each key start, and the items in that order. Negative keys are left out."""
    starts = np.zeros(count + 2, np.int64)
    for key in keys:
        if key >= 0:
            starts[key + 2] += 1
    starts = np.cumsum(starts)
    order = np.empty(starts[-1], np.int32)
    for item, key in enumerate(keys):
        if key >= 0:
            order[starts[key + 1]] = item
            starts[key + 1] += 1
    return starts[:-1], order


class _Listed(NamedTuple):
    ends: np.ndarray
    values: np.ndarray
    bars: np.ndarray


@scalar_kernel
def _merged(old: _Listed, new: _Listed, m: int, size: int) -> _Listed:
    """Sorted by the first end, as `old` is. A repeated edge keeps its lowest bar, and its old value or else its
    lowest. That does not depend on their order, so both ranks that hold an edge agree on it.
    """
    (starts, order), capacity = buckets(new.ends[:, 0], m), len(old.ends) + len(new.ends)
    ends, values, bars = np.empty((capacity, 2), np.int32), np.empty(capacity), np.empty(capacity, np.float32)
    place, count, e = np.full(size, -1, np.int32), 0, 0
    for i in range(m):
        before = count
        while e < len(old.ends) and old.ends[e, 0] == i:
            ends[count, 0], ends[count, 1], values[count], bars[count] = i, old.ends[e, 1], old.values[e], old.bars[e]
            place[old.ends[e, 1]], count, e = count, count + 1, e + 1
        fresh = count
        for p in range(starts[i], starts[i + 1]):
            j, value, bar = new.ends[order[p], 1], new.values[order[p]], new.bars[order[p]]
            if place[j] >= before:
                bars[place[j]] = min(bars[place[j]], bar)
                values[place[j]] = min(values[place[j]], value) if place[j] >= fresh else values[place[j]]
            else:
                ends[count, 0], ends[count, 1], values[count], bars[count] = i, j, value, bar
                place[j], count = count, count + 1
    return _Listed(ends[:count], values[:count], bars[:count])


@scalar_kernel
def _append(pairs: Pairs, bar: float, lo: int, m: int, new: _Listed, count: int, named: np.ndarray) -> int:
    """Those that have both rows local."""
    for e in range(len(pairs.i)):
        i, j = min(pairs.i[e], pairs.j[e]) - lo, max(pairs.i[e], pairs.j[e]) - lo
        if i >= 0 and j < m:
            new.ends[count, 0], new.ends[count, 1], new.values[count], new.bars[count] = i, j, pairs.values[e], bar
            named[i] = named[j] = True
            count += 1
    return count


@scalar_kernel
def _incidence(ends: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(m + 2, np.int64)
    for row in ends:
        if row < m:
            starts[row + 2] += 1
    starts = np.cumsum(starts)
    slots, order = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.int32)
    for end, row in enumerate(ends):
        if row < m:
            slots[starts[row + 1]], order[starts[row + 1]] = ends[end ^ 1], end
            starts[row + 1] += 1
    return starts[:-1], slots, order


@scalar_kernel
def _compact(keep: np.ndarray, ends: np.ndarray, values: np.ndarray, bars: np.ndarray) -> int:
    count = 0
    for e in range(len(keep)):
        ends[count, 0], ends[count, 1], values[count], bars[count] = ends[e, 0], ends[e, 1], values[e], bars[e]
        count += keep[e]
    return count


class EdgeSet:
    """Every method is collective."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.halo, self.names = layout, Halo(layout, layout.rows[:0]), layout.rows
        self.ends = np.empty((0, 2), np.int32)
        """Rows of a block that `halo` has extended, whose global numbers are `names`. The first is the lower."""
        self.values, self.bars = np.empty(0), np.empty(0, np.float32)

    def add(self, batches: list[tuple[Pairs, float]]) -> np.ndarray:
        """Places with their bar. One that is held already keeps its value, and the lower of its bars.

        The list is emptied, to free its memory. Returns which local rows were named.
        """
        layout, named = self.layout, np.zeros(self.layout.m, bool)
        i, j, values, bars = self._delivered(batches)
        ghosts = self.names[layout.m :]
        self.halo = Halo(layout, np.concatenate((ghosts, j)))
        self.names = self.halo.extend(layout.rows)
        if len(ghosts):
            cut = self.ends[:, 1] >= layout.m
            self.ends[cut, 1] = self.halo.slots[self.ends[cut, 1] - layout.m]
        count, capacity = len(i), len(i) + sum(len(pairs.i) for pairs, _ in batches)
        new = _Listed(np.empty((capacity, 2), np.int32), np.empty(capacity), np.empty(capacity, np.float32))
        ends = np.sort(np.stack((i - layout.lo, self.halo.slots[len(ghosts) :]), axis=1))
        new.ends[:count], new.values[:count], new.bars[:count], named[ends[ends < layout.m]] = ends, values, bars, True
        while batches:
            count = _append(*batches.pop(), layout.lo, layout.m, new, count, named)
        old, new = _Listed(self.ends, self.values, self.bars), _Listed(*(array[:count] for array in new))
        self.ends, self.values, self.bars = _merged(old, new, layout.m, self.halo.size)
        return named

    def _delivered(self, batches: list[tuple[Pairs, float]]) -> tuple[np.ndarray, ...]:
        """The pairs that have a row on another rank, at the owners of both: (local row, other row, value, bar)."""
        layout, pieces = self.layout, [(np.empty(0, np.int64),) * 2 + (np.empty(0),) * 2]
        for (i, j, values), bar in batches if layout.comm.size > 1 else ():
            away = np.flatnonzero((np.minimum(i, j) < layout.lo) | (np.maximum(i, j) >= layout.hi))
            pieces.append((i[away], j[away], values[away], np.full(len(away), bar)))
        i, j, values, bars = map(np.concatenate, zip(*pieces, strict=True))
        cut = layout.owner(i) != layout.owner(j)
        return layout.route(np.r_[i, j[cut]], np.r_[j, i[cut]], np.r_[values, values[cut]], np.r_[bars, bars[cut]])

    def keep(self, mask: np.ndarray) -> None:
        """The mask must be the same on both ranks that hold a place."""
        count = _compact(mask, self.ends, self.values, self.bars)
        self.ends, self.values, self.bars = self.ends[:count], self.values[:count], self.bars[:count]

    def incidence(self) -> Incidence:
        return Incidence(*_incidence(self.ends.ravel(), self.layout.m))

    def complete(self, at_ends: np.ndarray) -> None:
        """In an array with a number for each end of each edge, fill in those of the ends that other ranks own."""
        layout = self.layout
        if layout.comm.size > 1:
            cut = np.flatnonzero(self.ends[:, 1] >= layout.m)
            i, j = self.names[self.ends[cut]].T
            owner = layout.owner(j)
            cut = cut[np.lexsort((np.minimum(i, j) * layout.n + np.maximum(i, j), owner))]  # as the other rank has them
            counts = np.bincount(owner, minlength=layout.comm.size)
            at_ends[cut, 1] = layout.exchange(at_ends[cut, 0], counts, counts)

    def rows(self, values: np.ndarray) -> sp.csr_matrix:
        """This rank's rows of the matrix with these values at its places."""
        indptr, slots, ends = self.incidence()
        return sp.csr_matrix((values[ends >> 1], self.names[slots], indptr), (self.layout.m, self.layout.n))
