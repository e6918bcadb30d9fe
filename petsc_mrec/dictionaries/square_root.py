"""A factor C of a sparse positive semidefinite matrix, C Cᵀ = L, applied by shifted solves.

With D = diag(L) and S = D^(-1/2) L D^(-1/2), C = D^½ S^½ = L Σⱼ cⱼ (L + tⱼD)⁻¹ D^½. The shifts and weights are the
third quadrature of Hale, Higham and Trefethen for the square root.
"""

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..parallel.layout import Halo, Layout
from ..solvers import accurate
from .combination import Combination

# Sixteen shifts give a relative error near 1e-5 on eigenvalues of S that span this ratio.
_EIGENVALUE_RATIO = 1e-9
_SHIFTS = 16


def root_product(layout: Layout, rows: sp.csr_matrix, Z: np.ndarray) -> np.ndarray:
    from scipy.special import ellipj, ellipkm1

    rows = sp.csr_matrix(rows)
    diagonal = sparse.diagonal(layout, rows)
    diagonal = np.where(diagonal > 0, diagonal, 1)
    unit = sparse.scaled(layout, rows, diagonal**-0.5)
    lowest = _EIGENVALUE_RATIO * layout.max(sparse.row_sums(unit, np.abs(unit.data)).max(initial=1.0))
    period = ellipkm1(_EIGENVALUE_RATIO)
    sn, cn, dn, _ = ellipj((np.arange(_SHIFTS) + 0.5) * period / _SHIFTS, 1 - _EIGENVALUE_RATIO)
    total = np.zeros(Z.shape)
    identity = sparse.from_entries(layout, layout.rows, layout.rows, np.ones(layout.m))
    for shift, weight in zip(lowest * (sn / cn) ** 2, dn / cn**2, strict=True):
        with accurate(Combination(layout, unit + shift * identity, np.empty(0))) as solve:
            total += weight * solve(Z)
    total *= 2 * period * np.sqrt(lowest) / (np.pi * _SHIFTS)
    halo = Halo(layout, unit.indices)
    return np.sqrt(diagonal)[:, None] * (sparse.csr(unit.data, halo.slots, unit.indptr, halo.size) @ halo.extend(total))
