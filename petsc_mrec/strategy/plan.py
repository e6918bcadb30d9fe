"""The whole decision: classify the operator, go down its kind's list, and keep the best.

Where a graph was asked for, every engine that applies is run until one gives a good graph. Otherwise a `Ledger`
admits only the routes that may beat the cheapest way known, which to begin with is the Krylov method with the diagonal.
"""

import math
from collections.abc import Callable

from ..engines.base import Task
from ..engines.structure import StructureError, require_signs
from ..errors import NotDefinite
from ..measures import judge, traits
from ..measures.judge import Verdict
from ..measures.limits import MARGIN, POOR, SMALL
from ..operators import BudgetSpent, Operator
from ..parallel.threads import limited_blas
from ..solvers import Traits, table
from .classify import Classification, classify, kind_of, without_graph
from .kinds import IMPROVEMENTS, KINDS, REFIT, Route
from .ledger import Ledger, Overspent
from .request import Request
from .usage import Experience


class Plan:
    def __init__(
        self,
        task: Task,
        request: Request,
        experience: Experience | None = None,
        is_general: bool = False,
        demand: str | None = None,
    ) -> None:
        """For a task that has begun. A `demand` is a reason for a graph beside the request's. See `classify` too."""
        self.request, self.experience, self._begun = request, experience or Experience(), task
        self.ledger: Ledger | None = None
        self._verdicts: list[Verdict] = []
        self._known: Traits | None = None
        """Those of the last operator, while its choice is being repeated."""
        task.may_guess = self.experience.usage.forgives and not self.experience.is_strong
        with limited_blas():
            self._start(classify(task, request, self.experience, is_general))
        self.given, host = task.given, request.host
        self.product = traits.product_work(self.given, request.settings.product_cost)
        demand = demand or host.demand or host.inner_demand or request.demand
        is_small = self.kind != "covariance" and self.task.A.stored and task.layout.n <= SMALL
        self.demand = demand or (
            "its entries were given" if task.entries else "the operator is small" if is_small else None
        )
        self.may_factor = is_small and not demand and request.settings.max_factor_memory > 0
        """Whether a complete factor may take the place of a poor graph that is not weighed."""

    def _start(self, found: Classification) -> None:
        (self.task, self.kind, self.defect), self.original, self.ledger = found, found.task, None
        self.experience.defect = self.defect
        self.best: tuple[Route, Verdict] | None = None
        self._tried, self._is_done, self._is_refuted = set[Route](), False, False

    def decide(self) -> "Plan":
        """It can be run again when more is asked of the PC. No engine that has finished is then run twice."""
        if self.ledger is None and self.kind not in ("named", "unknown") and (self.task.is_general or not self.demand):
            self.ledger = Ledger(self.task, self.request.host, self.experience, self.given, self.product)
        self._guarded(self._go_through)
        return self

    def repeat(self, known: Traits) -> Verdict | None:
        """Find a graph as the last set-up did, and weigh nothing. None unless it is about as good as the `known`."""
        self._known = known
        self._guarded(self._search if self.task.stored else lambda: self._try(REFIT))
        self._known, found = None, self.best[1] if self.best and self.ledger is None else None
        if found and (found.fit.jacobi or found.condition > MARGIN * known.condition):
            self._tried, self._is_done, self.best, self.task.best = {REFIT}, False, None, None
            return None
        return found

    def _guarded(self, step: Callable[[], None]) -> None:
        try:
            with limited_blas():
                try:
                    step()
                except BudgetSpent:
                    self.task.note_budget()
                if self.ledger is not None:
                    self.ledger.review()
        except NotDefinite as defect:
            self.give_up_graph(defect)
        except BaseException:
            self.release()
            raise
        may_go_on = self.task.best is not None and (self.task.best.may_be_exact or self.task.best.is_guess)
        for task in () if self.ledger and (may_go_on or self.ledger.stopped) else (self.original, self.task):
            task.forget_samples()

    def give_up_graph(self, defect: NotDefinite) -> None:
        """An operator that turns out to have a `defect` is of another kind, for which the decision starts again."""
        self.release()
        if self.defect:
            raise defect
        self._start(without_graph(self._begun, self.request, self.experience.usage, defect))
        self.decide()

    def withdraw(self) -> bool:
        """Decide again, without the choice. False if it was asked for, and so has no other."""
        if self.ledger is not None:
            self.ledger.withdraw()
            self.decide()
        was_free = self.ledger is not None or self.may_factor
        self.may_factor = False
        return was_free

    def _go_through(self) -> None:
        if self.ledger is not None and not self.ledger.any_can_pay(self.task):
            return
        self._search()
        task = self.task
        if task.asked == "laplacian" and task.best and task.best.condition > POOR:
            require_signs(task)
        if self.ledger is not None and self.best is not None:
            self.ledger.offer_guided(task, self.best[1])
        if self.best is None or (self.ledger is not None and self.best[1].traits.system.has_rotations):
            return  # a body's multigrid gains nothing from a better graph
        for route in IMPROVEMENTS:
            self._try(route)

    def _search(self) -> None:
        """An engine may hand back another operator, or name another kind. The search then goes on with its list."""
        task, kind = self.task, self.kind
        if self.ledger is not None:
            self.ledger.offer(KINDS[kind].solvers, task)
        for route in KINDS[kind].routes:
            if not self._is_done or (self.ledger and route in self.ledger.stopped):
                self._try(route)
            if self.task is not task or self.kind != kind:
                return self._search()
        if self._is_refuted and not (self._is_done or task.settled) and (task.best is None or task.best.jacobi):
            task.settled = "laplacian"
            self.kind = kind_of(task)
            self._search()
        return None

    def _is_wanted(self, route: Route) -> bool:
        task, best = self.task, self.task.best
        if route in self._tried or (
            table.ON_FACTOR in route.solvers and task.factors == "never" and task.asked != "factor"
        ):
            return False
        is_poor = best is not None and best.structure != "factor" and (best.jacobi or best.condition > POOR)
        return (is_poor or not route.is_second_choice) and route.engine.applies(task)

    def _try(self, route: Route) -> None:
        task, ledger = self.task, self.ledger if route.expected_condition else None
        task.meter = ledger.spend if ledger else None
        try:
            if self._is_wanted(route) and (ledger is None or ledger.admits(route, task)):
                self._tried |= {route} if route.expected_condition else set()
                self._run(route)
        except Overspent:
            self._tried.remove(route)
            task.report(f"{route.name}: stopped, as it has come to cost more than it can save")
        except StructureError:
            if task.asked != "auto":
                raise
            self._is_refuted = True
        finally:
            task.meter = None

    def _run(self, route: Route) -> None:
        is_weighed, known = bool(self.ledger or self._known), self._known or self.experience.traits
        for found in route.engine.fit(self.task):
            if isinstance(found, str):
                self.kind = found
            elif isinstance(found, Operator):
                self._hand_over(found)
            elif not (self._keep(route, judge.assess(self.task, found, is_weighed, known)) or is_weighed):
                continue
            return

    def _hand_over(self, A: Operator) -> None:
        """A general shell's entries are general too. Any other operator is surveyed."""
        task = self.task
        if task.is_general and not task.A.stored:
            self.task = task.as_general(task.A.frame.asymmetry)
            self.kind = self.kind if self.kind == "indefinite" else kind_of(self.task)
            return
        try:
            (other := task.about(A)).run_survey(hastily=task.is_general)
        except NotDefinite as defect:
            if not task.is_general:
                raise
            self.defect = self.experience.defect = str(defect)
        else:
            self.task, self.kind, self.best, self._is_refuted = other, kind_of(other), None, False

    def _keep(self, route: Route, verdict: Verdict) -> bool:
        """Returns whether the engine has done enough."""
        fit, best, verdict.task = verdict.fit, self.task.best, self.task
        self._verdicts.append(verdict)
        if best is None or best.jacobi or fit.trusted or (not fit.jacobi and fit.condition < best.condition):
            self.best, self.task.best = (route, verdict), fit
        is_good = route.enough == math.inf or (fit.condition <= route.enough and not fit.jacobi)
        self._is_done |= is_good and not (fit.may_be_exact or (fit.is_guess and self.ledger))
        self._is_refuted |= fit.inverse and fit.jacobi and self.task.asked == "auto"
        if self.ledger is not None:
            self.ledger.enter(route, verdict)
        return is_good or (fit.jacobi and fit.condition < POOR / 2)

    def release(self) -> None:
        """Destroy what trials and analyses have set up, and no preconditioner has taken."""
        for verdict in self._verdicts:
            verdict.release()
        if self.ledger is not None:
            self.ledger.release()
        self.task.estimate = self.original.estimate = None  # each refers to its task, and so to the host's Mat
