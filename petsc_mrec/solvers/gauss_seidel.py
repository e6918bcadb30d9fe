"""Sweeps with a symmetric matrix D - W - Wᵀ - C, where W is this rank's lower triangle and C reaches other ranks.

They are Gauss-Seidel within a rank and Jacobi between ranks, with pivots that grow where C is heavy, so that a sweep
reduces every error. It reads each row of W once, in single precision, and uses it as a row and as a column.

The kernels take a vector or a block of `LANES` columns. Their inner loops advance by a step that the compiler cannot
know to be 1, or it would unroll them; on short rows that only adds branches to mispredict.
"""

from typing import NamedTuple

import numpy as np

from ..parallel.ghosts import Ghosts
from ..parallel.jit import scalar_kernel
from ..parallel.lanes import at, plus, put, times
from ..parallel.layout import Layout

INDEX = np.uint32
# A pivot is at least this share of the row's diagonal plus the sizes of its entries in C. One half would just converge.
_PIVOT = 2 / 3
# Single precision holds entries between these bounds, with room for their sums and products.
_PLAIN = 1e-12, 1e12


class Rows(NamedTuple):
    start: np.ndarray
    ends: np.ndarray
    weights: np.ndarray


def single_scale(layout: Layout, values: np.ndarray) -> float:
    """A factor that brings values of one sign into the range of single precision."""
    lowest, highest = layout.min(np.array([values.min(initial=np.inf), -values.max(initial=-np.inf)]))
    least, most = sorted((abs(lowest), abs(highest)))
    if not 0 < most < np.inf or _PLAIN[0] < least <= most < _PLAIN[1]:
        return 1.0
    return float(min(1 / np.sqrt(most) / np.sqrt(least or most), _PLAIN[1] ** 2 / most))


@scalar_kernel
def _forward(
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
    step = np.uint64(start[0] + 1)
    for i in range(len(r)):
        s, first, stop = at(r, i), np.uint64(start[i]), np.uint64(start[i + 1])
        if tau:
            begun = times(tau, plus(s, times(-1.0, at(t, i))))
            s = plus(s, times(-1.0, begun))
            put(t, i, begun)
        else:
            put(t, i, 0.0)
        p = first
        while p < stop:
            s, p = plus(s, times(weights[p], at(x, ends[p]))), p + step
        s, p = times(inverse[i], s), first
        put(x, i, s)
        while p < stop:
            put(t, ends[p], plus(at(t, ends[p]), times(weights[p], s)))
            p += step


@scalar_kernel
def _backward(
    start: np.ndarray, ends: np.ndarray, weights: np.ndarray, inverse: np.ndarray, x: np.ndarray, t: np.ndarray
) -> None:
    """Gauss-Seidel on x, from the last row up, for the right-hand side t. It adds Wᵀx to t."""
    step = np.uint64(start[0] + 1)
    for k in range(len(x)):
        i = np.uint64(len(x) - 1 - k)
        first, stop = np.uint64(start[i]), np.uint64(start[i + np.uint64(1)])
        s, p = times(0.0, at(x, i)), first
        while p < stop:
            s, p = plus(s, times(weights[p], at(x, ends[p]))), p + step
        s, p = times(inverse[i], plus(s, at(t, i))), first
        put(x, i, s)
        while p < stop:
            put(t, ends[p], plus(at(t, ends[p]), times(weights[p], s)))
            p += step


@scalar_kernel
def add_product(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y += C x, for a list of C's entries."""
    for p in range(len(values)):
        put(y, rows[p], plus(at(y, rows[p]), times(values[p], at(x, columns[p]))))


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

    def __init__(
        self, layout: Layout, W: Rows, diagonal: np.ndarray, ghosts: np.ndarray, C: tuple[np.ndarray, ...]
    ) -> None:
        """C is a list of entries: the local row, the place among the `ghosts`, and the value."""
        self._W, self.raised, self.copies = W, np.empty(0, INDEX), None
        self.inverse = inverted(diagonal)
        if layout.comm.size > 1:
            rows, columns, values = C
            border, places = np.unique(rows.astype(INDEX), return_inverse=True)
            excess = _PIVOT * (np.bincount(places, np.abs(values)) + diagonal[border]) - diagonal[border]
            self.raised, excess = border[excess > 0], excess[excess > 0]
            self.inverse[self.raised] = 1 / (diagonal[self.raised] + excess)
            ends = np.append(rows, self.raised), np.append(columns, len(ghosts) + np.arange(len(excess)))
            self._C = ends[0].astype(INDEX), ends[1].astype(INDEX), np.append(values, excess)
            self.copies = Ghosts(layout, np.append(ghosts, layout.rows[self.raised]))
        self.copy_count = len(ghosts) + len(self.raised)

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
        if self.copies is not None:
            self.copies.destroy()
