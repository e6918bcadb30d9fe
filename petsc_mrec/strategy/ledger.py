"""What has been spent, and what each way to solve is predicted to cost.

An *offer* costs its set-up plus `solves` solves. It must beat the standing choice in work, with a product at its
assumed price, and for a shell in products too, as their true price may be any higher. What has been spent is not
counted again. Between solves, `solves` is a few more than those done, so a route is bought about when the savings
forgone would have paid for it: rent, then buy. Over many solves that costs under twice the better of the two, if the
prices are right.
"""

import math
from dataclasses import dataclass, field, replace

from ..engines.base import Cost, Task
from ..operators import Operator
from . import inner, tuning
from .inner import Inner
from .judge import Traits, Verdict
from .look import Look
from .routes import PLAIN, Route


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
    """For each route by name, its iterations over their forecast."""
    reach: float = math.inf
    """Of a shell: see `Signs`."""


@dataclass
class Offer:
    route: Route
    inner: Inner
    setup: Cost
    use: float
    """The work of one application."""
    iterations: float
    verdict: Verdict | None = None


def saves_products(route: Route, task: Task, A: Operator) -> bool:
    """For a graph that was asked for, and so has no ledger: whether refining it takes fewer products than it saves."""
    assert task.best is not None
    saved = tuning.EXACT_ITERATIONS * (math.sqrt(task.best.condition) - math.sqrt(route.hope)) * task.settings.solves
    return saved > route.engine.cost(task).products * (tuning.DENSE_BLOCK if A.dense else 1)


