"""The lowest modes of a membrane with SLEPc's LOBPCG, which applies `mrec` with no Krylov method around it.

Run it as ``mpiexec -n 2 python slepc_modes.py``. Compare ``-st_pc_type jacobi``.
"""

import numpy as np

import petsc_mrec  # noqa: F401  (registers the PC types, and starts PETSc)

# isort: split
from petsc4py import PETSc
from slepc4py import SLEPc

SIDE, MODES = 120, 3
n = SIDE**2
A = PETSc.Mat().createAIJ((n, n), nnz=5)
for i in range(*A.getOwnershipRange()):
    near = [j for j in (i - SIDE, i + SIDE) if 0 <= j < n] + [j for j in (i - 1, i + 1) if j // SIDE == i // SIDE]
    A.setValues([i], [i, *near], [4.0] + [-1.0] * len(near))
A.assemble()

eps = SLEPc.EPS().create()
eps.setOperators(A)
eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
eps.setType(SLEPc.EPS.Type.LOBPCG)
eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
eps.setDimensions(MODES)
eps.getST().setType(SLEPc.ST.Type.PRECOND)
eps.getST().getKSP().setType("preonly")
eps.getST().getKSP().getPC().setType("mrec")
eps.setFromOptions()
eps.solve()

line = 2 - 2 * np.cos(np.pi * np.arange(1, MODES + 1) / (SIDE + 1))
exact = np.sort(np.add.outer(line, line), axis=None)[:MODES]
found = np.array([eps.getEigenvalue(k).real for k in range(MODES)])
PETSc.Sys.Print(f"iterations {eps.getIterationNumber()} error {abs(found / exact - 1).max():.1e}")
eps.destroy()
