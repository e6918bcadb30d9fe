"""A dictionary from a list of assembled matrices, such as element or subdomain matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import InputError
from ..graphs import sparse
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel
from .combination import Combination
from .protocol import Dictionary, as_layout

# Relative asymmetry, or negativity, of an entry that is taken for rounding.
_ROUNDING = 1e-6


@kernel
def _outer_on_pattern(start: int, stop: int, i: np.ndarray, j: np.ndarray, X: np.ndarray, out: np.ndarray) -> None:
    for p in range(start, stop):
        a, b, total = X[i[p]], X[j[p]], 0.0
        for k in range(len(a)):
            total += a[k] * b[k]
        out[p] = total


def _local_entries(layout: Layout, matrix: Any, number: int) -> tuple[np.ndarray, np.ndarray]:
    """This rank's non-zero entries, as keys (local row)·n + column and values."""
    shape = matrix.getSize() if isinstance(matrix, PETSc.Mat) else np.shape(matrix)
    if tuple(shape) != (layout.n, layout.n):
        raise InputError(f"dictionary matrix {number} has shape {tuple(shape)}, but the operator has order {layout.n}")
    if isinstance(matrix, PETSc.Mat) and matrix.getOwnershipRange() == (layout.lo, layout.hi):
        rows, first = sparse.from_mat(matrix).tocoo(), layout.lo
    elif isinstance(matrix, PETSc.Mat):
        raise InputError(f"dictionary matrix {number} is not divided over the ranks as the operator is")
    else:
        rows, first = sp.coo_matrix(matrix), 0
    if not np.isfinite(rows.data).all() or np.iscomplexobj(rows.data):
        raise InputError(f"dictionary matrix {number} holds NaN, Inf or complex entries")
    i = rows.row.astype(np.int64) + first - layout.lo
    mine = (i >= 0) & (i < layout.m) & (rows.data != 0)
    return i[mine] * layout.n + rows.col[mine], rows.data[mine].astype(float)


class Matrices(Dictionary):
    """Mats divided as the operator is, or arrays and SciPy matrices that are whole on each rank.

    Each rank keeps its rows of all of them, stacked on their joint pattern, so an oracle is one sparse product.
    """

    def __init__(self, like: Any, matrices: Sequence[Any]) -> None:
        layout = as_layout(like)
        if not len(matrices):
            raise InputError("the dictionary is empty")
        self._share = Layout.even(layout.comm, len(matrices))
        super().__init__(layout, self._share.m)
        with layout.agreement("reading the dictionary"):
            keys, values = zip(*(_local_entries(layout, M, number) for number, M in enumerate(matrices)), strict=True)
        pattern, place = np.unique(np.concatenate(keys), return_inverse=True)
        numbers = np.repeat(np.arange(len(matrices)), [len(key) for key in keys])
        self._stack = sp.csr_matrix((np.concatenate(values), (place, numbers)), shape=(len(pattern), len(matrices)))
        self._i, self._j = np.divmod(pattern, layout.n)
        self._indptr = np.searchsorted(self._i, np.arange(layout.m + 1))
        self._halo = Halo(layout, self._j)
        self._check()

    def _check(self) -> None:
        """Test xᵀMy = yᵀMx and xᵀMx ≥ 0 on two fixed irregular vectors, and the sign of the diagonal."""
        layout, stack = self.layout, self._stack.T
        (xi, yi), (xj, yj) = (np.sin(np.outer([1.0, 2.7], 1.0 + rows) ** 2) for rows in (self._i + layout.lo, self._j))
        slack = _ROUNDING * layout.sum(abs(stack) @ np.ones(len(xi)))
        negative = layout.sum((stack < 0) @ (self._i + layout.lo == self._j).astype(float)) > 0
        for fault, failed in (
            ("symmetric", np.abs(layout.sum(stack @ (xi * yj - yi * xj))) > slack),
            ("positive semidefinite", negative | (layout.sum(stack @ (xi * xj)) < -slack)),
        ):
            if failed.any():
                raise InputError(f"dictionary matrix {failed.argmax()} is not {fault}")

    def apply(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        values = self._stack @ self._share.gather(w)
        return sparse.csr(values, self._halo.slots, self._indptr, self._halo.size) @ self._halo.extend(X)

    def quadratic(self, X: np.ndarray) -> np.ndarray:
        outer, extended = np.empty(len(self._i)), np.ascontiguousarray(self._halo.extend(X))
        in_parallel(_outer_on_pattern, len(outer), outer.size * X.shape[1], self._i, self._halo.slots, extended, outer)
        return np.maximum(self.layout.sum(self._stack.T @ outer)[self._share.lo : self._share.hi], 0)

    def matrix(self, w: np.ndarray) -> sp.csr_matrix:
        return sparse.csr(self._stack @ self._share.gather(w), self._j, self._indptr, self.layout.n)

    def combination(self, w: np.ndarray) -> Combination:
        """Every rank was given the whole list, so every rank gets all the weights."""
        return Combination(self.layout, self.matrix(w), self._share.gather(w), self.null, whole=True)
