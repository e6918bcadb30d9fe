"""The host's solves: where they start, which show what a route costs, and after which the PC may be exchanged."""

import math
import re
import sys

import numpy as np

from ..compat import PETSc
from ..operators.frame import Frame
from ..parallel.communicators import private
from ..solvers.traits import DIGITS
from ..strategy import tuning

_Reason, _Type = PETSc.KSP.ConvergedReason, PETSc.KSP.Type
_SYMMETRIC_METHODS = re.compile(r"(gropp|pipe|pipel|pipepr|f|pipef|st|q)?cg(rr|2)?|(pipe)?cr|minres|symmlq|nash|gltr")


def tolerates_change(ksp: PETSc.KSP) -> bool:
    """Under ``preonly``, or with no norm, an outer method relies on a fixed PC. Chebyshev's bounds belong to one."""
    return ksp.getType() not in (_Type.PREONLY, _Type.CHEBYSHEV) and ksp.getNormType() != PETSc.KSP.NormType.NONE


def is_krylov(ksp: PETSc.KSP) -> bool:
    """Whether it iterates until it has converged, and the faster for a PC whose spectrum is only clustered."""
    return tolerates_change(ksp) and ksp.getType() not in (_Type.RICHARDSON, "none")


def needs_symmetry(ksp: PETSc.KSP) -> bool:
    return bool(_SYMMETRIC_METHODS.fullmatch(ksp.getType()))


def digits_sought(ksp: PETSc.KSP) -> float | None:
    """By the solve that has just ended. None for a fixed number of steps, such as a smoother takes."""
    reason, rtol = ksp.getConvergedReason(), ksp.getTolerances()[0]
    gave_up = reason == _Reason.DIVERGED_MAX_IT and ksp.getIterationNumber() >= tuning.LONG_SOLVE
    if reason in (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL) or (gave_up and ksp.getType() != _Type.RICHARDSON):
        return min(max(-math.log10(rtol), 1), 16) if rtol > 0 else DIGITS
    return None


class Guess:
    """Starts a Krylov method from the solution on the Dirichlet rows.

    Its residuals then vanish there, so that it never meets those rows' columns, and CG sees a symmetric operator.
    """

    def __init__(self) -> None:
        self._was_zero = 0
        """The handle of a KSP that was told of a guess for this solve alone."""
        self._divergence = 0, 0.0
        """That of a KSP whose tolerance for divergence was raised, and the tolerance."""

    def start(self, ksp: PETSc.KSP, frame: Frame, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.end(ksp)  # a solve that raised has had no end
        if frame.fixed is None or ksp.getType() in (_Type.PREONLY, "none", _Type.RICHARDSON, _Type.CHEBYSHEV):
            return
        if not ksp.getInitialGuessNonzero():
            if not private(ksp.comm).allreduce(np.count_nonzero(b.array_r[frame.fixed != 0])):
                return
            x.zeroEntries()
            ksp.setInitialGuessNonzero(True)
            self._was_zero = ksp.handle
        with x as values:
            frame.boundary_values(b.array_r, values)
        if ksp.getNormType() not in (PETSc.KSP.NormType.NONE, PETSc.KSP.NormType.PRECONDITIONED):
            self._allow_for(ksp, b, x)

    def _allow_for(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Divergence is measured from b. This guess's residual is as large as the stiffness, so measure from that."""
        residual, tolerance = b.duplicate(), ksp.getTolerances()[2]
        ksp.getOperators()[0].mult(x, residual)
        residual.axpy(-1, b)
        growth = residual.norm() / (b.norm() or math.inf)
        residual.destroy()
        if growth > 1:
            self._divergence = ksp.handle, tolerance
            ksp.setTolerances(divtol=min(tolerance * growth, sys.float_info.max))

    def end(self, ksp: PETSc.KSP) -> None:
        if self._divergence[0] == ksp.handle:
            ksp.setTolerances(divtol=self._divergence[1])
            self._divergence = 0, 0.0
        if self._was_zero == ksp.handle:
            ksp.setInitialGuessNonzero(False)
            self._was_zero = 0
