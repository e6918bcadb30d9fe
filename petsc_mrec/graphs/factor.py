"""An approximate inverse in factored form, which is positive whatever the signs of its entries:

    H = T Tᵀ + (I - T Fᵀ)(SᵀS + diag(d))(I - F Tᵀ),    F = A T,    Tᵀ A T = I.

H inverts A exactly on the span of T. F Fᵀ is the Nyström approximation of A from that span, and the middle factor
approximates the inverse of what is left, A - F Fᵀ. So H = GᵀG, where G stacks Tᵀ on [S; diag(d)^½](I - F Tᵀ).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..parallel.jit import scalar_kernel
from ..parallel.layout import Halo, Layout
from . import sparse
from .components import Components

_PANEL_COLUMNS = 256


@scalar_kernel
def _gram_product(indptr: np.ndarray, slots: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y += SᵀS x, in one pass over S."""
    for r in range(len(indptr) - 1):
        start, stop, even, odd = np.uint64(indptr[r]), np.uint64(indptr[r + 1]), 0.0, 0.0
        for p in range(start, stop):
            even, odd = odd, even + values[p] * x[np.uint32(slots[p])]
        for p in range(start, stop):
            y[np.uint32(slots[p])] += values[p] * (even + odd)


class SparsePart:
    """Some rows of a matrix with n columns, whichever ranks own those."""

    def __init__(self, layout: Layout, S: sp.csr_matrix) -> None:
        if layout.comm.size == 1:
            self._halo, self._rows = Halo(layout, S.indices[:0]), S
            return
        cut = np.flatnonzero((S.indices < layout.lo) | (S.indices >= layout.hi))
        self._halo, slots = Halo(layout, S.indices[cut]), S.indices - S.indices.dtype.type(layout.lo)
        slots[cut], self._halo.slots = self._halo.slots, self._halo.slots[:0].copy()
        self._rows = sparse.csr(S.data, slots, S.indptr, self._halo.size)

    def times(self, X: np.ndarray) -> np.ndarray:
        return self._rows @ self._halo.extend(X)

    def transposed_times(self, Z: np.ndarray) -> np.ndarray:
        return self._halo.fold(self._rows.T @ Z)

    def gram_times(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] > 1:
            return self.transposed_times(self.times(X))
        x, y, S = np.require(self._halo.extend(X[:, 0]), float, ["C", "W"]), np.zeros(self._halo.size), self._rows
        _gram_product(S.indptr, S.indices, S.data, x, y)
        return self._halo.fold(y)[:, None]


@dataclass
class Factor:
    layout: Layout
    F: np.ndarray
    """A block, with a column for each unit of the rank."""
    support: np.ndarray
    T: np.ndarray
    """The local rows on which T is not zero, and T on those."""
    d: np.ndarray
    S: sp.csr_matrix | None = None
    """Some of its rows, in any order."""
    null: Components | None = None

    def __post_init__(self) -> None:
        self.sparse_entries: int = self.layout.sum(0 if self.S is None else self.S.nnz)
        self._sparse = None if self.S is None else SparsePart(self.layout, self.S)
        self.dense_entries: int = self.layout.sum(self.F.size + self.T.size)

    @property
    def rank(self) -> int:
        return self.F.shape[1]

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """H X, confined to the range of A."""
        layout, X = self.layout, X if self.null is None else self.null.project(X)
        if self.rank:
            coarse = layout.sum(self.T.T @ X[self.support])
            X = X - self.F @ coarse
        Y = self.d[:, None] * X
        if self._sparse is not None:
            Y += self._sparse.gram_times(X)
        if self.rank:
            Y[self.support] += self.T @ (coarse - layout.sum(self.F.T @ Y))
        return Y if self.null is None else self.null.project(Y)

    def rows(self) -> sp.csr_matrix:
        """This rank's rows of H, which are as a rule full."""
        layout, starts = self.layout, range(0, self.layout.n, _PANEL_COLUMNS)
        units = (1.0 * (layout.rows[:, None] == np.arange(j, min(j + _PANEL_COLUMNS, layout.n))) for j in starts)
        return sp.hstack([sp.csr_matrix(self(X)) for X in units], format="csr")

    def square(self) -> sp.csr_matrix:
        """S with n rows, of which this rank has its usual share. Their order does not matter to SᵀS."""
        assert self.S is not None
        rows = Layout(self.layout.comm, self.S.shape[0]).rows
        entries = np.repeat(rows, np.diff(self.S.indptr)), self.S.indices, self.S.data
        return sparse.from_distinct(self.layout, *self.layout.route(*entries))
