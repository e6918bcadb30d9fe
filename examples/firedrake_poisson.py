"""Poisson's equation at degree 4 with Firedrake, assembled and then matrix-free, for three loads each.

Run it as ``mpiexec -n 2 python firedrake_poisson.py``.
"""

import firedrake as fd
from firedrake.petsc import PETSc

# isort: split
import petsc_mrec  # noqa: F401  (registers -pc_type mrec; after Firedrake, which must be the one to start PETSc)

mesh = fd.UnitSquareMesh(32, 32, quadrilateral=True)
V = fd.FunctionSpace(mesh, "CG", 4)
(x, y), u, v, height = fd.SpatialCoordinate(mesh), fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(1.0)
exact = height * fd.exp(x) * fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y)
a, L = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, -fd.div(fd.grad(exact)) * v * fd.dx
boundary = fd.DirichletBC(V, 0, "on_boundary")

for kind in ("aij", "matfree"):
    solution = fd.Function(V)
    # Without constant_jacobian, every solve would assemble the operator again.
    problem = fd.LinearVariationalProblem(a, L, solution, bcs=boundary, constant_jacobian=True)
    options = {"mat_type": kind, "ksp_type": "cg", "pc_type": "mrec", "ksp_rtol": 1e-10}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=options)
    for load in (3.0, 2.0, 1.0):
        height.assign(load)
        solver.solve()
    ksp = solver.snes.getKSP()
    context, error = ksp.getPC().getPythonContext(), fd.errornorm(exact, solution)
    PETSc.Sys.Print(f"{kind}: route {context.route} iterations {ksp.getIterationNumber()} error {error:.3e}")
    PETSc.Sys.Print(f"  {context.reason}")
