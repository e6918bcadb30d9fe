"""Compare the prices of all the ways to solve, and stop a search that costs more than it can save.

An *offer* costs its set-ups plus `solves` solves, in work, and must beat the standing choice. Its first price is
optimistic. Only an offer that would win at that price is priced again, by an analysis or a trial, and it must then win
again. What has been spent is not counted again.

Between solves, `solves` is a few more than those done, so a route is bought about when the savings forgone would have
paid for it: rent, then buy. Over many solves that costs at most about twice the better of the two, if the prices are
right.
"""

import math
from dataclasses import replace

from ..engines.base import FREE, Cost, Task
from ..engines.budgets import CHECK_GRAPH
from ..measures import traits
from ..measures.judge import Verdict
from ..measures.limits import DOUBT, MARGIN, SMALL
from ..measures.pilot import GeneralPilotSolve, PilotSolve
from ..operators import Operator
from ..solvers import Price, Solver, Traits, table
from ..solvers.traits import CALL, CG_VECTORS, DIGITS, EXACT_ITERATIONS, GMRES_VECTORS
from . import offers
from .kinds import Route
from .offers import Offer
from .request import Host
from .usage import Experience, Usage

# The most products that one solve may cost a shell unasked: enough for an inverse with hubs and its trial, or for
# all the columns of a small operator and so many beyond them, for the checks and a short pilot solve.
_MOST_PRODUCTS = 320
_BEYOND_COLUMNS = 12
# No recovery of a shell takes fewer products than these: from the last one or from points, and from nothing.
_LEAST_PRODUCTS_AGAIN = 10
_LEAST_PRODUCTS = 72
# A host that has solved several times will probably go on: as often again and once more, up to this many.
_MOST_AHEAD = 8
# A Newton or time loop is expected to solve so many times, and a kept preconditioner to add so many iterations.
_LOOP_SOLVES = 4
_STALE_ITERATIONS = 3
# Where the PC must be strong, an iteration of the outer method is taken to cost this many products.
_OUTER_PRODUCTS = 20


class Overspent(Exception):
    """An engine has come to cost more than it can save. Users never see this."""


