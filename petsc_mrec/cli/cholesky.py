"""LAPACK's dense Cholesky factorisation as a peer."""

import numpy as np
import scipy.linalg as la

from ..compat import PETSc
from ..io.disk import require_memory

# Threaded OpenBLAS can crash in dpotrf and dsyrk on orders near 20,000. Tiles this large lose no speed.
_TILE = 10_240


class Cholesky:
    """A PCPYTHON context on one rank."""

    def setUp(self, pc: PETSc.PC) -> None:
        array = pc.getOperators()[1].getDenseArray(readonly=True)
        require_memory(2 * array.nbytes, "a copy of the matrix")
        self._spans = spans = [slice(start, start + _TILE) for start in range(0, len(array), _TILE)]
        self._tiles = L = [[np.array(array[r, c], order="F") for c in spans[: i + 1]] for i, r in enumerate(spans)]
        for k in range(len(spans)):
            L[k][k], failed = la.lapack.dpotrf(L[k][k], lower=1, clean=0, overwrite_a=1)
            if failed:
                raise la.LinAlgError("the matrix is not positive definite")
            for i in range(k + 1, len(spans)):
                L[i][k] = la.blas.dtrsm(1.0, L[k][k], L[i][k], side=1, lower=1, trans_a=1, overwrite_b=1)
                for j in range(k + 1, i):
                    L[i][j] = la.blas.dgemm(-1.0, L[i][k], L[j][k], 1.0, L[i][j], trans_b=1, overwrite_c=1)
                L[i][i] = la.blas.dsyrk(-1.0, L[i][k], 1.0, L[i][i], lower=1, overwrite_c=1)

    def apply(self, _pc: PETSc.PC, b: PETSc.Vec, y: PETSc.Vec) -> None:
        L, x = self._tiles, [b.array_r[span].copy() for span in self._spans]
        for i in range(len(x)):
            x[i] = la.blas.dtrsv(L[i][i], x[i] - sum(L[i][j] @ x[j] for j in range(i)), lower=1)
        for i in reversed(range(len(x))):
            x[i] = la.blas.dtrsv(L[i][i], x[i] - sum(x[j] @ L[j][i] for j in range(i + 1, len(x))), lower=1, trans=1)
        y.array_w[:] = np.concatenate(x)
