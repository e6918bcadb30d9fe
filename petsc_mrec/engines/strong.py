"""entries, forward: the graph of a sparse matrix's strong negative entries.

An entry aᵢⱼ < 0 is an edge of weight -aᵢⱼ if it is above θ times the strongest in row i or in row j. The grounding
is A·1, so that the graph and A agree on the constants. A matrix that is SDD, or has no positive off-diagonal
entries, is a graph already and is kept whole. For any other the closeness is heuristic.
"""

import numpy as np

from ..linalg import sparse
from ..linalg.components import null_space
from ..linalg.graph import Graph
from ..operators import Operator, SparseOperator
from .grounding import ROUNDED_SUM, anchored, rounded
from .task import Fit, Task

# Just over 1/4, a ratio that bilinear elements produce exactly.
THETA = 0.26
# Entries this small beside the diagonal are rounding.
_ROUNDED_ENTRY = 1e-14
# If row sums fall this far below zero on average, beside the diagonal, the rows are scaled.
_SCALED = 0.05
_SWEEPS = 30


def is_graph(A: SparseOperator) -> bool:
    """Whether A is SDD or a Z-matrix."""
    diagonal, negative, positive, _ = A.totals
    return not A.layout.count(positive > ROUNDED_SUM * diagonal) or not A.layout.count(
        negative + positive > diagonal * (1 + ROUNDED_SUM)
    )


def recover(task: Task, A: SparseOperator, theta: float = THETA) -> Fit:
    """The graph of A, which is the task's operator or has its entries."""
    layout, diagonal, sums, x = A.layout, A.diagonal(), task.survey.ones, None
    shortfall = np.divide(np.maximum(-sums, 0), diagonal, out=np.zeros(layout.m), where=diagonal > 0)
    exact = is_graph(A)
    if layout.sum(shortfall.sum()) > _SCALED * layout.n and (x := _smooth_vector(A)) is not None:
        sums = x * A.uncounted(x[:, None])[:, 0]
        A = SparseOperator(layout, sparse.scaled(layout, A.rows(), x))
        diagonal = A.diagonal()
    if exact:
        signed = bool(layout.count(A.totals.positive > ROUNDED_SUM * diagonal))
        off = A.entries_above(_ROUNDED_ENTRY * diagonal, signed)
        graph = Graph(layout, off, rounded(diagonal - sparse.row_sums(off, np.abs(off.data)), diagonal), x)
        floating = graph.floating.copy()
        if signed:
            floating[np.isin(floating, layout.gather(np.unique(floating[A.totals.positive > 0])))] = -1
        graph.null = null_space(layout, floating) if x is None else None
        return Fit(graph, "entries", exact=True)
    cut, ground = theta * A.totals.strongest, np.maximum(rounded(sums, diagonal), 0)
    graph = Graph(layout, A.entries_above(cut, signed=False), ground, x)
    floating = np.where(A.totals.negative > 0, graph.floating, -1)
    if layout.count(floating > (0 if task.survey.singular else -1)):  # pieces fell off; weak entries rejoin them
        graph = Graph(layout, A.entries_above(cut, False, floating), ground, x)
    return Fit(anchored(task, graph, A.uncounted, diagonal), "entries")


def _smooth_vector(A: Operator) -> np.ndarray | None:
    """A positive x with small A x, which undoes a scaling of the rows: damped Jacobi from diag(A)^(-1/2)."""
    diagonal = A.diagonal()
    assert diagonal is not None
    diagonal = np.where(diagonal > 0, diagonal, 1)
    x = diagonal**-0.5
    for _ in range(_SWEEPS):
        x = x - np.clip(0.4 * A.uncounted(x[:, None])[:, 0] / diagonal, -x, x / 4)
    return x if A.layout.count(x > 0) == A.layout.n else None
