"""Sweeps with a symmetric matrix D - W - Wᵀ - C, where W is this rank's lower triangle and C reaches other ranks.

They are Gauss-Seidel within a rank and Jacobi between ranks, with pivots that grow where C is heavy, so that a sweep
reduces every error. It reads each row of W once, in single precision, and uses it as a row and as a column.

On short rows a sweep's time goes to mispredicted loop ends, and to waiting for the row before. So each row has a *head*
that takes no loop: three entries, padded with zeros, and the one for the row before, whose value is still in a
register. Any others are in its *tail*, in fours. The kernels take a vector or a block of `LANES` columns.
"""

from typing import NamedTuple

import numpy as np

from ..parallel.ghosts import Ghosts
from ..parallel.indices import distinct
from ..parallel.jit import scalar_kernel
from ..parallel.lanes import add, at, plus, put, times
from ..parallel.layout import Layout

INDEX = np.uint32
# A pivot is at least this share of the row's diagonal plus the sizes of its entries in C. One half would just converge.
_LEAST_PIVOT_SHARE = 2 / 3
# Single precision holds entries between these bounds, with room for their sums and products.
_SINGLE_PRECISION_RANGE = 1e-12, 1e12
# Rows this far back are in the cache, and their last store has long been done.
_CACHED_ROWS = 16


class Adjacency(NamedTuple):
    start: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


def single_scale(extremes: tuple[float, float]) -> float:
    """A factor that brings values of one sign, which have these extremes, into the range of single precision."""
    least, most = sorted(map(abs, extremes))
    if not 0 < most < np.inf or _SINGLE_PRECISION_RANGE[0] < least <= most < _SINGLE_PRECISION_RANGE[1]:
        return 1.0
    return float(min(1 / np.sqrt(most) / np.sqrt(least or most), _SINGLE_PRECISION_RANGE[1] ** 2 / most))


@scalar_kernel
def _pack(
    W: Adjacency, heads: np.ndarray, sizes: np.ndarray, start: np.ndarray, ends: np.ndarray, weights: np.ndarray
) -> None:
    """A zero is put in a column that is near, but was not just written."""
    kept, one = np.uint64(0), np.uint64(1)
    for i in range(len(heads)):
        first, link, p = kept, np.float32(0), np.uint64(W.start[i])
        while p < W.start[i + 1]:
            j, w = W.ends[p], W.weights[p]
            ends[kept], weights[kept] = j, w
            link, kept, p = w if j + 1 == i else link, kept + np.uint64(j + 1 != i), p + one
        for k in range(3):
            is_left = kept > first
            kept -= np.uint64(is_left)
            j, w = ends[kept], weights[kept]
            heads[i, k] = j if is_left else max(i - _CACHED_ROWS * (k + 2), 0)
            sizes[i, k] = w if is_left else np.float32(0)
        for k in range(3):
            ends[kept + np.uint64(k)], weights[kept + np.uint64(k)] = max(i - _CACHED_ROWS * (k + 5), 0), 0
        kept = (kept + np.uint64(3)) & ~np.uint64(3)
        sizes[i, 3], start[i + 1] = link, kept


@scalar_kernel
def _forward(
    heads: np.ndarray,
    sizes: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    r: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
    tau: float,
) -> None:
    """Gauss-Seidel from τx', and the residual t that it leaves. On entry t - r is Wᵀx', unless τ is zero."""
    if not len(r):
        return
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(start[0] + 4)
    put(x, 0, 0.0)
    last, p = at(x, 0), np.uint64(0)
    for i in range(np.uint64(len(r))):
        s, q, stop, h, g = at(r, i), p, np.uint64(start[i + one]), three * i, np.uint64(4) * i
        if tau:
            begun = times(tau, plus(s, -1.0, at(t, i)))
            s = plus(s, -1.0, begun)
            put(t, i, begun)
        else:
            put(t, i, 0.0)
        while q < stop:
            u = plus(times(weights[q], at(x, ends[q])), weights[q + one], at(x, ends[q + one]))
            u = plus(plus(u, weights[q + two], at(x, ends[q + two])), weights[q + three], at(x, ends[q + three]))
            s, q = plus(s, 1.0, u), q + four
        a, b, c = heads[h], heads[h + one], heads[h + two]
        wa, wb, wc, link = sizes[g], sizes[g + one], sizes[g + two], sizes[g + three]
        s = plus(plus(plus(s, wc, at(x, c)), wb, at(x, b)), wa, at(x, a))
        last = plus(times(inverse[i], s), link * inverse[i], last)
        put(x, i, last)
        add(t, i - np.uint64(i > 0), link, last)
        add(t, a, wa, last)
        add(t, b, wb, last)
        add(t, c, wc, last)
        while p < stop:
            for k in range(4):
                add(t, ends[p + np.uint64(k)], weights[p + np.uint64(k)], last)
            p += four


