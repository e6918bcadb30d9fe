"""A semidefinite sparse matrix, made fit for a factorisation."""

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..operators import SparseOperator
from ..operators.totals import Part
from ..parallel.jit import scalar_kernel


@scalar_kernel
def _unit(part: Part, x: np.ndarray, shift: float, values: np.ndarray) -> None:
    for i in range(len(x)):
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            j = part.columns[p]
            values[p] = 1 + shift if j == i else part.values[p] * x[i] * x[np.uint64(j)]


def unit_diagonal(A: SparseOperator, shift: float) -> tuple[sp.csr_matrix, np.ndarray]:
    """The rows of X A X + shift·I, where X = diag(x) gives A a unit diagonal; and x. A zero row becomes one of I."""
    layout, diagonal, part = A.layout, A.diagonal(), A.parts[0]
    x = np.where(diagonal > 0, diagonal, 1) ** -0.5
    if layout.comm.size > 1 or A.census.odd:
        return sparse.plus_diagonal(layout, sparse.scaled(layout, A.rows(), x), shift + (diagonal <= 0)), x
    _unit(part, x, shift, values := np.empty(len(part.values)))
    return sparse.csr(values, part.columns.copy(), part.indptr.copy(), layout.n), x
