"""Poisson's equation on triangles of degree 4 with scikit-fem, against a known solution.

Run it as ``python skfem_poisson.py``; PETSc options such as ``-ksp_view`` or ``-pc_type gamg`` are honoured.
"""

import numpy as np
import skfem
from skfem.models import laplace

import petsc_mrec  # noqa: F401  (registers -pc_type mrec)

# isort: split
from petsc4py import PETSc


def exact(x):
    return np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[1])


@skfem.LinearForm
def load(v, w):
    return 5 * np.pi**2 * exact(w.x) * v


@skfem.Functional
def squared_error(w):
    return (w["u"] - exact(w.x)) ** 2


def solve(refinements):
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP4(), intorder=10)
    A, b, u, free = skfem.condense(laplace.assemble(basis), load.assemble(basis), D=basis.get_dofs())

    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data
    mat = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=PETSc.COMM_SELF)
    x, rhs = mat.createVecs()
    rhs.array[:] = b
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.getPC().setType("mrec")
    ksp.setTolerances(rtol=1e-11)
    ksp.setFromOptions()
    ksp.solve(rhs, x)

    u[free] = x.array
    residual = np.linalg.norm(b - A @ u[free]) / np.linalg.norm(b)
    error = np.sqrt(squared_error.assemble(basis, u=basis.interpolate(u)))
    print(f"unknowns {len(free)} iterations {ksp.getIterationNumber()} residual {residual:.2e} error {error:.3e}")


if __name__ == "__main__":
    for refinements in (3, 4, 5):  # the L2 error falls by 2⁵ each time
        solve(refinements)
