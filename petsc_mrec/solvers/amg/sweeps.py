"""A level that sweeps forward, corrects from its groups, and sweeps backward.

A sweep reduces every error, so one visit B is symmetric and positive, with BL ≤ 1 if the same holds below. Two visits
give 1 - (1 - τBL)², Chebyshev's polynomial for the interval from 2/τ - 1 to 1. With τ < 2 that is again between 0 and
1, so the whole is linear and positive whatever the groups are.
"""

import math

import numpy as np

from ..gauss_seidel import blend
from .level import Extent, Level
from .relax import Smoother
from .transfer import Transfer

SECOND_VISIT_WORK_RATIO = 2.5
"""A level is visited twice only if it has this many times less work than the one above."""
_TAU = 1.6


def _by_nodes(array: np.ndarray, width: int) -> np.ndarray:
    """A row for each node, as messages take them."""
    return array if width == 1 else array.reshape(-1, width * math.prod(array.shape[1:]))


class Sweeps(Level):
    twice_below = False
    """Whether each visit to this level makes two to the next that sweeps."""

    def __init__(self, extent: Extent, smoother: Smoother, transfer: Transfer) -> None:
        super().__init__(extent)
        self._smoother, self._transfer = smoother, transfer

    def describe(self) -> str:
        return "block " * (self.size > 1) + "Gauss-Seidel" + ", with the last set-up's groups" * self.is_kept

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        smoother, slots = self._smoother, self._transfer.slots * self._transfer.count
        m, count = self.layout.m * smoother.width, smoother.copy_count * smoother.width
        y, later, *space = self.space(r, m, count, count, m + count, slots, slots)
        self._visit(r, x, 0.0, 1.0 if twice else boost, *space)
        if not twice:
            return
        if smoother.copies is not None:  # the other ranks' terms in t are still those from before the last sweep
            copies, t = space[:2]
            smoother.copies.copy(_by_nodes(smoother.iterate(x), smoother.width), _by_nodes(later, smoother.width))
            later -= copies
            smoother.add_copies(later, t)
        self._visit(r, y, _TAU, 1.0, *space)
        blend(_TAU * (1 - _TAU), x.reshape(-1), _TAU, y.reshape(-1))

    def _visit(self, r: np.ndarray, x: np.ndarray, tau: float, boost: float, *space: np.ndarray) -> None:
        """Two rounds of messages: a rank restricts its ghosts' residuals, and corrects its copies, by itself."""
        copies, t, e, sums, coarse = space
        smoother, transfer, iterate = self._smoother, self._transfer, self._smoother.iterate(x)
        foreign, groups, count = transfer.foreign, transfer.layout.m, transfer.count
        smoother.forward(r, x, t, tau)
        transfer.restrict(t, sums)
        if smoother.copies is not None and foreign is not None:
            with smoother.copies.copying(_by_nodes(iterate, smoother.width), _by_nodes(copies, smoother.width)):
                foreign.add_back(_by_nodes(sums, count)[groups + 1 :], _by_nodes(sums, count)[:groups])
        self.below.solve(coarse[: groups * count], e[: groups * count], self.twice_below, 1.0)
        if foreign is not None:
            foreign.copy(_by_nodes(e, count)[:groups], _by_nodes(e, count)[groups + 1 :])
            transfer.prolong(boost, e, copies, self.layout.m)
        transfer.prolong(boost, e, iterate, 0)
        smoother.backward(r, x, copies, t)

    def destroy(self) -> None:
        super().destroy()
        self._smoother.destroy()
        self._transfer.destroy()