@scalar_kernel
def _backward(
    heads: np.ndarray,
    sizes: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    x: np.ndarray,
    t: np.ndarray,
) -> None:
    """Gauss-Seidel on x, from the last row up, for the right-hand side t. It adds Wᵀx to t."""
    if not len(x):
        return
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(start[0] + 4)
    last, link = at(x, 0), 0.0
    for row in range(len(x)):
        i = np.uint64(len(x) - 1 - row)
        p, stop, h, g = np.uint64(start[i]), np.uint64(start[i + one]), three * i, np.uint64(4) * i
        a, b, c = heads[h], heads[h + one], heads[h + two]
        wa, wb, wc, before = sizes[g], sizes[g + one], sizes[g + two], sizes[g + three]
        s, q = times(before, at(x, i - np.uint64(i > 0))), p
        s = plus(plus(plus(s, wa, at(x, a)), wb, at(x, b)), wc, at(x, c))
        while q < stop:
            u = plus(times(weights[q], at(x, ends[q])), weights[q + one], at(x, ends[q + one]))
            u = plus(plus(u, weights[q + two], at(x, ends[q + two])), weights[q + three], at(x, ends[q + three]))
            s, q = plus(s, 1.0, u), q + four
        s = times(inverse[i], plus(s, 1.0, at(t, i)))
        add(t, i, link, last)
        last, link = plus(s, link * inverse[i], last), before
        put(x, i, last)
        add(t, a, wa, last)
        add(t, b, wb, last)
        add(t, c, wc, last)
        while p < stop:
            for k in range(4):
                add(t, ends[p + np.uint64(k)], weights[p + np.uint64(k)], last)
            p += four


def _packed(m: int, W: Adjacency) -> tuple[np.ndarray, ...]:
    capacity = int(W.start[m]) + 4  # a tail is padded by no more than its head has taken
    heads, sizes, start = np.empty((m, 3), INDEX), np.empty((m, 4), np.float32), np.zeros(m + 1, INDEX)
    _pack(W, heads, sizes, start, ends := np.empty(capacity, INDEX), weights := np.empty(capacity, np.float32))
    return heads.reshape(-1), sizes.reshape(-1), start, ends, weights


@scalar_kernel
def add_product(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y += C x, for a list of C's entries."""
    for p in range(len(values)):
        add(y, rows[p], values[p], at(x, columns[p]))


@scalar_kernel
def blend(a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    """x ← a x + b y, for vectors."""
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]


def inverted(diagonal: np.ndarray) -> np.ndarray:
    """Zero where it is not positive, as at the vertex that a floating component has shrunk to."""
    return 1 / (diagonal if diagonal.min(initial=1.0) > 0 else np.where(diagonal > 0, diagonal, np.inf))


class GaussSeidel:
    """What a pivot has beyond the diagonal acts as an entry of C, for a copy of the row itself.

    So the *copies* are of the ghosts and then of the rows that were `raised`. A residual has a place for each, after
    this rank's rows, and what is in it belongs to the row that was copied.
    """

    width = 1

    def __init__(
        self, layout: Layout, W: Adjacency, diagonal: np.ndarray, ghosts: np.ndarray, C: tuple[np.ndarray, ...]
    ) -> None:
        """C is a list of entries: the local row, the place among the `ghosts`, and the value."""
        self._W, self.raised, self.copies = _packed(layout.m, W), np.empty(0, INDEX), None
        self.inverse = inverted(diagonal)
        if layout.comm.size > 1:
            rows, columns, values = C
            border, places = distinct(rows)
            excess = _LEAST_PIVOT_SHARE * (np.bincount(places, np.abs(values)) + diagonal[border]) - diagonal[border]
            self.raised, excess = border[excess > 0], excess[excess > 0]
            self.inverse[self.raised] = 1 / (diagonal[self.raised] + excess)
            ends = np.append(rows, self.raised), np.append(columns, len(ghosts) + np.arange(len(excess)))
            self._C = ends[0].astype(INDEX), ends[1].astype(INDEX), np.append(values, excess)
            self.copies = Ghosts(layout, np.append(ghosts, layout.rows[self.raised]))
        self.copy_count = len(ghosts) + len(self.raised)

    def iterate(self, x: np.ndarray) -> np.ndarray:
        return x

    def forward(self, r: np.ndarray, x: np.ndarray, t: np.ndarray, tau: float = 0.0) -> None:
        """x and its residual t, from zero or from τx'. For that, t is as `backward` left it with the copies of x'."""
        _forward(*self._W, self.inverse, r, x, t, tau)
        if self.copy_count:
            rows, columns, values = self._C
            t[len(r) :] = 0
            add_product(columns, rows, values, x, t[len(r) :])

    def add_copies(self, copies: np.ndarray, t: np.ndarray) -> None:
        if self.copy_count:
            add_product(*self._C, copies, t)

    def backward(self, r: np.ndarray, x: np.ndarray, copies: np.ndarray, t: np.ndarray) -> None:
        """Improve x in place. t becomes r + Wᵀx + C·copies."""
        t[: len(r)] = r
        self.add_copies(copies, t)
        _backward(*self._W, self.inverse, x, t)

    def destroy(self) -> None:
        self._W = ()
        if self.copies is not None:
            self.copies.destroy()
