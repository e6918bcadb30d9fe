"""When an operator's values cannot be used: an error, or a ``PCFailedReason`` from which a TS or a SNES can recover."""

import ctypes

from ..compat import PETSc
from ..parallel.layout import Layout
from .libraries import function_at

POLICIES = ("error", "flag")
HINT = " (-pc_mrec_on_failure flag would report this as the PC's failed reason instead)"
_RECOVERING = ("SNESSolve", "TSStep")
_DEPTH = 256


def _is_within_snes() -> bool:
    """A PC has no link to the solvers above it, but at set-up they are on the call stack."""
    libc, frames = ctypes.CDLL(None), (ctypes.c_void_p * _DEPTH)()
    count = libc.backtrace(frames, _DEPTH) if hasattr(libc, "backtrace") else 0
    return any(function_at(address or 0) in _RECOVERING for address in frames[:count])


def should_flag(pc: PETSc.PC, policy: str | None) -> bool:
    """Collective."""
    return policy == "flag" if policy else bool(Layout(pc.comm, 0).min(int(_is_within_snes())))
