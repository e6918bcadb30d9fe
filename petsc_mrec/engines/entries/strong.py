"""The graph of a sparse matrix's strong negative entries, as in algebraic multigrid.

An entry aᵢⱼ < 0 is an edge of weight -aᵢⱼ if it is above θ times the strongest in row i or in row j. The grounding
is A·1, so that the graph and A agree on the constants. A matrix that is SDD, or has no positive off-diagonal
entries, is a graph already and is kept whole. For any other the closeness is heuristic.

A system such as elasticity gets a graph for each field, from the entries within it. By Korn's inequality A is close
to those blocks, unless the body is slender or nearly incompressible.
"""

from dataclasses import replace

import numpy as np

from ...graphs import sparse
from ...graphs.components import null_space, over_sets
from ...graphs.graph import Graph
from ...operators import SparseOperator
from ...operators.ground import weak_ground
from ...operators.totals import rounded
from ..base import Cost, Engine, Findings, Fit, Task
from ..grounding import anchored
from .smooth_vector import smooth_vector

# Just over 1/4, a ratio that bilinear elements produce exactly.
THETA = 0.26
# To try when the usual graph is poor: anisotropy wants a high threshold, and jumping coefficients a low one.
_OTHER_THETAS = (0.0, 0.6)
# The budget must have so many left to judge them.
_RETRIAL_PRODUCTS = 100
# Entries this small beside the diagonal are rounding.
_ROUNDED_ENTRY = 1e-14
# A negative ground this small beside the diagonal comes from entries that were stored to few digits.
_ROUNDED_GROUND = 1e-6
# If row sums fall this far below zero on average, beside the diagonal, the rows are scaled.
_DEFICIT_FOR_SCALING = 0.05


class Strong(Engine):
    def applies(self, task: Task) -> bool:
        return task.sparse is not None and task.structure == "laplacian"

    def cost(self, task: Task) -> Cost:
        return Cost(work=1.5 * task.A.entries + 50 * task.layout.n)

    def fit(self, task: Task) -> Findings:
        assert task.sparse is not None
        return self.graphs(task, task.sparse)

    def graphs(self, task: Task, A: SparseOperator) -> Findings:
        """As `fit`, for any operator with the entries of the task's."""
        yield [usual := recover(task, A)]
        if not usual.exact and task.A.remaining > _RETRIAL_PRODUCTS:
            yield [usual, *(recover(task, A, theta) for theta in _OTHER_THETAS)]


def recover(task: Task, A: SparseOperator, theta: float = THETA) -> Fit:
    """The graph of A, which is the task's operator or has its entries."""
    layout, diagonal, sums, x = A.layout, A.diagonal(), task.survey.ones, None
    exact = A.is_graph
    if not exact and task.system.labels is not None:
        A = A.within_fields(task.system.labels)
        sums = A.totals.sums
    elif A.census.shortfall > _DEFICIT_FOR_SCALING * layout.n and (x := smooth_vector(A)) is not None:
        sums = x * A.uncounted(x[:, None])[:, 0]
        A = SparseOperator(layout, sparse.scaled(layout, A.rows(), x))
        diagonal = A.diagonal()
    if exact:
        return _whole(A, x)
    graph = edges_above(task, A, theta, A.totals.strongest, np.maximum(rounded(sums, diagonal), 0), x)
    return Fit(anchored(task, graph, A.uncounted, diagonal), "laplacian", "entries")


def _whole(A: SparseOperator, x: np.ndarray | None) -> Fit:
    """Diagonal dominance proves that an exact graph is semidefinite; a trial has to vouch for the others.

    One with positive entries alone also goes to trial, as it may be a mass matrix, which needs no multigrid.
    """
    layout, (diagonal, negative, positive, _), signed = A.layout, A.totals, bool(A.census.positive)
    sums = diagonal - (negative + positive if signed else negative)
    graph = Graph(layout, A.entries_above(_ROUNDED_ENTRY, diagonal, signed), ground := rounded(sums, diagonal), x)
    if (pieces := null_space(layout, graph.floating)) and layout.count(weak := weak_ground(pieces, sums, diagonal)):
        graph = replace(graph, ground=ground + weak)
    floating = graph.floating
    if signed:
        rows = np.flatnonzero(floating >= 0)
        floating = floating.copy()
        floating[rows[over_sets(layout, floating[rows], positive[rows], np.maximum) > 0]] = -1
    graph.null = null_space(layout, floating) if x is None else None
    dominant = not A.census.not_dominant or not layout.count(ground < -_ROUNDED_GROUND * diagonal)
    trusted = dominant and bool(not signed or layout.count(graph.off.data < 0))
    return Fit(graph, "laplacian", "entries", exact=True, trusted=trusted)


def edges_above(
    task: Task, A: SparseOperator, theta: float, sizes: np.ndarray, ground: np.ndarray, x: np.ndarray | None = None
) -> Graph:
    """The negative entries above θ times the size of either row and, if pieces fall off, weak ones to rejoin them."""
    graph = Graph(A.layout, A.entries_above(theta, sizes, signed=False), ground, x)
    floating = np.where(A.totals.negative > 0, graph.floating, -1)
    if has_fallen_apart(task, floating):
        return Graph(A.layout, A.entries_above(theta, sizes, False, floating), ground, x)
    return graph


def has_fallen_apart(task: Task, floating: np.ndarray) -> bool:
    """Whether any piece has no ground, beyond the one that a singular operator accounts for."""
    return task.layout.count(floating > (0 if task.survey.singular else -1)) > 0
