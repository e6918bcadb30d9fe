"""Guess a matrix-free operator's graph from the positions of its unknowns and the sizes of its rows. Heuristic.

Neighbouring points are joined by one over their squared distance, and each row's edges are then scaled to its size.
That is the shell's own diagonal, or else the root mean square of a few white probes. The ground is A·1.

Geometry knows nothing of anisotropy, slivers, cracks or discontinuous elements. Where the guess proves poor,
`landmarks` goes on from the same probes.
"""

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...graphs.graph import Graph
from ...graphs.proximity import proximity_graph
from ...operators.totals import rounded
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo
from ..base import Cost, Engine, Findings, Fit, Task
from .landmarks import estimate_of, weights
from .landmarks.estimate import BLOCK

# The work of each row, for each dimension.
_ROW_WORK_A_DIMENSION = 500
# A shell's diagonal is believed if it is within this factor of most rows' sizes.
_BELIEVED_DIAGONAL_RATIO = 30
_BELIEVED_ROW_SHARE = 0.9


@scalar_kernel
def _weigh(indptr: np.ndarray, slots: np.ndarray, factors: np.ndarray, values: np.ndarray) -> None:
    """By the lesser of its ends' factors, as it is the softer material that joins two."""
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            values[p] *= -min(factors[i], factors[slots[p]])


class Points(Engine):
    def applies(self, task: Task) -> bool:
        """An exact graph, which may be there to find, is owed to whoever asks for a graph."""
        if task.stored or not (task.has_points and task.may_guess) or task.settings.optimises:
            return False
        return (
            task.A.remaining > 2 * BLOCK
            and not task.evidence.stray
            and (task.evidence.inexact or task.meter is not None)
        )

    def cost(self, task: Task) -> Cost:
        assert task.coordinates is not None
        return Cost(BLOCK, _ROW_WORK_A_DIMENSION * task.coordinates.shape[1] * task.layout.n)

    def fit(self, task: Task) -> Findings:
        assert task.coordinates is not None
        points = task.coordinates / task.layout.max(np.abs(task.coordinates).max(initial=0.0))  # for their squares
        yield [_scaled_to_rows(task, proximity_graph(task.layout, points, estimate_of(task).fields))]


def refitting_cost(task: Task) -> Cost:
    return Cost(BLOCK, _ROW_WORK_A_DIMENSION * task.layout.n)


def refitted(task: Task, graph: Graph, _structure: str) -> Findings:
    """The last set-up's edges take the place of the points."""
    yield [_scaled_to_rows(task, -graph.off)]


def _scaled_to_rows(task: Task, edges: sp.csr_matrix) -> Fit:
    """It takes over the `edges`, whose weights are positive."""
    layout, estimate = task.layout, estimate_of(task)
    if (diagonal := _offered_diagonal(task)) is None:
        diagonal = estimate.row_norms()
    survey = estimate.task.survey
    ground = np.clip(rounded(survey.ones, diagonal, survey.noise), 0, diagonal)
    halo, degrees = Halo(layout, edges.indices), sparse.row_sums(edges, edges.data)
    factors = np.divide(diagonal, degrees, out=np.zeros(layout.m), where=~survey.lone & (degrees > 0))
    _weigh(edges.indptr, halo.slots, halo.extend(factors), edges.data)
    edges.eliminate_zeros()
    graph = weights.finished(estimate.task, Graph(layout, edges, ground), diagonal)[0]
    return Fit(graph, "laplacian", "probing", diagonal=np.where(diagonal > 0, diagonal, 1), is_guess=True)


def _offered_diagonal(task: Task) -> np.ndarray | None:
    if (diagonal := task.A.offered_diagonal()) is None or task.layout.count(diagonal <= 0):
        return None
    ratios = task.survey.sizes / diagonal
    is_like = (
        task.layout.count((ratios < _BELIEVED_DIAGONAL_RATIO) & (ratios > 1 / _BELIEVED_DIAGONAL_RATIO))
        > _BELIEVED_ROW_SHARE * task.layout.n
    )
    return diagonal if is_like else None
