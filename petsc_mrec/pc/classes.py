"""PCPYTHON contexts: thin front doors to `recover` and `Preconditioner`."""

from typing import Any

from ..api import recover
from ..compat import PETSc, event
from ..errors import InputError
from ..preconditioner import Preconditioner
from ..recovery import Recovery
from .options import INNER_PREFIX, inner_options, read_options
from .registry import track, untrack


class AutoPC:
    """``-pc_type mrec``: detect the structure of Pmat, recover its graph and precondition with it.

    Options, under the PC's prefix: ``-pc_mrec_method``, ``-pc_mrec_eps``, ``-pc_mrec_max_products``,
    ``-pc_mrec_max_degree``, ``-pc_mrec_solves``, ``-pc_mrec_seed``, ``-pc_mrec_monitor``, ``-pc_mrec_dictionary``,
    ``-pc_mrec_smooth``, and ``-mrec_…`` for the inner PC. The constructor and `configure` take the keywords of `recover`.
    """

    structure = "auto"

    def __init__(self, **keywords: Any) -> None:
        self.recovery: Recovery | None = None
        """The result of the latest set-up."""
        self._keywords: dict[str, Any] = {}
        self._smooth: bool | None = None
        self._inner_options: dict[str, str] = {}
        self._preconditioner: Preconditioner | None = None
        self._null_space: PETSc.NullSpace | None = None
        self.configure(**keywords)

    def configure(self, **keywords: Any) -> None:
        """Set keywords of `recover`, such as ``pattern`` or ``coordinates``, for the next set-up."""
        self._smooth = keywords.pop("smooth", self._smooth)
        self._keywords.update(keywords)

    def create(self, pc: PETSc.PC) -> None:
        track(pc, self)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        self.configure(**read_options(prefix))
        self._inner_options.update(inner_options(prefix))

    def _recover(self, P: PETSc.Mat) -> Recovery:
        return recover(P, self.structure, **{"start": self.recovery, **self._keywords})

    def setUp(self, pc: PETSc.PC) -> None:
        A, P = pc.getOperators()
        self._release()
        with event("MRecRecover"):
            self.recovery = self._recover(P)
        with event("MRecInnerSetUp"):
            prefix = (pc.getOptionsPrefix() or "") + INNER_PREFIX
            self._preconditioner = Preconditioner(
                self.recovery, self.recovery._operator, prefix, self._inner_options, self._smooth
            )
        self._null_space = P.getNullSpace() or A.getNullSpace() or None

    def _ready(self, pc: PETSc.PC) -> Preconditioner:
        if self._preconditioner is None:  # -pc_python_type replaces the context without a new set-up
            self.setUp(pc)
        assert self._preconditioner is not None
        return self._preconditioner

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        preconditioner = self._ready(pc)
        if self._null_space is None:
            preconditioner.apply(pc, x, y)
            return
        projected = x.copy()
        self._null_space.remove(projected)
        preconditioner.apply(pc, projected, y)
        self._null_space.remove(y)
        projected.destroy()

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        if self.recovery is None or self._preconditioner is None:
            viewer.printfASCII(f"structure: {self.structure}, not yet set up\n")
            return
        for line in self.recovery._lines():
            viewer.printfASCII(line.replace("%", " percent") + "\n")
        if self._preconditioner.inner is None:
            viewer.printfASCII("applied as one sparse product\n")
        else:
            if self._preconditioner.smoother is not None:
                viewer.printfASCII("Gauss-Seidel on the operator's large entries, before and after the inner PC\n")
            viewer.printfASCII("inner PC on the recovered matrix:\n")
            self._preconditioner.inner.pc.view(viewer)

    def _release(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        self._preconditioner = self._null_space = None

    def reset(self, pc: PETSc.PC) -> None:
        self._release()
        self.recovery = None

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        untrack(self)


class LaplacianPC(AutoPC):
    """``-pc_type mrec_laplacian``: Pmat is close to a Laplacian, SDDM or SDD matrix L; apply an inner PC on L."""

    structure = "laplacian"


class InverseMMatrixPC(AutoPC):
    """``-pc_type mrec_inverse``: Pmat is the inverse of a symmetric M-matrix; multiply by a sparse H ≈ Pmat⁻¹."""

    structure = "inverse"


class PseudoinversePC(AutoPC):
    """``-pc_type mrec_pinv``: Pmat is the pseudoinverse of a Laplacian; multiply by a sparse L ≈ Pmat⁺."""

    structure = "pinv"


class DictionaryPC(AutoPC):
    """``-pc_type mrec_dictionary``: Pmat is close to a combination of a dictionary; apply an inner PC on that.

    `dictionary` is whatever `recover` takes, or a function from Pmat to one.
    """

    structure = "dictionary"

    def __init__(self, dictionary: Any = None, **keywords: Any) -> None:
        super().__init__(dictionary=dictionary, **keywords)

    def setDictionary(self, dictionary: Any) -> None:
        self.configure(dictionary=dictionary)

    def _recover(self, P: PETSc.Mat) -> Recovery:
        keywords = {"start": self.recovery, "structure": "auto", **self._keywords}
        if callable(keywords["dictionary"]):
            keywords["dictionary"] = keywords["dictionary"](P)
        if keywords["dictionary"] is None:
            raise InputError(
                "mrec_dictionary has no dictionary: call pc.getPythonContext().setDictionary(...), "
                "or name one with -pc_mrec_dictionary"
            )
        return recover(P, **keywords)
