"""Which pairs of rows have an entry left between them? A test on their sketches takes four counts of bits.

The test is that of `estimate`, on residuals rounded to -1, 0 and 1. It proposes a pair, with a first value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....graphs.bits import ones
from ....graphs.edges import Pairs, buckets
from ....parallel.jit import scalar_kernel
from ....parallel.layout import Halo, Layout
from ....parallel.threads import in_parallel
from . import codes

# Only so many rows of a group are tested.
_MOST_GROUP_ROWS = 1024
# A positive entry is proposed only above this many standard deviations.
_POSITIVE_BAR = 3.3


@scalar_kernel
def _gather(sketches: np.ndarray, slot: int, bits: np.ndarray, floats: np.ndarray, t: int) -> None:
    for w in range(6):
        bits[t, w] = sketches[slot, w]
    gain = np.uint64(sketches[slot, 6]).view(np.float64)
    floats[t, 0] = gain * (ones(bits[t, 2]) + ones(bits[t, 3]))
    floats[t, 1], floats[t, 2] = 2 * gain, np.uint64(sketches[slot, 7]).view(np.float64)


@scalar_kernel
def _match(
    bits: np.ndarray,
    floats: np.ndarray,
    names: np.ndarray,
    t: int,
    start: int,
    stop: int,
    bar: float,
    found: Pairs,
    count: int,
) -> int:
    """Test row t of a gathered table against a range of its rows; append to `found`."""
    s0, s1, m0, m1, z0, z1 = bits[t, 0], bits[t, 1], bits[t, 2], bits[t, 3], bits[t, 4], bits[t, 5]
    agreed, gain, weight = floats[t, 0], floats[t, 1], floats[t, 2]
    low, high = bar**2, max(bar, _POSITIVE_BAR) ** 2
    for u in range(np.uint64(start), np.uint64(stop)):
        mine = ones((s0 ^ bits[u, 4]) & m0) + ones((s1 ^ bits[u, 5]) & m1)
        theirs = ones((bits[u, 0] ^ z0) & bits[u, 2]) + ones((bits[u, 1] ^ z1) & bits[u, 3])
        total, precision = (agreed - gain * mine) + (floats[u, 0] - floats[u, 1] * theirs), weight + floats[u, 2]
        if total * total > low * precision and (total < 0 or total * total > high * precision):
            found.i[count], found.j[count], found.values[count] = names[t], names[u], total / precision
            count += 1
    return count


@scalar_kernel
def _within(
    start: int,
    stop: int,
    found: Pairs,
    indptr: np.ndarray,
    slots: np.ndarray,
    names: np.ndarray,
    sketches: np.ndarray,
    wanted: np.ndarray,
    bar: float,
) -> tuple[int, int]:
    """Test a range of groups until `found` may be too short. Returns the next group, and how many pairs were found."""
    bits = np.empty((_MOST_GROUP_ROWS, 6), np.uint64)
    floats = np.empty((_MOST_GROUP_ROWS, 3))
    own = np.empty(_MOST_GROUP_ROWS, np.int64)
    count = 0
    for g in range(start, stop):
        first, last, size, leaders = indptr[g], min(indptr[g + 1], indptr[g] + _MOST_GROUP_ROWS), 0, 0
        if count + (last - first) ** 2 // 2 > len(found.i):
            return g, count
        for leading in (True, False):
            for p in range(first, last if leading or leaders else first):
                if wanted[slots[p]] == leading and sketches[slots[p], 7]:
                    _gather(sketches, slots[p], bits, floats, size)
                    own[size] = names[slots[p]]
                    size += 1
            leaders += size * leading
        for t in range(leaders):
            count = _match(bits, floats, own, t, t + 1, size, bar, found, count)
    return stop, count


@scalar_kernel
def _across(
    start: int,
    stop: int,
    found: Pairs,
    slots: np.ndarray,
    lo: int,
    sketches: np.ndarray,
    visitors: np.ndarray,
    theirs: np.ndarray,
    bar: float,
) -> tuple[int, int]:
    """As `_within`, for a range of the local rows `slots` against all the visitors."""
    size, count = len(visitors), 0
    bits, floats, names = np.empty((size + 1, 6), np.uint64), np.empty((size + 1, 3)), np.append(visitors, 0)
    for t in range(size):
        _gather(theirs, t, bits, floats, t)
    for p in range(start, stop):
        if count + size > len(found.i):
            return p, count
        _gather(sketches, slots[p], bits, floats, size)
        names[size] = lo + slots[p]
        count = _match(bits, floats, names, size, 0, size, bar, found, count)
    return stop, count


def _collect(start: int, stop: int, test: Callable[..., tuple[int, int]], capacity: int, *arguments: Any) -> Pairs:
    pieces: list[Pairs] = []
    while start < stop or not pieces:
        # Most of this memory is never touched.
        found = Pairs(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity))
        start, count = test(start, stop, found, *arguments)
        pieces.append(Pairs(*(array[:count].copy() for array in found)))
    return _joined(pieces)


@scalar_kernel
def _read_off(sketches: np.ndarray, lo: int, n: int, keys: np.ndarray) -> Pairs:
    i, j, values = np.empty(len(sketches), np.int64), np.empty(len(sketches), np.int64), np.empty(len(sketches))
    count = 0
    for t in range(len(sketches)):
        kept = ones(sketches[t, 2]) + ones(sketches[t, 3])
        for w in range(2 if sketches[t, 7] else 0):
            name = codes.name_of(keys[w], ~sketches[t, 0] >> np.uint64(32 * w) & np.uint64(0xFFFFFFFF))
            if name < n and name != lo + t:
                gain, weight = np.uint64(sketches[t, 6]).view(np.float64), np.uint64(sketches[t, 7]).view(np.float64)
                i[count], j[count], values[count] = lo + t, name, -kept * gain / weight
                count += 1
                break
    return Pairs(i[:count], j[:count], values[:count])


@scalar_kernel
def _lowest(indptr: np.ndarray, slots: np.ndarray, marks: np.ndarray) -> np.ndarray:
    lowest = marks.copy()
    for g in range(len(indptr) - 1):
        least = np.iinfo(np.int64).max
        for p in range(indptr[g], indptr[g + 1]):
            least = min(least, marks[slots[p]])
        for p in range(indptr[g], indptr[g + 1]):
            lowest[slots[p]] = min(lowest[slots[p]], least)
    return lowest


@scalar_kernel
def _grouped(hosts: np.ndarray, slots: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray]:
    starts, order = buckets(hosts, m)
    indptr, members = np.zeros(m + 1, np.int64), np.empty(2 * len(order) + 1, np.int32)
    groups = count = 0
    for host in range(m):
        members[count] = host
        count += 1
        for p in range(starts[host], starts[host + 1]):
            if slots[order[p]] != host:
                members[count] = slots[order[p]]
                count += 1
        if count > indptr[groups] + 1:
            groups += 1
            indptr[groups] = count
        count = indptr[groups]
    return indptr[: groups + 1].copy(), members[:count].copy()


def _joined(pieces: list[Pairs]) -> Pairs:
    return pieces[0] if len(pieces) == 1 else Pairs(*map(np.concatenate, zip(*pieces, strict=True)))


class Groups:
    """Sets of rows, each held by one rank, within which all pairs are tested."""

    def __init__(self, halo: Halo, indptr: np.ndarray, slots: np.ndarray) -> None:
        self._halo, self._indptr, self._slots = halo, indptr, slots
        self._names = halo.extend(halo.layout.rows)

    @classmethod
    def labelled(cls, layout: Layout, labels: np.ndarray) -> "Groups":
        """Each row with the rows that have it as their label. The label -1 is in no group."""
        elsewhere = (labels >= 0) & ((labels < layout.lo) | (labels >= layout.hi))
        visiting, visitors = layout.route(labels[elsewhere], layout.rows[elsewhere])
        halo = Halo(layout, visitors)
        hosts = np.concatenate((np.where(elsewhere, -1, labels), visiting)) - layout.lo
        return cls(halo, *_grouped(hosts, np.concatenate((np.arange(layout.m), halo.slots)), layout.m))

    @classmethod
    def paired(cls, layout: Layout, i: np.ndarray, j: np.ndarray) -> "Groups":
        """Groups of two, wherever j is a row other than i."""
        halo = Halo(layout, np.stack((i, j), axis=1)[(j >= 0) & (i != j)].ravel())
        slots, halo.slots = halo.slots.astype(np.int32), halo.slots[:0].copy()
        return cls(halo, np.arange(0, len(slots) + 1, 2), slots)

    def pairs(self) -> float:
        """How many they hold, on all ranks."""
        sizes = np.diff(self._indptr)
        return self._halo.layout.sum(sizes @ (np.minimum(sizes, _MOST_GROUP_ROWS) - 1)) / 2

    def holds(self) -> np.ndarray:
        """For each local row, in how many of the groups it is."""
        return self._halo.fold(np.bincount(self._slots, minlength=self._halo.size))

    def lowest(self, marks: np.ndarray) -> np.ndarray:
        """For each local row, the lowest mark in its groups."""
        return self._halo.fold(_lowest(self._indptr, self._slots, self._halo.extend(marks)), np.minimum)

    def match(self, sketches: np.ndarray, wanted: np.ndarray, bar: float) -> Pairs:
        """The likely pairs with at least one row `wanted`."""
        arguments = self._indptr, self._slots, self._names, self._halo.extend(sketches), self._halo.extend(wanted), bar
        return _joined(
            in_parallel(
                _collect, len(self._indptr) - 1, 30 * len(self._slots), _within, _MOST_GROUP_ROWS**2, *arguments
            )
        )


def match_all(layout: Layout, sketches: np.ndarray, few: np.ndarray, many: np.ndarray, bar: float) -> Pairs:
    """The likely pairs between two sets of rows. Every rank sees those of the first, a piece at a time."""
    live, pieces = sketches[:, 7] != 0, list[Pairs]()
    slots = np.flatnonzero(many & live)
    for visitors, theirs in layout.in_pieces(layout.rows[few & live], sketches[few & live]):
        arguments = _across, _MOST_GROUP_ROWS**2 + len(visitors), slots, layout.lo, sketches, visitors, theirs, bar
        pieces += in_parallel(_collect, len(slots) if len(visitors) else 0, len(slots) * len(visitors), *arguments)
    i, j, values = _joined(pieces)
    return Pairs(i[i != j], j[i != j], values[i != j])


def read_off(layout: Layout, sketches: np.ndarray, keys: np.ndarray) -> Pairs:
    """Where one negative entry outweighs the rest of a residual, the residual's signs spell its column."""
    return _read_off(sketches, layout.lo, layout.n, keys)
