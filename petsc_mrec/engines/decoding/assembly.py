"""Assemble the entries that the decoder has found into a matrix, check it on fresh products, and even out its noise."""

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...graphs.edges import buckets
from ...operators import SparseOperator
from ...operators.copy import EPS, Calibration, CheckedCopy, Misses
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo
from .cells import EMPTY, Found

# A row misses slightly above this many times its noise.
_SLIGHT_MISS_IN_NOISE = 100
# Of the row's size.
_SERIOUS_MISS_SHARE = 1e-4
_BROKEN_ROW_SHARE = 0.02
# Two entries are mirror images if they are within this many times their noise.
_MIRROR_GAP_IN_NOISE = 30
_ZERO_SUM_IN_NOISE = 3
# If fewer entries than this have no mirror image, the small ones among them are false.
_MOST_UNMIRRORED_SHARE = 0.02
_FALSE_ENTRY_IN_NOISE = 300
# A row dwarfs another that has less than this share of its size.
_DWARFED_SHARE = 1e-8


@scalar_kernel
def _merge(
    starts: np.ndarray,
    order: np.ndarray,
    found: Found,
    lo: int,
    sizes: np.ndarray,
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    """Sorted rows, with every diagonal entry and without any other that is within its error."""
    count = 0
    for i in range(len(sizes)):
        mine, has_diagonal = order[starts[i] : starts[i + 1]], False
        gap = len(mine)
        while gap > 1:  # Shell's sort, which takes far less compiling than NumPy's
            gap = max(gap // 4, 1)
            for p in range(gap, len(mine)):
                while p >= gap and found.columns[mine[p - gap]] > found.columns[mine[p]]:
                    mine[p - gap], mine[p], p = mine[p], mine[p - gap], p - gap
        value, square, least = 0.0, 0.0, EPS**2
        for p in range(len(mine) + 1):
            j = found.columns[mine[p]] if p < len(mine) else lo + i + 1
            if j > lo + i and not has_diagonal:
                columns[count], values[count], count, has_diagonal = lo + i, 0.0, count + 1, True
            if p < len(mine):
                value, square = value + found.values[mine[p]], square + found.squares[mine[p]]
                if p + 1 == len(mine) or found.columns[mine[p + 1]] != j:
                    if value**2 > EMPTY**2 * max(square, least):
                        columns[count], values[count], count = j, value * sizes[i], count + 1
                        has_diagonal |= j == lo + i
                    value = square = 0.0
        indptr[i + 1] = count


def assembled(calibration: Calibration, found: Found, sizes: np.ndarray) -> sp.csr_matrix:
    layout, capacity = calibration.layout, len(found.rows) + calibration.layout.m
    sparse.require_indexable(layout, capacity)
    indptr, columns, values = np.zeros(layout.m + 1, sparse.INDEX), np.empty(capacity, sparse.INDEX), np.empty(capacity)
    _merge(*buckets(found.rows, layout.m), found, layout.lo, sizes, indptr, columns, values)
    return sparse.csr(values[: indptr[-1]], columns[: indptr[-1]], indptr, layout.n)


def _misses(calibration: Calibration, rows: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each row's on the calibration's probes, and its noise. The calibration gets the rows' sizes."""
    calibration.sizes = sparse.row_sums(rows, np.abs(rows.data)) + np.abs(calibration.images[:, 1])
    miss = np.abs(SparseOperator(calibration.layout, rows).uncounted(calibration.probes) - calibration.images).max(
        axis=1, initial=0.0
    )
    return miss, calibration.errors() * np.sqrt(np.diff(rows.indptr))


def mirrored(calibration: Calibration, rows: sp.csr_matrix) -> sp.csr_matrix:
    """For a symmetric operator: a row that fails the probes takes its entries from the rows that pass."""
    layout, (miss, errors) = calibration.layout, _misses(calibration, rows)
    if not layout.count(fails := miss > _SLIGHT_MISS_IN_NOISE * errors):
        return rows
    i, j, values = sparse.entries(layout, rows)
    mine, theirs = fails[i - layout.lo], Halo(layout, j).fetch(fails)
    kept, given = (i != j) & (theirs | ~mine), theirs & ~mine
    own, received = (i[kept], j[kept], values[kept]), layout.route(j[given], i[given], values[given])
    off = sparse.from_entries(layout, *map(np.concatenate, zip(own, received, strict=True)))
    diagonal = np.where(fails, calibration.images[:, 0] - sparse.row_sums(off, off.data), sparse.diagonal(layout, rows))
    return sparse.with_diagonal(layout, off, diagonal)


def _with_dwarfed_entries(calibration: Calibration, rows: sp.csr_matrix) -> sp.csr_matrix:
    """A penalty leaves the other entries of its row few digits, or none. They take those of their mirror images."""
    layout, sizes = calibration.layout, calibration.sizes
    if layout.max(sizes.max(initial=0.0)) * _DWARFED_SHARE <= layout.min(sizes[sizes > 0].min(initial=np.inf)):
        return rows
    i, j, values = sparse.entries(layout, rows)
    theirs = Halo(layout, j).fetch(sizes)
    is_dwarfed = (values != 0) & (sizes[i - layout.lo] < _DWARFED_SHARE * theirs)
    mirrors = sparse.from_entries(layout, *layout.route(j[is_dwarfed], i[is_dwarfed], values[is_dwarfed]))
    t, k, wanted = sparse.entries(layout, mirrors)
    gaps = wanted - np.asarray(rows[t - layout.lo, k]).ravel() if len(t) else wanted
    is_close = np.abs(gaps) <= _MIRROR_GAP_IN_NOISE * calibration.errors()[t - layout.lo]
    changed = (
        np.append(*both) for both in zip((i, j, values), (t[is_close], k[is_close], gaps[is_close]), strict=True)
    )
    return sparse.from_entries(layout, *changed)


def checked(calibration: Calibration, rows: sp.csr_matrix) -> CheckedCopy:
    """For sorted rows that have their diagonal. They are changed within their noise, towards symmetry and zero sums."""
    rows = _with_dwarfed_entries(calibration, rows)
    layout, lengths, expected = calibration.layout, np.diff(rows.indptr), calibration.sizes
    miss, errors = _misses(calibration, rows)
    is_slight = miss > _SLIGHT_MISS_IN_NOISE * errors
    is_serious = is_slight & (miss > _SERIOUS_MISS_SHARE * calibration.sizes)
    is_broken = is_serious & (miss > _BROKEN_ROW_SHARE * calibration.sizes)
    misses = Misses(*map(layout.count, (is_slight, is_serious, is_broken)))
    is_diagonal = rows.indices == np.repeat(layout.rows.astype(rows.indices.dtype), lengths)
    if calibration.is_noisy:
        _even_out(calibration, rows, lengths)
    sums = np.where(
        np.abs(calibration.images[:, 0]) > _ZERO_SUM_IN_NOISE * calibration.errors(), calibration.images[:, 0], 0
    )
    defect, diagonal = sums - sparse.row_sums(rows, rows.data), rows.data[is_diagonal]
    rows.data[is_diagonal] += np.where(
        ~is_slight
        & (np.abs(defect) < _SERIOUS_MISS_SHARE * np.abs(diagonal))
        & (errors < _SERIOUS_MISS_SHARE * np.abs(diagonal)),
        defect,
        0,
    )
    if misses.broken:  # a row that is far from whole could make the matrix singular, so it is made dominant
        sign = np.sign(layout.sum(np.sign(diagonal).sum())) or 1
        least = np.maximum(calibration.sizes - np.abs(diagonal), np.maximum(expected, np.abs(diagonal)))
        rows.data[np.flatnonzero(is_diagonal)[is_broken]] = (np.where(diagonal == 0, sign, np.sign(diagonal)) * least)[
            is_broken
        ]
    return CheckedCopy(layout, rows, calibration.block_size, calibration.is_noisy, misses.serious, calibration, misses)


def _even_out(calibration: Calibration, rows: sp.csr_matrix, lengths: np.ndarray) -> None:
    """Mirror images both take the value of the row with less noise, or their mean."""
    layout, errors = calibration.layout, calibration.errors()
    transpose = sparse.transpose(layout, rows)
    mirrors = np.zeros(rows.nnz)
    _look_up(
        rows.indptr,
        rows.indices,
        transpose.indptr.astype(rows.indptr.dtype),
        transpose.indices.astype(rows.indices.dtype),
        transpose.data,
        mirrors,
    )
    mine, theirs = np.repeat(errors, lengths), Halo(layout, rows.indices).fetch(errors)
    is_alone = (mirrors == 0) & (rows.data != 0)
    if layout.count(is_alone) < _MOST_UNMIRRORED_SHARE * layout.sum(rows.nnz):
        rows.data[is_alone & (np.abs(rows.data) < _FALSE_ENTRY_IN_NOISE * mine)] = 0
    gap, total = mirrors - rows.data, mine + theirs + 1e-300
    rows.data += (
        gap
        * (mine / total)
        * (np.abs(gap) <= np.minimum(_MIRROR_GAP_IN_NOISE * total, 0.01 * np.abs(mirrors + rows.data)))
    )


@scalar_kernel
def _look_up(
    indptr: np.ndarray, columns: np.ndarray, starts: np.ndarray, others: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """The entries of one sorted matrix at the places of another."""
    for i in range(len(indptr) - 1):
        q = starts[i]
        for p in range(indptr[i], indptr[i + 1]):
            while q < starts[i + 1] and others[q] < columns[p]:
                q += 1
            if q < starts[i + 1] and others[q] == columns[p]:
                out[p] = values[q]
