"""Which of a KSP's solves show what a route costs, and so after which the PC may be exchanged for a better one."""

import math

from ..compat import PETSc
from ..strategy import tuning

_Reason, _Type = PETSc.KSP.ConvergedReason, PETSc.KSP.Type


def tolerates_change(ksp: PETSc.KSP) -> bool:
    """Under ``preonly``, or with no norm, an outer method relies on a fixed PC. Chebyshev's bounds belong to one."""
    return ksp.getType() not in (_Type.PREONLY, _Type.CHEBYSHEV) and ksp.getNormType() != PETSc.KSP.NormType.NONE


def digits_sought(ksp: PETSc.KSP) -> float | None:
    """By the solve that has just ended. None for a fixed number of steps, such as a smoother takes."""
    reason, rtol = ksp.getConvergedReason(), ksp.getTolerances()[0]
    gave_up = reason == _Reason.DIVERGED_MAX_IT and ksp.getIterationNumber() >= tuning.FAILED_SOLVE
    if reason in (_Reason.CONVERGED_RTOL, _Reason.CONVERGED_ATOL) or (gave_up and ksp.getType() != _Type.RICHARDSON):
        return min(max(-math.log10(rtol), 1), 16) if rtol > 0 else tuning.DIGITS
    return None