class Ledger:
    def __init__(self, task: Task, host: Host, experience: Experience, given: Operator, product: float) -> None:
        """`product` is the work of one product with the operator as it was `given`."""
        self._task, self._host, self._given, self._product = task, host, given, product
        self._n, self.experience, frame = task.layout.n, experience, task.A.frame
        self.solves: float = max(
            task.settings.solves, experience.solves, _LOOP_SOLVES * (host.is_in_loop and task.A.stored)
        )
        self._is_gmres = task.is_general or frame.fixed is not None or frame.is_skew(task.layout)
        self._limit_products()
        self.pilot = GeneralPilotSolve(task.A) if task.is_general else PilotSolve(task)
        self._recall(task)
        self._plain = Offer(table.ON_DIAGONAL, Price(0, self._n, 0), task, self._traits(task))
        self.choice = self.beaten = self._paid = self._plain
        """`beaten` is the best offer that the choice has beaten."""
        self._offers, self._offered = [self._plain], set[tuple[int, str]]()
        self._declined: dict[Route, Offer] = {}
        """The optimistic offers of the routes that have not been run."""
        self.stopped: dict[Route, Cost] = {}
        """What those that have overspent are now expected to cost. They may run again when more is asked of the PC."""
        self._running: tuple[Route, Task, Cost] | None = None
        self._searching = self._unreported = 0.0
        """The engines' own work so far; and what the price of the one that is running has beyond its reports."""
        self._counts, self._plain_is_in_doubt, self._is_news = list[int](), False, False

    def _recall(self, task: Task) -> None:
        known, smoothness = self.experience, task.sparse.smoothness if task.sparse and not task.is_general else 0.0
        is_alike = known.smoothness / MARGIN < smoothness < known.smoothness * MARGIN
        if known.traits is not None and known.traits.stored == task.A.entries and is_alike:
            self.pilot.expect_at_least(known.traits.jacobi)
        else:
            known.smoothness, known.traits = smoothness, None

    def _limit_products(self) -> None:
        A, cap = self._task.A, float(min(self._n + _BEYOND_COLUMNS, _MOST_PRODUCTS))
        cap = MARGIN * _MOST_PRODUCTS if self.experience.is_strong else cap
        given = None if A.is_decoded else self._task.settings.max_products
        A.tally.budget = given or (math.inf if A.stored or self.solves > 1 or self._task.is_general else cap)

    def _traits(self, task: Task) -> Traits:
        return replace(traits.of(task), jacobi=self.pilot.forecast, transposes=self.experience.usage.transposes)

    # ---- Comparing offers

    def expected_iterations(self, offer: Offer) -> float:
        restarts = MARGIN if self._is_gmres else 1
        forecast = restarts * self.pilot.forecast if offer is self._plain else offer.price.iterations
        return forecast * self.experience.corrections.get(offer.key, 1) * self.experience.digits / DIGITS

    def _total(self, offer: Offer) -> float:
        known, task, steps = self.experience, offer.task, max(self.expected_iterations(offer), 1)
        step = self._product + offer.price.use + (GMRES_VECTORS if self._is_gmres else CG_VECTORS) * self._n + CALL
        between_changes = (known.solves + _LOOP_SOLVES) / (known.sudden_changes + 2)
        between_changes = between_changes if known.sudden_changes or self._host.is_in_loop else math.inf
        lifetime = max(known.lifetimes.get(offer.key, between_changes), task.settings.solves)
        if offer.key not in known.corrections:
            is_in_doubt = task.sparse is not None and not (
                offer.solver.is_direct or task.is_general or task.sparse.is_graph
            )
            steps = steps * (DOUBT if is_in_doubt else 1) + _STALE_ITERATIONS * (self._host.is_in_loop and lifetime > 1)
        if known.is_strong:  # a stationary method takes κ steps where CG takes √κ
            step, steps = step + _OUTER_PRODUCTS * self._product, max(steps, steps**2 / EXACT_ITERATIONS)
        first = -offer.price.setup if offer is self._paid else offer.upfront + offer.price.once
        return step * steps * self.solves + max(self.solves / lifetime, 1) * offer.price.setup + first

    def _plain_exceeds(self, work: float) -> bool:
        """After more steps of the pilot, for as long as that is in doubt."""
        ratio = work / self._total(self._plain)
        return self.pilot.reaches(self.pilot.forecast * (math.sqrt(ratio) if self.experience.is_strong else ratio))

    def _wins(self, offer: Offer) -> bool:
        # A host that cannot iterate, or hardly may, counts on an exact inverse if there is one.
        is_owed = offer.solver is table.ON_INVERSE and offer.traits.condition == 1 and self.experience.is_strong
        is_owed &= offer.verdict is None and self.choice.verdict is not None and self.choice.verdict.fit.may_be_exact
        if is_owed or self.choice is self._plain:
            return self._plain_exceeds(self._total(offer))
        return self._total(offer) < self._total(self.choice)

    def review(self, optimistic: Offer | None = None) -> None:
        """Make the cheapest offer the choice. What the `optimistic` offer of an untried route beats is not counted."""
        while others := [offer for offer in self._offers if offer is not self.choice]:
            best = min(others, key=self._total)
            if optimistic is not None and self._total(best) >= self._total(optimistic):
                return
            wins = self._wins(best)
            if self._plain_is_in_doubt and (best if wins else self.choice) is self._plain:
                self._count_plain()
            elif not wins:
                return
            elif best.price.is_optimistic:
                self._count(best, optimistic)
            else:
                is_kin = self.choice.engine == best.engine is not None and self.choice is not self._paid
                self.choice, self.beaten, self._counts = best, self.beaten if is_kin else self.choice, []

    def _count(self, offer: Offer, optimistic: Offer | None) -> None:
        self._offers.remove(offer)
        rivals = [
            self.choice,
            *(other for other in (*self._offers, optimistic) if other and not other.price.is_optimistic),
        ]
        counted = offer.counted(min(map(self._total, rivals)), self._host)
        self._offers += [counted] if counted else []
        if offer.task.is_general:
            self.experience.prices[offer.solver.name] = counted.price if counted else None

    def _count_plain(self) -> None:
        """Where no graph fits, CG stalls late, and the pilot's forecast is only a lower bound."""
        self._plain_is_in_doubt = False
        if self._task.sparse is not None and "jacobi" not in self.experience.corrections:
            counted = self._plain.counted(math.inf, self._host)
            self.pilot.expect_at_least(counted.price.iterations if counted else 0)

    def withdraw(self) -> None:
        """The choice could not be built."""
        self._offers.remove(self.choice)
        self.choice = self.beaten = self._plain

    def release(self) -> None:
        for offer in self._offers:
            offer.solver.release()

    # ---- Before an engine runs

    def any_can_pay(self, task: Task) -> bool:
        """False if the Krylov method would be done with a shell before any recovery had the products that it needs."""
        again = task.start is not None and task.start.edge_count
        least = min(
            self._n, _LEAST_PRODUCTS_AGAIN if again or (task.has_points and task.may_guess) else _LEAST_PRODUCTS
        )
        if task.A.remaining < least:
            task.note_budget()
        return task.A.stored or task.is_general or self._plain_exceeds(least * self._product)

    def _work(self, task: Task, cost: Cost) -> float:
        return cost.work + cost.products * (self._product if task.A.tally is self._given.tally else task.A.entries)

    def _optimistic_offer(self, route: Route, task: Task, cost: Cost) -> Offer:
        """If its engine costs this much, and gives the graph that is expected."""
        assert route.expected_condition is not None
        if not task.stored and route.expected_condition > 1:
            cost += Cost(CHECK_GRAPH)
        solvers = (table.ON_INVERSE,) if route.engine.starts_from_inverse(task) else route.solvers
        iterative = tuple(solver for solver in solvers if not solver.is_direct)
        expected = replace(traits.expected(task, route.expected_condition), jacobi=self.pilot.forecast)
        return min(offers.quoted(iterative, task, expected, upfront=self._work(task, cost)), key=self._total)

    def _can_afford(self, task: Task, ahead: Cost) -> bool:
        """Whether all the searches of a shell, should this one fail too, cost less than doing without any."""
        spent = self._searching + self._given.products * self._product
        return task.A.stored or self._plain_exceeds(spent + self._work(task, ahead))

    def admits(self, route: Route, task: Task) -> bool:
        """Whether the route would pay if all went well. If so, what its engine spends is now counted."""
        cost = self.stopped.get(route) or route.engine.cost(task)
        if cost.products > task.A.remaining and not task.settings.max_products:
            return False
        optimistic = self._declined[route] = self._optimistic_offer(route, task, cost)
        # A search may cost more than a stock method would, unless the ranks cut that into blocks.
        if task.sparse is not None and not (task.is_general or task.sparse.is_graph) and task.layout.comm.size == 1:
            doubting = replace(self._traits(task), has_graph=False)
            self._add([each for each in offers.quoted(table.UNGUIDED, task, doubting) if each.price.setup < cost.work])
        self.review(optimistic)
        if not (self._wins(optimistic) and self._can_afford(task, cost * DOUBT)):
            return False
        del self._declined[route]
        self._running, self._unreported = (route, task, FREE), cost.work
        return True

    def spend(self, cost: Cost, ahead: Cost) -> None:
        """Stop the engine that is running if what it has `ahead` does not pay, or if it is far over its price.

        It is next expected to cost more, so the attempts that fail cost no more in all than the solves between them.
        """
        assert self._running is not None
        route, task, spent = self._running
        self._running = route, task, (spent := spent + cost)
        self._searching, self._unreported = self._searching + cost.work, max(self._unreported - cost.work, 0)
        costs = ahead, (spent + ahead) * (1 / MARGIN)
        if not (
            all(self._wins(self._optimistic_offer(route, task, each)) for each in costs)
            and self._can_afford(task, ahead)
        ):
            self.stopped[route] = spent * MARGIN + ahead
            self._declined[route] = self._optimistic_offer(route, task, self.stopped[route])
            raise Overspent

    # ---- The offers

    def _add(self, found: list[Offer]) -> None:
        """A general operator's solver is expected to cost what it was last counted at."""
        for offer in found:
            last = self.experience.prices.get(offer.solver.name, offer.price) if offer.task.is_general else offer.price
            if last and (key := (id(offer.task.A), offer.solver.name)) not in self._offered:
                self._offered.add(key)
                self._offers.append(
                    replace(offer, price=last._replace(is_optimistic=offer.price.is_optimistic, once=offer.price.once))
                )

    def offer(self, solvers: tuple[Solver, ...], task: Task) -> None:
        """Those on the operator itself that need no graph to be priced."""
        if task.A.stored and solvers:
            self._add(offers.quoted(solvers, task, self._traits(task)))

    def offer_guided(self, task: Task, guide: Verdict) -> None:
        """After the search, where A has more to it than the best graph, which is the `guide` to their prices."""
        is_skew = task.sparse is not None and task.sparse.unsymmetric is not None
        if (guide.fit.exact and not is_skew and not guide.fit.jacobi) and (guide.fit.inverse or task.dense is None):
            return
        self.offer((table.DIRECT_DENSE if task.dense else table.DIRECT_SPARSE,), task)
        if task.sparse is not None and self._n > SMALL and not guide.fit.inverse:
            known = replace(guide.traits, jacobi=self.pilot.forecast, transposes=self.experience.usage.transposes)
            self._add(offers.quoted(table.ON_SPARSE, task, known))

    def enter(self, route: Route, verdict: Verdict) -> None:
        """Take the offers that a fit makes."""
        fit, task, found = verdict.fit, verdict.task, replace(verdict.traits, jacobi=self.pilot.forecast)
        assert task is not None
        self._searching, self._unreported = self._searching + self._unreported, 0.0
        self._plain_is_in_doubt = not found.has_graph
        if verdict.patch is not None:
            self.experience.traits = found
        if fit.jacobi and task.A.stored:  # it is the plain route
            return
        if fit.exact and verdict.patch and not found.is_symmetric and not self.experience.usage.transposes:
            return  # multigrid on A sees its skew part
        self._offers += offers.of_fit(route.name, verdict, found)

    # ---- Between solves

    def record(self, iterations: float) -> None:
        """A solve with the choice, whose set-up is then paid."""
        corrections, choice, self._is_news = self.experience.corrections, self.choice, True
        self._counts, self._paid = [*self._counts[1 - _MOST_AHEAD :], int(iterations)], choice
        if choice is self._plain:
            self.pilot.stop()
        error = max(sum(self._counts) / len(self._counts), 1) / self.expected_iterations(choice)
        corrections[choice.key] = corrections.get(choice.key, 1) * error

    def expect_another_solve(self) -> bool:
        """True if the solves have grown by enough to go through the decision again."""
        done, is_news, self._is_news = self.experience.solves, self._is_news, False
        expected = done + min(1 + done, _MOST_AHEAD)
        if not is_news or (expected < (1 + 1 / _MOST_AHEAD) * self.solves and done != 1):
            return False
        self.solves = max(self.solves, expected)
        self._limit_products()
        return True

    def requires_strength(self, usage: Usage) -> bool:
        """True if it has only now turned out that no Krylov method can be counted on to finish within its limit."""
        if self.experience.is_strong or (
            usage.iterates and MARGIN * self.expected_iterations(self.choice) < usage.max_it
        ):
            return False
        self.experience.is_strong = True
        self._limit_products()
        return True

    def lead(self) -> float:
        """The next best total over the choice's, at the prices that are known or expected. It takes no product."""
        others = (offer for offer in (*self._offers, *self._declined.values()) if offer is not self.choice)
        return min(map(self._total, others), default=math.inf) / self._total(self.choice)

    def break_even(self) -> float:
        """The iterations at which the choice would cost as much as the next best."""
        return self.expected_iterations(self.choice) * max(self.lead(), 1)
