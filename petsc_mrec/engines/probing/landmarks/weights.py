"""Turn the estimated entries of a matrix-free operator into the weights of a graph.

The edges are chosen as from stored entries. But some have been missed, and a row that lacks weight gives a large
eigenvalue. So the edges are rescaled, until every row's add up to about the same share of its diagonal.
"""

import numpy as np
import scipy.sparse as sp

from ....graphs import sparse
from ....graphs.graph import Graph
from ....operators import SparseOperator
from ....operators.totals import rounded
from ....parallel.jit import scalar_kernel
from ....parallel.layout import Halo
from ....parallel.random import uniform
from ...base import Task
from ...entries.strong import THETA, edges_above, has_fallen_apart
from ...grounding import grounded
from .estimate import Estimate

_SWEEPS = 3
# Row sums that are negative this often are noise. At a Dirichlet boundary they are so only in a thin layer.
_NOISY_SUMS = 0.25
# Across a gap, entries that add up to less than this fraction of the diagonal could not be found anyway.
_NEGLIGIBLE_CUT_SHARE = 1e-4


@scalar_kernel
def _totals(ends: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    totals = np.zeros((size, 3))
    for e in range(len(values)):
        for row in (ends[e, 0], ends[e, 1]):
            totals[row, 0] += max(-values[e], 0.0)
            totals[row, 1] = max(totals[row, 1], -values[e])
            totals[row, 2] += max(values[e], 0.0)
    return totals


def cuts(estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """For each local row, the sum of its negative entries and the size above which one is an edge."""
    edges = estimate.edges
    negative, strongest, positive = _totals(edges.ends, estimate.entries(), edges.halo.size)[: edges.layout.m].T
    return negative, np.minimum(THETA * strongest, 2 * positive)  # with nothing to cancel them, weak edges are real


def chosen(estimate: Estimate) -> Graph:
    """The edges as they were estimated, and the positive row sums as the ground."""
    task, layout, diagonal = estimate.task, estimate.layout, estimate.diagonal
    entries, cut = SparseOperator(layout, estimate.edges.rows(estimate.entries())), cuts(estimate)[1]
    ground = np.clip(rounded(task.survey.ones, diagonal, task.survey.noise), 0, diagonal)
    return edges_above(task, entries, 1, cut, ground)


def torn(task: Task, graph: Graph, diagonal: np.ndarray) -> np.ndarray:
    """The rows in which A joins a piece that has no ground to another. It takes a product if there is such a piece."""
    if not has_fallen_apart(task, graph.floating) or task.A.remaining < 2:
        return np.zeros(task.layout.m, bool)
    level = (1 + uniform(task.stream.key(), graph.floating, 1)) * (graph.floating >= 0)[:, None]
    leak = task.A(level)[:, 0] - level[:, 0] * task.survey.ones
    return np.abs(leak) > max(_NEGLIGIBLE_CUT_SHARE, 100 * task.survey.noise) * diagonal


def finished(task: Task, graph: Graph, diagonal: np.ndarray) -> list[Graph]:
    """Rescaled, and with each ground that is worth a trial, the likeliest first. None is singular where A is not."""
    found = grounded(task, _levelled(graph, diagonal), diagonal, task.A)
    negative = task.layout.count(rounded(task.survey.ones, diagonal, task.survey.noise) < 0)
    return found[::-1] if negative > _NOISY_SUMS * task.layout.n else found


def _levelled(graph: Graph, diagonal: np.ndarray) -> sp.csr_matrix:
    """A few sweeps of symmetric scaling towards degree = share × (diagonal - ground), for the mean share."""
    layout, off, ground = graph.layout, graph.off, graph.ground
    halo = Halo(layout, off.indices)
    weights, scale = sparse.csr(-off.data, halo.slots, off.indptr, halo.size), np.ones(layout.m)
    degree = sparse.row_sums(off, weights.data)
    joined = degree > 0
    have, want = layout.sum(np.array([(part / diagonal)[joined].sum() for part in (degree, diagonal - ground)]))
    if not have or not want:
        return off
    for _ in range(_SWEEPS):
        degree = scale * (weights @ halo.extend(scale))
        scale[joined] *= np.sqrt(diagonal[joined] / (degree * (want / have) + ground)[joined])
    weights.data *= -halo.extend(scale)[weights.indices]
    weights.data *= np.repeat(scale, np.diff(off.indptr))
    return sparse.csr(weights.data, off.indices, off.indptr, layout.n)
