"""When an operator's values cannot be used: an error, or a ``PCFailedReason`` from which a TS or a SNES can recover."""

import re
import sys

from .. import compat
from ..compat import PETSc
from ..errors import BadValues
from ..solvers import Inverse
from .callers import is_within

POLICIES = ("error", "flag")
HINT = " (-pc_mrec_on_failure flag would report this as the PC's failed reason instead)"
_RECOVERING = frozenset(("SNESSolve", "TSStep"))


def _is_recoverable(pc: PETSc.PC) -> bool:
    """Whether a SNES or a TS is calling. Without a call stack, any PC that belongs to another solver may be."""
    is_called = is_within(pc, _RECOVERING)
    return pc.getTabLevel() > 0 if is_called is None else is_called


class Failures:
    """Those of one PC."""

    def __init__(self) -> None:
        self.cause: str | None = None
        """Why the last set-up was flagged as failed."""
        self.has_warned_of_preonly = False
        self._said: set[str] = set()

    def meet(self, pc: PETSc.PC, error: BadValues, policy: str | None) -> None:
        """Flag the error or raise it. Collective."""
        if not (policy == "flag" or (policy is None and _is_recoverable(pc))):
            error.args = (f"{error}{HINT}",)
            raise error
        self.cause = str(error)
        compat.set_failed_reason(pc, compat.PC_SETUP_ERROR)
        self.warn(pc, f"the set-up failed: {self.cause}")

    def clear(self, pc: PETSc.PC, inverse: Inverse) -> None:
        """After a set-up that has built an inverse, whose own failure is passed on. Collective."""
        has_failed = inverse.layout.count(inverse.has_failed())
        compat.set_failed_reason(pc, compat.PC_SUBPC_ERROR if has_failed else 0)
        if has_failed:
            self.warn(pc, "the set-up failed: the inner PC has failed")

    def warn_of_asymmetry(self, pc: PETSc.PC, ksp: PETSc.KSP) -> None:
        self.warn(pc, f"the operator is not symmetric, but -ksp_type {ksp.getType()} needs that; try gmres")

    def warn_of_preonly(self, pc: PETSc.PC, text: str) -> None:
        self.has_warned_of_preonly = True
        self.warn(pc, text)

    def warn(self, pc: PETSc.PC, text: str) -> None:
        """On standard error, from the first rank, and once for each kind: the text without its figures or evidence."""
        kind = re.sub(r"[-+.\de]*\d", "", "".join(text.split(": ")[:2]))
        if kind not in self._said and pc.comm.rank == 0:
            print(f"petsc_mrec: {text}", file=sys.stderr, flush=True)
        self._said.add(kind)
