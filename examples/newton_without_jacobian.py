"""Newton's method for a flame in a draught, with a residual function and nothing else.

    mpiexec -n 2 python examples/newton_without_jacobian.py -side 500

The equation is -∇²u + w·∇u = 6 eᵘ on the unit square, with u = 0 on its boundary. PETSc differences the residual for
each product, and `mrec` finds the Jacobian from those. With ``-pc_type none`` it takes thousands of iterations.
"""

import numpy as np

import petsc_mrec  # noqa: F401  (registers the PC types, and starts PETSc)

# isort: split
from petsc4py import PETSc

WIND = 80.0
DEFAULTS = {"snes_mf": "true", "pc_type": "mrec"}


def residual(_, u, f, grid):
    """Upwind differences, times the area of a cell. Ghost values beyond the boundary stay zero."""
    local, h = grid.createLocalVec(), 1 / (grid.getSizes()[0] + 1)
    grid.globalToLocal(u, local)
    v = local.array_r.reshape(grid.getGhostCorners()[1][::-1])
    centre, west = v[1:-1, 1:-1], v[1:-1, :-2]
    diffusion = 4 * centre - west - v[1:-1, 2:] - v[:-2, 1:-1] - v[2:, 1:-1]
    f.setArray(diffusion + WIND * h * (centre - west) - 6 * h**2 * np.exp(centre))
    local.destroy()


def main():
    database = PETSc.Options()
    for name, value in DEFAULTS.items():
        database[name] = database.getString(name, value)
    side = database.getInt("side", 100)
    grid = PETSc.DMDA().create((side, side), stencil_width=1, boundary_type=("ghosted", "ghosted"))
    u, snes = grid.createGlobalVec(), PETSc.SNES().create()
    snes.setFunction(residual, u.duplicate(), args=(grid,))
    snes.setFromOptions()
    snes.solve(None, u)
    outcome = "converged" if snes.getConvergedReason() > 0 else "failed"
    steps, iterations = snes.getIterationNumber(), snes.getLinearSolveIterations()
    PETSc.Sys.Print(
        f"n = {side**2}: {outcome} in {steps} Newton steps and {iterations} of GMRES; max u = {u.max()[1]:.5f}"
    )
    snes.destroy()


if __name__ == "__main__":
    main()
