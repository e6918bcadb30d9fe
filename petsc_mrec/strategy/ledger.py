"""What has been spent, and what each way to solve is predicted to cost.

An *offer* costs its set-up plus `solves` solves. It must beat the standing choice in work, with a product at its
assumed price, and for a shell in products too, as their true price may be any higher. What has been spent is not
counted again. Between solves, `solves` is a few more than those done, so a route is bought about when the savings
forgone would have paid for it: rent, then buy. Over many solves that costs at most about twice the better of the two,
if the prices are right.
"""

import math
import statistics
from dataclasses import dataclass, field, replace

from ..engines.base import FREE, Cost, Task
from ..graphs.factor import Factor
from ..operators import Operator
from ..operators.fields import System
from ..solvers import Price, Solver, Traits, table
from ..solvers.product import DENSE_ENTRY, factor_work
from ..solvers.traits import EXACT_ITERATIONS, bending
from ..solvers.tried import Tried
from . import tuning
from .judge import Verdict
from .look import Look
from .routes import ITSELF, PLAIN, Route


class Overspent(Exception):
    """An engine has come to cost more than it can save. Users never see this."""


@dataclass
class Experience:
    """What solves have shown, which one set-up hands on to the next."""

    solves: int = 0
    """Since the set-up."""
    digits: float = tuning.DIGITS
    """That the KSP asks for."""
    corrections: dict[str, float] = field(default_factory=dict)
    """For each `Offer.culprit`, its iterations over their forecast."""
    reach: float = math.inf
    """Of a shell: see `Signs`."""
    jacobi: float = 0.0
    smoothness: float = 0.0
    traits: Traits | None = None
    """Of a sparse operator: the look's forecast, and what a patch showed. They hold for one that is about as smooth."""


@dataclass
class Offer:
    route: Route
    solver: Solver
    price: Price
    upfront: Cost = FREE
    """What its engine has yet to spend."""
    verdict: Verdict | None = None

    @property
    def culprit(self) -> str:
        """What is to blame if it takes more iterations than forecast: the graph or, if that is exact, the solver."""
        is_exact = self.verdict is not None and self.verdict.fit.exact
        return type(self.solver).__name__ if is_exact else self.route.name


def _quotes(route: Route, traits: Traits, inverse: bool) -> list[tuple[Solver, Price]]:
    solvers = [table.ON_INVERSE] if inverse else [solver for solver in route.solvers if solver.applies(traits)]
    return [(solver, solver.price(traits)) for solver in solvers]


def _as_tried(verdict: Verdict, iterations: float) -> tuple[Solver, Price]:
    """A trial has set up its solver, and has its own forecast."""
    if isinstance(model := verdict.fit.model, Factor):
        return table.ON_FACTOR, Price(0, factor_work(model), iterations)
    if verdict.fit.jacobi:
        return table.ON_DIAGONAL, Price(0, verdict.traits.entries, tuning.ESTIMATED_DIAGONAL * iterations)
    if verdict.solver is None:
        return table.ON_INVERSE, Price(0, verdict.traits.entries, iterations)
    return (tried := Tried(verdict.solver.use, iterations)), tried.price(verdict.traits)


def _least_with_jacobi(system: System, n: int) -> float:
    """On an elastic body, which has as many dimensions as fields; fewer if it has mass."""
    d = system.fields
    static = tuning.BODY_ITERATIONS * (d - 1) * n ** (1 / d) * bending(system) if d <= 3 else 0.0
    return min(static, EXACT_ITERATIONS / math.sqrt(system.ground)) if system.ground else static


def saves_products(route: Route, task: Task, A: Operator) -> bool:
    """For a graph that was asked for, and so has no ledger: whether refining it takes fewer products than it saves."""
    assert task.best is not None
    saved = EXACT_ITERATIONS * (math.sqrt(task.best.condition) - math.sqrt(route.hope)) * task.settings.solves
    return saved > route.engine.cost(task).products * (tuning.DENSE_BLOCK if A.dense else 1)


