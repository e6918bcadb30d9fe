"""A sparse operator, read in place from PETSc's AIJ storage or from SciPy rows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..graphs import sparse
from ..parallel.jit import scalar_kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel
from ..parallel.vectors import by_columns
from .base import Operator
from .frame import Frame
from .totals import Census, Part, RowTotals, census, row_totals

# They show how smooth the numbering is.
_SAMPLED_ROWS = 256
# So many of them may be next to a boundary, where a smooth vector would vanish, so their ground is not counted.
_BOUNDARY_SHARE = 0.1
# The rows of a band span less than this many times their entries.
_MOST_BAND_SPAN_RATIO = 1.3


@scalar_kernel
def _add_product(start: int, stop: int, part: Part, X: np.ndarray, Y: np.ndarray) -> None:
    """Yᵀ += A Xᵀ, for one vector or else three in a pass. X has just the part's columns. The first part sets Y."""
    last, offset, step = len(X) - 1, np.uint64(part.offset), np.uint64(part.indptr[0] + 1)
    for k in range(0, len(X), 3):
        k1, k2 = min(k + 1, last), min(k + 2, last)
        x0, x1, x2, y0, y1, y2 = X[k], X[k1], X[k2], Y[k], Y[k1], Y[k2]
        for i in range(np.uint64(start), np.uint64(stop)):
            p, end = np.uint64(part.indptr[i]), np.uint64(part.indptr[i + np.uint64(1)])
            if offset and p == end:
                continue
            a, b, c = (y0[i], y1[i], y2[i]) if offset else (0.0, 0.0, 0.0)
            while p < end and k == last:
                a, p = a + part.values[p] * x0[np.uint64(part.columns[p])], p + step
            while p < end:
                j, value = np.uint64(part.columns[p]), part.values[p]
                a, b, c, p = a + value * x0[j], b + value * x1[j], c + value * x2[j], p + step
            y2[i], y1[i], y0[i] = c, b, a


