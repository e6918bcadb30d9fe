"""Contraction as a `Solver`, for any graph: scaled, singular or signed."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...graphs.graph import Graph
from ...parallel.layout import Layout
from ..base import Around, Inverse, Price, Problem, Solver, read_only, scaled
from ..traits import CALL, CYCLE_ITERATIONS, Traits
from .hierarchy import Hierarchy

# The worst flaw that a group may have: see `pairing`. The first is under that of a line of four on a square grid.
_FLAW, _LOOSE_FLAW = 3.3, 5.0
# Loose groups are for a graph with this many times fewer entries than the operator.
_THINNED = 2
# For each entry of the graph: the set-up, and a visit to the finest level with all that is below it.
_SETUP, _USE = 35, 5.5


@dataclass(frozen=True)
class Contraction(Solver):
    twice: bool = False
    """Whether the finest level too is visited twice, which comes closer to an exact solve."""
    loose: bool = False
    """Whether groups may be worse, and so larger. That is for a graph that is itself only near the operator."""

    @property
    def correction(self) -> float:  # type: ignore[override]
        """A group's constant is too stiff as well."""
        return 1.5 if self.twice else 1.9

    @property
    def name(self) -> str:
        return "two cycles of contraction" if self.twice else "contraction"

    def applies(self, traits: Traits) -> bool:
        return traits.has_graph and (not self.loose or traits.stored > _THINNED * traits.entries)

    def price(self, traits: Traits) -> Price:
        """What a single visit adds to the iterations matters less, the larger κ is."""
        use = (1 + self.twice) * (CALL + _USE * traits.entries)
        iterations = CYCLE_ITERATIONS * math.hypot(traits.root_condition, not self.twice)
        return Price(_SETUP * traits.entries, use, iterations)

    def build(self, problem: Problem) -> Inverse:
        graph, last = problem.model, problem.last and problem.last.core
        if not isinstance(graph, Graph):
            raise InputError("the inner PC contraction needs a graph, and this dictionary's combination is not one")
        is_signed = graph.extremes[1] > 0
        flaw, last = _LOOSE_FLAW if self.loose else _FLAW, last if isinstance(last, Hierarchy) else None
        hierarchy = Hierarchy(
            graph.doubled() if is_signed else graph, self.twice or (False if self.loose else None), flaw, last
        )
        hierarchy.use = _USE * (1 + hierarchy.twice) * (2 * hierarchy.levels[0].edge_count + hierarchy.layout.n)
        return scaled(_Halved(hierarchy, graph.layout) if is_signed else hierarchy, graph.x, graph.null)


class _Halved(Around):
    """From the inverse of `Graph.doubled` to that of the signed graph."""

    def __init__(self, inner: Inverse, layout: Layout) -> None:
        super().__init__(inner)
        self.layout = layout

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        both, image = np.empty((2, 2 * len(b), *b.shape[1:]))
        both[0::2], both[1::2] = b / 2, b / -2
        self.inner.solve(read_only(both), image)
        np.subtract(image[0::2], image[1::2], out=x)