class Ledger:
    def __init__(self, task: Task, last: Experience) -> None:
        self._task, self._n = task, task.layout.n
        self.experience = replace(last, solves=0, corrections=dict(last.corrections))
        self.solves: float = max(task.settings.solves, last.solves)
        frame = task.A.frame
        unsymmetric = frame.fixed is not None or frame.is_skew(task.layout)
        self._vectors, self._restarts = tuning.GMRES if unsymmetric else (tuning.VECTORS, 1)
        self._limit_products()
        spare = task.A.remaining - self._n + 1  # the look must leave a small shell enough to read its columns
        self.look = Look(task, min(tuning.MOST_STEPS, spare if spare >= tuning.FEWEST_STEPS else math.inf))
        self.look.expect_at_least(_least_with_jacobi(task.system, self._n))
        if task.sparse is not None and task.sparse.smoothness:
            self.look.expect_at_least(tuning.SMOOTH_ITERATIONS / math.sqrt(task.sparse.smoothness))
        self._recall(task)
        self.choice = self._plain = Offer(PLAIN, table.ON_DIAGONAL, Price(0, self._n, self.look.forecast))
        self.beaten = self._plain
        """The best offer that the choice has beaten."""
        self._offers: list[Offer] = []
        self._overspent: dict[Route, Cost] = {}
        self._running: tuple[Route, Task, Cost] | None = None
        self._paid, self._counts = self._plain, list[int]()

    def _recall(self, task: Task) -> None:
        known, smoothness = self.experience, 0.0 if task.sparse is None else task.sparse.smoothness
        is_alike = known.traits is not None and known.traits.stored == task.A.entries
        if is_alike and known.smoothness / tuning.ALIKE < smoothness < known.smoothness * tuning.ALIKE:
            self.look.expect_at_least(known.jacobi)
        else:
            known.smoothness, known.traits = smoothness, None

    def _limit_products(self) -> None:
        A, cap = self._task.A, min(self._n + tuning.BEYOND_COLUMNS, tuning.MOST_PRODUCTS)
        A.tally.budget = self._task.settings.max_products or (math.inf if A.stored or self.solves > 1 else cap)

    # ---- Comparing offers

    def _work(self, cost: Cost) -> float:
        A, (least, most) = self._task.A, tuning.SHELL_ROW
        if A.stored:
            return cost.work + cost.products * A.entries * (DENSE_ENTRY if A.dense else 1)
        if self._task.detected:
            self.experience.reach = self._task.signs.reach
        return cost.work + cost.products * self._n * min(max(self.experience.reach, least), most)

    def expected_iterations(self, offer: Offer) -> float:
        forecast = self._restarts * self.look.forecast if offer is self._plain else offer.price.iterations
        corrections = self.experience.corrections
        # What multigrid or a factorisation of A finds harder than forecast, the diagonal will too.
        untried = max(corrections.get(ITSELF.name, 1), 1) if offer is self._plain else 1
        return forecast * corrections.get(offer.culprit, untried) * self.experience.digits / tuning.DIGITS

    def _total(self, offer: Offer) -> Cost:
        iteration = Cost(1, offer.price.use + self._vectors * self._n + tuning.APPLICATION)
        solving = iteration * (self.expected_iterations(offer) * self.solves)
        return solving if offer is self._paid else solving + offer.upfront + Cost(work=offer.price.setup)

    def _ratio(self, offer: Offer, other: Offer) -> float:
        """The first's total over the second's: in work, or for a shell in products if that is the higher."""
        mine, theirs = self._total(offer), self._total(other)
        by_products = 0 if self._task.A.stored else mine.products / theirs.products
        return max(self._work(mine) / self._work(theirs), by_products)

    def _wins(self, offer: Offer) -> bool:
        ratio = self._ratio(offer, self.choice)
        return self.look.reaches(ratio * self.look.forecast) if self.choice is self._plain else ratio < 1

    # ---- Before an engine runs

    def any_can_pay(self, task: Task) -> bool:
        """False if CG would be done with a shell before any recovery had the products that it needs."""
        again = task.start is not None and task.start.edge_count
        least = min(self._n, tuning.LEAST_PRODUCTS_AGAIN if again else tuning.LEAST_PRODUCTS)
        if task.A.remaining < least:
            task.note_budget()
        return task.A.stored or self._wins(Offer(PLAIN, table.ON_INVERSE, Price(0, 0, 0), Cost(least)))

    def _may_pay(self, route: Route, task: Task, cost: Cost) -> bool:
        """If its engine costs this much, and gives the graph that is hoped for."""
        if self._task.A.stored:
            cost += Cost(work=tuning.RECOVERY)
        elif not task.stored and route.hope > 1:
            cost += Cost(tuning.CHECK_PRODUCTS)
        if task.A.tally is not self._task.A.tally:  # products with a copy
            cost = Cost(work=cost.work + cost.products * task.A.entries)
        edges = (
            tuning.GRAPH_ROW * self._n if task.sparse is None else round(task.sparse.census.strong) / task.system.fields
        )
        smoothed = 0 if task.sparse is None else min(task.A.entries, tuning.SMOOTHER_ROW * self._n)
        traits, inverse = Traits(self._n, task.A.entries, self._n + edges, route.hope, smoothed=smoothed), route.inverse
        if route.afterwards and task.best is not None and route.when is None:
            inverse = task.best.inverse
        offers = [Offer(route, *quote, cost) for quote in _quotes(route, traits, inverse)]
        best = min(offers, key=lambda offer: self._ratio(offer, self.choice))
        # The offers that wait for a review come first, as beating those takes no look.
        return all(self._ratio(best, waiting) < 1 for waiting in self._waiting) and self._wins(best)

    @property
    def _waiting(self) -> list[Offer]:
        return [offer for offer in self._offers if offer.solver is table.DIRECT_DENSE]

    def admits(self, route: Route, task: Task) -> bool:
        """Whether the route would pay if all went well. If so, what its engine spends is now counted."""
        if route.stock:  # it costs nothing to put its offer beside the others before they are weighed
            return True
        if not self._waiting:
            self.review()
        cost = self._overspent.get(route) or route.engine.cost(task)
        if cost.products > task.A.remaining and not task.settings.max_products:
            return False
        self._running = route, task, FREE
        return self._may_pay(route, task, cost)

    def spend(self, cost: Cost, ahead: Cost) -> None:
        """Stop the engine that is running if what it has `ahead` does not pay, or if it is far over its price."""
        assert self._running is not None
        route, task, spent = self._running
        self._running = route, task, (spent := spent + cost)
        total = (spent + ahead) * (1 / tuning.OVERRUN)
        if not (self._may_pay(route, task, ahead) and self._may_pay(route, task, total)):
            self._overspent[route] = spent * tuning.OVERSPENT + ahead
            raise Overspent

    # ---- After it has run

    def enter(self, route: Route, task: Task, verdict: Verdict, guide: Verdict) -> None:
        """Take the offers that a fit makes. They are priced by its own graph or, for a stock route, by the `guide`."""
        fit, traits = verdict.fit, guide.traits
        if fit.jacobi and not route.stock and task.A.stored:  # it is the plain route
            return
        if verdict.patch is not None:
            self.experience.traits = verdict.patch
        self.look.expect_at_least(traits.jacobi)
        traits = replace(traits, jacobi=self.look.forecast)
        if fit.exact and verdict.patch and task.sparse is not None and task.sparse.unsymmetric is not None:
            return  # multigrid on A costs the same, and sees its skew part
        tried = verdict.iterations
        quotes = _quotes(route, traits, fit.inverse) if tried is None else [_as_tried(verdict, tried)]
        self._offers += [Offer(route, *each, verdict=verdict) for each in quotes]

    def review(self) -> None:
        """Make the cheapest offer the choice."""
        others = [offer for offer in self._offers if offer is not self.choice]
        best = min(others, key=lambda offer: self._ratio(offer, self.choice), default=None)
        if best is not None and self._wins(best):
            rival = self.beaten if self.choice.route is best.route and self.choice is not self._paid else self.choice
            self.choice, self.beaten, self._counts = best, rival, []
        self.experience.jacobi = self.look.forecast

    # ---- Between solves

    def record(self, iterations: int, digits: float) -> None:
        """A solve with the choice, whose set-up is then paid."""
        experience, choice = self.experience, self.choice
        experience.solves, experience.digits = experience.solves + 1, digits
        self._counts = [*self._counts[1 - tuning.REMEMBERED :], iterations]
        self._paid = choice
        if choice is self._plain:
            self.look.stop()
        error = max(statistics.mean(self._counts), 1) / self.expected_iterations(choice)
        experience.corrections[choice.culprit] = experience.corrections.get(choice.culprit, 1) * error

    def expect_another_solve(self) -> bool:
        """True if the solves have grown by enough to go through the decision again."""
        done = self.experience.solves
        expected = done + min(1 + tuning.MOMENTUM * done, tuning.MOST_AHEAD)
        if expected < tuning.REVIEW * self.solves and done != 1:
            return False
        self.solves = max(self.solves, expected)
        self._limit_products()
        return True