@scalar_kernel
def _select(
    start: int,
    stop: int,
    parts: tuple[Part, Part],
    rule: tuple[float, np.ndarray, np.ndarray, bool],
    names: tuple[int, np.ndarray],
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> tuple:
    """Keep an entry that reaches the cut of either end, or that joins two labels. Returns the rows and their places.

    Every entry is written, and kept by advancing past it: a branch on its size would be mispredicted.
    """
    (factor, cut, label, signed), (own, other), (lo, ghosts), m = rule, parts, names, np.uint64(len(indptr) - 1)
    first = kept = np.uint64(own.indptr[start] + start + (other.indptr[start] if len(other.values) else 0))
    labelled, step = len(label) > 0, np.uint64(own.indptr[0] + 1)
    for i in range(np.uint64(start), np.uint64(stop)):
        p, end, begun, mine = np.uint64(own.indptr[i]), np.uint64(own.indptr[i + np.uint64(1)]), kept, cut[i]
        while p < end:
            j, value = np.uint64(own.columns[p]), own.values[p]
            wanted = 0.0 if labelled and label[i] != label[j] else factor * min(mine, cut[j])
            columns[kept], values[kept] = lo + np.int64(j) if j < m else ghosts[j - m], value
            kept += np.uint64(((abs(value) if signed else -value) > wanted) & (j != i))
            p += step
        if len(other.values):
            for q in range(other.indptr[i], other.indptr[i + np.uint64(1)]):
                j, value, place = np.uint64(other.columns[q] + other.offset), other.values[q], kept
                wanted = 0.0 if labelled and label[i] != label[j] else factor * min(mine, cut[j])
                if (abs(value) if signed else -value) > wanted:
                    while place > begun and columns[place - step] > ghosts[j - m]:  # which keeps a sorted row so
                        columns[place], values[place] = columns[place - step], values[place - step]
                        place -= step
                    columns[place], values[place], kept = ghosts[j - m], value, kept + step
        indptr[i + np.uint64(1)] = kept
    return start, stop, np.int64(first), np.int64(kept)


@scalar_kernel
def _scale(part: Part, left: np.ndarray, right: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(left)):
        p = np.uint64(part.indptr[i])
        while p < part.indptr[i + 1]:
            values[p] = part.values[p] * left[i] * right[np.uint64(part.columns[p] + part.offset)]
            p += np.uint64(1)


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
        self.host, self.block_size = self.mat, 1 if self.mat is None else self.mat.getBlockSize()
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
        self.balls: dict[int, tuple] = {}
        """What each `Ball` has found, by its size."""

    @property
    def sparse(self) -> "SparseOperator":
        return self

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each row of a halo-extended block."""
        return self.halo.extend(self.layout.rows)

    @cached_property
    def totals(self) -> RowTotals:
        return row_totals(self.layout, self.parts)

    @cached_property
    def census(self) -> Census:
        return census(self.layout, self.totals)

    @cached_property
    def missing_diagonal(self) -> int:
        """How many rows have other entries, and lack that one."""
        diagonal, negative, positive, _ = self.totals
        return self.layout.count((diagonal == 0) & (negative + positive > 0)) if self.census.odd else 0

    @property
    def is_graph(self) -> bool:
        """Whether it is SDD or a Z-matrix."""
        return not self.census.positive or not self.census.not_dominant

    @cached_property
    def is_banded(self) -> bool:
        """Whether its entries nearly fill their envelope, as far as a sample shows, and it is on one rank."""
        if self.layout.comm.size > 1:
            return False
        (indptr, columns, _, _), sample = self.parts[0], self.layout.sample(_SAMPLED_ROWS)
        sample = sample[indptr[sample + 1] > indptr[sample]]
        spans = columns[indptr[sample + 1] - 1] - columns[indptr[sample]] + 1
        return bool(np.abs(spans).sum() < _MOST_BAND_SPAN_RATIO * (indptr[sample + 1] - indptr[sample]).sum())

    def diagonal(self) -> np.ndarray:
        return self.totals.diagonal

    def lone_diagonal(self) -> np.ndarray:
        """The diagonal entry of each row that has no other, as a Dirichlet row does, and zero elsewhere."""
        return np.where(self.totals.negative + self.totals.positive == 0, self.totals.diagonal, 0)

    @cached_property
    def smoothness(self) -> float:
        """The energy of the row numbers as a vector, over their spread, with each row divided by its diagonal.

        Where the numbering follows a mesh, D⁻¹A has eigenvalues about as small. From a sample of rows, and at most 1.
        """
        layout, sample = self.layout, self.layout.sample(_SAMPLED_ROWS)
        sample = sample[self.totals.negative[sample] > 0]
        t, j, values = self.entries_of(sample)
        shares = values / self.diagonal()[t]
        spans = layout.sum(-shares @ ((j - t - layout.lo) / layout.n) ** 2)
        grounds = np.sort(layout.gather(np.abs(np.bincount(np.searchsorted(sample, t), shares), dtype=float)))
        inside = grounds[: len(grounds) - int(_BOUNDARY_SHARE * len(grounds))]
        return min(float(f"{6 * abs(spans) / len(grounds) + inside.mean():.3g}"), 1.0) if len(grounds) else 1.0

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

    def entries_of(self, rows: np.ndarray, slots: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The local row, the column and the value of each entry of a few local rows.

        A column is a global number, or else one of the `slots` of a halo-extended block.
        """
        pieces = []
        for indptr, columns, values, offset in self.parts:
            t, places = sparse.places(indptr, rows)
            pieces.append((t, columns[places].astype(np.int64) + offset, values[places]))
        t, j, values = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        return t, j if slots else self.halo.names(j), values

    def entries_above(
        self, factor: float, sizes: np.ndarray, signed: bool, labels: np.ndarray | None = None
    ) -> sp.csr_matrix:
        """The off-diagonal entries above `factor` times the size of their row or column, or that join two `labels`.

        Only negative ones, unless `signed`.
        """
        layout, none, own = self.layout, np.empty(0, np.int64), self.parts[0]
        rule = float(factor), self.halo.extend(sizes), none if labels is None else self.halo.extend(labels), signed
        parts = own, self.parts[1] if len(self.parts) > 1 else own._replace(values=own.values[:0])
        capacity = sum(len(part.values) for part in parts) + layout.m  # mostly untouched
        kind: type = np.int32 if max(capacity, layout.n) < 2**31 else np.int64
        out: tuple[np.ndarray, ...] = np.zeros(layout.m + 1, kind), np.empty(capacity, kind), np.empty(capacity)
        indptr, columns, values = out
        names, kept = (layout.lo, self.halo.ghosts), 0
        for start, stop, first, last in in_parallel(_select, layout.m, capacity, parts, rule, names, *out):
            if first > kept:  # each thread has begun where it could be sure of room
                indptr[start + 1 : stop + 1] -= first - kept
                for array in (columns, values):
                    array[kept : kept + last - first] = array[first:last]
            kept += last - first
        return sparse.csr(values[:kept], columns[:kept], indptr, layout.n)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if self.mat is not None and X.shape[1] == 1:  # safe even after the caller has changed the Mat
            return by_columns(self.layout, self.mat.mult, X)
        blocks = (X, self.halo.remote(X)) if len(self.parts) > 1 else (self.halo.extend(X),)
        Y = np.empty(X.shape, order="F")
        for part, block in zip(self.parts, blocks, strict=True):
            in_parallel(_add_product, len(Y), len(part.values), part, np.require(block.T, float, ["C", "W"]), Y.T)
        return Y

    # ---- Reductions. Each holds a copy of the entries.

    def _derived(self, source: sp.csr_matrix | tuple[Halo, list[Part]], frame: Frame) -> "SparseOperator":
        return SparseOperator(self.layout, source).after(self, frame)

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "SparseOperator":
        by_column, parts = self.halo.extend(1 / right), []
        for part in self.parts:
            _scale(part, 1 / left, by_column, values := np.empty(len(part.values)))
            parts.append(_part(part.indptr.copy(), part.columns.copy(), values, part.offset))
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

    def within_fields(self, labels: np.ndarray) -> "SparseOperator":
        """Without the entries that join rows with different labels."""
        fields = self.halo.extend(labels)
        return SparseOperator(self.layout, (self.halo, [_part(*_within(part, fields)) for part in self.parts]))
