"""When a PC is set up and from what, and what its user then sees of the result."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .. import compat
from ..compat import PETSc, errors_to_host
from ..errors import BadValues
from ..operators import Operator
from ..operators.wrap import from_mat
from ..parallel.communicators import collect_garbage
from ..recovery import Recovery, catch_up
from ..settings import INNER_PREFIX
from ..strategy import Host, Keeper, Request, Usage
from ..strategy.outcome import Outcome
from . import callers
from .coordinates import Coordinates
from .failures import Failures
from .patterns import HostPatterns
from .vectors import Template

CITATION = """@misc{jambulapati2018efficient,
  title         = {Efficient Structured Matrix Recovery and Nearly-Linear Time Algorithms for Solving
                   Inverse Symmetric {M}-Matrices},
  author        = {Arun Jambulapati and Kirankumar Shiragur and Aaron Sidford},
  year          = {2018},
  eprint        = {1812.06295},
  archivePrefix = {arXiv}
}
"""
RequestMaker = Callable[[PETSc.Mat, dict[str, Any]], Request]
_Result = TypeVar("_Result")


class SetUps:
    """Those of one PC. A method is collective unless it says otherwise.

    Each takes the PC, and the context's way of making a request of the keywords: to hold either would be a cycle.
    """

    def __init__(self, takes_any: bool) -> None:
        self.keeper, self.failures = Keeper(), Failures()
        self.coordinates, self.patterns, self._template = Coordinates(), HostPatterns(), Template()
        self.keywords: dict[str, Any] = {}
        self.inner_options: dict[str, str] = {}
        self.assigned: dict[str, Any] = {}
        """What the user has assigned to ``recovery``, ``route`` and ``reason`` since the last set-up."""
        self.was_dropped = False
        """Whether ``-snes_mf`` has tried to replace the PC."""
        self._takes_any, self._is_in_loop = takes_any, list[bool]()
        self._waiting = ctypes.c_void_p()
        """The PC, if its first set-up is waiting for the solve."""
        self._is_read = False
        """Whether the user has read the recovery on this rank since the last set-up."""

    @property
    def outcome(self) -> Outcome | None:
        return self.keeper.outcome

    def _in_loop(self, pc: PETSc.PC) -> bool:
        """Whether the PC was first set up under a SNES, a TS or TAO. That only changes the prices."""
        self._is_in_loop = self._is_in_loop or [bool(callers.is_within(pc, callers.LOOPS))]
        return self._is_in_loop[0]

    def _source(self, pc: PETSc.PC, make: RequestMaker, solution: PETSc.Vec | None = None) -> tuple[Operator, Request]:
        """Pmat, and all that the user has said. Some hosts delete their options early, and others never read them."""
        compat.require_real_scalars()
        compat.cite(CITATION)
        P, prefix = pc.getOperators()[1], (pc.getOptionsPrefix() or "") + INNER_PREFIX
        A = from_mat(P, self._template.find(pc, solution))
        if not A.stored and A.block_size == 1:
            A.block_size = compat.unknowns_a_node(pc)
        start = self.assigned.get("recovery") if self.outcome is None else None
        keywords: dict[str, Any] = {"coordinates": self.coordinates.of_rows(pc), "start": start} | self.keywords
        keywords["host"] = Host(
            prefix,
            self.inner_options | compat.options_under(prefix),
            dm := compat.dm_of(pc),
            partial(self.patterns.of, dm),
            is_pc=True,
            is_sparse_type=self._takes_any,
            is_differenced=P.getType() == PETSc.Mat.Type.MFFD,
            was_dropped=self.was_dropped,
            is_in_loop=self._in_loop(pc),
            **{name: keywords.pop(name, None) for name in Host.KEYWORDS},
        )
        return A, make(P, keywords)

    def guarded(self, pc: PETSc.PC, function: str, step: Callable[..., _Result], *arguments: Any) -> _Result | None:
        """Run a step for PETSc's `function`. It ends with a preconditioner, a failure that is flagged, or an error."""
        before, result = self.outcome, None
        try:
            result = step(*arguments)
            if self.outcome is not before:
                self._publish(pc)
        except BaseException as error:
            self.keeper.release()
            with errors_to_host(function):
                if not isinstance(error, BadValues):
                    raise
                self.failures.meet(pc, error, self.keywords.get("on_failure"))
        return result

    def _publish(self, pc: PETSc.PC) -> None:
        outcome, save, viewer = self.outcome, self.keywords.get("save"), self.keywords.get("view_matrix")
        assert outcome is not None
        self.assigned.clear()
        self.patterns.release()
        self.failures.clear(pc, outcome.preconditioner.inverse)
        is_differenced = pc.getOperators()[1].getType() == PETSc.Mat.Type.MFFD
        if outcome.choice.obstacle and outcome.choice.route == "none" and is_differenced:
            self.failures.warn(pc, f"no preconditioner is used, as {outcome.choice.obstacle}")
        if save is not None:
            outcome.recovery.save(save)
        if viewer is not None:
            matrix = (self._takes_any and outcome.recovery.decoded) or outcome.recovery.matrix
            compat.view_from_options(matrix, pc, "pc_mrec_view_matrix", viewer)
        collect_garbage(pc.comm)  # what the last recovery held

    # ---- PETSc's calls

    def set_up(self, pc: PETSc.PC, make: RequestMaker) -> None:
        self.failures.cause, self._waiting.value = None, None
        if "recovery" in self.assigned:  # which takes the place of our own as the start
            self.keeper.release()
        if not pc.getOperators()[1].getSize()[0]:
            return
        if self.outcome is None and self._waits(pc):
            self._waiting.value = pc.handle
            compat.set_failed_reason(pc, 0)  # or else the KSP would take the last failure for this set-up's
        else:
            self._set_up(pc, make)

    def _waits(self, pc: PETSc.PC) -> bool:
        """For a solve that has something to tell: its vectors, which a shell may need; or in a loop its method."""
        if self._template.is_wanted(pc):
            return callers.solve_follows(pc) is not False
        return self._in_loop(pc) and callers.solve_follows(pc) is True

    def _set_up(self, pc: PETSc.PC, make: RequestMaker) -> None:
        self.guarded(pc, "PCSetUp_MRec", self.keeper.set_up, pc.getOperators()[1], partial(self._source, pc, make))
        was_read, self._is_read = self._is_read, False
        if self.keeper.is_of_earlier_operator and pc.comm.size > 1 and not callers.on_every_rank(pc, not was_read):
            catch_up(self.keeper.recovery)  # it will be read again, and perhaps not on every rank

    def _stop_waiting(self, pc: PETSc.PC, make: RequestMaker, has_solve: bool) -> None:
        """Ranks that ask for the result meet here those that have gone on to the solve, and all then do the same."""
        self._waiting.value = None
        if not callers.on_every_rank(pc, has_solve):
            self._set_up(pc, make)

    def before_use(
        self, pc: PETSc.PC, make: RequestMaker, usage: Usage, digits: float, is_reused: bool, solution: PETSc.Vec | None
    ) -> None:
        """PETSc sets up no new context, nor after an error, so this may."""
        if self._waiting:
            self._stop_waiting(pc, make, has_solve=True)
        P = pc.getOperators()[1]
        if self.failures.cause is None and P.getSize()[0]:
            source = partial(self._source, pc, make, solution)
            self.guarded(pc, "PCPreSolve_MRec", self.keeper.before_solve, P, source, usage, digits, is_reused)

    def refresh(self, pc: PETSc.PC, make: RequestMaker) -> None:
        self.guarded(pc, "PCPreSolve_MRec", self.keeper.renew, partial(self._source, pc, make))

    def replace_failed(self, pc: PETSc.PC, make: RequestMaker, iterations: int, is_indefinite: bool) -> bool:
        """Returns whether there is another preconditioner to try."""
        failure = partial(self._source, pc, make), iterations, is_indefinite
        return bool(self.guarded(pc, "PCPreSolve_MRec", self.keeper.after_failure, *failure))

    def release(self) -> None:
        for part in (self.keeper, self._template, self.patterns):
            part.release()
        self.keeper, self.failures.cause, self._waiting.value = Keeper(), None, None
        self.assigned.clear()

    # ---- What the user reads, on any of the ranks

    @compat.without_traps
    def shown(self, name: str, make: RequestMaker) -> Recovery | str | None:
        """The context's ``recovery``, ``route`` or ``reason``."""
        if name in self.assigned:
            return self.assigned[name]
        if self._waiting:
            with compat.borrowed("PC", ctypes.c_void_p(self._waiting.value)) as pc:
                self._stop_waiting(pc, make, has_solve=False)
        if name != "recovery":
            return getattr(self.outcome.choice, name) if self.outcome else None
        self._is_read, recovery = True, self.keeper.recovery
        if self.outcome is not None and self.outcome.given.layout.comm.size == 1:
            catch_up(recovery)
        return recovery
