"""A dense operator, read in place.

By symmetry this rank's rows are also its columns, so it holds a slice of *every* row: A[j, lo:hi] is
``data[j * stride : j * stride + m]``. That is PETSc's column-major local array, and either order of a NumPy array.
A reduction copies nothing: whoever reads the array multiplies entry (j, c) by ``by_row[j] * by_column[c]``.
"""

import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided

from ..compat import PETSc
from ..graphs import sparse
from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel
from .base import Operator

# Up to this many columns a product is bound by memory, and BLAS's packing of A would triple its cost.
_MOST_COLUMNS_WITHOUT_BLAS = 4
_SAMPLED_ENTRIES = 50


@kernel
def _narrow_product(start: int, stop: int, data: np.ndarray, stride: int, X: np.ndarray, Yt: np.ndarray) -> None:
    """Yt[:, start:stop] += Xᵀ A[:, start:stop], for an X of four columns, four rows of A at a time."""
    n, width = len(X), stop - start
    y0, y1, y2, y3 = Yt[0, start:stop], Yt[1, start:stop], Yt[2, start:stop], Yt[3, start:stop]
    for j in range(0, n - 3, 4):
        at = j * stride + start
        a, b, c, d = data[at:], data[at + stride :], data[at + 2 * stride :], data[at + 3 * stride :]
        p0, p1, p2, p3 = X[j, 0], X[j, 1], X[j, 2], X[j, 3]
        q0, q1, q2, q3 = X[j + 1, 0], X[j + 1, 1], X[j + 1, 2], X[j + 1, 3]
        r0, r1, r2, r3 = X[j + 2, 0], X[j + 2, 1], X[j + 2, 2], X[j + 2, 3]
        s0, s1, s2, s3 = X[j + 3, 0], X[j + 3, 1], X[j + 3, 2], X[j + 3, 3]
        for i in range(width):
            ai, bi, ci, di = a[i], b[i], c[i], d[i]
            y0[i] += p0 * ai + q0 * bi + r0 * ci + s0 * di
            y1[i] += p1 * ai + q1 * bi + r1 * ci + s1 * di
            y2[i] += p2 * ai + q2 * bi + r2 * ci + s2 * di
            y3[i] += p3 * ai + q3 * bi + r3 * ci + s3 * di
    for j in range(n - n % 4, n):
        for k in range(4):
            for i in range(start, stop):
                Yt[k, i] += X[j, k] * data[j * stride + i]


class DenseOperator(Operator):
    def __init__(self, layout: Layout, slices: np.ndarray, host: PETSc.Mat | None = None) -> None:
        """`slices` is the (n, m) array A[:, lo:hi], with contiguous rows; a `host` holds its memory."""
        super().__init__(layout)
        self.slices, self.host = slices, host
        self.stride = slices.strides[0] // slices.itemsize if layout.n > 1 and layout.m else layout.m
        length = (layout.n - 1) * self.stride + layout.m
        self.data = as_strided(slices, (length,), (slices.itemsize,), writeable=False)
        self.entries, self._stored_diagonal = layout.n**2, slices[layout.lo : layout.hi].diagonal().copy()
        self.by_row = self.by_column = np.ones(layout.n)
        self._is_scaled = self.is_averaged = False
        """Whether it is the symmetric part of what the array holds."""

    @property
    def dense(self) -> "DenseOperator":
        return self

    def diagonal(self) -> np.ndarray:
        mine = self._mine
        return self._stored_diagonal * self.by_row[mine] * self.by_column[mine]

    @property
    def _mine(self) -> slice:
        return slice(self.layout.lo, self.layout.hi)

    def whole_rows(self, rows: np.ndarray) -> np.ndarray:
        """This rank's slice of a few rows."""
        block = self.slices[rows]
        return block * self.by_row[rows, None] * self.by_column[self._mine] if self._is_scaled else block

    def block(self, rows: slice, local: slice) -> np.ndarray:
        """A copy of some rows, on some of this rank's columns."""
        block = np.array(self.slices[rows, local], order="C")
        if self._is_scaled:
            block *= self.by_row[rows, None]
            block *= self.by_column[self._mine][local]
        return block

    def rounding(self) -> float:
        """The relative error of entries that were evidently stored in single precision or to few digits; else 0."""
        sample = np.concatenate((self.diagonal()[:_SAMPLED_ENTRIES], self.slices[0, :_SAMPLED_ENTRIES]))
        for digits in range(3, 11):
            if not self.layout.count([float(f"{value:.{digits}g}") != value for value in sample]):
                return 5 * 10.0**-digits
        return 0.0 if self.layout.count(np.frexp(sample)[0] * 2**24 % 1) else 2.0**-24

    def rows(self) -> sp.csr_matrix:
        """This rank's non-zero entries."""
        rows = sp.csr_matrix(self.slices).T.tocsr()
        rows.data *= np.repeat(self.by_column[self._mine], np.diff(rows.indptr)) * self.by_row[rows.indices]
        return (rows + sparse.transpose(self.layout, rows)) / 2 if self.is_averaged else rows

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "DenseOperator":
        B = copy.copy(self).after(self, self.frame.scaled(left, right))
        B.by_row, B.by_column = self.by_row / self.layout.gather(right), self.by_column / self.layout.gather(left)
        B._is_scaled = True
        return B

    def symmetric_part(self, asymmetry: float) -> "DenseOperator":
        """In products, which take two passes. Kernels that read the array get A's own entries."""
        B = copy.copy(self).after(self, replace(self.frame, asymmetry=asymmetry))
        B.is_averaged = True
        return B

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        layout, by_row, by_column = self.layout, self.by_row[:, None], self.by_column[self._mine, None]
        whole = layout.gather(X)
        Y = self._stored_product(whole * by_row) * by_column if self._is_scaled else self._stored_product(whole)
        return (Y + (by_row * layout.sum(self.slices @ (X * by_column)))[self._mine]) / 2 if self.is_averaged else Y

    def _stored_product(self, whole: np.ndarray) -> np.ndarray:
        layout, k = self.layout, whole.shape[1]
        if not 1 < k <= _MOST_COLUMNS_WITHOUT_BLAS:
            return (whole.T @ self.slices).T
        padded, Yt = np.zeros((layout.n, _MOST_COLUMNS_WITHOUT_BLAS)), np.zeros((_MOST_COLUMNS_WITHOUT_BLAS, layout.m))
        padded[:, :k] = whole
        in_parallel(_narrow_product, layout.m, self.slices.size, self.data, self.stride, padded, Yt, even=True)
        return Yt[:k].T
