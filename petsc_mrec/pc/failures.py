"""When an operator's values cannot be used: an error, or a ``PCFailedReason`` from which a TS or a SNES can recover."""

import re
import sys

from ..compat import PETSc
from ..parallel.layout import Layout
from .callers import callers

POLICIES = ("error", "flag")
HINT = " (-pc_mrec_on_failure flag would report this as the PC's failed reason instead)"
_RECOVERING = ("SNESSolve", "TSStep")


def should_flag(pc: PETSc.PC, policy: str | None) -> bool:
    """Collective."""
    if policy:
        return policy == "flag"
    return bool(Layout(pc.comm, 0).min(int(any(name in _RECOVERING for name in callers()))))


class Warnings:
    """On standard error, from the first rank, and once for each kind: the text without its figures or its evidence."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, pc: PETSc.PC, text: str) -> None:
        kind = re.sub(r"[-+.\de]*\d", "", "".join(text.split(": ")[:2]))
        if kind not in self._said and pc.comm.rank == 0:
            print(f"petsc_mrec: {text}", file=sys.stderr, flush=True)
        self._said.add(kind)
