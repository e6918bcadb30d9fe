"""A sparse operator, read in place from PETSc's AIJ storage or from SciPy rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..linalg import sparse
from ..linalg.layout import Halo, Layout
from ..linalg.solvers import by_columns
from ..linalg.threads import in_parallel, kernel
from .base import Operator


class Part(NamedTuple):
    """CSR arrays for some of the local rows' entries. Column c is row ``offset + c`` of a halo-extended block."""

    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    offset: int


class RowTotals(NamedTuple):
    """For each local row: its diagonal entry, and magnitudes of the others."""

    diagonal: np.ndarray
    negative: np.ndarray
    positive: np.ndarray
    strongest: np.ndarray
    """The largest magnitude among the negative entries."""


@kernel
def _add_product(start: int, stop: int, part: Part, X: np.ndarray, Y: np.ndarray) -> None:
    """Y += A X, three columns in a pass."""
    X, last = X[part.offset :], X.shape[1] - 1
    for k in range(0, X.shape[1], 3):
        k1, k2 = np.uint64(min(k + 1, last)), np.uint64(min(k + 2, last))
        for i in range(start, stop):
            a = b = c = 0.0
            for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
                j, value = np.uint64(part.columns[p]), part.values[p]
                a, b, c = a + value * X[j, np.uint64(k)], b + value * X[j, k1], c + value * X[j, k2]
            Y[i, k], Y[i, k1], Y[i, k2] = Y[i, k] + a, Y[i, k1] + b, Y[i, k2] + c


@kernel
def _add_totals(start: int, stop: int, part: Part, totals: np.ndarray) -> None:
    for i in range(start, stop):
        columns, values = (
            part.columns[part.indptr[i] : part.indptr[i + 1]],
            part.values[part.indptr[i] : part.indptr[i + 1]],
        )
        diagonal = negative = positive = lowest = 0.0
        for p in range(len(values)):
            own = columns[p] + part.offset == i
            value = 0.0 if own else values[p]
            diagonal += values[p] if own else 0.0
            negative -= value if value < 0 else 0.0
            positive += value if value > 0 else 0.0
        for p in range(len(values)):
            lowest = values[p] if values[p] < lowest else lowest
        totals[0, i] += diagonal
        totals[1, i] += negative
        totals[2, i] += positive
        totals[3, i] = max(totals[3, i], -lowest)


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class SparseOperator(Operator):
    def __init__(self, layout: Layout, source: PETSc.Mat | sp.csr_matrix) -> None:
        """`source` is an AIJ Mat, or this rank's rows."""
        super().__init__(layout)
        self.mat = source if isinstance(source, PETSc.Mat) else None
        if self.mat is None:
            self.halo = Halo(layout, source.indices)
            pattern = (_frozen(array, PETSc.IntType) for array in (source.indptr, self.halo.slots))
            self.parts = [Part(*pattern, _frozen(source.data, np.float64), 0)]  # type: ignore[call-arg, arg-type]
        else:
            blocks, ghosts = aij_arrays(source)
            self.halo = Halo(layout, ghosts)
            self.parts = [Part(*block, offset) for block, offset in zip(blocks, (0, layout.m), strict=False)]
        self.local_entries = sum(len(part.values) for part in self.parts)

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each row of a halo-extended block."""
        return self.halo.extend(self.layout.rows)

    @cached_property
    def totals(self) -> RowTotals:
        totals = np.zeros((4, self.layout.m))
        for part in self.parts:
            in_parallel(_add_totals, self.layout.m, len(part.values), part, totals)
        return RowTotals(*totals)

    def diagonal(self) -> np.ndarray:
        return self.totals.diagonal

    def rows(self) -> sp.csr_matrix:
        """A copy of this rank's rows."""
        pieces = [
            sparse.csr(values.copy(), self.names[offset:][columns], indptr.copy(), self.layout.n)
            for indptr, columns, values, offset in self.parts
        ]
        return sum(pieces[1:], pieces[0])

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if self.mat is not None and X.shape[1] == 1:  # safe even after the caller has changed the Mat
            return by_columns(self.layout, self.mat.mult, X)
        extended, Y = np.ascontiguousarray(self.halo.extend(X)), np.zeros(X.shape)
        for part in self.parts:
            in_parallel(_add_product, self.layout.m, len(part.values), part, extended, Y)
        return Y
