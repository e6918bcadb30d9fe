"""Sparse matrices held as this rank's rows: SciPy CSR arrays of shape (m, n), with global column numbers."""

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..errors import InputError
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout

INDEX = PETSc.IntType
MOST_ENTRIES = int(np.iinfo(PETSc.IntType).max)
_MOST_COLUMNS_OVER_ROWS = 2.5


def require_indexable(layout: Layout, entries: int) -> None:
    """For a matrix with so many entries on this rank, which PETSc's indices would otherwise wrap."""
    if (most := layout.max(max(int(entries), layout.n))) > MOST_ENTRIES:
        raise InputError(
            f"a matrix needs indices up to {most}, but those of this PETSc end at {MOST_ENTRIES}: "
            "use more ranks, or a PETSc with 64-bit indices"
        )


def pointers(lengths: np.ndarray) -> np.ndarray:
    """The row pointers of rows with these lengths, in a type that holds them."""
    indptr = np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
    return indptr.astype(np.int32) if indptr[-1] < 2**31 else indptr


def csr(values: np.ndarray, columns: np.ndarray, indptr: np.ndarray, n: int) -> sp.csr_matrix:
    return sp.csr_matrix((values, columns, indptr), shape=(len(indptr) - 1, n))


def from_entries(layout: Layout, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> sp.csr_matrix:
    """Rows from entries whose global row `i` is local. Repeated entries add up."""
    return sp.csr_matrix((values, (i - layout.lo, j)), shape=(layout.m, layout.n))


def from_distinct(layout: Layout, i: np.ndarray, j: np.ndarray, values: np.ndarray) -> sp.csr_matrix:
    """As `from_entries`, for entries that are not repeated. It is quicker, as it leaves each row unsorted."""
    kind = np.int32 if max(len(i), layout.n) < 2**31 else np.int64
    indptr, columns, values = _by_rows(i - layout.lo, np.asarray(j, np.int64), values, np.zeros(layout.m + 1, kind))
    return csr(values, columns, indptr, layout.n)


@kernel
def _by_rows(t: np.ndarray, j: np.ndarray, values: np.ndarray, indptr: np.ndarray) -> tuple[np.ndarray, ...]:
    for row in t:
        indptr[row + 1] += 1
    for row in range(len(indptr) - 1):
        indptr[row + 1] += indptr[row]
    free, columns, out = indptr[:-1].copy(), np.empty(len(t), indptr.dtype), np.empty(len(t))
    for p, row in enumerate(t):
        columns[free[row]], out[free[row]] = j[p], values[p]
        free[row] += 1
    return indptr, columns, out


def entries(layout: Layout, rows: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The global row, column and value of each stored entry."""
    return np.repeat(layout.rows, np.diff(rows.indptr)), rows.indices.astype(np.int64), rows.data


def only(rows: sp.csr_matrix, kept: np.ndarray) -> sp.csr_matrix:
    """With those of the stored entries that a mask has."""
    return csr(rows.data[kept], rows.indices[kept], np.append(0, np.cumsum(kept))[rows.indptr], rows.shape[1])


def ones_at(rows: sp.csr_matrix) -> sp.csr_matrix:
    """In every stored place."""
    return csr(np.ones(rows.nnz), rows.indices, rows.indptr, rows.shape[1])


def places(indptr: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each stored entry of some local rows: its local row, and its place in the CSR arrays."""
    counts = indptr[rows + 1] - indptr[rows]
    return np.repeat(rows, counts), np.arange(counts.sum()) + np.repeat(
        indptr[rows] - np.cumsum(counts) + counts, counts
    )


def beyond(indptr: np.ndarray, columns: np.ndarray, lo: int, hi: int) -> tuple[np.ndarray, np.ndarray]:
    """As `places`, for the entries whose columns are not from `lo` up to `hi`."""
    found = np.flatnonzero((columns < lo) | (columns >= hi))
    return np.searchsorted(indptr, found.astype(indptr.dtype), side="right") - 1, found


def extremes(layout: Layout, values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest on all ranks. Without any, they are infinite and the wrong way round."""
    least, negated = layout.min(np.array([values.min(initial=np.inf), -values.max(initial=-np.inf)]))
    return least, -negated


def keys(layout: Layout, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """One integer for each place in the local rows."""
    return (i - layout.lo) * layout.n + j


def diagonal(layout: Layout, rows: sp.csr_matrix) -> np.ndarray:
    return rows.diagonal(layout.lo) if layout.m else np.zeros(0)


def transpose(layout: Layout, rows: sp.csr_matrix) -> sp.csr_matrix:
    if layout.comm.size == 1:
        return _canonical(rows.T.tocsr())
    i, j, values = entries(layout, rows)
    return from_entries(layout, *layout.route(j, i, values))


def scaled(layout: Layout, rows: sp.csr_matrix, x: np.ndarray, y: np.ndarray | None = None) -> sp.csr_matrix:
    """The rows of diag(x) M diag(y), where y is x unless it is given."""
    factor = np.repeat(x, np.diff(rows.indptr)) * Halo(layout, rows.indices).fetch(x if y is None else y)
    return csr(rows.data * factor, rows.indices, rows.indptr, layout.n)


def row_sums(rows: sp.csr_matrix, values: np.ndarray) -> np.ndarray:
    """Sum values that stand in the places of the stored entries, row by row."""
    return _row_sums(rows.indptr, values)


@kernel
def _row_sums(indptr: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(indptr) - 1)
    for i in range(len(sums)):
        for p in range(indptr[i], indptr[i + 1]):
            sums[i] += values[p]
    return sums


@kernel
def _with_diagonal(
    lo: int, indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    out_columns = np.empty(len(columns) + len(diagonal), columns.dtype)
    out_values = np.empty(len(out_columns))
    for i in range(len(diagonal)):
        place = indptr[i] + i
        for p in range(indptr[i], indptr[i + 1]):
            after = columns[p] > lo + i
            out_columns[p + i + after], out_values[p + i + after] = columns[p], values[p]
            place += not after
        out_columns[place], out_values[place] = lo + i, diagonal[i]
    return out_columns, out_values


def with_diagonal(layout: Layout, off: sp.csr_matrix, diagonal: np.ndarray) -> sp.csr_matrix:
    """Rows that have only off-diagonal entries, with a diagonal put in. Its zeros are stored."""
    off.sort_indices()
    columns, values = _with_diagonal(layout.lo, off.indptr, off.indices, off.data, diagonal)
    return csr(values, columns, pointers(np.diff(off.indptr) + 1), layout.n)


def plus_diagonal(layout: Layout, rows: sp.csr_matrix, diagonal: np.ndarray) -> sp.csr_matrix:
    return rows + csr(diagonal, layout.rows, np.arange(layout.m + 1), layout.n)


def with_whole_diagonal(layout: Layout, rows: sp.csr_matrix) -> sp.csr_matrix:
    """The same matrix, with the zeros of its diagonal stored."""
    values = diagonal(layout, rows)
    return with_diagonal(layout, plus_diagonal(layout, rows, -values), values)


def _canonical(rows: sp.csr_matrix) -> sp.csr_matrix:
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return rows


def mergeable(rows: sp.csr_matrix) -> sp.csr_matrix:
    """Sorted, if they are a small part of all. SciPy combines unsorted rows in work arrays as long as a whole row."""
    return rows if rows.shape[1] <= _MOST_COLUMNS_OVER_ROWS * rows.shape[0] else _canonical(rows)


def added(first: sp.csr_matrix, second: sp.csr_matrix) -> sp.csr_matrix:
    """The sum of rows that may be unsorted."""
    return mergeable(first) + mergeable(second)


def to_mat(layout: Layout, rows: sp.csr_matrix, block_size: int = 1) -> PETSc.Mat:
    """A new AIJ Mat, which may share the rows' arrays. It has the block size if every rank holds whole blocks."""
    block_size = 1 if (layout.ranges % block_size).any() else block_size
    require_indexable(layout, rows.nnz)
    rows = _canonical(rows)
    indptr, columns = (np.require(a, PETSc.IntType, ["C", "W"]) for a in (rows.indptr, rows.indices))
    arrays = indptr, columns, np.require(rows.data, np.float64, ["C", "W"])
    if layout.comm.size == 1 and block_size == 1:  # this call ignores a block size
        return PETSc.Mat().createAIJWithArrays(layout.sizes, arrays, comm=layout.comm)
    return PETSc.Mat().createAIJ(layout.sizes, block_size, csr=arrays, comm=layout.comm)


def refill(layout: Layout, mat: PETSc.Mat, rows: sp.csr_matrix) -> bool:
    """Put new values into a Mat that `to_mat` has made, if they have its pattern on every rank."""
    rows = _canonical(rows)
    indptr, columns, _ = aij_arrays(mat)[0][0] if layout.comm.size == 1 else mat.getValuesCSR()
    if layout.count(not (np.array_equal(indptr, rows.indptr) and np.array_equal(columns, rows.indices))):
        return False
    mat.setValuesCSR(indptr.copy(), columns.copy(), rows.data.copy())  # the Mat may share the rows' arrays
    mat.assemble()
    return True


def from_mat(mat: PETSc.Mat) -> sp.csr_matrix:
    """A copy of this rank's rows of an assembled Mat."""
    indptr, columns, values = mat.getValuesCSR()
    return csr(values, columns, indptr, mat.getSize()[1])


def gather(layout: Layout, rows: sp.csr_matrix) -> sp.csr_matrix:
    """The whole matrix, on every rank."""
    indptr = pointers(layout.gather(np.diff(rows.indptr).astype(np.int64)))
    return csr(layout.gather(rows.data), layout.gather(rows.indices.astype(np.int64)), indptr, rows.shape[1])
