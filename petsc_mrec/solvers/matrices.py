"""Semidefinite sparse matrices, made fit for a solver that needs definite ones."""

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..parallel.layout import Layout


def unit_diagonal(layout: Layout, rows: sp.csr_matrix, shift: float) -> tuple[sp.csr_matrix, np.ndarray]:
    """X A X + shift·I, where X = diag(x) gives A a unit diagonal; and x. A zero row becomes one of the identity."""
    diagonal = sparse.diagonal(layout, rows)
    x = np.where(diagonal > 0, diagonal, 1) ** -0.5
    return sparse.plus_diagonal(layout, sparse.scaled(layout, rows, x), shift + (diagonal <= 0)), x
