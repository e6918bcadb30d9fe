"""A level that sweeps forward, corrects from its groups, and sweeps backward.

A sweep reduces every error, so one visit B is symmetric and positive, with BL ≤ 1 if the same holds below. Two visits
give 1 - (1 - τBL)², Chebyshev's polynomial for the interval from 2/τ - 1 to 1. With τ < 2 that is again between 0 and
1, so the whole is linear and positive whatever the groups are.
"""

import numpy as np

from ...parallel.ghosts import Ghosts
from ..gauss_seidel import GaussSeidel, blend
from .groups import prolong, restrict
from .level import Level
from .origin import Origin
from .pairing import coarsened
from .triangle import Triangle

_TAU = 1.6


class Sweeps(Level):
    origin: Origin
    twice_below = False
    """Whether each visit to this level makes two to the next that sweeps."""

    def __init__(self, graph: Triangle) -> None:
        super().__init__(graph)
        ghosts, vertices, weights = graph.cut
        across = vertices, ghosts - graph.layout.m, weights
        self._sweep = GaussSeidel(graph.layout, graph.rows, graph.tally.degrees, graph.ghosts, across)
        self._foreign: Ghosts | None = None

    def coarsen(self, graph: Triangle, flaw: float, held: Origin | None) -> Triangle:
        """With new groups, unless some have `held`."""
        if held is None:
            groups, coarse = coarsened(graph, flaw)
            inverse = graph.inverse if self.layout.comm.size > 1 else self._sweep.inverse
            self.origin = Origin(groups, graph.rows, inverse, graph.ghosts)
        else:
            self.is_kept, self.origin, groups, coarse = True, held, held.groups, held.groups.contracted(graph)
        raised = self._sweep.raised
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
