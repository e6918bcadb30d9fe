"""entries, forward: the graph of a sparse matrix's strong negative entries.

An entry aᵢⱼ < 0 is an edge of weight -aᵢⱼ if it is above θ times the strongest in row i or in row j. The grounding
is A·1, so that the graph and A agree on the constants. A matrix that is SDD, or has no positive off-diagonal
entries, is a graph already and is kept whole. For any other the closeness is heuristic.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..linalg import sparse
from ..linalg.components import null_space
from ..linalg.graph import Graph
from ..linalg.layout import Halo
from ..linalg.threads import in_parallel, kernel
from ..operators import Operator, SparseOperator
from ..operators.sparse import Part
from .task import Fit, Task

# Just over 1/4, a ratio that bilinear elements produce exactly.
THETA = 0.26
# Entries, and row sums, this small beside the diagonal are rounding.
_ROUNDED_ENTRY = 1e-14
ROUNDED_SUM = 1e-11
# If row sums fall this far below zero on average, beside the diagonal, the rows are scaled.
_SCALED = 0.05
_SWEEPS = 30


@kernel
def _select(
    start: int, stop: int, part: Part, cut: np.ndarray, label: np.ndarray, names: np.ndarray, signed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep an entry that reaches the cut of either end, or that joins two labels. A negative cut bars a vertex."""
    room = part.indptr[stop] - part.indptr[start]
    columns, values, lengths = np.empty(room, part.columns.dtype), np.empty(room), np.zeros(stop - start, np.int64)
    floor, kept = np.abs(cut).min() if len(cut) and not len(label) else 0.0, 0
    for i in range(start, stop):
        first = kept
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1] if cut[i] >= 0 else 0)):
            size = abs(part.values[p]) if signed else -part.values[p]
            if size > floor:
                j = np.uint64(part.columns[p] + part.offset)
                if cut[j] >= 0 and j != i and (size > min(cut[i], cut[j]) or (len(label) and label[i] != label[j])):
                    columns[kept], values[kept] = names[j], part.values[p]
                    kept += 1
        lengths[i - start] = kept - first
    return values[:kept], columns[:kept], lengths


def _entries_above(A: SparseOperator, cut: np.ndarray, signed: bool, labels: np.ndarray | None = None) -> sp.csr_matrix:
    totals = A.totals
    cut = A.halo.extend(np.where(totals.negative + totals.positive > 0, cut, -np.inf))
    label = np.empty(0, np.int64) if labels is None else A.halo.extend(labels)
    pieces = []
    for part in A.parts:
        found = in_parallel(_select, A.layout.m, len(part.values), part, cut, label, A.names, signed)
        values, columns, lengths = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        pieces.append(sparse.csr(values, columns, np.concatenate(([0], np.cumsum(lengths))), A.layout.n).sorted_indices())
    return sum(pieces[1:], pieces[0])


def is_graph(A: SparseOperator) -> bool:
    """Whether A is SDD or a Z-matrix."""
    diagonal, negative, positive, _ = A.totals
    return not A.layout.count(positive > ROUNDED_SUM * diagonal) or not A.layout.count(
        negative + positive > diagonal * (1 + ROUNDED_SUM)
    )


def recover(task: Task, A: SparseOperator, theta: float = THETA, method: str = "entries") -> Fit:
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
        off = _entries_above(A, _ROUNDED_ENTRY * diagonal, signed)
        graph = Graph(layout, off, _rounded(diagonal - sparse.row_sums(off, np.abs(off.data)), diagonal), x)
        floating = graph.floating()
        if signed:
            floating[np.isin(floating, layout.gather(np.unique(floating[A.totals.positive > 0])))] = -1
        graph.null = null_space(layout, floating) if x is None else None
        return Fit(graph, method, exact=True)
    cut, ground = theta * A.totals.strongest, np.maximum(_rounded(sums, diagonal), 0)
    graph = Graph(layout, _entries_above(A, cut, signed=False), ground, x)
    if layout.count(graph.labels > 0) > layout.count(A.totals.negative + A.totals.positive == 0):
        graph = Graph(layout, _entries_above(A, cut, False, graph.labels), ground, x)  # weak entries rejoin it
    return Fit(anchored(task, graph, A.uncounted, diagonal), method)


def _rounded(sums: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    return np.where(np.abs(sums) > ROUNDED_SUM * diagonal, sums, 0)


def _smooth_vector(A: Operator) -> np.ndarray | None:
    """A positive x with small A x, which undoes a scaling of the rows: damped Jacobi from diag(A)^(-1/2)."""
    diagonal = A.diagonal()
    assert diagonal is not None
    diagonal = np.where(diagonal > 0, diagonal, 1)
    x = diagonal**-0.5
    for _ in range(_SWEEPS):
        x = x - np.clip(0.4 * A.uncounted(x[:, None])[:, 0] / diagonal, -x, x / 4)
    return x if A.layout.count(x > 0) == A.layout.n else None


def anchored(task: Task, graph: Graph, product: Operator | object, diagonal: np.ndarray) -> Graph:
    """Sort the graph's ungrounded components: A's null space where A agrees, and otherwise grounded.

    `product` multiplies by A in the graph's scaling. A component that fell off gets the ground on which the graph
    and A agree about its indicator, roughly; without it the graph would be singular where A is not.
    """
    layout, floating = graph.layout, graph.floating()
    pieces = null_space(layout, floating)
    if pieces is None:
        return graph
    if task.survey.singular and graph.x is None and not layout.count(floating != 0):
        return replace(graph, null=pieces)
    level = np.where(floating >= 0, 1 + Halo(layout, np.maximum(floating, 0)).fetch(task.stream.white(layout.rows, 1)[:, 0] / 2), 0)
    leak = pieces.means(np.abs(product(level[:, None])[:, 0]))  # type: ignore[operator]
    null = leak <= max(ROUNDED_SUM, 100 * task.survey.noise) * pieces.means(diagonal)
    ground = graph.ground + np.where(null, 0, np.minimum(leak, diagonal))
    return replace(graph, ground=ground, null=null_space(layout, np.where(null & (graph.x is None), floating, -1)))
