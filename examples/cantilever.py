"""A steel cantilever under its own weight, on quadratic tetrahedra with scikit-fem, against beam theory.

Run it as ``mpiexec -n 2 python cantilever.py``; PETSc options such as ``-ksp_view`` or ``-pc_type gamg`` are honoured.
"""

import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import petsc_mrec  # noqa: F401  (registers -pc_type mrec)

# isort: split
from petsc4py import PETSc

YOUNG, POISSON, WEIGHT = 210e9, 0.3, 7850 * 9.81
LENGTH, SIDE, CELLS = 2.0, 0.1, (60, 4, 4)


@skfem.LinearForm
def gravity(v, _):
    return -WEIGHT * v[2]


def assemble():
    """The clamped system, and the position of each node. scikit-fem is serial, so every rank does this."""
    axes = (np.linspace(0, size, count + 1) for size, count in zip((LENGTH, SIDE, SIDE), CELLS, strict=True))
    basis = skfem.Basis(skfem.MeshTet.init_tensor(*axes), skfem.ElementVector(skfem.ElementTetP2()), intorder=2)
    stiffness = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)
    A, b, _, free = skfem.condense(stiffness, gravity.assemble(basis), D=basis.get_dofs(lambda x: x[0] == 0))
    return A.sorted_indices(), b, basis.doflocs.T[free][::3]


def main():
    A, b, points = assemble()
    mat = PETSc.Mat().createAIJ(A.shape, bsize=3).setUp()
    own = slice(*mat.getOwnershipRange())
    rows = A[own]
    mat.setPreallocationCSR((rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data))

    positions = mat.createVecRight()
    positions.array[:] = points.ravel()[own]
    mat.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))

    u, load = mat.createVecs()
    load.array[:] = b[own]
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.getPC().setType("mrec")
    ksp.setTolerances(rtol=1e-6, divtol=1e10)
    ksp.setFromOptions()
    ksp.solve(load, u)

    residual = (mat * u - load).norm() / load.norm()
    error = abs(-u.min()[1] / (1.5 * WEIGHT * LENGTH**4 / (YOUNG * SIDE**2)) - 1)  # of the tip's deflection
    PETSc.Sys.Print(
        f"unknowns {len(b)} iterations {ksp.getIterationNumber()} residual {residual:.2e} error {error:.3e}"
    )


if __name__ == "__main__":
    main()
