"""The problem of examples/dolfinx_newton.py, under Firedrake's nonlinear solver with a matrix-free Jacobian."""

import firedrake as fd
from firedrake.petsc import PETSc

# isort: split
import petsc_mrec  # noqa: F401

mesh = fd.UnitSquareMesh(48, 48)
V = fd.FunctionSpace(mesh, "CG", 1)
(x, y), u, v = fd.SpatialCoordinate(mesh), fd.Function(V), fd.TestFunction(V)
exact = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
F = (fd.inner((1 + u**2) * fd.grad(u), fd.grad(v)) + fd.div((1 + exact**2) * fd.grad(exact)) * v) * fd.dx
problem = fd.NonlinearVariationalProblem(F, u, bcs=fd.DirichletBC(V, 0, "on_boundary"))
options = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "mrec_sparse"}
solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
solver.solve()
snes, error = solver.snes, fd.errornorm(exact, u)
PETSc.Sys.Print(f"steps {snes.getIterationNumber()} iterations {snes.getLinearSolveIterations()} error {error:.3e}")