class Ledger:
    def __init__(self, task: Task, last: Experience) -> None:
        self._task, self._n = task, task.layout.n
        self.experience = replace(last, solves=0, corrections=dict(last.corrections))
        self.solves: float = max(task.settings.solves, last.solves)
        self._limit_products()
        spare = task.A.remaining - self._n + 1  # the look must leave a small shell enough to read its columns
        self.look = Look(task, min(tuning.MOST_STEPS, spare if spare >= tuning.FEWEST_STEPS else math.inf))
        self.choice = self._plain = Offer(PLAIN, inner.DIAGONAL, Cost(), self._n, self.look.forecast)
        self.beaten = self._plain
        """The best offer that the choice has beaten."""
        self._offers: list[Offer] = []
        self._overspent: dict[Route, Cost] = {}
        self._running: tuple[Route, Task, Cost] | None = None
        self._paid, self._counts = self._plain, list[int]()

    def _limit_products(self) -> None:
        A, cap = self._task.A, min(self._n + tuning.BEYOND_COLUMNS, tuning.MOST_PRODUCTS)
        A.budget = self._task.settings.max_products or (math.inf if A.stored or self.solves > 1 else cap)

    # ---- Prices

    def _work(self, cost: Cost) -> float:
        A, (least, most) = self._task.A, tuning.SHELL_ROW
        if A.stored:
            return cost.work + cost.products * A.entries * (tuning.DENSE_ENTRY if A.dense else 1)
        if self._task.detected:
            self.experience.reach = self._task.signs.reach
        return cost.work + cost.products * self._n * min(max(self.experience.reach, least), most)

    def expected_iterations(self, offer: Offer) -> float:
        forecast = self.look.forecast if offer is self._plain else offer.iterations
        return forecast * self.experience.corrections.get(offer.route.name, 1) * self.experience.digits / tuning.DIGITS

    def _total(self, offer: Offer) -> Cost:
        solving = Cost(1, offer.use + tuning.VECTORS * self._n + tuning.APPLICATION) * (
            self.expected_iterations(offer) * self.solves
        )
        return solving if offer is self._paid else solving + offer.setup

    def ratio(self, offer: Offer, other: Offer) -> float:
        """The first's total over the second's: in work, or for a shell in products if that is the higher."""
        mine, theirs = self._total(offer), self._total(other)
        by_products = 0 if self._task.A.stored else mine.products / theirs.products
        return max(self._work(mine) / self._work(theirs), by_products)

    def _wins(self, offer: Offer) -> bool:
        ratio = self.ratio(offer, self.choice)
        return self.look.reaches(ratio * self.look.forecast) if self.choice is self._plain else ratio < 1

    def _quote(self, route: Route, way: Inner, task: Task, traits: Traits) -> Offer:
        n, graph, condition, root = self._n, traits.entries, traits.condition, math.sqrt(traits.condition)
        if way is inner.PRODUCT:
            return Offer(route, way, Cost(), graph, 2 if condition == 1 else tuning.EXACT_ITERATIONS * root)
        leaking = max(traits.leak - tuning.MESH_LEAK, 0) * math.sqrt(n)
        fill = 1 + leaking * (tuning.AGGRESSIVE_FILL if way.aggressive else tuning.FILL)
        prices = tuning.CLASSICAL_CYCLE if way is inner.CLASSICAL else tuning.CYCLE
        setup, use = (price * graph for price in (tuning.AGGRESSIVE_CYCLE if way.aggressive else prices))
        root *= math.sqrt(tuning.BEYOND_PATCH) if condition > tuning.PATCH_CONDITION else 1
        iterations = max(tuning.CYCLE_ITERATIONS * root, tuning.FEWEST_ITERATIONS)
        if way is inner.ON_OPERATOR:
            weak = max(task.A.entries - graph, 0)
            setup, use = setup + tuning.WEAK_ENTRY[0] * weak, use + tuning.WEAK_ENTRY[1] * weak
            iterations = tuning.MULTIGRID_ITERATIONS * min(condition, tuning.HARDEST) ** (1 / 3)
        setup, use = setup * fill, use * math.sqrt(fill)
        if way.smoothed:
            setup += tuning.SMOOTHER_SETUP * task.A.entries
            use += (
                tuning.SMOOTHER_USE * (traits.smoothed or min(task.A.entries, tuning.SMOOTHER_ROW * n))
                + tuning.VECTORS * n
            )
            iterations = max(tuning.SMOOTHED_FRACTION * iterations, tuning.FEWEST_ITERATIONS)
        if way.aggressive:
            setup += tuning.AGGRESSIVE_ROW * n
            chains = graph / n - 1 < tuning.CHAIN_DEGREE
            iterations = (iterations + tuning.AGGRESSIVE_ITERATIONS) * (tuning.CHAIN_FACTOR if chains else 1)
        return Offer(route, way, Cost(work=setup), use, iterations)

    def _ways(self, route: Route, task: Task, inverse: bool, smoothable: bool) -> list[Inner]:
        smoothable = smoothable and task.sparse is not None
        return [inner.PRODUCT] if inverse else [way for way in route.inners if smoothable or not way.smoothed]

    # ---- Before an engine runs

    def any_can_pay(self, task: Task) -> bool:
        """False if CG would be done with a shell before any recovery had the products that it needs."""
        least = min(
            self._n, tuning.LEAST_PRODUCTS_AGAIN if task.start and task.start.edge_count else tuning.LEAST_PRODUCTS
        )
        if task.A.remaining < least:
            task.note_budget()
        return task.A.stored or self._wins(Offer(PLAIN, inner.PRODUCT, Cost(least), 0, 0))

    def _hoped_for(self, route: Route, task: Task, cost: Cost) -> Offer:
        if self._task.A.stored:
            cost += Cost(work=tuning.RECOVERY)
        elif not task.stored and route.hope > 1:
            cost += Cost(tuning.TRIAL_PRODUCTS)
        if task.A is not self._task.A:  # products with a copy
            cost = Cost(work=cost.work + cost.products * task.A.entries)
        graph = self._n + (tuning.GRAPH_ROW * self._n if task.sparse is None else task.sparse.strong_entries)
        inverse = route.inverse or (route.afterwards and task.best is not None and task.best.inverse)
        quotes = [
            self._quote(route, way, task, Traits(graph, route.hope)) for way in self._ways(route, task, inverse, True)
        ]
        offers = [replace(quote, setup=quote.setup + cost) for quote in quotes]
        return min(offers, key=lambda offer: self.ratio(offer, self.choice))

    def admits(self, route: Route, task: Task) -> bool:
        """Whether the route would pay if all went well. If so, what its engine spends is now counted."""
        cost = self._overspent.get(route) or route.engine.cost(task)
        if cost.products > task.A.remaining and not task.settings.max_products:
            return False
        self._running = route, task, Cost()
        return route.stock or self._wins(self._hoped_for(route, task, cost))

    def spend(self, cost: Cost, ahead: Cost) -> None:
        """Stop the engine that is running if what it has `ahead` does not pay, or if it is far over its price."""
        assert self._running is not None
        route, task, spent = self._running
        self._running = route, task, (spent := spent + cost)
        if not all(
            self._wins(self._hoped_for(route, task, cost)) for cost in (ahead, (spent + ahead) * (1 / tuning.OVERRUN))
        ):
            self._overspent[route] = spent * tuning.OVERSPENT + ahead
            raise Overspent

    # ---- After it has run

    def enter(self, route: Route, task: Task, verdict: Verdict, guide: Verdict) -> None:
        """Take the offers that a fit makes. They are priced by its own graph or, for a stock route, by the `guide`."""
        fit, traits = verdict.fit, guide.traits
        if fit.jacobi and not route.stock:
            if task.A.stored or verdict.iterations is None:  # it is the plain route
                return
            offers = [Offer(route, inner.DIAGONAL, Cost(), self._n, tuning.ESTIMATED_DIAGONAL * verdict.iterations)]
        elif verdict.iterations is not None:
            direct = verdict.solver is not None and verdict.solver.direct
            use = traits.entries * (1 if fit.inverse else tuning.FACTOR_SOLVE if direct else tuning.CYCLE[1])
            offers = [Offer(route, inner.PRODUCT if fit.inverse else inner.FROM_TRIAL, Cost(), use, verdict.iterations)]
        else:
            ways = self._ways(route, task, fit.inverse, not fit.exact and fit.graph.x is None)
            stencil = traits.entries <= (tuning.STENCIL_DEGREE + 1) * self._n and traits.leak <= tuning.MESH_LEAK
            if stencil and fit.exact and not fit.inverse:
                ways = [inner.CLASSICAL]
            offers = [self._quote(route, way, task, traits) for way in ways]
        self._offers += [replace(offer, verdict=verdict) for offer in offers]
        self.review()

    def review(self) -> None:
        """Make the cheapest offer the choice."""
        others = [offer for offer in self._offers if offer is not self.choice]
        best = min(others, key=lambda offer: self.ratio(offer, self.choice), default=None)
        if best is not None and self._wins(best):
            rival = self.beaten if self.choice.route is best.route and self.choice is not self._paid else self.choice
            self.choice, self.beaten, self._counts = best, rival, []

    # ---- Between solves

    def record(self, iterations: int, digits: float) -> None:
        """A solve with the choice, whose set-up is then paid."""
        experience, choice = self.experience, self.choice
        experience.solves, experience.digits = experience.solves + 1, digits
        self._counts = [*self._counts[-9:], iterations]
        self._paid = choice
        if choice is self._plain:
            self.look.stop()
        mean, correction = (
            max(sum(self._counts) / len(self._counts), 1),
            experience.corrections.get(choice.route.name, 1),
        )
        experience.corrections[choice.route.name] = correction * mean / self.expected_iterations(choice)

    def expect_another_solve(self) -> bool:
        """True if the solves have grown by enough to go through the decision again."""
        done = self.experience.solves
        expected = done + min(1 + tuning.MOMENTUM * done, tuning.MOST_AHEAD)
        if expected < tuning.REVIEW * self.solves and done != 1:
            return False
        self.solves = max(self.solves, expected)
        self._limit_products()
        return True
