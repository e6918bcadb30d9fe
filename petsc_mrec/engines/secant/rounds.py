"""The rounds of a secant fit: when it takes more products, and which edges it adds and drops. Heuristic.

Pairs are drawn from the graph so far, so the early rounds are small and soon forgotten. They find the edges. The last
round is large, and sets the weights, whose error falls as the root of the number of pairs.
"""

import math
from typing import NamedTuple

import numpy as np

from ...dictionaries import Dictionary
from ...iterations.lanczos import BlockMap
from ...parallel.lanes import LANES
from .. import pricing
from ..active_edges import ActiveEdges
from ..base import Cost, Task
from .steps import Secant

# An offer from nearby must be so many standard deviations above chance.
_NEAR_BAR = 2.0
# One from anywhere must beat the best that chance gives, less this while the graph is far off.
_FAR_BAR_LENIENCE = 2.0
# An offer is serious if its edge would have this leverage beyond all chance.
_SERIOUS_LEVERAGE = 0.3
_FIRST_COMPARED_ROWS = 3_000
# More rows are compared while that finds edges for this share of them.
_LEAST_FOUND_SHARE = 0.005
# And as many as if this share of all rows lacked one.
_LEAST_LACKING_SHARE = 0.02
_MOST_EDGE_CHANGES = 4
# While the misfit falls to this share, the graph is far off, and its edges change again on the same pairs.
_FAR_OFF_MISFIT_SHARE = 0.9
# Unless it falls to this, there is no other round.
_SETTLED_MISFIT_SHARE = 0.98
# With this share of the edges allowed, many stand in for others, as around hubs. Only more rounds sort them out.
_CROWDED_EDGE_SHARE = 0.65
# Steps end when they gain this share of the misfit.
_RTOL = 0.001
# The pairs that a light round draws.
LIGHT = 16
# Its steps between two changes of the edges.
LIGHT_STEPS = 3
# After one, the edges have not settled if there are serious offers for this share of the vertices.
_UNSETTLED_VERTEX_SHARE = 0.05
# For each entry of a graph: a step for one pair.
_PAIR_WORK = 5
# What a step costs whatever their number.
_STEP_WORK = 70
_PRICING_WORK = 15
# A step's time in the interpreter, most of it for the levels of its cycle.
_STEP_CALLS = 3e6


def step_work(entries: float, pairs: int) -> float:
    return _STEP_CALLS + entries * (_STEP_WORK + pairs * _PAIR_WORK)


def light_cost(entries: float, pairs: int = LIGHT) -> Cost:
    """Of a light round."""
    return Cost(LIGHT, 2 * LIGHT_STEPS * step_work(entries, pairs) + _PRICING_WORK * entries * pairs)


class Effort(NamedTuple):
    width: int
    """The pairs that an early round draws. It keeps as many of the round before, and the last round keeps both."""
    rounds: int
    steps: int
    """Between two changes of the edges."""
    final: int
    """The pairs that the last round draws."""

    @classmethod
    def of(cls, eps: float) -> "Effort":
        final = LANES * int(np.clip(0.8 / eps + 0.5, 2, 24))
        return cls(32, 7, 6, final) if eps < 0.2 else cls(16, 6, 4, final) if eps < 0.5 else cls(16, 3, 3, final)

    def cost(self, entries: float) -> Cost:
        """With the two early rounds that are the fewest, but for a graph that was fitted before."""
        work = 5 * step_work(entries, 2 * self.width) + 4 * step_work(entries, self.final + 2 * self.width)
        return Cost(2 * self.width + self.final, self.steps * work)


def _affordable(task: Task, wanted: int, reserved: int) -> int:
    """As many pairs as the budget allows, if that leaves those `reserved` or else half of it."""
    count = int(min(wanted, task.A.remaining - min(reserved, task.A.remaining / 2)))
    if count < wanted:
        task.note_budget()
    return count if count >= LANES else 0


