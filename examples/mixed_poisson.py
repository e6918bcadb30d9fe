"""Mixed Poisson by PCFIELDSPLIT, with the Schur complement preconditioned by mrec and, beside it, by selfp.

    mpiexec -n 2 python examples/mixed_poisson.py -refinements 6 -contrast 1e4

PETSc gives the Schur complement S = -D M⁻¹ Dᵀ only as a product, and each product is a solve with M. mrec recovers
its graph from about 280 of them. selfp builds D diag(M)⁻¹ Dᵀ from the blocks for nothing and is as good, so where the
blocks are assembled selfp is the better choice; mrec is for when they are not.

The second block row is negated, which makes the Schur complement positive definite, as mrec and CG need.
"""

import time

import numpy as np
import scipy.sparse as sp

from petsc_mrec import gallery  # isort: skip  (initialises PETSc from the command line)
from petsc4py import PETSc  # isort: skip

COMMON = """
-ksp_type fgmres -ksp_rtol 1e-8 -pc_type fieldsplit -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type full
-fieldsplit_0_ksp_type cg -fieldsplit_0_pc_type jacobi -fieldsplit_0_ksp_rtol 1e-11
-fieldsplit_1_ksp_type cg -fieldsplit_1_ksp_rtol 1e-9
"""
MULTIGRID = "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"
VARIANTS = {
    "mrec": "-pc_fieldsplit_schur_precondition self -fieldsplit_1_pc_type mrec_laplacian",
    "selfp": f"-pc_fieldsplit_schur_precondition selfp -fieldsplit_1_pc_type {MULTIGRID}",
}


def distribute(whole):
    """This rank's rows of a SciPy matrix, as a PETSc matrix."""
    comm, n = PETSc.COMM_WORLD, whole.shape[0]
    lo, hi = (n * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows = whole[lo:hi].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((hi - lo, n),) * 2, csr=csr)


def run(name, A, fluxes):
    database = PETSc.Options()
    words = (COMMON + VARIANTS[name]).split()
    for option, value in zip(words[::2], words[1::2], strict=True):
        database[f"{name}_{option[1:]}"] = value
    rows = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
    x, b = A.createVecs()
    b.array_w[:] = (rows >= fluxes) * np.cos(rows)

    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(f"{name}_")
    ksp.setOperators(A)
    ksp.setFromOptions()
    fields = (rows[rows < fluxes], rows[rows >= fluxes])
    ksp.getPC().setFieldSplitIS(*((str(k), PETSc.IS().createGeneral(field)) for k, field in enumerate(fields)))
    started = time.perf_counter()
    ksp.solve(b, x)
    seconds, schur = time.perf_counter() - started, ksp.getPC().getFieldSplitSubKSP()[1]
    products = schur.getPC().getPythonContext().recovery.products if name == "mrec" else 0
    residual = (A * x - b).norm() / b.norm()
    PETSc.Sys.Print(f"{name:6} {products:15} {schur.getIterationNumber():17} {residual:9.1e} {seconds:8.2f}")
    ksp.destroy()


def main():
    database = PETSc.Options()
    mass, divergence = gallery.mixed_poisson(database.getInt("refinements", 5), database.getReal("contrast", 1.0))
    A = distribute(sp.bmat([[mass, divergence.T], [-divergence, 0 * sp.eye(divergence.shape[0])]], format="csr"))
    PETSc.Sys.Print("       set-up products  Schur iterations  residual  seconds")
    for name in VARIANTS:
        run(name, A, mass.shape[0])


if __name__ == "__main__":
    main()
