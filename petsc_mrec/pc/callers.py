"""Hints from the C call stack about the solvers above a PC, to which it has no link.

Some platforms show no stack, and others name static functions in it too. So only a few public functions are looked
for, and an answer is None where the stack does not tell. Those who ask must do right without it.
"""

import ctypes

from ..compat import MPI, PETSc
from ..parallel.communicators import private
from .libraries import function_at, process

_DEPTH = 256
LOOPS = frozenset(("SNESSolve", "TSStep", "TaoSolve"))
APPLICATIONS = frozenset(("PCApply", "PCApplyTranspose", "PCMatApply", "PCApplyRichardson"))
_SOLVES = frozenset(("KSPSolve", "KSPSolveTranspose"))
_SET_UPS = frozenset(("PCSetUp", "PCSetUpOnBlocks", "KSPSetUp", "SNESSetUp", "PCSetType", "PCDestroy", "PCPreSolve"))
_KNOWN = LOOPS | APPLICATIONS | _SOLVES | _SET_UPS


def callers() -> list[str]:
    """The known functions that are under way, the innermost first. There are none if the stack cannot be read."""
    libc, frames = process(), (ctypes.c_void_p * _DEPTH)()
    count = libc.backtrace(frames, _DEPTH) if hasattr(libc, "backtrace") else 0
    return [name for address in frames[:count] if (name := function_at(address or 0)) in _KNOWN]


def is_within(pc: PETSc.PC, functions: frozenset[str]) -> bool | None:
    """Whether one of these has called us. Collective."""
    stack = callers()
    return _agreed(pc, not functions.isdisjoint(stack) if stack else None)


def solve_follows(pc: PETSc.PC) -> bool | None:
    """Whether this PCSetUp is that of a solve, and not one that the host has called for by itself. Collective."""
    stack = callers()
    is_of_solve = stack[:2] == ["PCSetUp", "KSPSetUp"] and not _SOLVES.isdisjoint(stack[2:3])
    return _agreed(pc, is_of_solve if stack else None)


def _agreed(pc: PETSc.PC, answer: bool | None) -> bool | None:
    """None unless every rank has the same."""
    code = private(pc.comm).allreduce({True: 1, False: 2, None: 0}[answer], MPI.BAND)
    return {1: True, 2: False, 0: None}[code]


def on_every_rank(pc: PETSc.PC, holds: bool) -> bool:
    return bool(private(pc.comm).allreduce(holds, MPI.LAND))