def over_dictionary(
    task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, effort: Effort
) -> tuple[np.ndarray, float]:
    """The weights, and their misfit."""
    secant, before = Secant(task, A, inverse), np.inf
    for _ in range(effort.rounds):
        if secant.misfit > _FAR_OFF_MISFIT_SHARE * before or not (
            count := _affordable(task, effort.width, effort.final)
        ):
            break
        secant.draw(dictionary, w, count, 2 * effort.width)
        before, w = secant.misfit, secant.descend(dictionary, w, 4 * effort.steps, _RTOL)
        task.report(f"secant descent step, {secant.count} pairs: misfit {secant.misfit:.3g}")
    if not secant.is_exact and (count := _affordable(task, effort.final, 0)):
        secant.draw(dictionary, w, count, count + 2 * effort.width)
        w = secant.descend(dictionary, w, 8 * effort.steps, _RTOL)
    return w, secant.misfit


class OverEdges:
    """A fit that changes the edges in use. Every method is collective."""

    def __init__(self, active: ActiveEdges) -> None:
        self.active, self.task, self.layout = active, active.task, active.layout
        self.secant = Secant(self.task, active.A, active.inverse)
        self._compared = _FIRST_COMPARED_ROWS

    def run(self, effort: Effort, is_near: bool = False) -> float:
        """All the rounds, from a graph that `is_near` if it was fitted to a similar operator. Returns the misfit."""
        self._search(effort, 0.0 if is_near else np.inf)
        if self.draw(effort.final, effort.final + 2 * effort.width) or self.secant.count:
            self._anchor()
            self.descend(effort.steps)
            for _ in range(1 + (effort.final > effort.width and self._is_crowded)):
                self.prune()
                self.grow(self.active.nearby(), self.active.hints is None)
                self.descend(effort.steps)
            self.prune()
            self.descend(2 * effort.steps)
            self.report()
        return self.secant.misfit

    def round(self, most: int, pool: np.ndarray | None = None, anywhere: bool = False) -> bool | None:
        """A light one, which keeps so many pairs and has more candidates in a `pool`.

        Returns whether the edges have settled, or None if the budget has no room.
        """
        if not self.draw(LIGHT, most, smooth=not self.active.inverse):
            return None
        self.descend(LIGHT_STEPS - 1)
        self.prune()
        nearby = self.active.nearby()
        serious = self.grow(nearby if pool is None else np.hstack([nearby, pool]), anywhere)
        self.descend(LIGHT_STEPS)
        self.report()
        return serious <= _UNSETTLED_VERTEX_SHARE * self.layout.n

    def _search(self, effort: Effort, before: float) -> None:
        """Early rounds, until one starts hardly better than the one `before` and has no serious offers."""
        secant, entries = self.secant, self.layout.sum(2 * self.active.dictionary.size)
        for _ in range(effort.rounds):
            if not self.draw(effort.width, 2 * effort.width, effort.final):
                return
            self.descend(effort.steps)
            misfit, serious, last = secant.misfit, 0, np.inf
            for _ in range(_MOST_EDGE_CHANGES):
                if secant.misfit >= _FAR_OFF_MISFIT_SHARE * last:
                    break
                last = secant.misfit
                self.prune()
                serious += self.grow(
                    self.active.nearby(), self.active.hints is None, misfit < _FAR_OFF_MISFIT_SHARE * before
                )
                self.descend(effort.steps)
            self.report()
            if not serious and misfit >= _SETTLED_MISFIT_SHARE * before and not (before and self._is_crowded):
                return
            self.task.spend(Cost(effort.width, 3 * effort.steps * step_work(entries, secant.count)))
            before = misfit

    def draw(self, count: int, most: int, reserved: int = 0, smooth: bool = True) -> bool:
        if count := _affordable(self.task, count, reserved):
            self.secant.draw(self.active.dictionary, self.active.w, count, most, smooth)
        return count > 0

    def _anchor(self) -> None:
        """The survey's product with the constants is one more pair, which settles how much ground there is."""
        survey, ones = self.task.survey, np.ones((self.layout.m, 1))
        x, image = ones if self.active.start.x is None else self.active.start.x[:, None], survey.ones[:, None]
        if self.active.start.null is None and not survey.singular and self.layout.sum(image.sum()) > 0:
            u, v = (image / x, x) if self.active.inverse else (ones / x, image * x)
            self.secant.keep(u, v, self.secant.count)

    def descend(self, steps: int) -> None:
        self.active.w = self.secant.descend(self.active.dictionary, self.active.w, steps, _RTOL)

    @property
    def _noise(self) -> float:
        """The standard deviation of an entry's ratio, by chance."""
        return math.sqrt(self.secant.misfit / self.secant.count)

    @property
    def _is_crowded(self) -> bool:
        return self.active.degree() > _CROWDED_EDGE_SHARE * self.active.max_degree

    def prune(self) -> None:
        """An edge leaves if it is not growing, and its leverage is lost in the misfit or the noise."""
        secant, least = self.secant, max(math.sqrt(self.secant.misfit) / 10, self._noise)
        self.active.prune(secant.leverage, (secant.leverage > least) | (secant.ratios > 1))

    def grow(self, pool: np.ndarray, anywhere: bool = False, lenient: bool = False) -> int:
        """From a pool of near candidates, and perhaps from `anywhere`. Returns how many offers were serious."""
        active, secant, chance = self.active, self.secant, math.sqrt(2 * math.log(self.layout.n))
        found = [self._above(active.offers(pool, secant.X, secant.U, 2), _NEAR_BAR)]
        if anywhere:
            found.append(self._above(self._far_offers(chance), max(chance - _FAR_BAR_LENIENCE * lenient, _NEAR_BAR)))
        offers = pricing.Offers.joined(found)
        active.add(offers, np.minimum(np.sqrt(offers.ratio) - 1, 1), secant.U, secant.unit)
        return self.layout.count(np.sqrt(offers.ratio) > 1 + _SERIOUS_LEVERAGE + chance * self._noise)

    def _above(self, offers: pricing.Offers, bar: float) -> pricing.Offers:
        return offers.where(np.sqrt(offers.ratio) > 1 + bar * self._noise)

    def _far_offers(self, chance: float) -> pricing.Offers:
        """Among the rows of whose currents the graph explains the least, as both ends of a missing edge are."""
        active, secant, layout, most = self.active, self.secant, self.layout, pricing.most_compared(self.layout.n)
        residual = secant.V - active.dictionary.apply(active.w, secant.U)
        squares, total = (np.einsum("ik,ik->i", block, block) for block in (residual, secant.V))
        misfits = np.divide(squares, total + squares, out=np.zeros(layout.m), where=squares > 0)
        while True:
            compared = min(self._compared, most)
            self.task.spend(Cost(work=pricing.PAIR_WORK * compared**2))
            among = misfits > layout.cutoff(misfits, compared)
            pool = np.hstack([pricing.anywhere(layout, among, secant.X, secant.U, sign) for sign in active.signs])
            offers = active.offers(pool, secant.X, secant.U, 2)
            found = (
                layout.count(np.sqrt(offers.ratio) > 1 + max((chance + 0.5) * self._noise, _SERIOUS_LEVERAGE / 2))
                / compared
            )
            is_fruitful = found > max(_LEAST_FOUND_SHARE, _LEAST_LACKING_SHARE * compared / layout.n)
            self._compared = min(4 * compared, most) if is_fruitful else max(compared // 2, _FIRST_COMPARED_ROWS)
            if compared == most or not is_fruitful:
                return offers

    def report(self) -> None:
        secant, degree = self.secant, self.active.degree()
        self.task.report(
            f"secant descent step, {secant.count} pairs: misfit {secant.misfit:.3g}, mean degree {degree:.1f}"
        )
