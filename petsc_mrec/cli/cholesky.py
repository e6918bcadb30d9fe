"""LAPACK's dense Cholesky factorisation as a peer."""

import numpy as np

from ..compat import PETSc
from ..io.disk import require_memory
from ..parallel.layout import Layout
from ..solvers.tiled import TiledCholesky


class Cholesky:
    """A PCPYTHON context on one rank."""

    def setUp(self, pc: PETSc.PC) -> None:
        array = pc.getOperators()[1].getDenseArray(readonly=True)
        require_memory(2 * array.nbytes, "a copy of the matrix")
        self._factor = TiledCholesky(Layout(pc.comm, len(array)), lambda r, c: np.array(array[r, c], order="F"))

    def apply(self, _pc: PETSc.PC, b: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._factor.solve(b.array_r)
