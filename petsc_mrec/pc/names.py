"""The names of the PC types. The launcher reads them without starting PETSc."""

import sys

ENTRY_POINT_GROUP = "petsc_mrec.dictionaries"
BUILTIN_TYPES = {
    "mrec": "AutoPC",
    "mrec_laplacian": "LaplacianPC",
    "mrec_inverse": "InverseMMatrixPC",
    "mrec_pinv": "PseudoinversePC",
    "mrec_factor": "FactorPC",
    "mrec_sparse": "SparsePC",
    "mrec_dictionary": "DictionaryPC",
}
# PETSc derives the name of the function that it calls from this, by stripping the platform's suffix and no other.
SHIM_FILE = "libpetsc_mrec" + (".dylib" if sys.platform == "darwin" else ".so")
