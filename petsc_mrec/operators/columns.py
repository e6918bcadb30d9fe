"""Entries of an operator from its products with columns of the identity."""

import numpy as np
import scipy.sparse as sp

from .base import Operator

BLOCK = 64


def unit_columns(A: Operator, columns: np.ndarray) -> np.ndarray:
    """This rank's rows of A[:, columns]."""
    return A((columns[:, None] == A.layout.rows).T.astype(float))


def read_columns(A: Operator) -> sp.csr_matrix:
    """This rank's rows of A, from n products. Zeros are never stored."""
    n = A.layout.n
    blocks = [sp.csr_matrix(unit_columns(A, np.arange(j, min(j + BLOCK, n)))) for j in range(0, n, BLOCK)]
    return sp.hstack(blocks, format="csr")
