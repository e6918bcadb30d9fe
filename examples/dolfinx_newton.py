"""Nonlinear diffusion with DOLFINx's `NonlinearProblem`, where Newton's method never assembles the Jacobian.

Run it as ``mpiexec -n 2 python dolfinx_newton.py``.
"""

import numpy as np
import ufl
from mpi4py import MPI

import petsc_mrec  # noqa: F401  (registers -pc_type mrec)

# isort: split
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
domain = mesh.create_unit_square(WORLD, 48, 48)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
boundary = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology)), V)

point, u, v = ufl.SpatialCoordinate(domain), fem.Function(V), ufl.TestFunction(V)
exact = ufl.sin(np.pi * point[0]) * ufl.sin(np.pi * point[1])


def flux(w):
    return (1 + w**2) * ufl.grad(w)


residual = (ufl.inner(flux(u), ufl.grad(v)) + ufl.div(flux(exact)) * v) * ufl.dx
options = {"snes_mf": True, "pc_type": "mrec", "snes_error_if_not_converged": True}
problem = NonlinearProblem(residual, u, bcs=[boundary], petsc_options_prefix="newton_", petsc_options=options)
problem.solve()

snes, error = problem.solver, np.sqrt(WORLD.allreduce(fem.assemble_scalar(fem.form((u - exact) ** 2 * ufl.dx))))
PETSc.Sys.Print(f"steps {snes.getIterationNumber()} iterations {snes.getLinearSolveIterations()} error {error:.3e}")
