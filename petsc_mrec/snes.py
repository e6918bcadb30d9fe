"""The SNES behind a matrix-free Jacobian. petsc4py has no way from the one to the other."""

import ctypes

import numpy as np

from .compat import PETSc, borrowed, call, libpetsc


class Residual:
    """It holds no reference to its SNES, so it may be called only while that is calling us."""

    def __init__(self, snes: ctypes.c_void_p) -> None:
        self._snes = snes
        call("SNESGetType", snes, ctypes.byref(name := ctypes.c_char_p()))
        self._is_bounded = (name.value or b"").startswith(b"vi")
        self.knows_bounds = not self._is_bounded or hasattr(libpetsc, "SNESVIGetVariableBounds")

    @classmethod
    def behind(cls, mat: PETSc.Mat) -> "Residual | None":
        snes = ctypes.c_void_p()
        if mat.getType() == PETSc.Mat.Type.MFFD:
            call("MatSNESMFGetSNES", mat, ctypes.byref(snes))
        return cls(snes) if snes else None

    def __call__(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """A domain error leaves f infinite, and PETSc forgets it at the next call."""
        call("SNESComputeFunction", self._snes, x, f)

    def _handles(self) -> tuple[ctypes.c_void_p, ctypes.c_void_p]:
        solution, residual = ctypes.c_void_p(), ctypes.c_void_p()
        call("SNESGetSolution", self._snes, ctypes.byref(solution))
        call("SNESGetFunction", self._snes, ctypes.byref(residual), None, None)
        return solution, residual

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec] | None:
        """New ones, like the solution and the residual."""
        solution, residual = self._handles()
        return (_duplicate(solution or residual), _duplicate(residual)) if residual else None

    def state(self) -> np.ndarray | None:
        """A copy of this rank's part of the solution."""
        solution = self._handles()[0]
        return _values(solution) if solution else None

    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Those of a variational inequality, if PETSc can tell them."""
        lower, upper = ctypes.c_void_p(), ctypes.c_void_p()
        if self._is_bounded and self.knows_bounds:
            call("SNESVIGetVariableBounds", self._snes, ctypes.byref(lower), ctypes.byref(upper))
        return (_values(lower), _values(upper)) if lower and upper else None


def last_step(mat: PETSc.Mat) -> float:
    """The h of an MFFD's last product."""
    call("MatMFFDGetH", mat, ctypes.byref(step := ctypes.c_double()))
    return step.value


def _duplicate(handle: ctypes.c_void_p) -> PETSc.Vec:
    with borrowed("Vec", handle) as vec:
        return vec.duplicate()


def _values(handle: ctypes.c_void_p) -> np.ndarray:
    with borrowed("Vec", handle) as vec:
        return vec.array_r.copy()
