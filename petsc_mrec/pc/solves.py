"""Watch the host's Krylov solves: read their settings, set their guess, and stop and repeat one that goes badly."""

import math
import re
import sys
from functools import cache

import numpy as np

from .. import compat
from ..compat import PETSc
from ..engines.decoding import Jacobian
from ..errors import BadValues
from ..operators import Operator
from ..operators.frame import Frame
from ..operators.residual import accurate_product
from ..parallel.communicators import private
from ..preconditioner import Preconditioner
from ..solvers.traits import DIGITS
from ..strategy.outcome import Outcome
from ..strategy.usage import LONG_SOLVE, Usage
from .callers import is_in_transposed_solve

_Reason = PETSc.KSP.ConvergedReason
_Type = PETSc.KSP.Type
_CONJUGATE_METHODS = re.compile(r"(gropp|pipe|pipel|pipepr|f|pipef)?cg(rr|2)?|(pipe)?cr")
_INDEFINITE_METHODS = ("minres", "symmlq", "nash", "stcg", "gltr", "qcg")
# A solution is refined if the roundoff in its image is more than this share of b.
_MOST_ROUNDOFF = 0.01
# A correction of more than this share of the solution is no refinement, and is dropped.
_MOST_CORRECTION = 0.01


def usage_of(ksp: PETSc.KSP, transposes: bool = False) -> Usage:
    max_it = ksp.getTolerances()[3]
    if compat.scales_diagonal(ksp):  # which it would do twice if its solve were done again
        max_it = min(max_it, LONG_SOLVE)
    return _usage(ksp.getType(), ksp.getNormType() != PETSc.KSP.NormType.NONE, max_it, transposes)


@cache
def _usage(method: str, has_norm: bool, max_it: int, transposes: bool) -> Usage:
    """Under ``preonly``, or with no norm, an outer method relies on a fixed PC. Chebyshev's bounds belong to one."""
    may_change, needs_positive = (
        has_norm and method not in (_Type.PREONLY, _Type.CHEBYSHEV),
        method in _INDEFINITE_METHODS,
    )
    needs_symmetry = needs_positive or bool(_CONJUGATE_METHODS.fullmatch(method))
    iterates = may_change and method not in (_Type.RICHARDSON, "none")
    return Usage(iterates, may_change, max_it, needs_symmetry, needs_positive, transposes or method == _Type.BICG)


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


class Attempt:
    """A solve that may be done again. It is cut short at a limit, and its failure is no error."""

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, limit: int | None) -> None:
        self.handle, self._max_it, self._raises = ksp.handle, ksp.getTolerances()[3], compat.raises_on_failure(ksp)
        self._limit = limit if limit is not None and limit < self._max_it else None
        self._guess = x.array_r.copy() if ksp.getInitialGuessNonzero() else None
        if self._raises:
            compat.call("KSPSetErrorIfNotConverged", ksp, False)
        if self._limit is not None:
            ksp.setTolerances(max_it=self._limit)
            self._has_changed_test = compat.converge_at_max_it(ksp, True)

    def end(self, ksp: PETSc.KSP) -> bool:
        """Put the KSP's settings back. Returns whether the solve was cut short."""
        if self._raises:
            compat.call("KSPSetErrorIfNotConverged", ksp, True)
        if self._limit is None or ksp.getTolerances()[3] != self._limit:
            return False
        ksp.setTolerances(max_it=self._max_it)
        if self._has_changed_test:
            compat.converge_at_max_it(ksp, False)
        is_at_limit = ksp.getConvergedReason() in (_Reason.CONVERGED_ITS, _Reason.DIVERGED_MAX_IT)
        return is_at_limit and ksp.getIterationNumber() >= self._limit

    def repeat(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """From PCPostSolve, so that the host sees only this solve's result."""
        if self._guess is not None:
            with x as values:
                values[:] = self._guess
        (ksp.solveTranspose if is_in_transposed_solve() else ksp.solve)(b, x)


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


class Solve:
    """What the PC holds for the solve that is under way."""

    def __init__(self) -> None:
        self.null_space: PETSc.NullSpace | None = None
        self.is_announced = False
        """Whether the PC has learnt how it is used since its last set-up."""
        self.scale = 1.0
        self._guess = Guess()
        self._attempt: Attempt | None = None

    def await_use(self, null_space: PETSc.NullSpace | None) -> None:
        self.null_space, self.is_announced = null_space, False

    def start(
        self, ksp: PETSc.KSP, B: Preconditioner, b: PETSc.Vec, x: PETSc.Vec, usage: Usage, limit: int | None
    ) -> None:
        if ksp.getType() == _Type.RICHARDSON:  # alone among the KSP types, it depends on the PC's scale
            self.scale = B.richardson_scale
        self._attempt = Attempt(ksp, x, limit) if usage.forgives and (limit or usage.needs_symmetry) else None
        self._guess.start(ksp, B.frame, b, x)

    def end(self, ksp: PETSc.KSP) -> tuple["Attempt | None", bool]:
        """The attempt, if the solve was one; and whether it was cut short."""
        attempt, self._attempt, self.scale = self._attempt, None, 1.0
        self._guess.end(ksp)
        return (attempt, attempt.end(ksp)) if attempt and attempt.handle == ksp.handle else (None, False)

    def release(self) -> None:
        self.null_space = self._attempt = None
