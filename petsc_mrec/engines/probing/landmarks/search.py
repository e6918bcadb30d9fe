"""Choose the pairs of rows to test for an entry in each round, and decide when the search has finished.

Each round proposes pairs from several sources and then takes one step of the estimate. As entries are subtracted the
noise falls, and smaller ones show in the same places. The more pairs a source tests, and the farther apart they may be,
the higher its bar. All rows move together, so the result does not depend on how they are divided over ranks.

A row is *open* while what is left of it could hold an edge, and *loose* if its edges are far short of its diagonal.
"""

import math

import numpy as np

from ....graphs.edges import Pairs
from ...base import FREE, Cost
from . import clusters, matching
from .estimate import Estimate
from .matching import Groups
from .weights import cuts

# In standard deviations, for rows that are two steps apart.
_NEAR_BAR = 3.4
_CLUSTER_BAR = 4.3
_FAR_BAR = 5.5
# The clusters are gone through in this many rounds, and no search ends sooner.
_CLUSTER_ROUNDS = 3
MOST_ROUNDS = 24
# A row has gained if its variance fell by this factor, and its edges grew by it unless every entry is an edge.
_LEAST_GAIN = 1.3
# The search ends when only this share of the open rows gain.
_LEAST_GAINING_SHARE = 0.03
# After the first turns, only rows that gain or are loose are searched from, and this fraction that fit worst.
_WORST_ROW_SHARE = 0.25
_REGION_TESTS_A_ROW = 60
# The rows that are compared with each other.
_COMPARED_OVER_ROOT_N = 6
_LEAST_COMPARED = 1_500
# If this share of the rows stay loose, the clusters have failed.
_FAILED_LOOSE_SHARE = 0.25
# The rows that are then compared.
_MOST_COMPARED_OVER_ROOT_N = 400
# So many rows that have no edge are tested against all the others.
_MOST_ISOLATED_ROWS = 3_000
# A loose row has found less than this share of its weight.
_LOOSE_ROW_SHARE = 0.45
# It gets its likeliest few at the end: a false edge in a cluster does less harm than none.
_GUESSED_EDGES = 5
_GUESS_BAR = 2.1
# For a test of a pair.
_TEST_WORK = 2
ROUND_WORK = 2_000
"""For each row."""


