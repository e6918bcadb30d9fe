"""PCPYTHON contexts: thin front doors to `recover` and `Preconditioner`."""

from typing import Any

import numpy as np

from .. import compat
from ..api import recover
from ..compat import PETSc, errors_to_host, event
from ..errors import InputError
from ..linalg.layout import Layout
from ..linalg.solvers import by_columns
from ..preconditioner import Preconditioner
from ..recovery import Recovery
from .coordinates import host_coordinates
from .options import INNER_PREFIX, inner_options, print_help, read_options
from .registry import track, untrack

CITATION = """@misc{jambulapati2018efficient,
  title         = {Efficient Structured Matrix Recovery and Nearly-Linear Time Algorithms for Solving
                   Inverse Symmetric {M}-Matrices},
  author        = {Arun Jambulapati and Kirankumar Shiragur and Aaron Sidford},
  year          = {2018},
  eprint        = {1812.06295},
  archivePrefix = {arXiv}
}
"""
# The keywords of a PC that are not those of `recover`.
_OWN_KEYWORDS = ("smooth", "load", "save", "view_matrix")
_PREDECESSOR = "petsc_mrec.predecessor"


class AutoPC:
    """``-pc_type mrec``: detect the structure of Pmat, recover its graph and precondition with it.

    Options, under the PC's prefix: ``-pc_mrec_KEYWORD`` for the keywords of `recover`, ``-pc_mrec_smooth``,
    ``-pc_mrec_load``, ``-pc_mrec_save``, ``-pc_mrec_view_matrix``, and ``-mrec_…`` for the inner PC; ``-help`` lists
    them. The constructor and `configure` take the same as keywords.
    """

    structure = "auto"

    def __init__(self, **keywords: Any) -> None:
        self.recovery: Recovery | None = None
        """The result of the latest set-up."""
        self._keywords: dict[str, Any] = {}
        self._own: dict[str, Any] = dict.fromkeys(_OWN_KEYWORDS)
        self._inner_options: dict[str, str] = {}
        self._coordinates: np.ndarray | None = None
        self._preconditioner: Preconditioner | None = None
        self._null_space: PETSc.NullSpace | None = None
        self._scale = 1.0
        self.configure(**keywords)

    def configure(self, **keywords: Any) -> None:
        """Set keywords, such as ``pattern`` or ``coordinates``, for the next set-up."""
        for name, value in keywords.items():
            (self._own if name in _OWN_KEYWORDS else self._keywords)[name] = value

    def create(self, pc: PETSc.PC) -> None:
        track(pc, self)
        compat.receive_coordinates(pc, self._keep_coordinates)
        if predecessor := pc.getAttr(_PREDECESSOR):
            pc.setAttr(_PREDECESSOR, None)
            if type(predecessor) is type(self) and not self._configured():
                vars(self).update(vars(predecessor))
            else:
                predecessor.reset(pc)

    def _configured(self) -> bool:
        return any(value is not None for value in (*self._keywords.values(), *self._own.values()))

    def _keep_coordinates(self, points: np.ndarray) -> None:
        self._coordinates = points

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        print_help(pc, prefix)
        with errors_to_host("PCSetFromOptions_MRec"):
            self.configure(**read_options(prefix))
        self._inner_options.update(inner_options(prefix))

    def _recover(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Recovery:
        return recover(P, **{"structure": self.structure, **keywords})

    def _obtain(self, pc: PETSc.PC, P: PETSc.Mat) -> Recovery:
        if self._own["load"] is None:
            known = {"start": self.recovery, "coordinates": host_coordinates(pc, self._coordinates)}
            return self._recover(P, known | self._keywords)
        from ..io.archive import load

        return load(self._own["load"], like=P)

    def setUp(self, pc: PETSc.PC) -> None:
        A, P = pc.getOperators()
        self._release()
        with errors_to_host("PCSetUp_MRec"):
            compat.require_real_scalars()
            compat.cite(CITATION)
            with event("MRecRecover"):
                self.recovery = recovery = self._obtain(pc, P)
            if self._own["save"] is not None:
                recovery.save(self._own["save"])
            if self._own["view_matrix"] is not None:
                compat.view_from_options(recovery.matrix, pc, "pc_mrec_view_matrix", self._own["view_matrix"])
            with event("MRecInnerSetUp"):
                prefix = (pc.getOptionsPrefix() or "") + INNER_PREFIX
                self._preconditioner = Preconditioner(
                    recovery, recovery._operator, prefix, self._inner_options, self._own["smooth"]
                )
        self._null_space = P.getNullSpace() or A.getNullSpace() or None
        PETSc.garbage_cleanup(pc.comm)  # on several ranks, what the last recovery held waits for this

    def _ready(self, pc: PETSc.PC) -> Preconditioner:
        if self._preconditioner is None:  # a new context gets no set-up from PETSc, nor does a failed one
            self.setUp(pc)
        assert self._preconditioner is not None
        return self._preconditioner

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Richardson's iteration, alone among the KSP types, depends on the scale of the PC."""
        if ksp.getType() == PETSc.KSP.Type.RICHARDSON:
            self._scale = self._ready(pc).richardson_scale

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._scale = 1.0

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        preconditioner = self._ready(pc)
        if self._null_space is None:
            preconditioner.apply(pc, x, y)
        else:
            projected = x.copy()
            self._null_space.remove(projected)
            preconditioner.apply(pc, projected, y)
            self._null_space.remove(y)
            projected.destroy()
        if self._scale != 1:
            y.scale(self._scale)

    applyTranspose = apply

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        preconditioner, block = self._ready(pc), X.getDenseArray(readonly=True)
        if self._null_space is None:
            image = self._scale * preconditioner.apply_block(block)
        else:
            image = by_columns(preconditioner.layout, lambda x, y: self.apply(pc, x, y), block)
        Y.getDenseArray()[...] = image

    matApplyTranspose = matApply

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

    def reset(self, pc: PETSc.PC | None) -> None:
        self._release()
        self.recovery = None

    def destroy(self, pc: PETSc.PC) -> None:
        untrack(self)
        compat.receive_coordinates(pc, None)
        by_option = PETSc.Options().hasName((pc.getOptionsPrefix() or "") + "pc_python_type")
        if self.recovery is not None and by_option and compat.has_operator(pc):
            # With -pc_python_type every setFromOptions makes a new context, which carries on from this one.
            pc.setAttr(_PREDECESSOR, self)
            return
        was_used = self.recovery is not None
        self.reset(pc)
        if was_used:  # ours may have been the last reference to Pmat
            PETSc.garbage_cleanup(pc.comm)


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

    def _recover(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Recovery:
        if callable(keywords["dictionary"]):
            with Layout(P.comm, P.getLocalSize()[0]).agreement("the dictionary's factory"):
                keywords["dictionary"] = keywords["dictionary"](P)
        if keywords["dictionary"] is None:
            raise InputError(
                "mrec_dictionary has no dictionary: call pc.getPythonContext().setDictionary(...), "
                "or name one with -pc_mrec_dictionary"
            )
        return recover(P, **keywords)
