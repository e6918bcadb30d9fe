"""The context of ``-pc_type mrec``. It reads the options, and passes PETSc's calls on to the strategy."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .. import compat
from ..compat import PETSc, errors_to_host
from ..errors import BadValues
from ..operators import Operator
from ..operators.wrap import from_mat
from ..parallel.communicators import collect_garbage
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns
from ..preconditioner import Preconditioner
from ..recovery import Recovery
from ..settings import INNER_PREFIX, check_choice
from ..solvers.base import say
from ..solvers.traits import DIGITS
from ..strategy import Host, Keeper, Request, Usage
from ..strategy.outcome import Outcome
from ..strategy.usage import BARE
from . import failures, matrix_free, solves, viewing
from .callers import Callers
from .coordinates import Coordinates
from .options import print_help, read_options
from .patterns import HostPatterns
from .registry import track, untrack
from .vectors import Template, apply_within

CITATION = """@misc{jambulapati2018efficient,
  title         = {Efficient Structured Matrix Recovery and Nearly-Linear Time Algorithms for Solving
                   Inverse Symmetric {M}-Matrices},
  author        = {Arun Jambulapati and Kirankumar Shiragur and Aaron Sidford},
  year          = {2018},
  eprint        = {1812.06295},
  archivePrefix = {arXiv}
}
"""
_PREDECESSOR = "petsc_mrec.predecessor"
_Reason = PETSc.KSP.ConvergedReason
_Result = TypeVar("_Result")


class AutoPC:
    """``-pc_type mrec``: precondition with the graph hidden in Pmat, or with a stock method where that costs less.

    Options, under the PC's prefix: ``-pc_mrec_KEYWORD`` for the keywords of `recover`, ``-pc_mrec_smooth``,
    ``-pc_mrec_load``, ``-pc_mrec_save``, ``-pc_mrec_view_matrix``, ``-pc_mrec_on_failure``, ``-pc_mrec_keep``, and
    ``-mrec_…`` for the inner PC; ``-help`` lists them. The constructor and `configure` take the same as keywords.
    """

    structure = "auto"
    _takes_any = False
    """Whether a shell's entries are always sought, and any sparse operator is taken."""

    def __init__(self, **keywords: Any) -> None:
        self._keeper, self._template = Keeper(), Template()
        self._keywords: dict[str, Any] = {}
        self._inner_options: dict[str, str] = {}
        self._coordinates, self._patterns = Coordinates(), HostPatterns()
        self._failures, self._was_dropped = failures.Failures(), False
        """The second is whether ``-snes_mf`` has tried to replace this PC."""
        self._solve, self._callers = solves.Solve(), Callers()
        self.recovery: Recovery | None = None
        """The result of the latest set-up, or of an earlier one if that was kept. On a stock route it is a diagonal."""
        self.route: str | None = None
        """``graph``, ``factor``, or a stock method: ``multigrid``, ``icc``, ``cholesky``, ``ilu``, ``lu``, ``jacobi``
        or ``none``. A PC that was named for a matrix with no graph goes by its type."""
        self.reason: str | None = None
        """Why, in one line."""
        self.configure(**keywords)

    def configure(self, **keywords: Any) -> None:
        """Set keywords, such as ``pattern`` or ``coordinates``, for the next set-up."""
        check_choice("on_failure", keywords.get("on_failure") or "error", failures.POLICIES)
        for name, value in keywords.items():
            if not (isinstance(value, str | int | float) and value == self._keywords.get(name)):
                self._keeper.forget_choice()
            self._keywords[name] = value

    def create(self, pc: PETSc.PC) -> None:
        track(pc, self)
        matrix_free.guard(self, True)
        compat.receive_coordinates(pc, self._keep_coordinates)
        if predecessor := pc.getAttr(_PREDECESSOR):
            pc.setAttr(_PREDECESSOR, None)
            if type(predecessor) is type(self) and all(value is None for value in self._keywords.values()):
                vars(self).update(vars(predecessor))
            else:
                predecessor.reset(pc)
                matrix_free.guard(predecessor, False)

    def _keep_coordinates(self, points: np.ndarray) -> None:
        self._coordinates.keep(points)

    @compat.without_traps
    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        print_help(pc, prefix)
        self._patterns.note_operator(pc.getOperators()[1] if compat.has_operator(pc) else None)
        with errors_to_host("PCSetFromOptions_MRec"):
            self.configure(**read_options(prefix))
        if (options := self._inner_options | compat.options_under(prefix + INNER_PREFIX)) != self._inner_options:
            self._inner_options = options
            self._keeper.forget_choice()

    def _request(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Request:
        return Request.of(**{"structure": self.structure, **keywords})

    def _source(self, pc: PETSc.PC, solution: PETSc.Vec | None = None) -> tuple[Operator, Request]:
        """Pmat, and all that the user has said. Some hosts delete their options early, and others never read them."""
        compat.require_real_scalars()
        compat.cite(CITATION)
        P, prefix = pc.getOperators()[1], (pc.getOptionsPrefix() or "") + INNER_PREFIX
        A = from_mat(P, self._template.find(pc, solution))
        if not A.stored and A.block_size == 1:
            A.block_size = compat.unknowns_a_node(pc)
        keywords = {"coordinates": self._coordinates.of_rows(pc)} | self._keywords
        keywords["host"] = Host(
            prefix,
            self._inner_options | compat.options_under(prefix),
            dm := compat.dm_of(pc),
            partial(self._patterns.of, dm),
            is_pc=True,
            is_sparse_type=self._takes_any,
            is_differenced=P.getType() == PETSc.Mat.Type.MFFD,
            was_dropped=self._was_dropped,
            is_in_loop=self._callers.is_loop(pc),
            **{name: keywords.pop(name, None) for name in Host.KEYWORDS},
        )
        return A, self._request(P, keywords)

    def _ask(self, pc: PETSc.PC, function: str, step: Callable[..., _Result], *arguments: Any) -> _Result | None:
        """Run a step of the keeper. It ends with a preconditioner, a failure that is flagged, or an error."""
        before, result = self._keeper.outcome, None
        try:
            result = step(*arguments)
            self._show(self._keeper.outcome)
            if self._keeper.outcome is not before:
                self._publish(pc)
        except BaseException as error:
            self._keeper.release()
            self._show(None)
            with errors_to_host(function):
                if not isinstance(error, BadValues):
                    raise
                self._failures.meet(pc, error, self._keywords.get("on_failure"))
        return result

    def _show(self, outcome: Outcome | None) -> None:
        self.recovery = outcome.recovery if outcome else None
        self.route, self.reason = (outcome.choice.route, outcome.choice.reason) if outcome else (None, None)

    def _publish(self, pc: PETSc.PC) -> None:
        outcome, save, viewer = self._keeper.outcome, self._keywords.get("save"), self._keywords.get("view_matrix")
        assert outcome is not None
        self._patterns.release()
        self._failures.clear(pc, outcome.preconditioner.inverse)
        if outcome.choice.obstacle and self.route == "none" and pc.getOperators()[1].getType() == PETSc.Mat.Type.MFFD:
            self._failures.warn(pc, f"no preconditioner is used, as {outcome.choice.obstacle}")
        if save is not None:
            outcome.recovery.save(save)
        if viewer is not None:
            matrix = (self._takes_any and outcome.recovery.decoded) or outcome.recovery.matrix
            compat.view_from_options(matrix, pc, "pc_mrec_view_matrix", viewer)
        collect_garbage(pc.comm)  # what the last recovery held

    @compat.without_traps
    def setUp(self, pc: PETSc.PC) -> None:
        A, P = pc.getOperators()
        matrix_free.guard(self, P.getType() == PETSc.Mat.Type.MFFD)
        self._solve.await_use(P.getNullSpace() or A.getNullSpace() or None)
        self._failures.cause = None
        # The first set-up waits for a solve that follows at once, if that has something to tell it.
        waits = not self._keeper.outcome and (self._template.is_wanted(pc) or self._callers.is_loop(pc))
        if P.getSize()[0] and not (waits and self._callers.solve_follows(pc)):
            self._ask(pc, "PCSetUp_MRec", self._keeper.set_up, P, partial(self._source, pc))

    def _use(self, pc: PETSc.PC, usage: Usage, solution: PETSc.Vec | None = None, digits: float = DIGITS) -> int | None:
        """PETSc sets up no new context, nor after an error, so this may."""
        P, self._solve.is_announced = pc.getOperators()[1], True
        if self._failures.cause is not None or not P.getSize()[0]:
            return None
        return self._ask(
            pc, "PCPreSolve_MRec", self._keeper.before_solve, P, partial(self._source, pc, solution), usage, digits
        )

    @compat.without_traps
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve.end(ksp)  # one that raised has had no end
        try:
            pc.setUp()  # PETSc leaves that to PCApply for a Mat that has changed with no KSPSetOperators
            # Multigrid alone may have no transpose, so no other route's solves pay for reading the stack.
            usage = solves.usage_of(ksp, self._callers.transposes(pc, self.route in (None, "multigrid")))
            limit = self._use(pc, usage, x, solves.digits_of(ksp))
            if (task := self._keeper.indefinite_task) is not None:
                self._ask(pc, "PCPreSolve_MRec", solves.require_solvable, task.A, b)
        except BaseException as error:
            compat.call("PCPostSolve", pc, ksp)  # or else PETSc would take the next solves for nested ones
            if isinstance(error, PETSc.Error) and error.__cause__:  # our own, which petsc4py would wrap once more
                raise error.__cause__ from None
            raise
        if (outcome := self._keeper.outcome) is not None and not compat.failed_reason(pc):
            if usage.needs_symmetry and outcome.choice.task.is_general and outcome.preconditioner.frame.asymmetry:
                self._failures.warn_of_asymmetry(pc, ksp)
            self._solve.start(ksp, outcome.preconditioner, b, x, usage, limit)

    @compat.without_traps
    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        attempt, is_stopped = self._solve.end(ksp)
        if (outcome := self._keeper.outcome) is None:
            return
        reason, iterations, keeper = ksp.getConvergedReason(), ksp.getIterationNumber(), self._keeper
        if (
            reason < 0
            and solves.usage_of(ksp).needs_symmetry
            and outcome.preconditioner.frame.is_skew(outcome.given.layout)
        ):
            self._failures.warn_of_asymmetry(pc, ksp)
        if attempt and (is_stopped or (reason < 0 and (iterations or reason != _Reason.DIVERGED_NANORINF))):
            failure = partial(self._source, pc), iterations, reason == _Reason.DIVERGED_INDEFINITE_PC
            if self._ask(pc, "PCPostSolve_MRec", keeper.after_failure, *failure) or is_stopped or self._failures.cause:
                attempt.repeat(ksp, b, x)
                return
        A, P = pc.getOperators()
        if reason > 0 and iterations > 1 and A == P:
            self._ask(pc, "PCPostSolve_MRec", solves.refine, outcome, P, b, x)
        self._ask(pc, "PCPostSolve_MRec", keeper.after_solve, P, iterations, solves.digits_sought(ksp))

    def _in_use(self, pc: PETSc.PC) -> Preconditioner | None:
        """None after a failure that was flagged."""
        if not self._solve.is_announced or self._keeper.outcome is None:
            self._use(pc, BARE)
        return self._keeper.outcome.preconditioner if self._keeper.outcome else None

    @compat.without_traps
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        if (preconditioner := self._in_use(pc)) is None:
            y.set(np.inf)  # as PETSc's own do, so that the KSP looks for the reason
            return
        apply_within(preconditioner, self._solve.null_space, x, y, transpose)
        if preconditioner.inverse.has_failed():
            compat.set_failed_reason(pc, compat.PC_SUBPC_ERROR)
        if self._solve.scale != 1:
            y.scale(self._solve.scale)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, transpose=True)

    @compat.without_traps
    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool = False) -> None:
        preconditioner, block = self._in_use(pc), X.getDenseArray(readonly=True)
        if preconditioner is not None and self._solve.null_space is None and not transpose:
            image = self._solve.scale * preconditioner.apply_block(block)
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
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        if self._keeper.outcome is not None:
            viewing.view(self._keeper, viewer, self._keywords.get("product_cost") is None)
        elif self._failures.cause is not None:
            say(viewer, f"the set-up failed: {self._failures.cause}")
        elif self._solve.is_announced and not pc.getOperators()[1].getSize()[0]:
            say(viewer, "the operator is empty")
        else:
            say(viewer, f"structure: {self.structure}, not yet set up")

    def reset(self, pc: PETSc.PC | None) -> None:
        for part in (self._keeper, self._template, self._solve, self._patterns):
            part.release()
        self._keeper, self._failures.cause = Keeper(), None
        self._show(None)
        matrix_free.guard(self, True)

    def destroy(self, pc: PETSc.PC) -> None:
        untrack(self)
        compat.receive_coordinates(pc, None)
        if matrix_free.is_dropped(pc, self):
            self._was_dropped = True
            return
        by_option = PETSc.Options().hasName((pc.getOptionsPrefix() or "") + "pc_python_type")
        if self.recovery is not None and by_option and compat.has_operator(pc):
            # With -pc_python_type every setFromOptions makes a new context, which carries on from this one.
            pc.setAttr(_PREDECESSOR, self)
            return
        was_used = self.recovery is not None
        self.reset(pc)
        matrix_free.guard(self, False)
        if was_used:  # ours may have been the last reference to Pmat
            collect_garbage(pc.comm)
