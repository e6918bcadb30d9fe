"""Read the host's Krylov solves: what they ask of the PC, and what they have come to."""

import math
import re
from functools import cache

import numpy as np

from .. import compat
from ..compat import PETSc
from ..engines.decoding import Jacobian
from ..errors import BadValues
from ..operators import Operator
from ..operators.residual import accurate_product
from ..solvers.traits import DIGITS
from ..strategy.outcome import Outcome
from ..strategy.usage import LONG_SOLVE, Usage

_Reason = PETSc.KSP.ConvergedReason
_Norm = PETSc.KSP.NormType
_Type = PETSc.KSP.Type
_CONJUGATE_METHODS = re.compile(r"(gropp|pipe|pipel|pipepr|f|pipef)?cg(rr|2)?|(pipe)?cr")
_TRUST_REGION_METHODS = ("nash", "stcg", "gltr", "qcg")
_INDEFINITE_METHODS = ("minres", "symmlq", *_TRUST_REGION_METHODS)
_TRANSPOSING_METHODS = ("bicg", "cgne")
# A solution is refined if the roundoff in its image is more than this share of b.
_MOST_ROUNDOFF = 0.01
# A correction of more than this share of the solution is no refinement, and is dropped.
_MOST_CORRECTION = 0.01


def usage_of(ksp: PETSc.KSP, transposes: bool = False) -> Usage:
    return _usage(ksp.getType(), ksp.getNormType(), ksp.getTolerances()[3], transposes)


@cache
def _usage(method: str, norm: int, max_it: int, transposes: bool) -> Usage:
    """Under ``preonly``, or with no norm, an outer method relies on a fixed PC. Chebyshev's bounds belong to one."""
    may_change, needs_positive = (
        norm != _Norm.NONE and method not in (_Type.PREONLY, _Type.CHEBYSHEV),
        method in _INDEFINITE_METHODS,
    )
    needs_symmetry = needs_positive or bool(_CONJUGATE_METHODS.fullmatch(method))
    iterates = may_change and method not in (_Type.RICHARDSON, "none")
    transposes |= method in _TRANSPOSING_METHODS
    tests_image = iterates and norm != _Norm.UNPRECONDITIONED
    needs_scale = method == _Type.RICHARDSON
    return Usage(iterates, may_change, max_it, needs_symmetry, needs_positive, transposes, tests_image, needs_scale)


def is_preonly(ksp: PETSc.KSP) -> bool:
    return ksp.getType() in (_Type.PREONLY, "none")


def has_plain_goal(ksp: PETSc.KSP) -> bool:
    """Whether all that it seeks is a residual within its tolerances, so that another KSP can reach the same."""
    return ksp.getType() not in (*_TRUST_REGION_METHODS, "lsqr", "python") and compat.has_default_test(ksp)


def digits_of(ksp: PETSc.KSP) -> float:
    rtol = ksp.getTolerances()[0]
    return min(max(-math.log10(rtol), 1), 16) if rtol > 0 else DIGITS


def digits_sought(ksp: PETSc.KSP) -> float | None:
    """By the solve that has just ended. None for a fixed number of steps, such as a smoother takes."""
    reason = ksp.getConvergedReason()
    gave_up = reason == _Reason.DIVERGED_MAX_IT and ksp.getIterationNumber() >= LONG_SOLVE
    if (reason > 0 and reason != _Reason.CONVERGED_ITS) or (gave_up and ksp.getType() != _Type.RICHARDSON):
        return digits_of(ksp)
    return None


def require_solvable(A: Operator, b: PETSc.Vec) -> None:
    """For an indefinite operator with entries. Its factor passes over a zero row, and so would hide that b has none."""
    if A.sparse is not None and A.sparse.census.odd:
        diagonal, negative, positive, _ = A.sparse.totals
        if (row := A.layout.first((np.abs(diagonal) + negative + positive == 0) & (b.array_r != 0))) is not None:
            raise BadValues(
                f"there is no solution: row {row} of the operator is zero, and that of the right-hand side is not"
            )


def refine(outcome: Outcome, P: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """One step of iterative refinement, where the roundoff of differenced products would stall Newton.

    From its second iteration on GMRES takes that up, as white noise in x. On a fine mesh its image can exceed b.
    """
    A, jacobian = outcome.given, outcome.given.copy
    if not (isinstance(jacobian, Jacobian) and A.host == P and jacobian.roundoff and jacobian.scale is not None):
        return
    if jacobian.roundoff * (size := x.norm()) <= _MOST_ROUNDOFF * b.norm():
        return
    if (image := accurate_product(A, x.array_r, jacobian.scale, jacobian.step)) is not None:
        correction = outcome.preconditioner.apply_block((b.array_r - image)[:, None])[:, 0]
        if A.layout.norm(correction) <= _MOST_CORRECTION * size:
            with x as values:
                values += correction
