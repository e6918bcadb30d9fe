"""Whole Newton solves by ``-snes_mf -pc_type mrec``, beside ``-snes_fd_color`` on the true pattern.

The peers are ILU, multigrid and LU, set up at every step or at every fifth; and ``-snes_mf`` with no preconditioner.
Where the pattern leaves out a dense term they keep the matrix-free operator. One rank and one thread.
"""

from loops import LAGGED, STOCK, compare  # which limits the threads  # isort: skip

import time

import numpy as np
import residuals
import scipy.sparse as sp
from common import arguments, sparse_mat

from petsc_mrec.compat import PETSc, clear_hypre_errors, default_options

PROBLEMS = {
    "convection and diffusion": lambda k: residuals.convected(300 // k),
    "the same, numbered at random": lambda k: residuals.convected(300 // k, shuffled=True),
    "upwind diffusion from a level guess": lambda k: residuals.upwind_diffusion(300 // k),
    "shallow water with minmod": lambda k: residuals.shallow_water(60 // k),
    "the same, 4 km deep": lambda k: residuals.shallow_water(60 // k, 4000.0),
    "upwind transport on triangles": lambda k: residuals.transport(20_000 // k**2),
    "a power network with hubs": lambda k: residuals.network(30_000 // k**2),
    "a stencil plus rank 3": lambda k: residuals.mean_field(200 // k, 3),
    "conduction and weak radiation": lambda k: residuals.radiative(150 // k),
}
COLOURED = {name: options | {"snes_fd_color": ""} for name, options in STOCK.items()}
PEERS = {"no PC": {"pc_type": "none"}} | COLOURED | {f"{name}, lagged": COLOURED[name] | LAGGED for name in COLOURED}


def newton(problem, options, limit):
    """The seconds and the evaluations. The seconds are infinite unless the residual itself has fallen in time."""
    x, snes = PETSc.Vec().createWithArray(problem.start.copy()), PETSc.SNES().create()

    def residual(_, u, f):
        f.setArray(problem.residual(u.array_r) if time.perf_counter() - start < limit else np.nan)

    snes.setFunction(residual, x.duplicate())
    if "snes_fd_color" in options:
        snes.setJacobian(None, sparse_mat(sp.csr_matrix(abs(problem.pattern) + sp.eye(len(problem.start)))))
    more = {"snes_mf": ""} if "snes_fd_color" not in options else {} if problem.is_whole else {"snes_mf_operator": ""}
    with default_options("", options | more | {"snes_max_funcs": "10000000"}):
        snes.setFromOptions()
        start = time.perf_counter()
        snes.solve(None, x)
    seconds, evaluations = time.perf_counter() - start, snes.getFunctionEvaluations()
    before, after = (np.linalg.norm(problem.residual(u)) for u in (problem.start, x.array_r))
    clear_hypre_errors()
    snes.destroy()
    return seconds if after < 1e-6 * before else np.inf, evaluations


if __name__ == "__main__":
    given = arguments(__doc__)
    compare("residual", newton, PROBLEMS, PEERS, 8 if given.quick else 1)
