"""New values on a known pattern, from one product for each colour of its columns (Curtis, Powell and Reid)."""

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
# There would be too many colours if a row or a column has this many times the mean entries, and the second figure more.
_LONG = 4, 40
_BLOCK = 8


def coloured(layout: Layout, rows: sp.csr_matrix) -> Colouring | None:
    """For rows that have their diagonal. None if some are far longer than the others."""
    pattern = sparse.csr(np.ones(rows.nnz), rows.indices, rows.indptr, layout.n)
    both, entries = pattern + sparse.transpose(layout, pattern), layout.sum(rows.nnz)
    if layout.max(np.diff(both.indptr).max(initial=0)) > _LONG[0] * entries / layout.n + _LONG[1]:
        return None
    if layout.sum(both.nnz) <= _NEARLY_SYMMETRIC * entries:
        pattern = both.sorted_indices()
    colours, total = colour_columns(layout, pattern)
    return Colouring(pattern, colours, Halo(layout, pattern.indices).fetch(colours), total)


@scalar_kernel
def _read(indptr: np.ndarray, places: np.ndarray, first: int, Yt: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            if 0 <= places[p] - first < len(Yt):
                values[p] = Yt[places[p] - first, i]


def measured(A: Operator, colouring: Colouring) -> sp.csr_matrix:
    """Sorted rows with their diagonal, and without the other entries that are zero."""
    layout, (pattern, colours, places, total) = A.layout, colouring
    values = np.empty(pattern.nnz)
    for first in range(0, total, _BLOCK):
        images = A((np.arange(first, min(first + _BLOCK, total))[:, None] == colours).T.astype(float))
        _read(pattern.indptr, places, first, np.require(images.T, float, ["C", "W"]), values)
    kept = (values != 0) | (pattern.indices == np.repeat(layout.rows, np.diff(pattern.indptr)))
    indptr = np.append(0, np.cumsum(kept))[pattern.indptr]
    return sparse.csr(values[kept], pattern.indices[kept], indptr, layout.n)
