"""The two presets of the hierarchy as solvers: contraction for any graph, and blended transfers for an operator."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...graphs.graph import Graph
from ...operators import SparseOperator
from ...operators.totals import ROUNDED_SUM, rounded
from ...parallel.layout import Layout
from ..base import Around, Inverse, Price, Problem, Solver, read_only, scaled
from ..traits import CALL, CYCLE_ITERATIONS, EXACT_ITERATIONS, Traits
from .aggregate import USUAL_FLAW
from .blended import BlendedHierarchy, Parameters
from .contraction import ContractedHierarchy

# Of a group: see `aggregate`.
_MOST_LOOSE_FLAW = 5.0
# Loose groups are for a graph with this many times fewer entries than the operator.
_LOOSE_ENTRY_RATIO = 2
_SETUP_ENTRY_WORK = 35
# Of a visit to the finest level, with all that is below it.
_VISIT_ENTRY_WORK = 5.5
# Signs are kept in rows with fewer entries than this.
_SHORT_ROW_ENTRIES = 20
# An entry that is no edge of the graph costs this share of an edge.
_WEAK_ENTRY_WORK_SHARE = 0.3
# Of a blended hierarchy's set-up and of its cycle: the work for each of a solid's entries, and the calls.
_BLENDED_ENTRY_WORK = 50, 1.8
_BLENDED_CALLS = 1_000, 8
# Its iterations on a solid, slender or not, unless that is nearly incompressible.
_SOLID_ITERATIONS = 22
# Otherwise, over the κ of its graph on a patch. Both grow as the root of Lamé's λ.
_ITERATIONS_A_CONDITION = 0.5


def _keeps_signs(traits: Traits) -> bool:
    """Whether a scalar operator is at hand that is more than its graph, and hardly dearer to sweep."""
    return traits.smoothed > 0 and traits.system.fields == 1 and traits.stored < _SHORT_ROW_ENTRIES * traits.n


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
        is_thinned = traits.stored > _LOOSE_ENTRY_RATIO * traits.entries
        return traits.has_graph and not _keeps_signs(traits) and (is_thinned or not self.loose)

    def price(self, traits: Traits) -> Price:
        """What a single visit adds to the iterations matters less, the larger κ is."""
        use = (1 + self.twice) * (CALL + _VISIT_ENTRY_WORK * traits.entries)
        iterations = CYCLE_ITERATIONS * math.hypot(traits.root_condition, not self.twice)
        return Price(_SETUP_ENTRY_WORK * traits.entries, use, iterations)

    def build(self, problem: Problem) -> Inverse:
        if not isinstance(graph := problem.model, Graph):
            raise InputError("the inner PC contraction needs a graph, and this dictionary's combination is not one")
        if graph.extremes[1] > 0:
            return scaled(_Halved(self._hierarchy(graph.doubled(), problem), graph.layout), graph.x, graph.null)
        return scaled(self._hierarchy(graph, problem), graph.x, graph.null)

    def _hierarchy(self, graph: Graph, problem: Problem) -> ContractedHierarchy:
        last, twice = problem.last and problem.last.core, self.twice or (False if self.loose else None)
        flaw = _MOST_LOOSE_FLAW if self.loose else USUAL_FLAW
        hierarchy = ContractedHierarchy(graph, twice, flaw, last if isinstance(last, ContractedHierarchy) else None)
        hierarchy.use = (
            _VISIT_ENTRY_WORK * (1 + hierarchy.twice) * (2 * hierarchy.levels[0].edge_count + hierarchy.layout.n)
        )
        return hierarchy


@dataclass(frozen=True)
class SignedContraction(Contraction):
    """On the operator's own entries, with their signs. Only the negative ones make groups, and every level is PᵀAP.

    That is for short rows, as on a low-order mesh whose obtuse cells make its graph a poor copy.
    """

    @property
    def name(self) -> str:
        return f"{super().name} with signs"

    def applies(self, traits: Traits) -> bool:
        return traits.has_graph and _keeps_signs(traits)

    def price(self, traits: Traits) -> Price:
        """About the root of the graph's condition number is left."""
        entries = traits.entries + _WEAK_ENTRY_WORK_SHARE * max(traits.stored - traits.entries, 0)
        return super().price(replace(traits, entries=entries, condition=math.sqrt(traits.condition)))

    def build(self, problem: Problem) -> Inverse:
        A = problem.sparse
        sums = rounded(A.totals.sums, A.diagonal())
        itself = Graph(A.layout, A.entries_above(ROUNDED_SUM, A.diagonal(), signed=True), sums)
        return scaled(self._hierarchy(itself, problem), None, problem.model.null)


class Blended(Solver):
    """It works on the operator itself wherever that is stored, and otherwise on the recovered matrix.

    It is weighed for a body whose modes are known. On a scalar operator contraction is set up much sooner.
    """

    name = "blended multigrid"

    def applies(self, traits: Traits) -> bool:
        return traits.system.has_rotations

    def price(self, traits: Traits) -> Price:
        work = zip(_BLENDED_ENTRY_WORK, _BLENDED_CALLS, strict=True)
        setup, use = (each * traits.stored + calls * CALL for each, calls in work)
        stiff = min(_ITERATIONS_A_CONDITION * traits.condition, EXACT_ITERATIONS * math.sqrt(traits.condition))
        return Price(setup, use, max(_SOLID_ITERATIONS, stiff))

    def build(self, problem: Problem) -> Inverse:
        model, last = problem.model, problem.last and problem.last.core
        A = problem.A or SparseOperator(model.layout, model.rows())
        smooth = model.x if isinstance(model, Graph) else None
        parameters = Parameters.of(problem.options, problem.prefix)
        last = last if isinstance(last, BlendedHierarchy) else None
        hierarchy = BlendedHierarchy(A, problem.system, smooth, parameters, last)
        hierarchy.use = _BLENDED_ENTRY_WORK[1] * A.entries
        return scaled(hierarchy, None, model.null)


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
