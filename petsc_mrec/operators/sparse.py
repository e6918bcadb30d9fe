"""A sparse operator, read in place from PETSc's AIJ storage or from SciPy rows."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..graphs import sparse
from ..parallel.jit import kernel, scalar_kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel
from ..parallel.vectors import by_columns
from .base import Operator
from .frame import Frame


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

    @property
    def sums(self) -> np.ndarray:
        return self.diagonal + self.positive - self.negative


@scalar_kernel
def _add_product(start: int, stop: int, part: Part, X: np.ndarray, Y: np.ndarray) -> None:
    """Y += A X, for one column or else three in a pass."""
    X, last = X[part.offset :], X.shape[1] - 1
    for i in range(start, stop if last == 0 else start):
        a = 0.0
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            a += part.values[p] * X[np.uint64(part.columns[p]), 0]
        Y[i, 0] += a
    for k in range(0, X.shape[1] if last else 0, 3):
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
    """Keep an entry that reaches the cut of either end, or that joins two labels.

    Every entry is written, and kept by advancing past it: a branch on its size would be mispredicted.
    """
    room = part.indptr[stop] - part.indptr[start] + 1  # mostly untouched
    columns, values, lengths = np.empty(room, part.columns.dtype), np.empty(room), np.zeros(stop - start, np.int64)
    kept, labelled = np.uint64(0), len(label) > 0
    for i in range(start, stop):
        first, own = kept, cut[i]
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            j, value = np.uint64(part.columns[p] + part.offset), part.values[p]
            wanted = 0.0 if labelled and label[i] != label[j] else min(own, cut[j])
            columns[kept], values[kept] = j, value
            kept += np.uint64(((abs(value) if signed else -value) > wanted) & (j != np.uint64(i)))
        lengths[i - start] = kept - first
    for p in range(kept):
        columns[p] = names[columns[p]]
    return values[:kept], columns[:kept], lengths


@scalar_kernel
def _within(part: Part, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The entries whose row and column are of one field, without a branch."""
    indptr, kept = np.zeros(len(part.indptr), part.indptr.dtype), np.uint64(0)
    columns, values = np.empty(len(part.values) + 1, part.columns.dtype), np.empty(len(part.values) + 1)
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            columns[kept], values[kept] = part.columns[p], part.values[p]
            kept += np.uint64(fields[np.uint64(part.columns[p] + part.offset)] == fields[i])
        indptr[i + 1] = kept
    return indptr, columns[:kept], values[:kept], part.offset


