"""The whole decision: go down the table of routes, run the engines that apply and pay, and keep the best.

Where a graph was asked for, every engine that applies is run until one gives a good graph. Otherwise a `Ledger`
admits only the routes that may beat the cheapest way known, which to begin with is CG with the diagonal alone.
"""

import math

from ..engines.structure import StructureError, require_signs
from ..operators import BudgetSpent, Operator, Tally
from ..parallel.threads import limited_blas
from . import judge, tuning
from .judge import Verdict
from .ledger import Experience, Ledger, Overspent, saves_products
from .request import Request
from .routes import ROUTES, Route


class Plan:
    def __init__(
        self, A: Operator, request: Request, demand: str | None = None, last: Experience | None = None
    ) -> None:
        """Survey A and decide. A `demand` is the reason why a graph is wanted whatever it costs."""
        A.tally = Tally(budget=request.settings.max_products or math.inf)
        self.original = self.task = request.task(A)
        demand = demand or request.demand
        self.is_small = not demand and A.stored and A.layout.n <= tuning.SMALL
        self.demand = "the operator is small" if self.is_small else demand
        self.ledger: Ledger | None = None
        self.best: tuple[Route, Verdict] | None = None
        """The best graph so far."""
        self._verdicts: list[Verdict] = []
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

    def decide(self) -> None:
        """It can be run again when more solves are expected. No engine that has finished is then run twice."""
        try:
            with limited_blas():
                if self.ledger is None or self.ledger.any_can_pay(self.task):
                    self._go_down_the_table()
        except BudgetSpent:
            self.task.note_budget()
        except BaseException:
            self.release()
            raise
        if self.ledger is not None:
            self.ledger.review()

    def reconsider(self) -> bool:
        """Before another solve, after those that the ledger has recorded. Returns whether the choice has changed."""
        assert self.ledger is not None
        before = self.ledger.choice
        if self.ledger.expect_another_solve():
            self.decide()
        return self.ledger.choice is not before

    def _go_down_the_table(self) -> None:
        self._search()
        if self._no_inverse_found():
            self.task.fallen_back = True
            self._search()
        if self.task.asked == "laplacian" and self.task.best and self.task.best.condition > tuning.POOR:
            require_signs(self.task)
        for route in ROUTES:
            if route.afterwards:
                self._try(route)

    def _search(self) -> None:
        for route in ROUTES:
            task = self.task
            if not (self._found_enough or route.afterwards):
                self._try(route)
            if self.task is not task:  # an engine has copied or reduced A, to which other routes apply
                return self._search()
        return None

    def _no_inverse_found(self) -> bool:
        """Whether A looked like an inverse and is none. It is then fitted as a Laplacian."""
        failed = self.task.best is None or self.task.best.jacobi
        tried = any(route.inverse for route in self._tried)
        return failed and tried and not self._found_enough and self.task.asked == "auto"

    def _suits(self, route: Route) -> bool:
        task = self.task
        if task.asked == "factor":
            return route.when is not None and task.best is None
        if route.when is not None:
            return route.when(task)
        return route.stock or not (task.dense is not None and task.factors == "first" and task.signs.graphless)

    def _admits(self, route: Route) -> bool:
        if route in self._tried or not self._suits(route) or not route.engine.applies(self.task):
            return False
        if self.ledger is not None:
            return self.ledger.admits(route, self.task)
        if route.stock or route.for_stock:
            return False
        return not route.optional or saves_products(route, self.task, self.original.A)

    def _try(self, route: Route) -> None:
        if not self._admits(route):
            return
        task = self.task
        task.meter = self.ledger.spend if self.ledger else None
        known = self.ledger.experience.traits if self.ledger else None
        task.inverse_sought |= route.inverse
        try:
            for found in route.engine.fit(task):
                if isinstance(found, Operator):
                    self.task, self.best = task.about(found), None
                    return
                verdict = Verdict(found[0]) if route.stock else judge.assess(task, found, bool(self.ledger), known)
                if self._keep(route, verdict):
                    break
        except StructureError:
            if self.task.asked != "auto":
                raise
        except Overspent:
            self.task.report(f"{route.name}: stopped, as it has come to cost more than it can save")
            return
        finally:
            task.meter = None
        self._tried.add(route)

    def _keep(self, route: Route, verdict: Verdict) -> bool:
        """Returns whether the engine has done enough."""
        fit, best = verdict.fit, self.task.best
        self._verdicts.append(verdict)
        verdict.task = self.task
        if not route.stock:
            if best is None or best.jacobi or fit.trusted or (not fit.jacobi and fit.condition < best.condition):
                self.best, self.task.best = (route, verdict), fit
            self._found_enough |= route.enough == math.inf or (fit.condition <= route.enough and not fit.jacobi)
        if self.ledger is not None:
            self.ledger.enter(route, self.task, verdict, self.best[1] if route.stock and self.best else verdict)
        jacobi_will_do = fit.jacobi and fit.condition < tuning.POOR / 2
        return self._found_enough or jacobi_will_do or self.ledger is not None

    def release(self) -> None:
        """Destroy the solvers that trials have set up, and that no preconditioner has taken."""
        for verdict in self._verdicts:
            verdict.release()

    def __enter__(self) -> "Plan":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()
