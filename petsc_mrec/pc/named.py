"""The PC types that say what Pmat is: ``mrec_laplacian``, ``mrec_inverse`` and the others."""

from typing import Any

from ..compat import PETSc
from ..errors import InputError
from ..parallel.layout import Layout
from ..strategy import Request
from .classes import AutoPC


class LaplacianPC(AutoPC):
    """``-pc_type mrec_laplacian``: Pmat is close to a Laplacian, SDDM or SDD matrix L; apply an inner PC on L."""

    structure = "laplacian"


class InverseMMatrixPC(AutoPC):
    """``-pc_type mrec_inverse``: Pmat is the inverse of a symmetric M-matrix; multiply by a sparse H ≈ Pmat⁻¹."""

    structure = "inverse"


class PseudoinversePC(AutoPC):
    """``-pc_type mrec_pinv``: Pmat is the pseudoinverse of a Laplacian; multiply by a sparse L ≈ Pmat⁺."""

    structure = "pinv"


class FactorPC(AutoPC):
    """``-pc_type mrec_factor``: Pmat is a covariance or a boundary-element matrix; multiply by GᵀG ≈ Pmat⁻¹."""

    structure = "factor"


class SparsePC(AutoPC):
    """``-pc_type mrec_sparse``: Pmat is sparse, behind its products; find its entries, and apply an inner PC on them.

    It need be neither symmetric nor definite. ``-mrec_pc_type`` names the inner PC; without that it is a graph where
    there is one, and otherwise a stock method. ``recovery.decoded`` is the matrix.
    """

    _takes_any = True


class DictionaryPC(AutoPC):
    """``-pc_type mrec_dictionary``: Pmat is close to a combination of a dictionary; apply an inner PC on that.

    `dictionary` is whatever `recover` takes, or a function from Pmat to one.
    """

    structure = "dictionary"

    def __init__(self, dictionary: Any = None, **keywords: Any) -> None:
        super().__init__(dictionary=dictionary, **keywords)

    def setDictionary(self, dictionary: Any) -> None:
        self.configure(dictionary=dictionary)

    def _request(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Request:
        if callable(keywords["dictionary"]):
            with Layout(P.comm, P.getLocalSize()[0]).agreement("the dictionary's factory"):
                keywords["dictionary"] = keywords["dictionary"](P)
        if keywords["dictionary"] is None:
            raise InputError(
                "mrec_dictionary has no dictionary: call pc.getPythonContext().setDictionary(...), "
                "or name one with -pc_mrec_dictionary"
            )
        return Request.of(**keywords)
