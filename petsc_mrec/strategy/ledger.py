"""What has been spent, and which offer is the cheapest.

An *offer* costs its set-up plus `solves` solves. It must beat the standing choice in work, with a product at its
assumed price, and for a shell in products too, as their true price may be any higher. Its first price is a hope. Only
an offer that would win at that price is looked at more closely, by an analysis or on a patch, and it must then win
again. What has been spent is not counted again.

Between solves, `solves` is a few more than those done, so a route is bought about when the savings forgone would have
paid for it: rent, then buy. Over many solves that costs at most about twice the better of the two, if the prices are
right.
"""

import math
import statistics
from dataclasses import dataclass, field, replace

from ..engines.base import FREE, Cost, Task
from ..engines.budgets import CHECK_GRAPH
from ..solvers import Price, Traits, table
from ..solvers.product import DENSE_ENTRY
from ..solvers.traits import CALL, DIGITS, EXACT_ITERATIONS
from . import offers, traits, tuning
from .judge import Verdict
from .look import Look
from .offers import Offer
from .routes import Route


class Overspent(Exception):
    """An engine has come to cost more than it can save. Users never see this."""


@dataclass
class Experience:
    """What solves have shown, which one set-up hands on to the next."""

    solves: int = 0
    """Since the set-up."""
    digits: float = DIGITS
    """That the KSP asks for."""
    is_strong: bool = False
    """Whether the PC has had to do without a Krylov method of its own."""
    corrections: dict[str, float] = field(default_factory=dict)
    """For each `Offer.culprit`, its iterations over their forecast."""
    reach: float = math.inf
    """Of a shell: see `Signs`."""
    smoothness: float = 0.0
    traits: Traits | None = None
    """Of a sparse operator, and as a patch showed them. They hold for the next one if that is about as smooth."""
    # For an operator that can have no graph: see `general`.
    unaided: int = 0
    """The iterations that were done with no preconditioner."""
    too_slow: tuple[str, ...] = ()
    """The routes that have failed their trials, where a dearer one has passed."""
    transposes: bool = False
    """Whether the KSP needs the exact transpose."""


