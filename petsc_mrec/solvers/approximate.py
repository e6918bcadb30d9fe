"""Approximate Cholesky (Gao, Kyng and Spielman) from the optional package ``approx-chol``, as a PCPYTHON context."""

from functools import cache
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, aij_arrays
from ..errors import InputError
from ..parallel.layout import Layout

NAME = "approx_chol"
# Row sums this far below zero, beside the diagonal, are rounding.
ROUNDED = 1e-6
# Every row gets this much ground, so that the package takes no component for singular.
_GROUND = 1e-13


@cache
def is_installed() -> bool:
    return find_spec(NAME) is not None


class ApproximateCholesky:
    """For an SDD Pmat. The package is serial, so on several ranks this is block Jacobi."""

    def factorise(self, layout: Layout, mat: PETSc.Mat) -> None:
        """Not PETSc's `setUp`, through which an error would lose its type."""
        indptr, columns, values = aij_arrays(mat)[0][0]
        self._m = m = len(indptr) - 1
        with layout.agreement("approximate Cholesky"):
            if not is_installed():
                raise InputError(f"the inner PC {NAME} needs a package: pip install approx-chol")
            import approx_chol

            half = sp.csr_matrix((values / 2, columns, indptr), (m, m))
            block = _with_negative_entries(half + half.T)  # the package allows less rounding than probing leaves
            self._factor = approx_chol.factorize(block) if m else None
            self._both = np.empty((2, block.shape[0])) if block.shape[0] > m else None

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._factor is None:
            return
        if self._both is None:
            self._factor.solve_into(x.array_r, y.array_w)
            return
        self._both[0] = np.concatenate((x.array_r, -x.array_r))
        self._factor.solve_into(*self._both)
        y.array_w[:] = (self._both[1, : self._m] - self._both[1, self._m :]) / 2

    applyTranspose = apply

    def view(self, _pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("approximate Cholesky, by the package approx-chol\n")


def _with_negative_entries(S: sp.csr_matrix) -> sp.csr_matrix:
    """S if it is SDDM, and otherwise Gremban's matrix of twice its order, which acts on (x, -x) as S does on x."""
    own = S.indices == np.repeat(np.arange(S.shape[0]), np.diff(S.indptr))
    diagonal, others = S.data[own], abs(S) @ np.ones(S.shape[0]) - S.data[own]
    if (others > (1 + 2 * ROUNDED) * diagonal).any():
        raise InputError(f"the inner PC {NAME} needs a diagonally dominant matrix, and this one is not")
    S.data[own] = np.maximum(diagonal, others * (1 + _GROUND))
    if not (positive := (S.data > 0) & ~own).any():
        return S
    across = sp.csr_matrix((-S.data * positive, S.indices, S.indptr), S.shape, copy=True)
    across.eliminate_zeros()
    return sp.bmat([[S + across, across], [across, S + across]], format="csr")