class Search:
    def __init__(self, estimate: Estimate, near: list[Groups]) -> None:
        """`near` are the sets in which neighbours are expected."""
        self.estimate, self.task, self.layout, self.near = estimate, estimate.task, estimate.layout, near
        self._may_be_exact = not (self.task.detected and self.task.evidence.inexact)
        self._found: list[tuple[Pairs, float]] = []
        self._noise = 3 * self.task.survey.noise * self.layout.sum(self.task.survey.sizes.sum()) / self.layout.n
        self._open = self._active = self._gained = np.ones(self.layout.m, bool)
        self.loose, self.weight = self._open, np.zeros(self.layout.m)
        """For each local row: whether it is loose, and the sum of its edges."""

    def run(self) -> "Search":
        layout, count = self.layout, self.layout.count
        everywhere = rescued = False
        self._step(focus=False)
        for number in range(1, MOST_ROUNDS + 1):
            self._propose(number)
            compared = max(
                (_MOST_COMPARED_OVER_ROOT_N if everywhere else _COMPARED_OVER_ROOT_N) * math.sqrt(layout.n),
                _LEAST_COMPARED,
            )
            fruitful = number > _CLUSTER_ROUNDS and self._compare(self._worst(compared))
            self._step(focus=number >= _CLUSTER_ROUNDS)
            still_open = count(self._open)
            self.task.report(f"probing, landmarks, round {number}: {still_open} of {layout.n} rows open")
            self.task.spend(Cost(work=ROUND_WORK * layout.n))
            lost = self.estimate.is_scaled or count(self.loose) > _FAILED_LOOSE_SHARE * layout.n
            everywhere &= lost
            if still_open and (number <= _CLUSTER_ROUNDS or count(self._gained) > _LEAST_GAINING_SHARE * still_open):
                continue
            if lost and fruitful and not everywhere:
                everywhere = True
                self.task.spend(
                    FREE, ahead=Cost(work=2 * _TEST_WORK * min(still_open**2, _MOST_COMPARED_OVER_ROOT_N**2 * layout.n))
                )
            elif rescued or not (rescued := self._rescue()):
                break
        if 0 < count(self.loose) <= _FAILED_LOOSE_SHARE * layout.n:
            self._guess(self.loose)
        return self

    def mend(self, torn: np.ndarray, adrift: np.ndarray) -> None:
        """The `torn` rows have entries across a gap in the graph; those `adrift` are on a side that has no ground."""
        before, self._active = self.weight, torn
        self._step(focus=False)  # which brings their sketches up to date
        for turn in range(_CLUSTER_ROUNDS):
            self._active = torn
            self._compare(self._worst(_LEAST_COMPARED, torn))
            self._propose(turn)
            self._step(focus=False)
        self._guess(torn & adrift & self._open & (self.weight < _LEAST_GAIN * before))

    def _propose(self, number: int) -> None:
        estimate = self.estimate
        turn = (
            self.near[number % _CLUSTER_ROUNDS :: _CLUSTER_ROUNDS] if len(self.near) >= _CLUSTER_ROUNDS else self.near
        )
        sources = [(groups, _CLUSTER_BAR) for groups in turn]
        if number >= _CLUSTER_ROUNDS:
            sources += [(self._around(), _NEAR_BAR), (self._regions(), _CLUSTER_BAR)]
        for groups, bar in sources:
            self._found.append((groups.match(estimate.rows.sketches, self._active, estimate.screen * bar), bar))
        if number > 1:
            self._found.append((matching.read_off(self.layout, estimate.rows.sketches, estimate.keys), _FAR_BAR))

    def _step(self, focus: bool) -> None:
        estimate = self.estimate
        before = estimate.rows.variance.copy()
        estimate.step(self._found, self._active)
        weight, cut = cuts(estimate)
        whole = (cut == 0) & self._may_be_exact  # every entry of such a row is an edge
        quieter = self._open & (_LEAST_GAIN * estimate.rows.variance < before)
        self._gained, self.weight = quieter & (whole | (weight > _LEAST_GAIN * self.weight)), weight
        diagonal, unexplained = estimate.diagonal, estimate.unexplained
        self._open = self._active = unexplained > np.maximum(cut, self._noise)
        self.loose = self._open & (weight < _LOOSE_ROW_SHARE * (diagonal - self.task.survey.ones))
        self._misfit = self._open * unexplained / diagonal
        if focus:
            self._active = self._open & (
                self._gained | self.loose | whole | self._worst(_WORST_ROW_SHARE * self.layout.n)
            )

    def _worst(self, count: float, among: np.ndarray | bool = True) -> np.ndarray:
        """A heavy edge that was missed shows at both of its ends."""
        misfit = self._misfit * among
        return misfit > self.layout.cutoff(misfit, count)

    def _around(self) -> Groups:
        return Groups(self.estimate.edges.halo, *self.estimate.near[:2])

    def _regions(self) -> Groups:
        """Of as many of the worst rows as the budget of tests allows."""
        layout, labels = self.layout, clusters.grown(self.estimate.edges, self.near, self.task.stream.key())
        groups = Groups.labelled(layout, np.where(self._open, labels, -1))
        if (excess := groups.pairs() / (_REGION_TESTS_A_ROW * layout.n)) <= 1:
            return groups
        return Groups.labelled(layout, np.where(self._worst(layout.count(self._open) / excess**0.5), labels, -1))

    def _compare(self, rows: np.ndarray) -> bool:
        """All pairs of these. Returns whether that found as much as if every fifth row of A lacked an edge."""
        layout, count = self.layout, self.layout.count(rows)
        # A false pair reaches this bar now and then.
        bar = min(max(2 * math.sqrt(math.log(count + 1)) + 1, _NEAR_BAR), _FAR_BAR)
        self._found.append((matching.match_all(layout, self.estimate.rows.sketches, rows, rows, bar), bar))
        return layout.sum(len(self._found[-1][0].i)) > 0.2 * count**2 / layout.n

    def _rescue(self) -> bool:
        """Search all of A for rows that have no edge and were in hardly any cluster. False if that finds nothing."""
        layout, sketches = self.layout, self.estimate.rows.sketches
        missed = self.loose & (self.weight == 0) & (sum(groups.holds() for groups in self.near) <= 1)
        found = matching.match_all(layout, sketches, self._worst(_MOST_ISOLATED_ROWS, missed), self._open, _FAR_BAR)
        if not layout.sum(len(found.i)):
            return False
        self._found.append((found, _FAR_BAR))
        self._step(focus=True)
        return True

    def _guess(self, rows: np.ndarray) -> None:
        layout, sketches = self.layout, self.estimate.rows.sketches
        found = [groups.match(sketches, rows, _GUESS_BAR) for groups in (*self.near, self._around())]
        i, j, values = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        i, j, values = layout.route(np.r_[i, j], np.r_[j, i], np.r_[values, values])
        order = np.flatnonzero(rows[i - layout.lo] & (values < 0))
        order = order[np.lexsort((j[order], values[order], i[order]))]
        order = order[(np.diff(i[order], prepend=-1) != 0) | (np.diff(j[order], prepend=-1) != 0)]
        order = order[np.arange(len(order)) - np.searchsorted(i[order], i[order]) < _GUESSED_EDGES]
        self.weight = self.weight - np.bincount(i[order] - layout.lo, values[order], layout.m)
        self.estimate.edges.add([(Pairs(i[order], j[order], values[order]), _NEAR_BAR)])
