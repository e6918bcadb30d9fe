"""A sparse operator, read in place from PETSc's AIJ storage or from SciPy rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..linalg import sparse
from ..linalg.layout import Halo, Layout
from ..linalg.solvers import by_columns
from ..linalg.threads import in_parallel, kernel, scalar_kernel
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


@scalar_kernel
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


@scalar_kernel
def _select(
    start: int, stop: int, part: Part, cut: np.ndarray, label: np.ndarray, names: np.ndarray, signed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep an entry that reaches the cut of either end, or that joins two labels. A negative cut bars a vertex.

    Every entry is written, and kept by advancing past it: a branch on its size would be mispredicted.
    """
    room = part.indptr[stop] - part.indptr[start] + 1  # mostly untouched
    columns, values, lengths = np.empty(room, part.columns.dtype), np.empty(room), np.zeros(stop - start, np.int64)
    kept, labelled = np.uint64(0), len(label) > 0
    for i in range(start, stop):
        first, own = kept, cut[i]
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1] if own >= 0 else 0)):
            j, value = np.uint64(part.columns[p] + part.offset), part.values[p]
            level = min(own, cut[j])
            wanted = 0.0 if labelled and label[i] != label[j] else level
            columns[kept], values[kept] = j, value
            kept += np.uint64(((abs(value) if signed else -value) > wanted) & (level >= 0) & (j != np.uint64(i)))
        lengths[i - start] = kept - first
    for p in range(kept):
        columns[p] = names[columns[p]]
    return values[:kept], columns[:kept], lengths


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class SparseOperator(Operator):
    def __init__(self, layout: Layout, source: PETSc.Mat | sp.csr_matrix) -> None:
        """`source` is an AIJ Mat, or this rank's rows."""
        super().__init__(layout)
        self.mat = source if isinstance(source, PETSc.Mat) else None
        self.block_size: int = 1 if self.mat is None else self.mat.getBlockSize()
        if self.mat is None:
            self.halo = Halo(layout, source.indices)
            pattern = (_frozen(array, PETSc.IntType) for array in (source.indptr, self.halo.slots))
            self.parts = [Part(*pattern, _frozen(source.data, np.float64), 0)]  # type: ignore[call-arg, arg-type]
        else:
            blocks, ghosts = aij_arrays(source)
            self.halo = Halo(layout, ghosts)
            self.parts = [Part(*block, offset) for block, offset in zip(blocks, (0, layout.m), strict=False)]
        self.entries = layout.sum(sum(len(part.values) for part in self.parts))

    @property
    def sparse(self) -> "SparseOperator":
        return self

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

    @cached_property
    def strong_entries(self) -> float:
        """About how many negative entries are comparable to their row's strongest, on all ranks."""
        _, negative, _, strongest = self.totals
        return round(
            self.layout.sum(np.divide(negative, strongest, out=np.zeros(len(negative)), where=strongest > 0).sum())
        )

    def diagonal(self) -> np.ndarray:
        return self.totals.diagonal

    def lone_diagonal(self) -> np.ndarray:
        """The diagonal entry of each row that has no other, as a Dirichlet row does, and zero elsewhere."""
        return np.where(self.totals.negative + self.totals.positive == 0, self.totals.diagonal, 0)

    def rows(self) -> sp.csr_matrix:
        """A copy of this rank's rows."""
        pieces = [
            sparse.csr(values.copy(), self.names[offset:][columns], indptr.copy(), self.layout.n)
            for indptr, columns, values, offset in self.parts
        ]
        return sum(pieces[1:], pieces[0])

    def entries_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The local row, global column and value of each entry of a few local rows."""
        pieces = []
        for indptr, columns, values, offset in self.parts:
            t, places = sparse.places(indptr, rows)
            pieces.append((t, self.names[offset:][columns[places]], values[places]))
        t, j, values = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        return t, j, values

    def cuts(self, cut: np.ndarray) -> np.ndarray:
        """A level for each row of a halo-extended block, which is negative where a row has nothing off the diagonal."""
        return self.halo.extend(np.where(self.totals.negative + self.totals.positive > 0, cut, -np.inf))

    def entries_above(self, cut: np.ndarray, signed: bool, labels: np.ndarray | None = None) -> sp.csr_matrix:
        """The off-diagonal entries whose size is above the `cut` of their row or column, or that join two `labels`.

        Only negative ones, unless `signed`. Columns of rows that have nothing off the diagonal are left out.
        """
        cut = self.cuts(cut)
        label = np.empty(0, np.int64) if labels is None else self.halo.extend(labels)
        pieces = []
        for part in self.parts:
            found = in_parallel(_select, self.layout.m, len(part.values), part, cut, label, self.names, signed)
            values, columns, lengths = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
            indptr = np.zeros(self.layout.m + 1, columns.dtype)
            np.cumsum(lengths, out=indptr[1:])
            pieces.append(sparse.csr(values, columns, indptr, self.layout.n))
            pieces[-1].sort_indices()
        return sum(pieces[1:], pieces[0])

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if self.mat is not None and X.shape[1] == 1:  # safe even after the caller has changed the Mat
            return by_columns(self.layout, self.mat.mult, X)
        extended, Y = np.ascontiguousarray(self.halo.extend(X)), np.zeros(X.shape)
        for part in self.parts:
            in_parallel(_add_product, self.layout.m, len(part.values), part, extended, Y)
        return Y
