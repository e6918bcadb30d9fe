"""The PCPYTHON context: a front door to the planner and `Preconditioner`."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .. import compat
from ..compat import PETSc, errors_to_host, event
from ..engines import decoding, stock
from ..engines.base import Task
from ..errors import BadValues
from ..operators.wrap import from_mat
from ..parallel.communicators import collect_garbage
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns
from ..preconditioner import Preconditioner
from ..recovery import INVERSE_STRUCTURES, Recovery, description, load, parts
from ..settings import INNER_PREFIX, check_choice
from ..solvers.base import Inverse, say
from ..solvers.named import OURS
from ..strategy import Experience, Host, Plan, Request, general, precondition, settled, tuning
from . import failures, matrix_free, solves
from .coordinates import host_coordinates
from .options import print_help, read_options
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
# The keywords of a PC that are not those of `recover`.
_OWN_KEYWORDS = ("smooth", "load", "save", "view_matrix")
_PREDECESSOR = "petsc_mrec.predecessor"


class AutoPC:
    """``-pc_type mrec``: precondition with the graph hidden in Pmat, or with a stock method where that costs less.

    Options, under the PC's prefix: ``-pc_mrec_KEYWORD`` for the keywords of `recover`, ``-pc_mrec_smooth``,
    ``-pc_mrec_load``, ``-pc_mrec_save``, ``-pc_mrec_view_matrix``, ``-pc_mrec_on_failure``, and ``-mrec_…`` for the
    inner PC; ``-help`` lists them. The constructor and `configure` take the same as keywords.
    """

    structure = "auto"
    _takes_any = False
    """Whether a shell's entries are always sought, and any sparse operator is taken."""

    def __init__(self, **keywords: Any) -> None:
        self.recovery: Recovery | None = None
        """The result of the latest set-up. On a stock route it is only a diagonal."""
        self.route: str | None = None
        """``graph``, ``factor``, or a stock method: ``multigrid``, ``icc``, ``cholesky``, ``ilu``, ``lu``, ``jacobi``
        or ``none``. A PC that was named for a matrix with no graph goes by its type."""
        self.reason: str | None = None
        """Why, in one line."""
        self._plan: Plan | None = None
        """Kept while a better route may yet pay."""
        self._experience: Experience | None = None
        self._state = 0, 0
        """Pmat's handle and state at set-up."""
        self._retry: tuple[Task, Request] | None = None
        """The plan's, for when it comes to refuse the operator."""
        self._inputs: tuple[Any, ...] = ()
        """What the preconditioner depends on, besides Pmat's values and the keywords."""
        self._is_general = self._was_dropped = False
        """Whether the operator can have no graph; and whether ``-snes_mf`` has tried to replace this PC."""
        self._counted = 0
        """The handle of the KSP, if the ledger has recorded its last solve."""
        self._is_used = False
        """Since the set-up."""
        self._keywords: dict[str, Any] = {}
        self._own: dict[str, Any] = dict.fromkeys(_OWN_KEYWORDS)
        self._inner_options: dict[str, str] = {}
        self._coordinates: np.ndarray | None = None
        self._preconditioner: Preconditioner | None = None
        self._null_space: PETSc.NullSpace | None = None
        self._scale, self._template = 1.0, Template()
        self._guess, self._warn = solves.Guess(), failures.Warnings()
        self._transposing: str | None = None
        self._on_failure: str | None = None
        self._failure: str | None = None
        """Why the last set-up was flagged as failed."""
        self.configure(**keywords)

    def configure(self, **keywords: Any) -> None:
        """Set keywords, such as ``pattern`` or ``coordinates``, for the next set-up."""
        self._on_failure = keywords.pop("on_failure", self._on_failure)
        check_choice("on_failure", self._on_failure or "error", failures.POLICIES)
        for name, value in keywords.items():
            table = self._own if name in _OWN_KEYWORDS else self._keywords
            if not (isinstance(value, str | int | float) and value == table.get(name)):
                self._inputs = ()
            table[name] = value

    def create(self, pc: PETSc.PC) -> None:
        track(pc, self)
        matrix_free.guard(self, True)
        compat.receive_coordinates(pc, self._keep_coordinates)
        if predecessor := pc.getAttr(_PREDECESSOR):
            pc.setAttr(_PREDECESSOR, None)
            if type(predecessor) is type(self) and not self._configured():
                vars(self).update(vars(predecessor))
            else:
                predecessor.reset(pc)
                matrix_free.guard(predecessor, False)

    def _configured(self) -> bool:
        return any(value is not None for value in (self._on_failure, *self._keywords.values(), *self._own.values()))

    def _keep_coordinates(self, points: np.ndarray) -> None:
        self._coordinates = points

    @compat.without_traps()
    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        print_help(pc, prefix)
        with errors_to_host("PCSetFromOptions_MRec"):
            self.configure(**read_options(prefix))
        self._inner_options.update(compat.options_under(prefix + INNER_PREFIX))

    def _request(self, P: PETSc.Mat, keywords: dict[str, Any]) -> Request:
        return Request.of(**{"structure": self.structure, **keywords})

    def _demand(self, pc: PETSc.PC) -> str | None:
        """What the user has said that is about a graph."""
        named = (f"-pc_mrec_{name} was given" for name, value in self._own.items() if value is not None)
        return next(named, self._host(pc).demand or self._transposing)

    def _factors(self, pc: PETSc.PC) -> str:
        """A factor can be saved as well as a graph, but has no inner PC, no smoother and no matrix to view."""
        about_graphs = self._host(pc).options or self._own["smooth"] is not None or self._own["view_matrix"] is not None
        return "never" if about_graphs else "first"

    def _host(self, pc: PETSc.PC) -> Host:
        """Some hosts delete their options before the set-up, and others never call `setFromOptions`."""
        prefix = (pc.getOptionsPrefix() or "") + INNER_PREFIX
        return Host(prefix, self._inner_options | compat.options_under(prefix), self._own["smooth"], compat.dm_of(pc))

    @compat.without_traps()
    def setUp(self, pc: PETSc.PC) -> None:
        matrix_free.guard(self, pc.getOperators()[1].getType() == PETSc.Mat.Type.MFFD)
        if self._template.comes_with_solve(pc):
            self._release()
        else:
            self._set_up(pc)

    def _set_up(self, pc: PETSc.PC, solution: PETSc.Vec | None = None) -> None:
        A, P = pc.getOperators()
        if not P.getSize()[0]:
            self._release()
            self.recovery, self.route, self.reason = None, "none", "the operator is empty"
            return
        with self._setting_up(pc, "PCSetUp_MRec"):
            compat.require_real_scalars()
            compat.cite(CITATION)
            try:
                self._load(pc, P) if self._own["load"] is not None else self._recover(pc, P, solution)
            except BaseException:
                self._release()
                raise
        self._null_space = P.getNullSpace() or A.getNullSpace() or None
        collect_garbage(pc.comm)  # what the last recovery held

    def _recover(self, pc: PETSc.PC, P: PETSc.Mat, solution: PETSc.Vec | None) -> None:
        operator = from_mat(P, self._template.find(pc, solution))
        host, is_differenced = self._host(pc), P.getType() == PETSc.Mat.Type.MFFD
        if not operator.stored and operator.block_size == 1:
            operator.block_size = compat.unknowns_a_node(pc)
        experience = self._experience = self._experience or Experience()
        experience.is_strong |= is_differenced or self._takes_any
        known = {"start": self.recovery, "coordinates": host_coordinates(pc, self._coordinates)}
        request = replace(self._request(P, known | self._keywords), lenient=True, factors=self._factors(pc))
        with event("MRecRecover"):
            task = request.begin(operator)
        inputs, self._inputs = self._inputs, (P.handle, host.options, self._transposing, experience.unaided)
        is_kept = (
            self._preconditioner and inputs == self._inputs and not (self._own["save"] or self._own["view_matrix"])
        )
        if is_kept and self.recovery and operator.copy and operator.copy is parts(self.recovery).copy:
            self.recovery, self._state = copy.copy(self.recovery), (P.handle, P.stateGet())
            self.recovery.products = operator.products
            return
        last = self._preconditioner.inverse if self._preconditioner else None
        self._release()
        with self._falling_back(pc, task, request), ExitStack() as stack:
            with event("MRecRecover"):
                lacks_entries = not (operator.copy or operator.sparse)
                if lacks_entries and self._takes_any:
                    decoding.copied(task)
                elif lacks_entries and is_differenced and not request.demand:
                    with suppress(decoding.NotSparse):
                        decoding.copied(task)
                if self._takes_any and host.options.get("pc_type") not in (None, *OURS):
                    self._take(pc, general.named(task, host))
                    return
                plan = stack.enter_context(Plan(task, request, self._demand(pc), experience))
            self._install(pc, plan, last)
            if plan.ledger is not None:
                self._plan, self._experience, self._state = plan, plan.ledger.experience, (P.handle, P.stateGet())
                self._retry = task, request
                stack.pop_all()

    @contextmanager
    def _falling_back(self, pc: PETSc.PC, task: Task, request: Request) -> Iterator[None]:
        """An operator that can have no graph gets a stock method, unless a graph was asked for.

        Under ``-snes_mf`` one that gets neither goes on as PETSc would have left it, with no preconditioner.
        """
        is_differenced = pc.getOperators()[1].getType() == PETSc.Mat.Type.MFFD
        is_free = not request.demand and (self._takes_any or all(value is None for value in self._own.values()))
        try:
            try:
                yield
            except BadValues as refusal:
                if not is_free or isinstance(refusal, decoding.NotSparse):
                    raise
                self._release()
                assert self._experience is not None
                self._experience.transposes = self._transposing is not None
                with event("MRecInnerSetUp"):
                    is_any = is_differenced or self._takes_any
                    self._take(pc, general.instead(task, self._host(pc), self._experience, refusal, is_any))
        except BadValues as refusal:
            if not (is_differenced and (self._was_dropped or is_free) and self._on_failure is None):
                raise
            self._release()
            self._warn(pc, f"no preconditioner is used, as {refusal}")
            self._take(pc, general.unpreconditioned(task, str(refusal)))

    def _take(self, pc: PETSc.PC, chosen: general.Stock) -> None:
        self._preconditioner, self._is_general = chosen.preconditioner, True
        self._publish(pc, chosen.recovery, chosen.route, chosen.reason)

    @contextmanager
    def _setting_up(self, pc: PETSc.PC, function: str) -> Iterator[None]:
        """Ends with a preconditioner and its inner PC's failed reason, or a flagged failure, or an error."""
        with errors_to_host(function):
            try:
                yield
            except BadValues as error:
                if not failures.should_flag(pc, self._on_failure):
                    error.args = (f"{error}{failures.HINT}",)
                    raise
                self._release()
                self._failure, self.recovery, self.route, self.reason = str(error), None, None, None
            inverse = self._preconditioner and self._preconditioner.inverse
            inner_failed = inverse and inverse.layout.count(inverse.has_failed())
            reason = compat.PC_SETUP_ERROR if self._failure else compat.PC_SUBPC_ERROR if inner_failed else 0
            compat.set_failed_reason(pc, reason)
            if reason:
                self._warn(pc, f"the set-up failed: {self._failure or 'the inner PC has failed'}")

    def _load(self, pc: PETSc.PC, P: PETSc.Mat) -> None:
        self._release()
        with event("MRecRecover"):
            recovery = load(self._own["load"], like=P)
        route = "factor" if recovery.structure == "factor" else "graph" if recovery.edge_count != 0 else "jacobi"
        self._publish(pc, recovery, route, f"loaded from {self._own['load']}")
        with event("MRecInnerSetUp"):
            self._preconditioner = precondition(recovery, parts(recovery).operator, self._host(pc))

    def _install(self, pc: PETSc.PC, plan: Plan, last: Inverse | None = None) -> None:
        with event("MRecInnerSetUp"):
            replaced, (chosen, self._preconditioner) = self._preconditioner, settled(plan, self._host(pc), last)
        if replaced is not None:
            replaced.destroy()
        self._publish(pc, chosen.recovery, chosen.route, chosen.reason)

    def _publish(self, pc: PETSc.PC, recovery: Recovery, route: str, reason: str) -> None:
        self.recovery, self.route, self.reason = recovery, route, reason
        if self._own["save"] is not None:
            recovery.save(self._own["save"])
        if self._own["view_matrix"] is not None:
            matrix = (self._takes_any and recovery.decoded) or recovery.matrix
            compat.view_from_options(matrix, pc, "pc_mrec_view_matrix", self._own["view_matrix"])

    def _ready(self, pc: PETSc.PC, solution: PETSc.Vec | None = None) -> Preconditioner | None:
        """None after a failure that was flagged."""
        if self._preconditioner is None and self._failure is None:  # PETSc sets up no new context, nor after an error
            self._set_up(pc, solution)
        return self._preconditioner

    @compat.without_traps()
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if (
            ksp.getType() == PETSc.KSP.Type.BICG
            and self.route == "multigrid"
            and self._preconditioner
            and self._preconditioner.frame.asymmetry
        ):
            self._transposing = "BiCG needs the exact transpose, which multigrid on an unsymmetric operator lacks"
            self.setUp(pc)
        self._ready(pc, x)
        ledger, counted, self._counted = self._plan and self._plan.ledger, self._counted == ksp.handle, 0
        if ledger and counted and solves.tolerates_change(ksp):
            self._reconsider(pc, strong=False)
        if self._is_unaided:
            self._reconsider(pc, strong=not solves.is_krylov(ksp) or ksp.getTolerances()[3] < tuning.LEAST_PRODUCTS)
        if ledger and not (solves.is_krylov(ksp) and ledger.fits_within(ksp.getTolerances()[3])):
            self._reconsider(pc, strong=True)
        self._is_used = True
        if (preconditioner := self._preconditioner) is None or compat.failed_reason(pc):
            return
        if ksp.getType() == PETSc.KSP.Type.RICHARDSON:  # alone among the KSP types, it depends on the PC's scale
            self._scale = preconditioner.richardson_scale
        if self._is_general:
            self._warn_of_asymmetry(pc, ksp)
        self._guess.start(ksp, preconditioner.frame, b, x)

    def _warn_of_asymmetry(self, pc: PETSc.PC, ksp: PETSc.KSP) -> None:
        said = [self.reason or "", *(self.recovery.notes if self.recovery else ())]
        if solves.needs_symmetry(ksp) and any("not symmetric" in line for line in said):
            self._warn(pc, f"the operator is not symmetric, but -ksp_type {ksp.getType()} needs that; try gmres")

    @property
    def _is_unaided(self) -> bool:
        """Whether a shell that can have no graph has looked too easy for its entries to pay."""
        is_none = self._is_general and self.route == "none" and self.recovery and not parts(self.recovery).copy
        return bool(is_none and self._experience and not self._experience.is_strong)

    def _reconsider(self, pc: PETSc.PC, strong: bool) -> None:
        P = pc.getOperators()[1]
        if self._is_unaided and self._experience and (strong or self._experience.unaided > tuning.LEAST_PRODUCTS):
            self._experience.is_strong = strong
            self.setUp(pc)
        # With -ksp_reuse_preconditioner Pmat may have changed, and the plan is then of another operator.
        elif self._plan is not None and self._retry and (P.handle, P.stateGet()) == self._state:
            with self._setting_up(pc, "PCPreSolve_MRec"), self._falling_back(pc, *self._retry):
                with event("MRecRecover"):
                    changed = self._plan.reconsider(strong)
                if changed:
                    self._install(pc, self._plan)

    def _in_use(self, pc: PETSc.PC) -> Preconditioner | None:
        """A PC that is applied before any KSP has announced a solve has none of its own."""
        if self._ready(pc) is not None and not self._is_used:
            self._is_used = True
            self._reconsider(pc, strong=True)
        return self._preconditioner

    @compat.without_traps()
    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._scale = 1.0
        self._guess.end(ksp)
        if ksp.getConvergedReason() < 0:
            self._warn_of_asymmetry(pc, ksp)
        if self._is_unaided and self._experience:
            self._experience.unaided += ksp.getIterationNumber()
        if self._plan and self._plan.ledger and solves.tolerates_change(ksp) and (digits := solves.digits_sought(ksp)):
            self._plan.ledger.record(ksp.getIterationNumber(), digits)
            self._counted = ksp.handle

    @compat.without_traps()
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        if (preconditioner := self._in_use(pc)) is None:
            y.set(np.inf)  # as PETSc's own do, so that the KSP looks for the reason
            return
        apply_within(preconditioner, self._null_space, x, y, transpose)
        if preconditioner.inverse.has_failed():
            compat.set_failed_reason(pc, compat.PC_SUBPC_ERROR)
        if self._scale != 1:
            y.scale(self._scale)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, transpose=True)

    @compat.without_traps()
    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool = False) -> None:
        preconditioner, block = self._in_use(pc), X.getDenseArray(readonly=True)
        if preconditioner is not None and self._null_space is None and not transpose:
            image = self._scale * preconditioner.apply_block(block)
        else:
            vectors = pc.getOperators()[1].createVecs()
            image = by_columns(
                Layout(pc.comm, len(block)), lambda x, y: self.apply(pc, x, y, transpose), block, vectors
            )
        Y.getDenseArray()[...] = image

    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self.matApply(pc, X, Y, transpose=True)

    @compat.without_traps()
    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        if self._failure is not None:
            say(viewer, f"the set-up failed: {self._failure}")
            return
        if self.recovery is None or self._preconditioner is None:
            say(viewer, (self.route == "none" and self.reason) or f"structure: {self.structure}, not yet set up")
            return
        lines = [f"route: {self.route}: {self.reason}"]
        if self.recovery.method == stock.METHOD:
            lines += [f"spent on choosing it: {self.recovery.products} products"]
        else:
            lines += description(self.recovery)
        if self.recovery.structure not in INVERSE_STRUCTURES:
            targets = {"graph": "the recovered matrix", "jacobi": "a diagonal", "none": "a diagonal"}
            lines.append(f"inner PC on {targets.get(str(self.route), 'the operator')}:")
        for line in lines:
            say(viewer, line)
        self._preconditioner.inverse.view(viewer)

    def _release(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        if self._plan is not None:
            self._plan.release()
        self._preconditioner = self._null_space = self._plan = self._retry = self._failure = None
        self._counted, self._is_used, self._is_general = 0, False, False

    def reset(self, pc: PETSc.PC | None) -> None:
        self._release()
        self._template.destroy()
        self.recovery = self.route = self.reason = self._experience = None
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
