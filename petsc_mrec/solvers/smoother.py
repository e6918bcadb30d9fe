"""Symmetric Gauss-Seidel on the large entries of a sparse operator, around a preconditioner B for its graph.

The graph of a high-order matrix is least accurate on oscillatory modes, which a sweep removes. Let Ã = D + Lo + Loᵀ
+ Out be A without its small entries, which go to the diagonal; Lo is the lower triangle of this rank's block.
With M = D' + Lo, the result is M⁻ᵀ(M + Mᵀ - Ã)M⁻¹ + (I - M⁻ᵀÃ) B (I - ÃM⁻¹). D' ≥ D grows where Out is heavy, so that
this is positive definite whatever Ã and B's scale are.

Only Lo is stored, as C = diag(A)⁻¹Lo in single precision. A sweep is one pass over it, by rows and columns at once.
"""

from typing import NamedTuple

import numpy as np

from ..graphs import sparse
from ..iterations.lanczos import BlockMap
from ..operators.sparse import Part, SparseOperator
from ..parallel.jit import scalar_kernel

# Entries below this fraction of the diagonal add to the cost of a sweep, and hardly to its effect.
SMALL = 0.015
# Dropping the positive entries leaves the graph too stiff on smooth modes by about the first factor. A cycle with
# aggressive coarsening corrects too little besides.
_CORRECTION, _AGGRESSIVE_CORRECTION = 1.2, 1.6


class _Triangle(NamedTuple):
    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray
    """Of A, by which the rows were divided."""


@scalar_kernel
def _lower(part: Part, cut: np.ndarray, diagonal: np.ndarray, sums: np.ndarray) -> _Triangle:
    """The large entries left of the diagonal. Each is added to the `sums` of its row and its column."""
    m, room = len(diagonal), len(part.values) + 1  # mostly untouched
    indptr, columns, values = np.zeros(m + 1, np.uint64), np.empty(room, np.uint32), np.empty(room, np.float32)
    kept = np.uint64(0)
    for i in range(m):
        own, inverse = cut[i], 1 / diagonal[i]
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            j, value = np.uint64(part.columns[p]), part.values[p]
            if j < i:  # the rest has no branch, which would be mispredicted
                columns[kept], values[kept] = j, value * inverse
                kept += np.uint64(abs(value) > min(own, cut[j]))
        for p in range(indptr[i], kept):
            sums[i] += values[p] * diagonal[i]
            sums[columns[p]] += values[p] * diagonal[i]
        indptr[i + 1] = kept
    return _Triangle(indptr, columns[:kept], values[:kept], diagonal)


@scalar_kernel
def _forward(C: _Triangle, inverse: np.ndarray, b: np.ndarray, x: np.ndarray, rest: np.ndarray) -> None:
    """x = M⁻¹b, and rest = -Loᵀx."""
    for i in range(len(b)):
        total, rest[i] = 0.0, 0.0
        for p in range(C.indptr[i], C.indptr[i + 1]):
            total += C.values[p] * x[C.columns[p]]
        x[i] = (b[i] - C.diagonal[i] * total) * inverse[i]
        share = C.diagonal[i] * x[i]
        for p in range(C.indptr[i], C.indptr[i + 1]):
            rest[C.columns[p]] -= C.values[p] * share


@scalar_kernel
def _backward(C: _Triangle, inverse: np.ndarray, e: np.ndarray, y: np.ndarray) -> None:
    """y ← M⁻ᵀ(y - Lo e)."""
    for i in range(len(y) - 1, -1, -1):
        total = 0.0
        for p in range(C.indptr[i], C.indptr[i + 1]):
            total += C.values[p] * e[C.columns[p]]
        y[i] = (y[i] - C.diagonal[i] * total) * inverse[i]
        share = C.diagonal[i] * y[i]
        for p in range(C.indptr[i], C.indptr[i + 1]):
            y[C.columns[p]] -= C.values[p] * share


class Smoother:
    """It keeps its own copy of Ã, so that the caller is free to change A."""

    def __init__(self, A: SparseOperator, aggressive: bool = False) -> None:
        self._correction = _AGGRESSIVE_CORRECTION if aggressive else _CORRECTION
        layout, (diagonal, negative, positive, _) = A.layout, A.totals
        self._halo, self._outside = A.halo, None
        cut, kept = A.halo.extend(SMALL * diagonal), np.zeros(layout.m)
        self._lower = _lower(A.parts[0], cut, np.where(diagonal > 0, diagonal, 1), kept)
        heavy = np.zeros(layout.m)
        if layout.comm.size > 1:
            indptr, columns, values, offset = A.parts[-1]
            t, j = np.repeat(np.arange(layout.m), np.diff(indptr)), columns + offset
            large = (j >= layout.m) & (np.abs(values) > np.minimum(cut[t], cut[j]))
            starts = np.searchsorted(t[large], np.arange(layout.m + 1))
            self._outside = sparse.csr(values[large], j[large], starts, A.halo.size)
            kept += sparse.row_sums(self._outside, self._outside.data)
            heavy = sparse.row_sums(self._outside, np.abs(self._outside.data))
        lumped = np.maximum(diagonal + positive - negative - kept, diagonal / 2)
        self._pivots = np.where(diagonal > 0, np.maximum(lumped, 0.6 * (lumped + heavy)), 1)
        self._excess, self._inverse = self._pivots - lumped, 1 / self._pivots

    def _beyond(self, x: np.ndarray) -> np.ndarray | float:
        """(M - D - Lo - Out) x, which vanishes on one rank."""
        return 0.0 if self._outside is None else self._excess * x - self._outside @ self._halo.extend(x)

    def around(self, B: BlockMap, R: np.ndarray) -> np.ndarray:
        result, rest = np.empty(R.shape, order="F"), np.empty(len(R))
        for k in range(R.shape[1]):
            x = result[:, k]
            _forward(self._lower, self._inverse, np.array(R[:, k]), x, rest)
            beyond = self._beyond(x)
            rest += beyond
            e = self._correction * B(rest[:, None])[:, 0]
            x *= self._pivots
            x += beyond + self._beyond(e)
            _backward(self._lower, self._inverse, e, x)
        return result
