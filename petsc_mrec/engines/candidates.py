"""Lists of candidate columns: integer arrays with a row for each row of a matrix, padded with -1."""

import numpy as np
import scipy.sparse as sp

from ..graphs.select import empty_lists, insert
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel

_NEIGHBOURS = 8


@kernel
def _largest(indptr: np.ndarray, columns: np.ndarray, values: np.ndarray, index: np.ndarray, size: np.ndarray) -> None:
    for t in range(len(index)):
        listed, sizes = index[t], size[t]
        for p in range(indptr[t], indptr[t + 1]):
            if abs(values[p]) > sizes[-1]:
                insert(listed, sizes, np.int64(columns[p]), abs(values[p]))


def column_lists(layout: Layout, rows: sp.csr_matrix, most: int) -> np.ndarray:
    """The columns of up to `most` of each row's non-zero entries, largest first. As wide on every rank."""
    width = min(most, layout.max(int(np.diff(rows.indptr).max(initial=1))))
    index, size = empty_lists(rows.shape[0], max(width, 1), 0.0)
    _largest(rows.indptr, rows.indices, rows.data, index, size)
    return index


@kernel
def _distinct(start: int, stop: int, rows: np.ndarray, proposed: np.ndarray, lists: np.ndarray) -> int:
    longest = 0
    for t in range(start, stop):
        size = 0
        for place in range(proposed.shape[1]):
            j = proposed[t, place]
            fresh = j >= 0 and j != rows[t]
            for k in range(size if fresh else 0):
                fresh &= lists[t, k] != j
            if fresh:
                lists[t, size] = j
                size += 1
        longest = max(longest, size)
    return longest


def distinct(layout: Layout, rows: np.ndarray, proposed: np.ndarray) -> np.ndarray:
    """The lists of these global rows without gaps, repeats or the row itself. As wide on every rank."""
    lists = np.full(proposed.shape, -1)
    longest = max(in_parallel(_distinct, len(rows), 4 * lists.size, rows, np.ascontiguousarray(proposed), lists))
    return np.ascontiguousarray(lists[:, : layout.max(longest)])


def two_steps_away(layout: Layout, rows: sp.csr_matrix) -> np.ndarray:
    """The strongest neighbours of each vertex's strongest neighbours."""
    near = column_lists(layout, rows, _NEIGHBOURS)
    near = np.where(near >= 0, near, layout.rows[:, None])
    return Halo(layout, near.ravel()).fetch(near).reshape(layout.m, near.shape[1] ** 2)