def _part(indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, offset: int) -> Part:
    """With the types of PETSc's own storage, so that each kernel is compiled once."""
    return Part(_frozen(indptr, PETSc.IntType), _frozen(columns, PETSc.IntType), _frozen(values, np.float64), offset)


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class SparseOperator(Operator):
    def __init__(self, layout: Layout, source: PETSc.Mat | sp.csr_matrix | tuple[Halo, list[Part]]) -> None:
        """`source` is an AIJ Mat, this rank's rows, or parts with their halo."""
        super().__init__(layout)
        self.mat = source if isinstance(source, PETSc.Mat) else None
        self.host = self.mat
        """The Mat that the user gave, for its block size and its near-null space."""
        self.unsymmetric: SparseOperator | None = None
        """The operator whose symmetric part this is."""
        if isinstance(source, tuple):
            self.halo, self.parts = source
        elif self.mat is None:
            sparse.require_indexable(layout, source.nnz)
            self.halo = Halo(layout, source.indices)
            self.parts = [_part(source.indptr, self.halo.slots, source.data, 0)]
        else:
            blocks, ghosts = aij_arrays(source)
            self.halo = Halo(layout, ghosts)
            self.parts = [Part(*block, offset) for block, offset in zip(blocks, (0, layout.m), strict=False)]
        self.entries = layout.sum(sum(len(part.values) for part in self.parts))

    @property
    def block_size(self) -> int:
        return 1 if self.host is None else self.host.getBlockSize()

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

    def shortfall(self, sums: np.ndarray) -> float:
        """How far these row sums fall below zero, beside the diagonal, on average."""
        diagonal, layout = self.diagonal(), self.layout
        below = np.divide(np.maximum(-sums, 0), diagonal, out=np.zeros(layout.m), where=diagonal > 0)
        return layout.sum(below.sum()) / layout.n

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

    def entries_above(self, cut: np.ndarray, signed: bool, labels: np.ndarray | None = None) -> sp.csr_matrix:
        """The off-diagonal entries whose size is above the `cut` of their row or column, or that join two `labels`.

        Only negative ones, unless `signed`.
        """
        cut = self.halo.extend(cut)
        label = np.empty(0, np.int64) if labels is None else self.halo.extend(labels)
        pieces = []
        for part in self.parts:
            found = in_parallel(_select, self.layout.m, len(part.values), part, cut, label, self.names, signed)
            values, columns, lengths = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
            pieces.append(sparse.csr(values, columns, sparse.pointers(lengths), self.layout.n))
            pieces[-1].sort_indices()
        return sum(pieces[1:], pieces[0])

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if self.mat is not None and X.shape[1] == 1:  # safe even after the caller has changed the Mat
            return by_columns(self.layout, self.mat.mult, X)
        extended, Y = np.ascontiguousarray(self.halo.extend(X)), np.zeros(X.shape)
        for part in self.parts:
            in_parallel(_add_product, self.layout.m, len(part.values), part, extended, Y)
        return Y

    # ---- Reductions. Each holds a copy of the entries.

    def _derived(self, source: sp.csr_matrix | tuple[Halo, list[Part]], frame: Frame) -> "SparseOperator":
        B = SparseOperator(self.layout, source).after(self, frame)
        B.host = self.host
        return B

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "SparseOperator":
        by_column, parts = self.halo.extend(1 / right), []
        for indptr, columns, values, offset in self.parts:
            values = values * np.repeat(1 / left, np.diff(indptr))
            values *= by_column[offset:][columns]
            parts.append(_part(indptr.copy(), columns.copy(), values, offset))
        B = self._derived((self.halo, parts), self.frame.scaled(left, right))
        B.unsymmetric = self.unsymmetric and self.unsymmetric.scaled(left, right)
        return B

    def without_columns(self, fixed: np.ndarray) -> "SparseOperator":
        layout, is_fixed, parts, dropped = self.layout, self.halo.extend(fixed != 0), [], []
        for indptr, columns, values, offset in self.parts:
            places = np.flatnonzero(is_fixed[offset:][columns])
            t = np.searchsorted(indptr, places, side="right") - 1
            places, t = (array[columns[places] + offset != t] for array in (places, t))
            dropped.append(
                sparse.from_entries(layout, t + layout.lo, self.names[offset:][columns[places]], values[places])
            )
            starts = indptr - np.searchsorted(places, indptr)
            parts.append(_part(starts, np.delete(columns, places), np.delete(values, places), offset))
        return self._derived((self.halo, parts), self.frame.with_fixed(layout, fixed, sum(dropped[1:], dropped[0])))

    def symmetric_part(self, asymmetry: float) -> "SparseOperator":
        """Its row sums may be those of A or of Aᵀ instead, if they are less negative.

        With a one-sided stencil or a flow that is not solenoidal, only those leave it positive on smooth modes.
        """
        layout, rows = self.layout, self.rows()
        transpose = sparse.transpose(layout, rows)
        by_row, by_column = (sparse.row_sums(each, each.data) for each in (rows, transpose))
        mean = (by_row + by_column) / 2
        sums = min((mean, by_row, by_column), key=lambda sums: round(self.shortfall(sums), 12))
        rows = (rows + transpose) / 2 + sparse.from_entries(layout, layout.rows, layout.rows, sums - mean)
        B = self._derived(rows, replace(self.frame, asymmetry=asymmetry))
        B.unsymmetric = self if asymmetry else None
        return B

    def within_fields(self, count: int) -> "SparseOperator":
        """Without the entries that join different fields, of which `count` are interleaved."""
        fields = (self.names % count).astype(np.uint8)
        return SparseOperator(self.layout, (self.halo, [_part(*_within(part, fields)) for part in self.parts]))