class Ledger:
    def __init__(self, task: Task, last: Experience) -> None:
        self._task, self._n, frame = task, task.layout.n, task.A.frame
        self.experience = replace(last, solves=0, corrections=dict(last.corrections))
        self.solves: float = max(task.settings.solves, last.solves)
        self._is_gmres = frame.fixed is not None or frame.is_skew(task.layout)
        self._limit_products()
        spare = task.A.remaining - self._n + 1  # the look must leave a small shell enough to read its columns
        self.look = Look(task, min(tuning.MOST_STEPS, spare if spare >= tuning.FEWEST_STEPS else math.inf))
        self._recall(task)
        self.choice = self.beaten = self._paid = self._plain = Offer(
            table.ON_DIAGONAL, Price(0, self._n, 0), task, traits.of(task)
        )
        """`beaten` is the best offer that the choice has beaten."""
        self._offers = [self._plain]
        self._offered: set[tuple[int, str]] = set()
        self._overspent: dict[Route, Cost] = {}
        self._running: tuple[Route, Task, Cost] | None = None
        self._counts: list[int] = []
        self._plain_is_in_doubt = False

    def _recall(self, task: Task) -> None:
        known, smoothness = self.experience, 0.0 if task.sparse is None else task.sparse.smoothness
        is_alike = known.smoothness / tuning.MARGIN < smoothness < known.smoothness * tuning.MARGIN
        if known.traits is not None and known.traits.stored == task.A.entries and is_alike:
            self.look.expect_at_least(known.traits.jacobi)
        else:
            known.smoothness, known.traits = smoothness, None

    def _limit_products(self) -> None:
        A, cap = self._task.A, float(min(self._n + tuning.BEYOND_COLUMNS, tuning.MOST_PRODUCTS))
        cap = tuning.MARGIN * tuning.MOST_PRODUCTS if self.experience.is_strong else cap
        given = None if A.is_decoded else self._task.settings.max_products
        A.tally.budget = given or (math.inf if A.stored or self.solves > 1 else cap)

    # ---- Comparing offers

    def _work(self, cost: Cost) -> float:
        A, (least, most) = self._task.A, tuning.SHELL_ROW
        if A.stored:
            return cost.work + cost.products * A.entries * (DENSE_ENTRY if A.dense else 1)
        if self._task.detected:
            self.experience.reach = self._task.signs.reach
        return cost.work + cost.products * self._n * min(max(self.experience.reach, least), most)

    def expected_iterations(self, offer: Offer) -> float:
        restarts = tuning.MARGIN if self._is_gmres else 1
        forecast = restarts * self.look.forecast if offer is self._plain else offer.price.iterations
        return forecast * self.experience.corrections.get(offer.culprit, 1) * self.experience.digits / DIGITS

    def _total(self, offer: Offer) -> Cost:
        vectors = tuning.GMRES_VECTORS if self._is_gmres else tuning.CG_VECTORS
        step, steps = Cost(1, offer.price.use + vectors * self._n + CALL), self.expected_iterations(offer)
        is_known = offer.solver.is_direct or offer.culprit in self.experience.corrections
        if not is_known and offer.task.sparse is not None and not offer.task.sparse.is_graph:
            steps *= tuning.DOUBT
        if self.experience.is_strong:  # a stationary method takes κ steps where CG takes √κ
            step, steps = step + Cost(tuning.OUTER_PRODUCTS), max(steps, steps**2 / EXACT_ITERATIONS)
        solving = step * (steps * self.solves)
        return solving if offer is self._paid else solving + offer.upfront + Cost(work=offer.price.setup)

    def _ratio(self, offer: Offer, other: Offer) -> float:
        """The first's total over the second's: in work, or for a shell in products if that is the higher."""
        mine, theirs = self._total(offer), self._total(other)
        by_products = 0 if self._task.A.stored else mine.products / theirs.products
        return max(self._work(mine) / self._work(theirs), by_products)

    def _wins(self, offer: Offer) -> bool:
        # A host that cannot iterate, or hardly may, counts on an exact inverse if there is one.
        is_owed = offer.solver is table.ON_INVERSE and offer.traits.condition == 1 and self.experience.is_strong
        is_owed &= offer.verdict is None and self.choice.verdict is not None and self.choice.verdict.fit.may_be_exact
        ratio = self._ratio(offer, rival := self._plain if is_owed else self.choice)
        if rival is not self._plain:
            return ratio < 1
        return self.look.reaches(self.look.forecast * (math.sqrt(ratio) if self.experience.is_strong else ratio))

    def _cheapest(self, candidates: list[Offer]) -> Offer:
        return min(candidates, key=lambda offer: self._ratio(offer, self.choice))

    def review(self, hope: Offer | None = None) -> None:
        """Make the cheapest offer the choice. The `hope` of a route that has not run spares counting what it beats."""
        while others := [offer for offer in self._offers if offer is not self.choice]:
            best = self._cheapest(others)
            if hope is not None and self._ratio(best, hope) >= 1:
                return
            wins = self._wins(best)
            if self._plain_is_in_doubt and (best if wins else self.choice) is self._plain:
                self._count_plain()
            elif not wins:
                return
            elif best.price.is_hope:
                self._count(best, hope)
            else:
                is_kin = self.choice.engine == best.engine is not None and self.choice is not self._paid
                self.choice, self.beaten, self._counts = best, self.beaten if is_kin else self.choice, []

    def _count(self, offer: Offer, hope: Offer | None) -> None:
        self._offers.remove(offer)
        rivals = [self.choice, *(other for other in (*self._offers, hope) if other and not other.price.is_hope)]
        counted = offer.counted(min(self._work(self._total(other)) for other in rivals))
        self._offers += [counted] if counted else []

    def _count_plain(self) -> None:
        """Where no graph fits, CG stalls late, and the look's forecast is only a lower bound."""
        self._plain_is_in_doubt = False
        if self._task.sparse is not None and "jacobi" not in self.experience.corrections:
            counted = self._plain.counted(math.inf)
            self.look.expect_at_least(counted.price.iterations if counted else 0)

    def withdraw(self) -> None:
        """The choice could not be built."""
        self._offers.remove(self.choice)
        self.choice = self.beaten = self._plain

    def release(self) -> None:
        for offer in self._offers:
            offer.solver.release()

    # ---- Before an engine runs

    def any_can_pay(self, task: Task) -> bool:
        """False if CG would be done with a shell before any recovery had the products that it needs."""
        again = task.start is not None and task.start.edge_count
        least = min(self._n, tuning.LEAST_PRODUCTS_AGAIN if again else tuning.LEAST_PRODUCTS)
        if task.A.remaining < least:
            task.note_budget()
        return task.A.stored or self._wins(replace(self._plain, price=Price(0, 0, 0), upfront=Cost(least)))

    def _hope(self, route: Route, task: Task, cost: Cost) -> Offer:
        """If its engine costs this much, and gives the graph that is hoped for."""
        if not task.stored and route.hope > 1:
            cost += Cost(CHECK_GRAPH)
        if task.A.tally is not self._task.A.tally:  # products with a copy
            cost = Cost(work=cost.work + cost.products * task.A.entries)
        refines_inverse = route.engine.refines and task.best is not None and task.best.inverse
        solvers = (table.ON_INVERSE,) if refines_inverse else route.solvers
        iterative = tuple(solver for solver in solvers if not solver.is_direct)
        return self._cheapest(offers.quoted(iterative, task, traits.hoped(task, route.hope), upfront=cost))

    def admits(self, route: Route, task: Task) -> bool:
        """Whether the route would pay if all went well. If so, what its engine spends is now counted."""
        cost = self._overspent.get(route) or route.engine.cost(task)
        if cost.products > task.A.remaining and not task.settings.max_products:
            return False
        if not task.stored and route.hope > 1 and route.solvers is table.ON_GRAPHS:
            # Its own work is sure, and the products that it saves may be cheap.
            cost += Cost((tuning.MARGIN - 1) * cost.products)
        hope = self._hope(route, task, cost)
        # A search may cost more than a stock method would, unless the ranks cut that into blocks.
        if task.sparse is not None and not task.sparse.is_graph and task.layout.comm.size == 1:
            doubting = replace(traits.of(task), has_graph=False, jacobi=self.look.forecast)
            self._add([each for each in offers.quoted(table.UNGUIDED, task, doubting) if each.price.setup < cost.work])
        self.review(hope)
        self._running = route, task, FREE
        return self._wins(hope)

    @property
    def has_stopped_an_engine(self) -> bool:
        """It may be run again when more is asked of the PC."""
        return bool(self._overspent)

    def spend(self, cost: Cost, ahead: Cost) -> None:
        """Stop the engine that is running if what it has `ahead` does not pay, or if it is far over its price.

        It is next expected to cost more, so the attempts that fail cost no more in all than the solves between them.
        """
        assert self._running is not None
        route, task, spent = self._running
        self._running = route, task, (spent := spent + cost)
        if not all(
            self._wins(self._hope(route, task, each)) for each in (ahead, (spent + ahead) * (1 / tuning.MARGIN))
        ):
            self._overspent[route] = spent * tuning.MARGIN + ahead
            raise Overspent

    # ---- The offers

    def _add(self, found: list[Offer]) -> None:
        for offer in found:
            if (key := (id(offer.task.A), offer.solver.name)) not in self._offered:
                self._offered.add(key)
                self._offers.append(offer)

    def offer_direct(self, task: Task) -> None:
        """Before any graph is sought, unless A is a graph already or may be the inverse of one."""
        is_other = task.sparse is not None and not task.sparse.is_graph and task.structure == "laplacian"
        if is_other or (task.dense is not None and task.signs.graphless):
            self._offer_factor(task)
            self._add(offers.quoted(table.UNGUIDED, task, traits.of(task)))

    def _offer_factor(self, task: Task) -> None:
        if task.sparse is not None or (task.dense is not None and not task.dense.is_averaged):
            self._add(
                offers.quoted((table.DIRECT_DENSE if task.dense else table.DIRECT_SPARSE,), task, traits.of(task))
            )

    def offer_stock(self, task: Task, guide: Verdict) -> None:
        """After the search, where A has more to it than the best graph, which is the `guide` to their prices."""
        is_skew = task.sparse is not None and task.sparse.unsymmetric is not None
        if (guide.fit.exact and not is_skew and not guide.fit.jacobi) and (guide.fit.inverse or task.dense is None):
            return
        self._offer_factor(task)
        if task.sparse is not None and self._n > tuning.SMALL and not guide.fit.inverse:
            self._add(offers.quoted(table.ON_SPARSE, task, replace(guide.traits, jacobi=self.look.forecast)))

    def enter(self, route: Route, verdict: Verdict) -> None:
        """Take the offers that a fit makes."""
        fit, task, found = verdict.fit, verdict.task, replace(verdict.traits, jacobi=self.look.forecast)
        assert task is not None
        self._plain_is_in_doubt = not found.has_graph
        if verdict.patch is not None:
            self.experience.traits = found
        if fit.jacobi and task.A.stored:  # it is the plain route
            return
        if fit.exact and verdict.patch and not found.is_symmetric:
            return  # multigrid on A sees its skew part
        self._offers += offers.of_fit(route.name, verdict, found)

    # ---- Between solves

    def record(self, iterations: int, digits: float) -> None:
        """A solve with the choice, whose set-up is then paid."""
        experience, choice = self.experience, self.choice
        experience.solves, experience.digits = experience.solves + 1, digits
        self._counts, self._paid = [*self._counts[1 - tuning.MOST_AHEAD :], iterations], choice
        if choice is self._plain:
            self.look.stop()
        error = max(statistics.mean(self._counts), 1) / self.expected_iterations(choice)
        experience.corrections[choice.culprit] = experience.corrections.get(choice.culprit, 1) * error

    def expect_another_solve(self) -> bool:
        """True if the solves have grown by enough to go through the decision again."""
        done = self.experience.solves
        expected = done + min(1 + done, tuning.MOST_AHEAD)
        if expected < (1 + 1 / tuning.MOST_AHEAD) * self.solves and done != 1:
            return False
        self.solves = max(self.solves, expected)
        self._limit_products()
        return True

    def require_strength(self) -> bool:
        """True if that is news."""
        was_strong, self.experience.is_strong = self.experience.is_strong, True
        self._limit_products()
        return not was_strong

    def fits_within(self, limit: int) -> bool:
        """Whether a Krylov method with this limit on its iterations can be counted on to finish."""
        return tuning.MARGIN * self.expected_iterations(self.choice) < limit
