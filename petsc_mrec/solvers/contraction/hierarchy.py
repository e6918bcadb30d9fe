"""The levels of one graph, from the finest down, and how often each is visited."""

import numpy as np

from ...compat import PETSc
from ...graphs.graph import Graph
from ..base import Inverse, say
from ..gauss_seidel import single_scale
from .bottom import Bottom, Gathered
from .elimination import Elimination, chosen
from .level import Level
from .pairing import SHRINK
from .renumbering import Renumbering, nearer_order
from .sweeps import Sweeps
from .triangle import Triangle

_MOST_FACTORED_VERTICES = 3_000
# In the graph's own order.
_MOST_FACTOR_OPERATIONS = 5e6
# More are allowed, for each unit of a rank's work on the finest level.
_FACTOR_OPERATIONS_A_FINE_UNIT = 10
# Below this work a rank's sweep takes less time than its messages, and a whole graph is copied to every rank.
_LATENCY_WORK = 12_000
# So is a larger one if its visits then add at most this share to the work of the smallest rank's finest level, for
# each other rank up to so many neighbours: the more of those, the more messages a copy saves.
_COPIED_SHARE = 0.05
_MOST_NEIGHBOURS = 10
# PETSc takes a graph whose messages outweigh its sweeps, if it is still this many times too large to copy.
_HANDOVER_SIZE_RATIO = 64
# A level is visited twice only if it has this many times less work than the one above.
_SECOND_VISIT_WORK_RATIO = 2.5
# A group's constant is too stiff for a smooth error, so the finest level corrects by this much more.
_OVERCORRECTION = 1.3
# A negative ground is shrunk by this fraction, so that rounding the weights cannot make the graph indefinite.
_NEGATIVE_GROUND_MARGIN = 1e-5


class Hierarchy(Inverse):
    """For a graph as `Triangle.of` takes it. It may be singular."""

    in_lanes = True

    def __init__(self, graph: Graph, twice: bool | None, flaw: float, last: "Hierarchy | None" = None) -> None:
        """It keeps the groups of the `last` one, level by level, for as long as they have held.

        Unless it is told whether to visit its finest level `twice`, it does so if that level has shrunk poorly. The
        groups are then irregular, and twice the work halves the iterations.
        """
        self.layout, self.twice, self._scale = graph.layout, bool(twice), single_scale(graph.extremes)
        self._flaw, rows = flaw, np.diff(graph.layout.ranges)
        self._least_share = rows[rows > 0].min(initial=graph.layout.n) / max(graph.layout.n, 1)
        self.levels: list[Level] = []
        is_alike = last is not None and np.array_equal(last.layout.ranges, graph.layout.ranges)
        earlier, left = iter(last.levels if last and is_alike else []), Triangle.of(graph, self._scale)
        if left.ground.min(initial=0.0) < 0:
            left.ground = np.maximum(left.ground, (1 - _NEGATIVE_GROUND_MARGIN) * left.ground)
        if (order := nearer_order(graph)) is not None:
            self.levels.append(renumbering := Renumbering(left, order))
            left, earlier = renumbering.coarsen(left), (level for level in earlier if type(level) is not Renumbering)
        while (coarse := self._add_level(left, next(earlier, None))) is not None:
            left, earlier = coarse, earlier if self.levels[-1].is_kept else iter([])
        sweeping = [level for level in self.levels if isinstance(level, Sweeps)]
        for level, below in zip(self.levels, self.levels[1:], strict=False):
            level.below = below
        for level, below in zip(sweeping, sweeping[1:], strict=False):
            level.twice_below = _SECOND_VISIT_WORK_RATIO * below.work < level.work
        if twice is None:
            self.twice = len(sweeping) > 1 and sweeping[0].work < SHRINK * sweeping[1].work

    def _add_level(self, graph: Triangle, last: Level | None) -> Triangle | None:
        """Returns the graph that is left."""
        layout, finest = graph.layout, (self.levels[0] if self.levels else graph).work * self._least_share
        ranks, visits = layout.comm.size, 2 ** sum(isinstance(level, Sweeps) for level in self.levels)
        share = _COPIED_SHARE * min(ranks - 1, _MOST_NEIGHBOURS)
        if ranks > 1 and layout.n and graph.work <= max(_LATENCY_WORK, share * finest / visits):
            self.levels.append(gathered := Gathered(graph))
            gathered.is_kept = isinstance(last, Gathered)
            return gathered.coarsen(graph)
        is_latent = visits > 2 and _HANDOVER_SIZE_RATIO < graph.work / _LATENCY_WORK < ranks
        if not layout.n or is_latent or (ranks == 1 and _is_cheap_to_factor(graph, finest)):
            self.levels.append(Bottom(graph))
            return None
        held = last.origin if isinstance(last, Sweeps) and last.origin.suits(graph) else None
        same = last.choice if isinstance(last, Elimination) and last.choice.suits(graph) else None
        if held is None and (choice := same or chosen(graph)):
            self.levels.append(elimination := Elimination(graph, choice))
            elimination.is_kept = same is not None
            return elimination.coarsen(graph)
        self.levels.append(sweeps := Sweeps(graph))
        return sweeps.coarsen(graph, self._flaw, held)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        self.levels[0].solve(b, x, self.twice, _OVERCORRECTION)
        if self._scale != 1:
            x *= self._scale

    def visits(self) -> list[int]:
        """To each level, in one application."""
        counts, count, twice = [], 1, self.twice
        for level in self.levels:
            if isinstance(level, Sweeps):
                count, twice = count * (1 + twice), level.twice_below
            counts.append(count)
        return counts

    def view(self, viewer: PETSc.Viewer) -> None:
        levels, visits, finest = self.levels, self.visits(), self.levels[0].work
        own = [
            (level.work, count)
            for level, count in zip(levels, visits, strict=True)
            if not isinstance(level, Gathered | Renumbering)
        ]
        stored, cycle = sum(work for work, _ in own) / finest, sum(work * count for work, count in own) / finest
        say(viewer, f"  contraction: {len(levels)} levels, complexity {stored:.2f}, and {cycle:.2f} with the visits")
        for depth, (level, count) in enumerate(zip(levels, visits, strict=True)):
            sizes = f"{level.layout.n} vertices, {level.edge_count} edges, {count} visit{'s' * (count > 1)}"
            say(viewer, f"    level {depth}: {sizes}: {level.describe()}")

    def destroy(self) -> None:
        for level in self.levels:
            level.destroy()


def _is_cheap_to_factor(graph: Triangle, finest: float) -> bool:
    """The factor fills no more than the envelope, and less in the order that PETSc finds."""
    start, ends, _ = graph.rows
    if graph.layout.n > _MOST_FACTORED_VERTICES:
        return False
    rows = np.flatnonzero(np.diff(start))
    widths = rows - np.minimum.reduceat(ends, start[rows].astype(np.intp)) if len(rows) else rows
    return float(widths @ widths) <= max(_MOST_FACTOR_OPERATIONS, _FACTOR_OPERATIONS_A_FINE_UNIT * finest)
