"""The PC's part in the host's solves. It reads the KSP, and never stops it, limits it or runs it again.

A preconditioner that is in doubt is tried first, by a KSP of our own. Should the host's solve fail all the same, and
there is a better preconditioner, such a KSP makes a second attempt.
"""

import math
from dataclasses import replace

from .. import compat
from ..compat import PETSc
from ..solvers.traits import DIGITS
from ..strategy.outcome import Outcome
from ..strategy.usage import BARE, Usage
from . import own_solve, preonly, solves
from .application import Application
from .guess import Guess
from .set_ups import RequestMaker, SetUps

_Reason = PETSc.KSP.ConvergedReason
# For one solve, no more preconditioners than these are put in the place of one that has failed.
_MOST_REPLACEMENTS = 2
# A trial gains this share of the host's digits, and at least so many. Smooth errors have shown by then.
_TRIAL_SHARE = 0.5
_FEWEST_TRIAL_DIGITS = 3
# The part of a right-hand side in a null space that is put down to rounding.
_ROUNDED_PART = 1e-10


class Guest:
    """Every method is collective."""

    def __init__(self, set_ups: SetUps) -> None:
        self.usage: Usage | None = None
        """None until the PC has learnt how it is used after its last set-up."""
        self._set_ups, self._guess = set_ups, Guess()
        self._application: Application | None = None
        self._is_solving = False
        self._is_transposed: bool | None = None
        """Whether the solve's first application was of the transpose; None before that."""
        self._has_transposed = False
        self._stands_in: bool | None = None
        """Under ``preonly``, whether the next result is to be checked; None until that has been asked."""

    def await_use(self) -> None:
        self._guess.forget()
        self.usage = self._application = self._is_transposed = self._stands_in = None
        self._is_solving = False

    def _announce(
        self, pc: PETSc.PC, make: RequestMaker, usage: Usage, digits: float = DIGITS, x: PETSc.Vec | None = None
    ) -> None:
        self.usage, self._application = usage, None
        self._set_ups.before_use(pc, make, usage, digits, compat.is_reused(pc), x)

    def _current(self, pc: PETSc.PC) -> Application | None:
        """None after a failure that was flagged."""
        keeper, usage = self._set_ups.keeper, self.usage or BARE
        if keeper.outcome is None:
            self._application = None
        elif self._application is None or self._application.outcome is not keeper.outcome:
            self._application = Application(pc, keeper.outcome, usage, keeper.is_current(pc.getOperators()[1]))
        return self._application

    def application(self, pc: PETSc.PC, make: RequestMaker, transpose: bool) -> Application | None:
        """For PCApply and its kin. Only they can tell of a transposed solve, which may need another route."""
        if self.usage is None or self._set_ups.outcome is None:
            self._announce(pc, make, BARE)
        if self._is_transposed is None:
            self._is_transposed = transpose
            self._guess.put_back()
            if transpose:
                self._prepare_transpose(pc, make)
        return self._current(pc)

    def _prepare_transpose(self, pc: PETSc.PC, make: RequestMaker) -> None:
        """A stock multigrid has none, so it goes even if it is being reused. A probe shows nothing of a transpose."""
        outcome, usage = self._set_ups.outcome, self.usage
        if outcome is None or usage is None or not outcome.may_be_unsymmetric:
            return
        if outcome.choice.route == "multigrid" and not usage.transposes:
            self._has_transposed, self.usage = True, replace(usage, transposes=True)
            self._set_ups.before_use(pc, make, self.usage, self._set_ups.keeper.digits, False, None)
        elif self._set_ups.keeper.is_of_earlier_operator and not compat.is_reused(pc):
            self._set_ups.refresh(pc, make)

    # ---- Before the solve

    def arrive(self, pc: PETSc.PC, make: RequestMaker, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        set_ups = self._set_ups
        self._guess.forget()
        pc.setUp()  # PETSc leaves that to PCApply for a Mat that has changed with no KSPSetOperators
        self._announce(pc, make, usage := solves.usage_of(ksp, self._has_transposed), solves.digits_of(ksp), x)
        if (task := set_ups.keeper.indefinite_task) is not None:
            set_ups.guarded(pc, "PCPreSolve_MRec", solves.require_solvable, task.A, b)
        self._check_range(pc, make, ksp, b)
        self._try_doubtful(pc, make, ksp, b, x)
        self._is_solving, self._is_transposed = True, False  # the guess may apply the PC before the solve does
        if (application := self._current(pc)) is not None and not compat.failed_reason(pc):
            outcome = application.outcome
            if usage.needs_symmetry and outcome.choice.task.is_general and application.frame.asymmetry:
                set_ups.failures.warn_of_asymmetry(pc, ksp)
            self._guess.start(ksp, application, b, x)
        self._is_transposed = None

    def _check_range(self, pc: PETSc.PC, make: RequestMaker, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        """No part of b is dropped unless the present operator has shown that null space, nor without a word."""
        if (application := self._current(pc)) is None:
            return
        if application.least_squares_part(b) <= max(ksp.getTolerances()[0], _ROUNDED_PART):
            return
        if self._set_ups.keeper.is_stale and not compat.is_reused(pc):
            self._set_ups.refresh(pc, make)
            self._check_range(pc, make, ksp, b)
        else:
            text = "the operator is singular, and the right-hand side is outside its range: that part is left out"
            self._set_ups.failures.warn(pc, text)

    def _try_doubtful(self, pc: PETSc.PC, make: RequestMaker, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self.usage is not None
        # An indefinite PC ends such a method with an error, or with a step that no other KSP can take in its place.
        must_be_definite = self.usage.needs_positive and (
            compat.raises_on_failure(ksp) or not solves.has_plain_goal(ksp)
        )
        for _ in range(_MOST_REPLACEMENTS):
            limit = self._set_ups.keeper.trial_limit(must_be_definite)
            if limit is None or (application := self._current(pc)) is None or compat.failed_reason(pc):
                return
            digits = solves.digits_of(ksp)
            if not must_be_definite:
                digits = min(max(_TRIAL_SHARE * digits, _FEWEST_TRIAL_DIGITS), digits)
            result = own_solve.solve(ksp, application, b, y := x.duplicate(), 10**-digits, limit)
            y.destroy()
            if not self._replace_if_failed(pc, make, result):
                return

    def _replace_if_failed(self, pc: PETSc.PC, make: RequestMaker, result: own_solve.Result) -> bool:
        """Returns whether the result is a failure, and there is now another preconditioner to try."""
        if not result.may_be_our_fault or compat.failed_reason(pc):
            return False
        is_indefinite = result.reason == _Reason.DIVERGED_INDEFINITE_PC
        return self._set_ups.replace_failed(pc, make, result.iterations, is_indefinite)

    # ---- After it

    def leave(self, ksp: PETSc.KSP) -> None:
        self._guess.end(ksp)
        if self.usage is not None and self.usage.needs_scale:  # later applications are no part of that iteration
            self.usage, self._application = replace(self.usage, needs_scale=False), None

    def review(self, pc: PETSc.PC, make: RequestMaker, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        set_ups, was_solving, self._is_solving = self._set_ups, self._is_solving, False
        if set_ups.outcome is None or not was_solving:
            return
        if ksp.getConvergedReason() < 0:
            self._after_failure(pc, make, ksp, b, x)
        if (outcome := set_ups.outcome) is None:
            return
        (A, P), iterations = pc.getOperators(), ksp.getIterationNumber()
        if ksp.getConvergedReason() > 0 and iterations > 1 and A == P:
            set_ups.guarded(pc, "PCPostSolve_MRec", solves.refine, outcome, P, b, x)
        if ksp.getConvergedReason() > 0 and solves.is_preonly(ksp):
            self._check_stand_in(pc, ksp, b, x, outcome)
        set_ups.guarded(pc, "PCPostSolve_MRec", set_ups.keeper.after_solve, P, iterations, solves.digits_sought(ksp))

    def _after_failure(self, pc: PETSc.PC, make: RequestMaker, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        usage, outcome = solves.usage_of(ksp), self._set_ups.outcome
        assert outcome is not None
        if usage.needs_symmetry and outcome.preconditioner.frame.is_skew(outcome.given.layout):
            self._set_ups.failures.warn_of_asymmetry(pc, ksp)
        if not (usage.forgives and solves.has_plain_goal(ksp)) or compat.is_reused(pc):
            return
        result, y = own_solve.Result.of(ksp), x.duplicate()
        rtol, atol, *_ = ksp.getTolerances()
        for _ in range(_MOST_REPLACEMENTS):
            if not self._replace_if_failed(pc, make, result):
                break
            if self._is_transposed:
                self._prepare_transpose(pc, make)
            if (application := self._current(pc)) is not None:
                result = own_solve.solve(ksp, application, b, y, rtol, usage.max_it, bool(self._is_transposed))
        # Whatever the norm has been, a failure is not overturned unless the true residual has half of the digits.
        if result.reason > 0 and compat.initial_residual(ksp, b, y) <= max(math.sqrt(rtol) * b.norm(), atol):
            self._set_ups.failures.warn(pc, "a solve has failed, and a second attempt with another PC has converged")
            y.copy(x)
            result.report_to(ksp)
        y.destroy()

    def _check_stand_in(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, outcome: Outcome) -> None:
        """The first result after each set-up, until one has been complained of."""
        if self._stands_in is None:
            self._stands_in = not self._set_ups.failures.has_warned_of_preonly and preonly.stands_in_for_solve(pc, ksp)
        if self._stands_in and b.norm() > 0:
            self._stands_in = False
            transpose = bool(self._is_transposed) and outcome.may_be_unsymmetric
            if text := preonly.complaint(ksp, b, x, transpose, outcome.choice.route):
                self._set_ups.failures.warn_of_preonly(pc, text)
