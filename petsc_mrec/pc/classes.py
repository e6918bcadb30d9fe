"""The context of ``-pc_type mrec``. It reads the options, and passes PETSc's calls on to its set-ups and its solves."""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Generic, TypeVar

import numpy as np

from .. import compat
from ..compat import PETSc, errors_to_host
from ..parallel.communicators import collect_garbage
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns
from ..recovery import Recovery
from ..settings import INNER_PREFIX, check_choice
from ..solvers.base import say
from ..strategy import Request
from . import failures, matrix_free, viewing
from .guest import Guest
from .options import print_help, read_options
from .registry import track, untrack
from .set_ups import SetUps

_PREDECESSOR = "petsc_mrec.predecessor"
_Value = TypeVar("_Value")


class _Result(Generic[_Value]):
    """An attribute that shows the last set-up, or else what has been assigned to it since."""

    def __set_name__(self, _owner: type, name: str) -> None:
        self._name = name

    def __get__(self, context: "AutoPC | None", _owner: type | None = None) -> _Value | None:
        return None if context is None else context._set_ups.shown(self._name, context._request)  # type: ignore[return-value]

    def __set__(self, context: "AutoPC", value: _Value | None) -> None:
        if "_set_ups" in vars(context):  # a subclass may clear it before it calls our constructor
            context._set_ups.assigned[self._name] = value


