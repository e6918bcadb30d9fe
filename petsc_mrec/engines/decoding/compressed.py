"""A Jacobian's values on a pattern that may lack entries, and the rows that they do not explain.

Each colour's columns are stepped together, one-sidedly, which gives usable values on a kink too. A row that meets a
column outside its pattern adds that entry to another of its own, so it is still approximated.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...graphs.colouring import colour_columns
from ...operators import Operator
from ...operators.copy import Colouring
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout
from ...parallel.random import uniform
from .colouring import colour_images

FAINT = 1e-5
"""A preconditioner does not need what is less than this share of a row."""
FEW_ROWS = 4
"""So many wrong rows cost a Krylov method about as many iterations, which is less than a search for their entries."""
CHECKS = 2
"""The products of a measurement, beyond its colours."""
# A row is unexplained if it misses by this share of its size, and by so many times its defect of linearity.
_SMALL_MISS = 1e-4
_BEYOND_NONLINEARITY = 10
_LARGE_MISS = 0.05
# If this share of the rows are nonlinear by this share of their size, any row's miss may come from a kink.
_KINKED_ROWS = 0.02
_KINKED_MISS = 1e-3
# So many rows that miss by less count as one that misses by more.
_SLIGHT_ROWS = 20
# A row or column is full if it has more entries than both of these: a number, and a multiple of the mean.
_FULL_ENTRIES = 150
_FULL_RATIO = 8
# So many full columns get a colour each. About so many of their entries stay, which keeps a bordered matrix regular.
_MOST_FULL_COLUMNS = 32
_KEPT_ENTRIES = 6
# The pattern is made symmetric if that adds less than this factor. That covers a flow that turns.
_NEARLY_SYMMETRIC = 1.9


class Coloured(NamedTuple):
    """A sorted pattern with its diagonal. No row has two columns of one colour."""

    pattern: sp.csr_matrix
    halo: Halo
    """Of the pattern's columns."""
    colours: np.ndarray
    shared: int
    """Each colour from this one on is that of one full column."""
    total: int
    node_size: int

    def with_pattern(self, layout: Layout, pattern: sp.csr_matrix) -> "Coloured":
        return coloured(layout, pattern, self.node_size, self.colours >= self.shared)


def coloured(
    layout: Layout,
    pattern: sp.csr_matrix,
    node_size: int = 1,
    is_full: np.ndarray | None = None,
    offered: np.ndarray | None = None,
) -> Coloured:
    """Full rows and columns are thinned. Colours that are `offered` are taken if they are fewer."""
    pattern = sparse.plus_diagonal(layout, sparse.ones_at(pattern), np.ones(layout.m))
    pattern, is_full = _thinned(layout, pattern, np.zeros(layout.m, bool) if is_full is None else is_full)
    transpose = sparse.transpose(layout, pattern)
    if layout.sum((both := pattern + transpose).nnz) <= _NEARLY_SYMMETRIC * layout.sum(pattern.nnz):
        pattern = transpose = both
    pattern.sort_indices()
    halo, full = Halo(layout, pattern.indices), layout.gather(layout.rows[is_full])
    if len(full):
        colours, shared = colour_columns(layout, sparse.only(pattern, ~halo.fetch(is_full)))
        colours[is_full] = shared + np.searchsorted(full, layout.rows[is_full])
    else:
        colours, shared = colour_columns(layout, pattern, transpose)
        if offered is not None and (count := layout.max(offered.max(initial=0)) + 1) < shared:
            by_colour = sparse.csr(np.ones(pattern.nnz), halo.fetch(offered), pattern.indptr.copy(), count)
            by_colour.sum_duplicates()  # on a periodic grid, some versions of PETSc give one colour to two neighbours
            colours, shared = (colours, shared) if layout.count(by_colour.data > 1) else (offered, count)
    return Coloured(pattern, halo, colours, shared, shared + len(full), node_size)


