"""Keep, refresh or rebuild: what is done when the operator has changed, and between solves.

A Krylov method needs only a fair preconditioner. So the last one is *kept* while a `Probe` shows a bounded change,
until a solve costs more than the mean since it was made, its set-up included (the stop-at-rise rule of Nicol and
Saltz). It is then *refreshed*: the same route gets the new values. It is *rebuilt*, by a new decision, if that fails or
another route has become cheaper. One that is in doubt must pass a trial on the host's system before the host gets it.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from ..compat import PETSc, event, without_traps
from ..engines.base import Task
from ..engines.decoding import Jacobian
from ..errors import BadValues, NotDefinite, NotSparse, indefinite
from ..graphs.graph import Graph
from ..measures.limits import DOUBT, MARGIN
from ..measures.probe import Probe
from ..operators import Operator
from ..operators.wrap import from_mat
from ..recovery import Recovery, of_earlier_operator, parts
from ..solvers import Price, table
from ..solvers.base import Failed
from ..solvers.traits import CALL, DIGITS, GRID_ROW
from . import choice as choices
from . import outcome as outcomes
from .ledger import Ledger
from .outcome import Outcome
from .plan import Plan
from .request import Request
from .usage import Experience, Usage

Source = Callable[[], tuple[Operator, Request]]
"""Gives the operator as it is now, and what the user has said of it."""

# No preconditioner is kept beyond this change of its probe. So much since the last solve is a sudden change.
_MOST_CHANGE = 0.5
# The interpreter's work in a refresh. A definite operator needs the survey too.
_GENERAL_REFRESH_WORK = 1e6
_DEFINITE_REFRESH_WORK = 2e6
# For each entry: the checks of the new values, and the new probe.
_CHECK_WORK = 15
# Where no price was quoted: the work of a set-up and of one use, for each entry.
_UNWEIGHED_WORK = Price(50, 5, 0)
# The products that measure a shell's known pattern, as a rule.
_PATTERN_PRODUCTS = 20
# No trial fails within so many iterations of what it was expected to take.
_SPARE_ITERATIONS = 10


@dataclass
class _Life:
    """Of one preconditioner, from when it was built or refreshed."""

    setup: float = 0.0
    step: float = 1.0
    """The work of a refresh, and of an iteration."""
    iterations: list[int] = field(default_factory=list)
    """Of the first solve and of the last."""
    solves: int = 0
    total: int = 0
    change: float = 0.0
    solved_change: float = 0.0
    """That the probe shows for the present operator, and showed for that of the last solve."""
    is_stale: bool = False
    is_used: bool = False
    is_tried: bool = False
    follows_sudden_change: bool = False
    is_chosen: bool = False
    """Whether the last decision was about its operator, so that that decision can go on."""

    def rises(self, change: float) -> bool:
        """Whether a solve after this `change` would cost more than the mean, if its loss grows with the change."""
        first, last = self.iterations
        growth = min(change / self.solved_change, MARGIN) if self.solved_change else 1
        return (first + (last - first) * growth) * self.solves > self.total + self.setup / self.step


class Keeper:
    """Holds all that outlives a set-up. Every method is collective."""

    def __init__(self) -> None:
        self.outcome: Outcome | None = None
        self.plan: Plan | None = None
        """The last decision."""
        self.counts = Counter[str]()
        """How often the preconditioner was ``kept``, ``refreshed`` and ``rebuilt``."""
        self._experience, self._life = Experience(), _Life()
        self._probe: Probe | None = None
        self._decided: tuple[int, Usage] | None = None
        """The solves before the last decision, and its usage. None once the user has said something else."""
        self._most_iterations = 0
        self._state = 0, 0
        """Pmat's handle and state at the last set-up. With another, the host is reusing the PC."""
        self._request: Request | None = None
        """That of the outcome."""
        self._kept_for: PETSc.Mat | None = None
        self._kept_recovery: Recovery | None = None

    @property
    def _ledger(self) -> Ledger | None:
        return self.plan.ledger if self.plan else None

    @property
    def indefinite_task(self) -> Task | None:
        """That of a stock method on a symmetric indefinite operator, if it was chosen for the present one."""
        task = (
            self.outcome.choice.task
            if self.outcome and self._life.is_chosen and self.plan and self.plan.defect
            else None
        )
        return task if task and task.is_general and not task.A.frame.asymmetry else None

    @property
    def digits(self) -> float:
        """That the host's solves ask for."""
        return self._experience.digits

    def is_current(self, P: PETSc.Mat) -> bool:
        """Whether the last set-up was for P as it is now."""
        return self._state == (P.handle, P.stateGet())

    @property
    def is_stale(self) -> bool:
        """Whether the last set-up has kept the preconditioner."""
        return self._life.is_stale

    @property
    def is_of_earlier_operator(self) -> bool:
        """Whether it has, although the operator had really changed."""
        return self._life.change > 0

    @property
    def recovery(self) -> Recovery | None:
        """For the user: that of the last set-up's operator. Not collective."""
        if self.outcome is None or not self._life.is_stale:
            return self.outcome.recovery if self.outcome else None
        if self._kept_recovery is None:
            assert self._kept_for is not None and self._request is not None
            present = partial(_present_recovery, self._kept_for, self._state[1], self.outcome, self._request)
            recovery = self.outcome.recovery
            self._kept_recovery = (
                of_earlier_operator(recovery, present) if self.is_of_earlier_operator else copy.copy(recovery)
            )
            self._kept_recovery.products = 1
        return self._kept_recovery

    def set_up(self, P: PETSc.Mat, source: Source) -> None:
        """For an operator that is new, or has changed."""
        self._state, outcome, life = (P.handle, P.stateGet()), self.outcome, self._life
        change = self._probe.change(P, outcome.preconditioner) if outcome and self._probe else math.inf
        is_sudden = change > life.solved_change + _MOST_CHANGE
        is_another = is_sudden and self._probe is not None and not self._probe.is_rescaled()
        self._experience.sudden_changes += is_sudden and life.solves > 0
        if is_another and outcome and outcome.choice.solver is table.ON_DIAGONAL:  # for which a decision is cheap
            self._experience.forget_operator()
            self.renew(source, decides=True)
        elif change > _MOST_CHANGE or life.rises(change) or (change and self._is_near_limit):
            self.renew(source)
            self._life.follows_sudden_change = is_another
        else:
            life.is_stale, life.is_chosen, life.change = True, False, change
            self._kept_for, self._kept_recovery = P, None
            self.counts["kept"] += 1

    @property
    def _is_near_limit(self) -> bool:
        """Whether the iterations that keeping adds could take a solve beyond the KSP's limit."""
        return MARGIN * self._life.iterations[-1] + _SPARE_ITERATIONS > self._experience.usage.max_it

    def forget_choice(self) -> None:
        """What the user has said has changed, so the next set-up decides anew."""
        self._decided = self._experience.not_sparse = None
        self._drop_probe()

    def before_solve(self, P: PETSc.Mat, source: Source, usage: Usage, digits: float, is_reused: bool) -> None:
        """A preconditioner that `is_reused` by the host stays as it is, once it has served."""
        self._experience.usage, life, is_current = usage, self._life, self.is_current(P)
        if self.outcome is not None and is_reused and (life.is_used or not is_current):
            life.is_tried = True
            return
        if self.outcome is None or not self._suits(self.outcome, usage):
            self._state, self._experience.digits = (P.handle, P.stateGet()), digits if usage.iterates else DIGITS
            self.renew(source, decides=True)
        elif is_current and life.is_stale and (life.rises(life.change) or not usage.forgives):
            self.renew(source)
        if self.is_current(P) and self._ledger and usage.may_change and self._ledger.expect_another_solve():
            self._reconsider(source, self._life.solves > 0 and self._is_outbid())
        if self.is_current(P) and self._ledger and self._ledger.requires_strength(usage):
            self._reconsider(source, True)
        self._life.is_used = True

    def _suits(self, outcome: Outcome, usage: Usage) -> bool:
        """Whether the preconditioner is of the sort that this usage needs, or no other would be chosen."""
        frame, old = outcome.preconditioner.frame, self._decided[1] if self._decided else usage
        if parts(outcome.recovery).is_guess and not usage.forgives:
            return False
        if old is usage or self.plan is None or not self.plan.request.is_free:
            return True
        if usage.transposes > old.transposes and outcome.choice.route == "multigrid" and outcome.may_be_unsymmetric:
            return False
        if (outcome.choice.task.is_general and not frame.asymmetry) or frame.is_absolute:
            return (usage.needs_symmetry, usage.needs_positive) == (old.needs_symmetry, old.needs_positive)
        return not (usage.needs_positive > old.needs_positive and frame.has_negative_rows(outcome.given.layout))

    def trial_limit(self, must_be_definite: bool) -> int | None:
        """The iterations within which a preconditioner that is in doubt must converge. It is asked only once.

        That is about twice as long as it would take to replace it and solve.
        """
        ledger, life, outcome, usage = self._ledger, self._life, self.outcome, self._experience.usage
        was_tried, life.is_tried = life.is_tried, True
        if was_tried or ledger is None or outcome is None or not usage.forgives:
            return None
        choice = outcome.choice
        is_sure = choice.solver is not None and choice.solver.is_direct and not _is_rough(outcome)
        if life.is_chosen and ledger.choice.is_watched and not is_sure:
            limit = ledger.break_even()
        elif life.follows_sudden_change and not (life.is_chosen or is_sure or choice.has_measured_graph):
            limit = max(ledger.expected_iterations(ledger.choice), self._most_iterations) + life.setup / life.step
        else:
            limit = math.inf
        if (limit := MARGIN * limit + _SPARE_ITERATIONS) < usage.max_it:
            return math.ceil(limit)
        return usage.max_it if must_be_definite and _may_be_indefinite(outcome) else None

    def after_solve(self, P: PETSc.Mat, iterations: int, digits: float | None) -> None:
        """One that has sought so many `digits`, or None if it was a fixed number of steps."""
        experience, life = self._experience, self._life
        if digits is not None and experience.usage.may_change:
            experience.solves, experience.digits = experience.solves + 1, digits
            life.solves, life.total, life.solved_change = life.solves + 1, life.total + iterations, life.change
            life.iterations = [*(life.iterations[:1] or [iterations]), iterations]
            self._most_iterations = max(self._most_iterations, iterations)
            if self._ledger and self.is_current(P):  # the host's own lag says nothing of the route
                self._ledger.record(iterations)
        if not (digits and experience.usage.forgives and self._decided and self.plan and self.plan.request.may_keep):
            self._drop_probe()
        elif self.outcome and self._probe is None and not life.is_stale and self.is_current(P):
            task = self.outcome.choice.task
            self._probe = Probe(self.outcome.given, None if task.is_general or task.A.stored else task.survey.sizes)

    def after_failure(self, source: Source, iterations: int, is_indefinite: bool) -> bool:
        """For a trial or a solve that has failed. Returns whether there is now another preconditioner to try."""
        plan, ledger, last, max_it = self.plan, self._ledger, self.outcome, self._experience.usage.max_it
        if plan is None or last is None:
            return False
        if self._life.is_stale or (ledger and not self._life.is_chosen):
            self._experience.forget_operator()
            self._experience.sudden_changes += 1
            self.renew(source, decides=True)
        elif is_indefinite and plan.request.is_free and not (plan.defect or plan.request.host.on_failure):
            self._go_on(plan, lambda: plan.give_up_graph(indefinite("so was the preconditioner that it got")))
        elif ledger and ledger.choice.is_watched and not ledger.choice.solver.is_direct:
            ledger.record(MARGIN**2 * max(iterations, min(MARGIN * ledger.break_even(), max_it)))
            self._go_on(plan, plan.decide)
        if self.outcome is last and _is_rough(last) and plan.request.is_free and not plan.request.host.is_sparse_type:
            assert last.given.copy is not None
            self._experience.not_sparse = NotSparse(f"a solve has failed, and {last.given.copy.notes[0]}")
            self.renew(source, decides=True)
        self._life.is_used = True
        return self.outcome is not last

    def _is_outbid(self) -> bool:
        """By the last decision's prices. That is made anew only once the solves have doubled, to bound its cost."""
        ledger, decided = self._ledger, self._decided
        return bool(ledger and decided and self._experience.solves >= MARGIN * decided[0] and DOUBT * ledger.lead() < 1)

    def _reconsider(self, source: Source, is_worth_a_rebuild: bool) -> None:
        if self.plan and self._life.is_chosen:
            self._go_on(self.plan, self.plan.decide)
        elif is_worth_a_rebuild:
            self.renew(source, decides=True)

    def _go_on(self, plan: Plan, step: Callable[[], object]) -> None:
        """With the last decision, and build its choice if that is now another."""
        before = (plan.ledger.choice if plan.ledger else None), plan.task.not_sparse
        with event("MRecRecover"):
            step()
        if plan.ledger and (plan.ledger.choice, plan.task.not_sparse) != before:
            self._take(outcomes.built(plan, self.outcome), plan)

    def renew(self, source: Source, decides: bool = False) -> None:
        """Refresh the preconditioner if that will do, and otherwise rebuild it."""
        (A, request), known, ledger, last = source(), self._experience, self._ledger, self.outcome
        self._request = request
        if request.host.load is not None:
            self.release()
            return self._take(outcomes.loaded(A, request), None)
        if ledger and self._life.solves and not decides:
            known.lifetimes[ledger.choice.key] = self._life.solves
        known.is_strong |= request.host.is_sparse_type
        # Where a solve has little room, a weak route must be chosen anew for each operator.
        repeats = self._decided and not (decides or self._is_outbid()) and (known.usage.forgives or known.is_strong)
        try:
            return self._set_up(
                A, replace(request, start=request.start or (last.recovery if last else None)), bool(repeats)
            )
        except BadValues as error:  # under -snes_mf the solve goes on as PETSc would have left it
            host = request.host
            if not (host.is_differenced and (host.was_dropped or request.is_free) and host.on_failure is None):
                raise
            self.release()
            return self._take(outcomes.unpreconditioned(A, request, str(error)), None)

    def _set_up(self, A: Operator, request: Request, repeats: bool) -> None:
        known, last, host, was_weighed = self._experience, self.outcome, request.host, self._ledger is not None
        # In a loop, stock methods on the entries are priced before the survey is paid for.
        is_general = host.is_in_loop and not (host.on_failure or host.options)
        with event("MRecRecover"):
            task = request.begin(A, known.not_sparse)
        known.not_sparse = task.not_sparse
        # A dense term that was set apart leaves outlying eigenvalues, which GMRES must find again after each restart.
        known.is_strong |= isinstance(A.copy, Jacobian) and A.copy.has_low_rank
        if last and self._decided and A.copy and A.copy is parts(last.recovery).copy and repeats and not host.demand:
            (recovery := copy.copy(last.recovery)).products = A.products
            return self._take(replace(last, recovery=recovery, is_refreshed=True), None)
        plan = None
        if last and repeats and was_weighed:
            with event("MRecRecover"):
                plan = Plan(task, request, known, last.choice.task.is_general)
                choice = choices.repeated(plan, last.choice)
            with suppress(Failed, NotDefinite):
                if choice:
                    return self._take(outcomes.build(plan, choice, last), None)
            if choice or last.choice.task.is_general or is_general:
                plan, last = plan.release(), None if choice else last  # type: ignore[func-returns-value]
        with event("MRecRecover"):
            plan = (plan or Plan(task, request, known, is_general)).decide()
        return self._take(outcomes.built(plan, last), plan)

    def _take(self, outcome: Outcome, plan: Plan | None) -> None:
        """Without a `plan` there has been no new decision."""
        self._drop_probe()
        self._kept_for = self._kept_recovery = None
        if self.plan is not None and self.plan is not plan:
            self.plan.release()
        if plan is not None:
            self.plan, self._decided, self._most_iterations = plan, (self._experience.solves, self._experience.usage), 0
        A, choice, product = outcome.given, outcome.choice, self.plan.product if self.plan else 0.0
        entries = choice.task.A.entries or GRID_ROW * A.layout.n
        setup, use = choice.price[:2] if choice.price else (entries * each for each in _UNWEIGHED_WORK[:2])
        setup += _CHECK_WORK * entries + (_GENERAL_REFRESH_WORK if choice.task.is_general else _DEFINITE_REFRESH_WORK)
        again = A.copy.coloured.total if isinstance(A.copy, Jacobian) else min(A.products, _PATTERN_PRODUCTS)
        setup += product * (again if choice.task.A.stored else A.products)
        self.outcome, self._life = outcome, _Life(setup, product + use + 2 * GRID_ROW * A.layout.n + CALL)
        self._life.is_chosen = plan is not None
        self.counts["refreshed" if outcome.is_refreshed else "rebuilt"] += 1

    def _drop_probe(self) -> None:
        if self._probe is not None:
            self._probe.destroy()
        self._probe = None

    def release(self) -> None:
        """Destroy the preconditioner, and keep what its solves have shown."""
        self._drop_probe()
        if self.outcome is not None:
            self.outcome.preconditioner.destroy()
        if self.plan is not None:
            self.plan.release()
        self.outcome, self.plan, self._life, self._decided = None, None, _Life(), None
        self._request = self._kept_for = self._kept_recovery = None


def _is_rough(outcome: Outcome) -> bool:
    """Whether it is for a Jacobian of which enough rows are wrong to make a solve fail."""
    return isinstance(outcome.given.copy, Jacobian) and outcome.given.copy.is_rough


def _may_be_indefinite(outcome: Outcome) -> bool:
    """Where the operator is, as its definiteness has only been tried."""
    model = parts(outcome.recovery).model
    return outcome.choice.route == "multigrid" or (
        isinstance(model, Graph) and model.layout.count(model.ground < 0) > 0
    )


@without_traps
def _present_recovery(P: PETSc.Mat, state: int, kept: Outcome, request: Request) -> Recovery | None:
    """None if P has changed again since it had this `state`, or is a Jacobian, whose state of that time is gone."""
    if P.stateGet() != state or request.host.is_differenced:
        return None
    with suppress(BadValues):
        A = from_mat(P, getattr(kept.given, "like", None))
        A.block_size = kept.given.block_size
        return choices.recovered_again(A, replace(request, start=kept.recovery), kept.choice)
    return None
