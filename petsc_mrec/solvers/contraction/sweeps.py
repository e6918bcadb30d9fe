"""A level that sweeps forward, corrects from its groups, and sweeps backward.

A sweep reduces every error, so one visit B is symmetric and positive, with BL ≤ 1 if the same holds below. Two visits
give 1 - (1 - τBL)², Chebyshev's polynomial for the interval from 2/τ - 1 to 1. With τ < 2 that is again between 0 and
1, so the whole is linear and positive whatever the groups are.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.ghosts import Ghosts
from ...parallel.jit import scalar_kernel
from ..gauss_seidel import GaussSeidel, Rows, blend
from .groups import Groups, prolong, restrict
from .level import Level
from .pairing import GROUNDED, coarsened
from .triangle import Triangle

_TAU = 1.6
# An edge has held if its strength is still the first fraction of what it was when its group was made. A group has
# held if the second fraction of its strength has: a crack across a line of four leaves two thirds. So many may fail.
_EDGE_HELD, _GROUP_HELD, _FAILURES = 1 / 3, 0.72, 4


class _Origin(NamedTuple):
    """The graph for which some groups were made."""

    groups: Groups
    rows: Rows
    inverse: np.ndarray
    ghosts: np.ndarray


@scalar_kernel
def _weigh(
    slots: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    new_start: np.ndarray,
    new_ends: np.ndarray,
    new_weights: np.ndarray,
    new_inverse: np.ndarray,
    margins: np.ndarray,
) -> None:
    """By how much each group's strength has held. An edge's is its weight over each of its ends' degrees."""
    for i in range(len(start) - 1):
        p, q, margin = np.uint64(start[i]), np.uint64(new_start[i]), 0.0
        while p < start[i + 1]:
            j = ends[p]
            if q < new_start[i + 1] and new_ends[q] == j:
                w = new_weights[q]
            else:  # the row has gained or lost an edge
                w = np.float32(0)
                for other in range(new_start[i], new_start[i + 1]):
                    w, q = (new_weights[other], np.uint64(other)) if new_ends[other] == j else (w, q)
            before, now = weights[p] * (inverse[i] + inverse[j]), w * (new_inverse[i] + new_inverse[j])
            margin += (min(before, now * (1 / _EDGE_HELD)) - _GROUP_HELD * before) * (slots[i] == slots[j])
            p, q = p + np.uint64(1), q + np.uint64(w > 0)
        margins[slots[i]] += margin


class Sweeps(Level):
    origin: _Origin
    twice_below = False
    """Whether each visit to this level makes two to the next that sweeps."""

    def __init__(self, graph: Triangle) -> None:
        super().__init__(graph)
        ghosts, vertices, weights = graph.cut
        across = vertices, ghosts - graph.layout.m, weights
        self._sweep = GaussSeidel(graph.layout, graph.rows, graph.tally.degrees, graph.ghosts, across)
        self._foreign: Ghosts | None = None

    def coarsen(self, graph: Triangle, flaw: float, last: Level | None) -> Triangle:
        """With the groups of the `last` such level, if they have held."""
        inverse, raised = graph.halo.extend(self._sweep.inverse), self._sweep.raised
        if isinstance(last, Sweeps) and _has_held(last.origin, graph, inverse):
            self.is_kept, self.origin = True, last.origin
            groups, coarse = last.origin.groups, last.origin.groups.contracted(graph)
        else:
            groups, coarse = coarsened(graph, flaw)
            self.origin = _Origin(groups, graph.rows, inverse, graph.ghosts)
        self._slots = np.append(groups.slots, groups.slots[raised]) if len(raised) else groups.slots
        if self.layout.comm.size > 1:
            self._foreign = Ghosts(groups.layout, groups.foreign)
        return coarse

    def describe(self) -> str:
        return "Gauss-Seidel" + ", with the last set-up's groups" * self.is_kept

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        m, count, slots = len(r), self._sweep.copy_count, self.origin.groups.size
        y, later, *space = self.space(r, m, count, count, m + count, slots, slots)
        self._visit(r, x, 0.0, 1.0 if twice else boost, *space)
        if not twice:
            return
        if self._sweep.copies is not None:  # the other ranks' terms in t are still those from before the last sweep
            copies, t = space[:2]
            self._sweep.copies.copy(x, later)
            later -= copies
            self._sweep.add_copies(later, t)
        self._visit(r, y, _TAU, 1.0, *space)
        blend(_TAU * (1 - _TAU), x.reshape(-1), _TAU, y.reshape(-1))

    def _visit(self, r: np.ndarray, x: np.ndarray, tau: float, boost: float, *space: np.ndarray) -> None:
        """Two rounds of messages: a rank restricts its ghosts' residuals, and corrects its copies, by itself."""
        copies, t, e, sums, coarse = space
        sweep, foreign, c = self._sweep, self._foreign, self.below.layout.m
        sweep.forward(r, x, t, tau)
        restrict(self._slots, t, sums)
        if sweep.copies is not None and foreign is not None:
            with sweep.copies.copying(x, copies):
                foreign.add_back(sums[c + 1 :], sums[:c])
        self.below.solve(coarse[:c], e[:c], self.twice_below, 1.0)
        if foreign is not None:
            foreign.copy(e[:c], e[c + 1 :])
            prolong(self._slots[len(r) :], boost, e, copies)
        prolong(self._slots, boost, e, x)
        sweep.backward(r, x, copies, t)

    def destroy(self) -> None:
        super().destroy()
        self._sweep.destroy()
        if self._foreign is not None:
            self._foreign.destroy()


def _has_held(origin: _Origin, graph: Triangle, inverse: np.ndarray) -> bool:
    layout, groups = graph.layout, origin.groups
    if layout.count(len(groups.slots) != graph.size or not np.array_equal(origin.ghosts, graph.ghosts)):
        return False
    margins, grounded = np.zeros(groups.size), np.flatnonzero(groups.slots[: layout.m] == groups.layout.m)
    _weigh(groups.slots, *origin.rows, origin.inverse, *graph.rows, inverse, margins)
    margins[groups.layout.m] = 0
    loose = np.count_nonzero(graph.ground[grounded] < GROUNDED / 2 * graph.tally.degrees[grounded])
    return layout.sum(loose + np.count_nonzero(margins < 0)) <= _FAILURES