def _thinned(layout: Layout, pattern: sp.csr_matrix, is_full: np.ndarray) -> tuple[sp.csr_matrix, np.ndarray]:
    """And which columns are full, or were before. Those of a power law's many hubs are left as they are."""
    halo, lengths = Halo(layout, pattern.indices), np.diff(pattern.indptr)
    heights = halo.fold(np.bincount(halo.slots, minlength=halo.size))
    limit = max(_FULL_ENTRIES, _FULL_RATIO * layout.sum(pattern.nnz) / layout.n)
    if not 0 < layout.count(is_long := np.maximum(heights, lengths) > limit) <= _MOST_FULL_COLUMNS:
        return pattern, is_full
    i, j, _ = sparse.entries(layout, pattern)
    others = np.maximum(np.repeat(lengths * (lengths > limit), lengths), halo.fetch(heights * (heights > limit)))
    is_kept = (i == j) | (uniform(0, i + j, 1)[:, 0] * others < _KEPT_ENTRIES)
    return sparse.only(pattern, is_kept), is_full | (is_long & (heights > limit))


class Measurement(NamedTuple):
    values: np.ndarray
    """In the places of the pattern."""
    sizes: np.ndarray
    """Of the rows."""
    is_unexplained: np.ndarray
    unexplained: int
    wrong: int
    """The rows that miss by much."""

    @property
    def poor(self) -> int:
        """Each of those costs a Krylov method up to an iteration. Slight misses do so only when they are many."""
        return self.wrong + (self.unexplained - self.wrong) // _SLIGHT_ROWS


@scalar_kernel
def _divide(indptr: np.ndarray, slots: np.ndarray, probes: np.ndarray, images: np.ndarray, sums: np.ndarray) -> None:
    """Turn images into values. For each row: its size, its product with the second probe, and its images' sizes."""
    for i in range(len(indptr) - 1):
        size, product, read = 0.0, 0.0, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            amplitude, check = probes[slots[p], 0], probes[slots[p], 1]
            read += abs(images[p]) * (check != 0)
            images[p] /= amplitude
            size, product = size + abs(images[p]), product + images[p] * check
        sums[0, i], sums[1, i], sums[2, i] = size, product, read


def measured(A: Operator, coloured: Coloured, key: int) -> Measurement:
    """From a product for each colour, and two more.

    A row that lacks an entry shows it in either of two ways: it answers a colour that it does not have, which is so
    on a kink too; or, among few kinks, it misses a fresh product by far more than the colours' images
    miss that of their sum.
    """
    layout, (pattern, halo, colours, shared, total, _) = A.layout, coloured
    probes, is_shared = 1 + np.floor(16 * uniform(key, layout.rows, 2)) / 16, colours < shared
    values, summed, heard = np.zeros(pattern.nnz), np.zeros(layout.m), np.zeros(layout.m)
    for first, Yt in colour_images(A, Colouring(pattern, colours, halo.fetch(colours), total), values, probes[:, 0]):
        summed += (Yt := Yt[: max(shared - first, 0)]).sum(axis=0)
        heard += np.abs(Yt, out=Yt).sum(axis=0)
    whole, fresh = A(probes * is_shared[:, None]).T
    probes[~is_shared, 1] = 0
    _divide(pattern.indptr.astype(np.int64), halo.slots, halo.extend(probes), values, sums := np.empty((3, layout.m)))
    sizes, nonlinearity, miss = sums[0], np.abs(whole - summed), np.abs(fresh - sums[1])
    shares = np.divide(nonlinearity, sizes, out=np.zeros(layout.m), where=sizes > 0)
    shares = np.maximum(shares, np.maximum(np.roll(shares, 1), np.roll(shares, -1)))  # its own may be small by chance
    is_smooth = layout.count(shares > _KINKED_MISS) <= _KINKED_ROWS * layout.n
    is_clear = is_smooth & (miss > _BEYOND_NONLINEARITY * np.maximum(shares * sizes, nonlinearity))
    miss = np.maximum(miss * is_clear, heard - sums[2])
    is_unexplained = miss > _SMALL_MISS * sizes
    counts = layout.sum(np.array([np.count_nonzero(is_unexplained), np.count_nonzero(miss > _LARGE_MISS * sizes)]))
    return Measurement(values, sizes, is_unexplained, *counts.tolist())
