"""Symmetric Gauss-Seidel on the large entries of a sparse operator, around a preconditioner B for its graph.

The graph of a high-order matrix is least accurate on oscillatory modes, which a sweep removes. Let Ã = D + Lo + Up
+ Out be A without its small entries, which go to the diagonal; Lo and Up are the triangles of this rank's block.
With M = D' + Lo, the result is M⁻ᵀ(M + Mᵀ - Ã)M⁻¹ + (I - M⁻ᵀÃ) B (I - ÃM⁻¹). D' ≥ D grows where Out is heavy, so that
this is positive definite whatever Ã and B's scale are.
"""

import numpy as np

from ..linalg import sparse
from ..linalg.lanczos import BlockMap
from ..linalg.layout import Halo
from ..linalg.threads import scalar_kernel
from .sparse import SparseOperator

# Entries below this fraction of the diagonal add to the cost of a sweep, and hardly to its effect.
_SMALL = 0.015
# Dropping the positive entries leaves the graph too stiff on smooth modes by about this factor.
_CORRECTION = 1.2


@scalar_kernel
def _sweep(
    starts: np.ndarray,
    stops: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    inverse: np.ndarray,
    b: np.ndarray,
    step: int,
) -> np.ndarray:
    """Solve with a triangle, whose row i is stored from starts[i] to stops[i]."""
    x = np.empty(len(b))
    for count in range(len(b)):
        i = count if step > 0 else len(b) - 1 - count
        total = b[i]
        for p in range(np.uint64(starts[i]), np.uint64(stops[i])):
            total -= values[p] * x[np.uint64(columns[p])]
        x[i] = total * inverse[i]
    return x


@scalar_kernel
def _triangles(indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, lo: int) -> tuple[np.ndarray, ...]:
    """The lower triangle of the local block, with local column numbers, and the places of the entries outside it."""
    m = len(indptr) - 1
    starts, places = np.zeros((2, m + 1), indptr.dtype), np.empty(len(values), indptr.dtype)
    kept_columns, kept_values = np.empty_like(columns), np.empty_like(values)
    for i in range(m):
        lower, outside = starts[0, i], starts[1, i]
        for p in range(indptr[i], indptr[i + 1]):
            if lo <= columns[p] < lo + i:
                kept_columns[lower], kept_values[lower] = columns[p] - lo, values[p]
                lower += 1
            elif not lo <= columns[p] < lo + m:
                places[outside] = p
                outside += 1
        starts[0, i + 1], starts[1, i + 1] = lower, outside
    return kept_values[: starts[0, m]], kept_columns[: starts[0, m]], starts[0], places[: starts[1, m]], starts[1]


class Smoother:
    """It keeps its own copy of Ã, so that the caller is free to change A."""

    def __init__(self, A: SparseOperator) -> None:
        layout, (diagonal, negative, positive, _) = A.layout, A.totals
        off = A.entries_above(_SMALL * diagonal, signed=True)
        lumped = np.maximum(diagonal + positive - negative - sparse.row_sums(off, off.data), diagonal / 2)
        *lower, places, starts = _triangles(off.indptr, off.indices, off.data, layout.lo)
        self._lower = sparse.csr(lower[0], lower[1], lower[2], layout.m)
        self._upper = self._lower.T.tocsr()
        self._halo = Halo(layout, off.indices[places])
        self._outside = sparse.csr(off.data[places], self._halo.slots, starts, self._halo.size)
        heavy = sparse.row_sums(self._outside, np.abs(self._outside.data))
        self._pivots = np.where(diagonal > 0, np.maximum(lumped, 0.6 * (lumped + heavy)), 1)
        self._excess, self._inverse = self._pivots - lumped, 1 / self._pivots

    def _solve(self, forward: bool, b: np.ndarray) -> np.ndarray:
        T = self._lower if forward else self._upper
        return _sweep(T.indptr[:-1], T.indptr[1:], T.indices, T.data, self._inverse, b, 1 if forward else -1)

    def around(self, B: BlockMap, R: np.ndarray) -> np.ndarray:
        result = np.empty(R.shape)
        for k in range(R.shape[1]):
            x = self._solve(True, np.array(R[:, k]))
            beyond = self._excess * x - self._outside @ self._halo.extend(x)  # (M - D - Lo - Out) x
            e = _CORRECTION * B((beyond - self._upper @ x)[:, None])[:, 0]
            beyond += self._excess * e - self._outside @ self._halo.extend(e)
            result[:, k] = self._solve(False, self._pivots * x + beyond - self._lower @ e)
        return result
