"""Levels from the finest down, as one inverse. `contraction` and `blended` are the two ways to stack them."""

import numpy as np

from ...compat import PETSc
from ...parallel.layout import Layout
from ..base import Inverse, say
from .level import Level
from .sweeps import Sweeps


class Hierarchy(Inverse):
    """Its levels are those of `scale` times the operator, which brings that into the range of single precision."""

    in_lanes = True
    twice = False
    """Whether the finest level that sweeps is visited twice."""
    boost = 1.0
    """If it is not, the factor on its correction."""

    def __init__(self, name: str, layout: Layout, levels: list[Level], scale: float) -> None:
        self.name, self.layout, self.levels, self._scale = name, layout, levels, scale
        self.notes: list[str] = []
        """For the view."""
        for level, below in zip(levels, levels[1:], strict=False):
            level.below = below

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        self.levels[0].solve(b, x, self.twice, self.boost)
        if self._scale != 1:
            x *= self._scale

    def visits(self) -> list[int]:
        """To each level, in one application."""
        counts, count, twice = [], 1, self.twice
        for level in self.levels:
            if isinstance(level, Sweeps):
                count, twice = count * (1 + int(twice)), level.twice_below
            counts.append(count)
        return counts

    def view(self, viewer: PETSc.Viewer) -> None:
        levels, visits, finest = self.levels, self.visits(), self.levels[0].work
        own = [(level.work, count) for level, count in zip(levels, visits, strict=True) if not level.only_moves]
        stored, cycle = sum(work for work, _ in own) / finest, sum(work * count for work, count in own) / finest
        say(viewer, f"  {self.name}: {len(levels)} levels, complexity {stored:.2f}, and {cycle:.2f} with the visits")
        for depth, (level, count) in enumerate(zip(levels, visits, strict=True)):
            nodes = f"{level.layout.n} vertices" + f" of {level.size} unknowns" * (level.size > 1)
            ranks = int(np.count_nonzero(np.diff(level.layout.ranges)))
            where = f" on {ranks} rank{'s' * (ranks > 1)}" * (0 < ranks < level.layout.comm.size)
            sizes = f"{nodes}{where}, {level.edge_count} edges, {count} visit{'s' * (count > 1)}"
            say(viewer, f"    level {depth}: {sizes}: {level.describe()}")
        for note in self.notes:
            say(viewer, f"    {note}")

    def destroy(self) -> None:
        for level in self.levels:
            level.destroy()
