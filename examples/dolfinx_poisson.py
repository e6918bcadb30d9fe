"""Poisson's equation at degree 6 with DOLFINx: assembled through `LinearProblem`, and then matrix-free.

Run it as ``mpiexec -n 2 python dolfinx_poisson.py``.
"""

import numpy as np
import ufl
from mpi4py import MPI

import petsc_mrec  # noqa: F401  (registers -pc_type mrec)

# isort: split
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
domain = mesh.create_unit_square(WORLD, 7, 7, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 6))
domain.topology.create_connectivity(1, 2)
boundary = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology)), V)

point, u, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
exact = ufl.sin(np.pi * point[0]) * ufl.sin(2 * np.pi * point[1])
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = 5 * np.pi**2 * exact * v * ufl.dx
solution = fem.Function(V)
squared_error = fem.form((solution - exact) ** 2 * ufl.dx)


def report(name, ksp):
    b = ksp.getRhs()
    residual = b.duplicate()
    ksp.getOperators()[0].mult(solution.x.petsc_vec, residual)
    residual.axpy(-1, b)
    solution.x.scatter_forward()
    error = np.sqrt(WORLD.allreduce(fem.assemble_scalar(squared_error)))
    PETSc.Sys.Print(
        f"{name}: iterations {ksp.getIterationNumber()} residual {residual.norm() / b.norm():.2e} error {error:.3e}",
        f"products {ksp.getPC().getPythonContext().recovery.products}",
    )


options = {"ksp_type": "cg", "pc_type": "mrec", "ksp_rtol": 1e-10, "ksp_norm_type": "unpreconditioned"}
problem = LinearProblem(a, L, bcs=[boundary], u=solution, petsc_options_prefix="poisson_", petsc_options=options)
problem.solve()
report("assembled", problem.solver)


class Action:
    """y = A x by assembling the form's action. The rows and columns of the boundary are those of the identity."""

    def __init__(self):
        self.argument, self.image = fem.Function(V), fem.Function(V)
        self.form = fem.form(ufl.action(a, self.argument))
        dofs, owned = boundary.dof_indices()
        self.fixed = dofs[:owned]

    def mult(self, mat, x, y):
        owned = x.getLocalSize()
        self.argument.x.array[:owned] = x.array_r
        self.argument.x.array[self.fixed] = 0
        self.argument.x.scatter_forward()
        self.image.x.array[:] = 0
        fem.assemble_vector(self.image.x.array, self.form)
        self.image.x.scatter_reverse(la.InsertMode.add)
        self.image.x.array[self.fixed] = x.array_r[self.fixed]
        y.array_w[:] = self.image.x.array[:owned]


shell = PETSc.Mat().createPython((problem.b.getSizes(),) * 2, Action(), comm=WORLD)
shell.setUp()
ksp = PETSc.KSP().create(WORLD)
ksp.setOperators(shell)
ksp.setType("cg")
ksp.getPC().setType("mrec")
ksp.getPC().setCoordinates(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])  # spares most products
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=1e-10)
ksp.setFromOptions()
ksp.solve(problem.b, solution.x.petsc_vec)
report("matrix-free", ksp)
