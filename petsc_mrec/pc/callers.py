"""The C functions that have called us. A PC has no link to the solvers above it, but they are on the call stack."""

import ctypes
from collections.abc import Iterator
from itertools import islice

from .libraries import function_at, process

_DEPTH = 256


def callers() -> Iterator[str]:
    """The names of those that are exported, the innermost first. There are none if the stack cannot be read."""
    libc, frames = process(), (ctypes.c_void_p * _DEPTH)()
    count = libc.backtrace(frames, _DEPTH) if hasattr(libc, "backtrace") else 0
    return filter(None, (function_at(address or 0) for address in frames[:count]))


def solve_follows() -> bool:
    """Whether this PCSetUp is that of a KSPSolve, which goes on to PCPreSolve with no code of the host's between."""
    stack = callers()
    return "PCSetUp" in stack and list(islice(stack, 2)) == ["KSPSetUp", "KSPSolve"]
