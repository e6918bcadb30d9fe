"""A dictionary in one file, selected from the command line.

    mpiexec -n 2 python examples/custom_dictionary.py -pc_type layers -pc_mrec_eps 0.1 -ksp_view

The operator is one-dimensional diffusion through layers of unknown conductivity, and offers only products. The
dictionary has one entry for each layer: the stiffness matrix of that layer alone. Recovery finds the conductivities.
"""

import numpy as np
import scipy.sparse as sp

import petsc_mrec  # isort: skip  (initialises PETSc from the command line)
from petsc4py import PETSc  # isort: skip

CELLS, LAYERS = 120, 6
GRADIENT = sp.diags([1.0, -1.0], [0, -1], shape=(CELLS, CELLS), format="csr")  # the left end is held at zero
LAYER = np.arange(CELLS) * LAYERS // CELLS


class Layers(petsc_mrec.Dictionary):
    """The first rank owns all six entries. The vectors are short, so each oracle simply gathers them."""

    def __init__(self, A):
        super().__init__(A, size=LAYERS if A.comm.rank == 0 else 0)

    def apply(self, w, X):
        flux = self.layout.gather(w)[LAYER, None] * (GRADIENT @ self.layout.gather(X))
        return (GRADIENT.T @ flux)[self.layout.lo : self.layout.hi]

    def quadratic(self, X):
        energies = np.square(GRADIENT @ self.layout.gather(X)).sum(axis=1)
        return np.bincount(LAYER, energies)[: self.size]


class Diffusion:
    def __init__(self, conductivities):
        self.whole = GRADIENT.T @ sp.diags(conductivities[LAYER]) @ GRADIENT

    def mult(self, A, x, y):
        everything = np.concatenate(A.comm.tompi4py().allgather(x.array_r.copy()))
        y.array_w[:] = (self.whole @ everything)[slice(*y.getOwnershipRange())]


def main():
    petsc_mrec.register("layers", Layers)
    A = PETSc.Mat().createPython((CELLS, CELLS), Diffusion(np.array([1, 300, 0.02, 7, 1000, 0.5])))
    A.setUp()
    petsc_mrec.check_dictionary(Layers(A))

    x, b = A.createVecs()
    b.set(1)
    ksp = PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.setFromOptions()
    ksp.solve(b, x)
    PETSc.Sys.Print(f"iterations: {ksp.getIterationNumber()}")
    PETSc.Sys.Print(f"residual: {(A * x - b).norm() / b.norm():.1e}")
    if ksp.getPC().getType() == "layers":
        PETSc.Sys.Print("conductivities:", *(f"{w:.3g}" for w in ksp.getPC().getPythonContext().recovery.weights))


if __name__ == "__main__":
    main()