def _ending_solve(post_solve: Callable[..., None]) -> Callable[..., None]:
    @wraps(post_solve)
    def ending(self: "AutoPC", pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._guest.leave(ksp)
        post_solve(self, pc, ksp, b, x)

    return ending


class AutoPC:
    """``-pc_type mrec``: precondition with the graph hidden in Pmat, or with a stock method where that costs less.

    Options, under the PC's prefix: ``-pc_mrec_KEYWORD`` for the keywords of `recover`, ``-pc_mrec_smooth``,
    ``-pc_mrec_load``, ``-pc_mrec_save``, ``-pc_mrec_view_matrix``, ``-pc_mrec_on_failure``, ``-pc_mrec_keep``, and
    ``-mrec_…`` for the inner PC; ``-help`` lists them. The constructor and `configure` take the same as keywords.
    """

    structure = "auto"
    recovery = _Result[Recovery]()
    """The result of the latest set-up. On a stock route it is a diagonal. One that is assigned starts the next."""
    route = _Result[str]()
    """``graph``, ``factor``, or a stock method: ``multigrid``, ``icc``, ``cholesky``, ``ilu``, ``lu``, ``jacobi`` or
    ``none``. A PC that was named for a matrix with no graph goes by its type."""
    reason = _Result[str]()
    """Why, in one line."""
    _takes_any = False
    """Whether a shell's entries are always sought, and any sparse operator is taken."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        """What we have lent to a solve is taken back, whether or not a subclass's `postSolve` calls ours."""
        super().__init_subclass__(**keywords)
        if inspect.isfunction(own := inspect.getattr_static(cls, "postSolve")) and own is not AutoPC.postSolve:
            cls.postSolve = _ending_solve(own)  # type: ignore[method-assign]

    def __init__(self, **keywords: Any) -> None:
        self._set_ups = SetUps(self._takes_any)
        self._guest = Guest(self._set_ups)
        self._structure = self.structure
        """As it was at the last set-up."""
        self._expects_snes_mf = False
        self.configure(**keywords)

    def configure(self, **keywords: Any) -> None:
        """Set keywords, such as ``pattern`` or ``coordinates``, for the next set-up."""
        check_choice("on_failure", keywords.get("on_failure") or "error", failures.POLICIES)
        for name, value in keywords.items():
            if not (isinstance(value, str | int | float) and value == self._set_ups.keywords.get(name)):
                self._set_ups.keeper.forget_choice()
            self._set_ups.keywords[name] = value

    def create(self, pc: PETSc.PC) -> None:
        track(pc, self)
        matrix_free.guard(self, True)
        if predecessor := pc.getAttr(_PREDECESSOR):
            pc.setAttr(_PREDECESSOR, None)
            if type(predecessor) is type(self) and all(value is None for value in self._set_ups.keywords.values()):
                vars(self).update(vars(predecessor))
            else:
                predecessor.reset(pc)
            matrix_free.guard(predecessor, False)
        compat.receive_coordinates(pc, self._set_ups.coordinates.keep)

    @compat.without_traps
    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix, set_ups = pc.getOptionsPrefix() or "", self._set_ups
        print_help(pc, prefix)
        self._expects_snes_mf |= matrix_free.is_asked_for(pc)
        set_ups.patterns.note_operator(pc.getOperators()[1] if compat.has_operator(pc) else None)
        with errors_to_host("PCSetFromOptions_MRec"):
            self.configure(**read_options(prefix))
        if (options := set_ups.inner_options | compat.options_under(prefix + INNER_PREFIX)) != set_ups.inner_options:
            set_ups.inner_options = options
            set_ups.keeper.forget_choice()

    def _request(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Request:
        return Request.of(**{"structure": self.structure, **keywords})

    @compat.without_traps
    def setUp(self, pc: PETSc.PC) -> None:
        matrix_free.guard(self, pc.getOperators()[1].getType() == PETSc.Mat.Type.MFFD)
        if self.structure != self._structure:
            self._structure = self.structure
            self._set_ups.keeper.forget_choice()
        self._guest.await_use()
        self._set_ups.set_up(pc, self._request)

    @compat.without_traps
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            self._guest.arrive(pc, self._request, ksp, b, x)
        except BaseException as error:
            self._guest.await_use()
            compat.call("PCPostSolve", pc, ksp)  # or else PETSc would take the next solves for nested ones
            if isinstance(error, PETSc.Error) and error.__cause__:  # our own, which petsc4py would wrap once more
                raise error.__cause__ from None
            raise

    @compat.without_traps
    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._guest.leave(ksp)
        self._guest.review(pc, self._request, ksp, b, x)

    @compat.without_traps
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        if (application := self._guest.application(pc, self._request, transpose)) is None:
            y.set(np.inf)  # as PETSc's own do, so that the KSP looks for the reason
            return
        application.apply(x, y, transpose)
        if application.outcome.preconditioner.inverse.has_failed():
            compat.set_failed_reason(pc, compat.PC_SUBPC_ERROR)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, transpose=True)

    @compat.without_traps
    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool = False) -> None:
        application, block = self._guest.application(pc, self._request, transpose), X.getDenseArray(readonly=True)
        if application is not None and not transpose and application.takes_blocks:
            image = application.apply_block(block)
        else:
            vectors = pc.getOperators()[1].createVecs()
            image = by_columns(
                Layout(pc.comm, len(block)), partial(self.apply, pc, transpose=transpose), block, vectors
            )
        Y.getDenseArray()[...] = image

    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self.matApply(pc, X, Y, transpose=True)

    @compat.without_traps
    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        set_ups = self._set_ups
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        if set_ups.outcome is not None:
            viewing.view(set_ups.keeper, viewer, set_ups.keywords.get("product_cost") is None)
        elif set_ups.failures.cause is not None:
            say(viewer, f"the set-up failed: {set_ups.failures.cause}")
        elif self._guest.usage is not None and not pc.getOperators()[1].getSize()[0]:
            say(viewer, "the operator is empty")
        else:
            say(viewer, f"structure: {self.structure}, not yet set up")

    def reset(self, pc: PETSc.PC | None) -> None:
        self._guest.await_use()
        self._set_ups.release()
        matrix_free.guard(self, True)

    def destroy(self, pc: PETSc.PC) -> None:
        untrack(self)
        compat.receive_coordinates(pc, None)
        was_used = self._set_ups.outcome is not None
        if matrix_free.is_dropped(pc, self, self._expects_snes_mf and not was_used):
            self._set_ups.was_dropped = True
            return
        by_option = PETSc.Options().hasName((pc.getOptionsPrefix() or "") + "pc_python_type")
        if was_used and by_option and compat.has_operator(pc):
            # With -pc_python_type every setFromOptions makes a new context, which carries on from this one.
            pc.setAttr(_PREDECESSOR, self)
            return
        self.reset(pc)
        matrix_free.guard(self, False)
        if was_used:  # ours may have been the last reference to Pmat
            collect_garbage(pc.comm)
