"""Keeping our PC under ``-snes_mf``, where PETSc before 3.26 sets the type ``none`` in its place.

PCSetType destroys the old type, and then runs the new one's constructor. Once a PC of ours is made, that of ``none``
is wrapped: if SNESSetUp has just destroyed one of ours, the same context is put back. Nothing else is affected.
"""

import atexit
import ctypes
from typing import Any

from ..compat import PETSc, call, libpetsc
from .failures import callers
from .registry import Constructor, find_constructor

_Native = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_original: list[int] = []
"""The constructor of ``none``, once it is wrapped."""
_dropped: list[tuple[int, str, Any]] = []
"""The handle, the type's name and the context."""


@Constructor
def _construct(handle: int) -> int:
    if not _dropped or _dropped[0][0] != handle:
        _dropped.clear()
        error = _Native(_original[0])(handle)
    else:
        pointer = ctypes.c_void_p(handle)
        error = (
            libpetsc.PetscObjectChangeTypeName(pointer, _dropped[0][1].encode())
            or _Native(find_constructor("python") or 0)(handle)
            or libpetsc.PCPythonSetType(pointer, f"{__name__}.kept".encode())
        )
    return error


def kept() -> Any:
    """The context for PCPythonSetType."""
    return _dropped.pop()[2]


def watch() -> None:
    if not _original:
        _original.append(find_constructor("none") or 0)
        call("PCRegister", b"none", _construct)


def is_dropped(pc: PETSc.PC, context: Any) -> bool:
    """As a context is destroyed. Returns whether it is about to be put back."""
    stack = [name for name in callers() if name.startswith(("PC", "KSP", "SNES"))]
    if found := bool(_original) and ("PCSetType", "SNESSetUp") in zip(stack, stack[1:], strict=False):
        _dropped[:] = [(pc.handle, pc.getType(), context)]
    return found


@atexit.register
def _unwrap() -> None:
    """The host may go on after the interpreter has ended."""
    if _original and ctypes.c_void_p.in_dll(libpetsc, "PCList"):  # or else PETSc has ended, or is ending
        call("PCRegister", b"none", ctypes.c_void_p(_original[0]))
