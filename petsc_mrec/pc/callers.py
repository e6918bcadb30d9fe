"""The C functions that have called us. A PC has no link to the solvers above it, but they are on the call stack."""

import ctypes
from collections.abc import Iterator
from itertools import islice

from ..compat import MPI, PETSc
from ..parallel.communicators import private
from .libraries import function_at, process

_DEPTH = 256
_LOOPS = ("SNESSolve", "TSStep", "TaoSolve")


def callers() -> Iterator[str]:
    """The names of those that are exported, the innermost first. There are none if the stack cannot be read."""
    libc, frames = process(), (ctypes.c_void_p * _DEPTH)()
    count = libc.backtrace(frames, _DEPTH) if hasattr(libc, "backtrace") else 0
    return filter(None, (function_at(address or 0) for address in frames[:count]))


def is_in_transposed_solve() -> bool:
    return next((name for name in callers() if name in ("KSPSolve", "KSPSolveTranspose")), "") == "KSPSolveTranspose"


class Callers:
    """What the stack says of one PC's host. Its answers are collective, and are no unless every rank agrees."""

    def __init__(self) -> None:
        self._is_loop: bool | None = None
        self._transposes = False

    def is_loop(self, pc: PETSc.PC) -> bool:
        """Whether the PC was first set up under a SNES, a TS or TAO."""
        if self._is_loop is None:
            self._is_loop = on_every_rank(pc, any(name in _LOOPS for name in callers()))
        return self._is_loop

    def transposes(self, pc: PETSc.PC, reads_stack: bool) -> bool:
        """Whether any solve has been with the transpose. The present one counts only if it `reads_stack`."""
        self._transposes = self._transposes or (reads_stack and on_every_rank(pc, is_in_transposed_solve()))
        return self._transposes

    def solve_follows(self, pc: PETSc.PC) -> bool:
        """Whether this PCSetUp is that of a KSPSolve, which goes on to PCPreSolve with none of the host's code."""
        stack = callers()
        return on_every_rank(pc, "PCSetUp" in stack and list(islice(stack, 2)) == ["KSPSetUp", "KSPSolve"])


def on_every_rank(pc: PETSc.PC, holds: bool) -> bool:
    return bool(private(pc.comm).allreduce(holds, MPI.LAND))
