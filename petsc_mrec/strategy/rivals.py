"""Where no graph fits, the stock methods are tried on the patch. Every rank runs the same small solves by itself."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import MPI, PETSc
from ..graphs import sparse
from ..parallel.layout import Layout
from ..parallel.random import white
from ..solvers import cholesky
from ..solvers.solvers import PRIVATE_PREFIX, Solver
from . import tuning


class Rivals(NamedTuple):
    """CG's iterations on the patch."""

    jacobi: float
    incomplete: float
    multigrid: float


def rivals(layout: Layout, patch: sp.csr_matrix) -> Rivals:
    alone = Layout(MPI.COMM_SELF, patch.shape[0])
    diagonal = patch.diagonal()
    b = white(0, alone.rows, 1)[:, 0] * np.sqrt(diagonal)
    counts = []
    for build in (
        lambda: Solver(alone, sp.diags(diagonal, format="csr")).cycle(),
        lambda: cholesky.incomplete(alone, patch, None, PRIVATE_PREFIX),
        lambda: Solver(alone, patch).cycle(),
    ):
        with build() as solver:
            counts.append(_iterations(solver, patch, b))
    return Rivals(*layout.max(np.array(counts)))


def _iterations(solver: Solver, patch: sp.csr_matrix, b: np.ndarray) -> int:
    """In the solver's own scaling, so that the iteration stays inside PETSc."""
    layout, ksp, x = solver.layout, solver.ksp, np.ones(len(b)) if solver.x is None else solver.x
    mat, rhs, solution = sparse.to_mat(layout, sparse.scaled(layout, patch, x)), layout.vec(), layout.vec()
    rhs.array_w[:] = b * x
    ksp.setOperators(mat, solver.mat)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=10.0**-tuning.RIVAL_DIGITS, atol=0, max_it=tuning.RIVAL_STEPS)
    ksp.solve(rhs, solution)
    for petsc_object in (mat, rhs, solution):
        petsc_object.destroy()
    return max(ksp.getIterationNumber(), 1) if ksp.getConvergedReason() > 0 else tuning.RIVAL_STEPS
