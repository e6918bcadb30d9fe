"""New values on a known pattern, from one product for each colour of its columns (Curtis, Powell and Reid)."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...graphs.colouring import colour_columns
from ...operators import Operator
from ...operators.copy import Colouring
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout

# The pattern is made symmetric if that adds less than this factor. That covers a flow that turns.
_NEARLY_SYMMETRIC = 1.7
# A row or column of this many times the mean entries would need too many colours.
_LONG_ROW_RATIO = 4
_LONG_ROW_EXTRA_ENTRIES = 40
# Such rows are put in classes, each of which has rows this many times as long as the one before.
_CLASS_RATIO = 4
# The relative difference between two entries that are mirror images.
_MIRROR_RTOL = 1e-6
_BLOCK_COLOURS = 8


def coloured(layout: Layout, rows: sp.csr_matrix) -> Colouring | None:
    """For rows that have their diagonal. None if some are far longer than the others, unless they are symmetric.

    A long row then takes its entries in the columns of shorter ones from those, and does not constrain their colours.
    """
    pattern = sparse.ones_at(rows)
    both, entries = pattern + sparse.transpose(layout, pattern), layout.sum(rows.nnz)
    lengths, classes = np.diff(both.indptr), np.zeros(layout.m, int)
    if layout.max(lengths.max(initial=0)) > _LONG_ROW_RATIO * entries / layout.n + _LONG_ROW_EXTRA_ENTRIES:
        if layout.count((abs(rows - sparse.transpose(layout, rows)) > _MIRROR_RTOL * abs(rows)).data):
            return None
        classes = np.maximum(np.ceil(np.log(lengths * layout.n / (2 * entries)) / np.log(_CLASS_RATIO)), 0).astype(int)
    if layout.sum(both.nnz) <= _NEARLY_SYMMETRIC * entries:
        pattern = both.sorted_indices()
    halo, colours, total = Halo(layout, pattern.indices), np.empty(layout.m, np.int32), 0
    of_row, of_column = np.repeat(classes, np.diff(pattern.indptr)), halo.fetch(classes)
    for number in range(layout.max(classes.max(initial=0)) + 1):
        found, count = colour_columns(layout, sparse.only(pattern, (of_column == number) & (of_row <= number)))
        colours[classes == number], total = total + found[classes == number], total + count
    return Colouring(pattern, colours, np.where(of_row <= of_column, halo.fetch(colours), -1), total)


@scalar_kernel
def _read(indptr: np.ndarray, places: np.ndarray, first: int, Yt: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            if 0 <= places[p] - first < len(Yt):
                values[p] = Yt[places[p] - first, i]


def colour_images(
    A: Operator, colouring: Colouring, values: np.ndarray, amplitudes: np.ndarray | float = 1.0
) -> Iterator[tuple[int, np.ndarray]]:
    """Probe each colour's columns together, and read the answers into the pattern's `values`.

    Yields the first colour of each block, and its images as rows.
    """
    pattern, colours, places, total = colouring
    for first in range(0, total, _BLOCK_COLOURS):
        Xt = (np.arange(first, min(first + _BLOCK_COLOURS, total))[:, None] == colours) * amplitudes
        _read(pattern.indptr, places, first, Yt := np.require(A(Xt.T).T, float, ["C", "W"]), values)
        yield first, Yt


def measured(A: Operator, colouring: Colouring) -> sp.csr_matrix:
    """Sorted rows with their diagonal, and without the other entries that are zero."""
    layout, (pattern, _, places, _) = A.layout, colouring
    values = np.zeros(pattern.nnz)
    for _ in colour_images(A, colouring, values):
        pass
    rows = sparse.csr(values, pattern.indices, pattern.indptr, layout.n)
    if layout.count(places < 0):  # the pattern is symmetric and sorted, so its transpose has the same places
        values[places < 0] = sparse.transpose(layout, rows).data[places < 0]
    return sparse.only(rows, (values != 0) | (pattern.indices == np.repeat(layout.rows, np.diff(pattern.indptr))))
