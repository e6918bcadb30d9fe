"""The whole decision: go down the table of routes, run the engines that apply and pay, and keep the best.

Where a graph was asked for, every engine that applies is run until one gives a good graph. Otherwise a `Ledger`
admits only the routes that may beat the cheapest way known, which to begin with is CG with the diagonal alone.
"""

import math
from dataclasses import replace

from ..engines.base import Attempt, Task
from ..engines.structure import StructureError, require_signs
from ..operators import BudgetSpent, Operator
from ..parallel.threads import limited_blas
from ..solvers import table
from . import judge, tuning
from .judge import Verdict
from .ledger import Experience, Ledger, Overspent
from .request import Request
from .routes import AFTERWARDS, SEARCH, Route


class Plan:
    def __init__(self, task: Task, request: Request, demand: str | None = None, last: Experience | None = None) -> None:
        """Survey the operator of a task that has begun, or else its copy, and decide.

        A `demand` is the reason why a graph is wanted whatever it costs.
        """
        self.given = A = task.given
        if A.copy is not None and not A.stored:
            task = replace(task, A=(A := A.copy.operator(A)))
        self.original = self.task = task
        demand = demand or request.demand or (task.entries and "its entries were given")
        self.is_small = not demand and A.stored and A.layout.n <= tuning.SMALL
        self.demand = "the operator is small" if self.is_small else demand
        self.ledger: Ledger | None = None
        self._verdicts: list[tuple[Route, Verdict]] = []
        self._tried: set[Route] = set()
        self._found_enough = False
        try:
            with limited_blas():
                self.task.look_at(A)
        except BudgetSpent:
            return
        if self.is_small and self.task.dense is not None and self.task.signs.graphless:
            self.demand = None
        if self.demand is None:
            self.ledger = Ledger(self.task, last or Experience())
        self.decide()

    @property
    def best(self) -> tuple[Route, Verdict] | None:
        """The best graph so far."""
        return next((each for each in reversed(self._verdicts) if each[1].fit is self.task.best), None)

    def decide(self) -> None:
        """It can be run again when more is asked of the PC. No engine that has finished is then run twice."""
        try:
            with limited_blas():
                try:
                    if self.ledger is None or self.ledger.any_can_pay(self.task):
                        self._go_down_the_table()
                except BudgetSpent:
                    self.task.note_budget()
                may_be_exact = self.task.best is not None and self.task.best.may_be_exact
                is_wanted = self.ledger is not None and (may_be_exact or self.ledger.has_stopped_an_engine)
                for task in () if is_wanted else (self.original, self.task):
                    task.forget_samples()
                if self.ledger is not None:
                    self.ledger.review()
        except BaseException:
            self.release()
            raise

    def withdraw(self) -> bool:
        """Decide again, without the choice. False if it was asked for, and so has no other."""
        was_free, self.is_small = self.is_small or self.ledger is not None, False
        if self.ledger is not None:
            self.ledger.withdraw()
            self.decide()
        return was_free

    def reconsider(self, strong: bool = False) -> bool:
        """Before another solve, or one for which the PC must be `strong`. Returns whether the choice has changed."""
        assert self.ledger is not None
        before = self.ledger.choice
        if self.ledger.require_strength() if strong else self.ledger.expect_another_solve():
            self.decide()
        return self.ledger.choice is not before

    def _go_down_the_table(self) -> None:
        self._search()
        if self.task.found_no_inverse and not self._found_enough and self.task.asked == "auto":
            self.task = self.task.as_laplacian()
            self._search()
        if self.task.asked == "laplacian" and self.task.best and self.task.best.condition > tuning.POOR:
            require_signs(self.task)
        if self.ledger is not None and self.best is not None:
            self.ledger.offer_stock(self.task, self.best[1])
        for route in AFTERWARDS:
            self._try(route)

    def _search(self) -> None:
        task = self.task
        if self.ledger is not None:
            self.ledger.offer_direct(task)
        for route in SEARCH:
            if not self._found_enough:
                self._try(route)
            if self.task is not task:  # an engine has copied or reduced A, to which other routes apply
                return self._search()
        return None

    def _try(self, route: Route) -> None:
        task, ledger = self.task, self.ledger
        task.meter = ledger.spend if ledger else None
        try:
            is_wanted = route not in self._tried and route.when(task) and route.engine.applies(task)
            if is_wanted and (ledger is None or ledger.admits(route, task)):
                self._run(route)
                self._tried.add(route)
        except Overspent:
            task.report(f"{route.name}: stopped, as it has come to cost more than it can save")
        finally:
            task.meter = None

    def _run(self, route: Route) -> None:
        task, known = self.task, self.ledger.experience.traits if self.ledger else None
        task.attempts.append(attempt := Attempt(table.ON_INVERSE in route.solvers, is_telling=task.stored))
        try:
            for found in route.engine.fit(task):
                if isinstance(found, Operator):
                    self.task = task.about(found)
                    return
                if self._keep(route, judge.assess(task, found, self.ledger is not None, known)):
                    return
        except StructureError:
            attempt.is_telling = True
            if task.asked != "auto":
                raise

    def _keep(self, route: Route, verdict: Verdict) -> bool:
        """Returns whether the engine has done enough."""
        fit, verdict.task = verdict.fit, self.task
        self._verdicts.append((route, verdict))
        self.task.attempts[-1].fits.append(fit)
        self._found_enough |= route.enough == math.inf or (fit.condition <= route.enough and not fit.jacobi)
        if self.ledger is not None:
            self.ledger.enter(route, verdict)
        jacobi_will_do = fit.jacobi and fit.condition < tuning.POOR / 2
        return self._found_enough or jacobi_will_do or self.ledger is not None

    def release(self) -> None:
        """Destroy what trials and analyses have set up, and no preconditioner has taken."""
        for _, verdict in self._verdicts:
            verdict.release()
        if self.ledger is not None:
            self.ledger.release()

    def __enter__(self) -> "Plan":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
