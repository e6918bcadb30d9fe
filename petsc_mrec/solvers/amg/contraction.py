"""The hierarchy of a graph whose transfers are constant on each group, so that every level is a graph again.

That needs no triple product and fills in nothing, but leaves more to the coarse levels, which are visited twice.
"""

import numpy as np

from ...compat import event
from ...graphs.graph import Graph
from ..gauss_seidel import GaussSeidel, single_scale
from .aggregate import SHRINK, coarsened
from .coarse import Bottom, Gathered
from .elimination import Elimination, chosen
from .hierarchy import Hierarchy
from .level import Level
from .origin import Origin
from .renumbering import Renumbering, nearer_order
from .sweeps import SECOND_VISIT_WORK_RATIO, Sweeps
from .transfer import Constant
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
# A group's constant is too stiff for a smooth error, so the finest level corrects by this much more.
_OVERCORRECTION = 1.3
# A negative ground is shrunk by this fraction, so that rounding the weights cannot make the graph indefinite.
_NEGATIVE_GROUND_MARGIN = 1e-5


class ContractedHierarchy(Hierarchy):
    """For a graph as `Triangle.of` takes it. It may be singular."""

    boost = _OVERCORRECTION

    def __init__(
        self, graph: Graph, twice: bool | None, flaw: float, last: "ContractedHierarchy | None" = None
    ) -> None:
        """It keeps the groups of the `last` one, level by level, for as long as they have held.

        Unless it is told whether to visit its finest level `twice`, it does so if that level has shrunk poorly. The
        groups are then irregular, and twice the work halves the iterations.
        """
        self.twice, scale = bool(twice), single_scale(graph.extremes)
        self._flaw, rows = flaw, np.diff(graph.layout.ranges)
        self._least_share = rows[rows > 0].min(initial=graph.layout.n) / max(graph.layout.n, 1)
        self.levels: list[Level] = []
        self._origins: dict[Level, Origin] = {}
        self._earlier = last._origins if last else {}
        is_alike = last is not None and np.array_equal(last.layout.ranges, graph.layout.ranges)
        earlier, left = iter(last.levels if last and is_alike else []), Triangle.of(graph, scale)
        if left.ground.min(initial=0.0) < 0:
            left.ground = np.maximum(left.ground, (1 - _NEGATIVE_GROUND_MARGIN) * left.ground)
        if (order := nearer_order(graph)) is not None:
            self.levels.append(renumbering := Renumbering(left, order))
            left, earlier = renumbering.coarsen(left), (level for level in earlier if type(level) is not Renumbering)
        while (coarse := self._add_level(left, next(earlier, None))) is not None:
            left, earlier = coarse, earlier if self.levels[-1].is_kept else iter([])
        sweeping = [level for level in self.levels if isinstance(level, Sweeps)]
        super().__init__("contraction", graph.layout, self.levels, scale)
        del self._earlier
        for level, below in zip(sweeping, sweeping[1:], strict=False):
            level.twice_below = SECOND_VISIT_WORK_RATIO * below.work < level.work
        if twice is None:
            self.twice = len(sweeping) > 1 and sweeping[0].work < SHRINK * sweeping[1].work

    def _add_level(self, graph: Triangle, last: Level | None) -> Triangle | None:
        """Returns the graph that is left."""
        layout, finest = graph.layout, (self.levels[0] if self.levels else graph).work * self._least_share
        ranks, visits = layout.comm.size, 2 ** sum(isinstance(level, Sweeps) for level in self.levels)
        share = _COPIED_SHARE * min(ranks - 1, _MOST_NEIGHBOURS)
        if ranks > 1 and layout.n and graph.work <= max(_LATENCY_WORK, share * finest / visits):
            self.levels.append(gathered := Gathered(graph.extent))
            gathered.is_kept = isinstance(last, Gathered)
            return gathered.coarsen(graph)
        is_latent = visits > 2 and _HANDOVER_SIZE_RATIO < graph.work / _LATENCY_WORK < ranks
        if not layout.n or is_latent or (ranks == 1 and _is_cheap_to_factor(graph, finest)):
            self.levels.append(Bottom(graph))
            return None
        held = self._earlier.get(last) if last else None
        held = held if held and held.suits(graph) else None
        same = last.choice if isinstance(last, Elimination) and last.choice.suits(graph) else None
        if held is None and (choice := same or chosen(graph)):
            self.levels.append(elimination := Elimination(graph, choice))
            elimination.is_kept = same is not None
            return elimination.coarsen(graph)
        return self._add_sweeps(graph, held)

    def _add_sweeps(self, graph: Triangle, held: Origin | None) -> Triangle:
        """With new groups, unless some have `held`."""
        with event("MRecAMGRelax"):
            ghosts, vertices, weights = graph.cut
            across = vertices, ghosts - graph.layout.m, weights
            smoother = GaussSeidel(graph.layout, graph.rows, graph.tally.degrees, graph.ghosts, across)
        with event("MRecAMGAggregate"):
            groups, coarse = (held.groups, held.groups.contracted(graph)) if held else coarsened(graph, self._flaw)
        self.levels.append(level := Sweeps(graph.extent, smoother, Constant(groups, smoother.raised)))
        inverse = graph.inverse if graph.layout.comm.size > 1 else smoother.inverse
        level.is_kept, self._origins[level] = (
            held is not None,
            held or Origin(groups, graph.rows, inverse, graph.ghosts),
        )
        return coarse


def _is_cheap_to_factor(graph: Triangle, finest: float) -> bool:
    """The factor fills no more than the envelope, and less in the order that PETSc finds."""
    start, ends, _ = graph.rows
    if graph.layout.n > _MOST_FACTORED_VERTICES:
        return False
    rows = np.flatnonzero(np.diff(start))
    widths = rows - np.minimum.reduceat(ends, start[rows].astype(np.intp)) if len(rows) else rows
    return float(widths @ widths) <= max(_MOST_FACTOR_OPERATIONS, _FACTOR_OPERATIONS_A_FINE_UNIT * finest)
