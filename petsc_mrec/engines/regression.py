"""entries, inverse: rows of M = A⁻¹ (or A⁺) as small regressions in the entries of A.

Row i of M A = I reads  μ Aᵢ - Σₐ wₐ Aₐ = tᵢ,  where a runs over the open neighbours of i and
tᵢ = eᵢ + Σⱼ wⱼ (Aⱼ - Aᵢ) collects the known edges. Restricted to the columns of a set that holds those neighbours,
it determines w ≥ 0 and μ. For a pseudoinverse μ = Σ wₐ, and only differences of columns are used. A row is finished
when it also holds on two random probes. Candidates come from scans over the open rows and columns: for the nearest,
or for where the residual of the last fit is largest.

The work is done on C = S A S, with S = diag(A)^(-1/2) for an inverse and a constant for a pseudoinverse.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..errors import indefinite
from ..linalg import sparse
from ..linalg.components import Components
from ..linalg.select import empty_lists, reduce_lists
from ..linalg.threads import in_parallel
from ..operators import DenseOperator
from . import regression_kernels as kernels
from .inverse_graph import inverse_graph, pseudoinverse_graph
from .peeling import Peeling
from .task import Fit, Task

# Candidates added to a row in a round, and the most that it carries over.
ADDED = 10
KEPT = 24
_ROUNDS = 40
# A round has stalled if it leaves this fraction of the open rows open.
_STALLED = 0.9
# Correlations below this are rounding, when splitting a pseudoinverse into components.
_UNCOUPLED = 1e-6


@dataclass
class _Scaled:
    """C = S A S. Arrays have an element for every row of A, as the vectors in a dense product do."""

    A: DenseOperator
    scale: np.ndarray
    diagonal: np.ndarray
    labels: np.ndarray
    probes: np.ndarray
    images: np.ndarray
    pseudo: bool


def recover(task: Task, A: DenseOperator, pseudo: bool) -> Fit:
    layout, survey = A.layout, task.survey
    assert survey.unit is not None
    active, probes, null = survey.unit > 0, survey.probes, None
    scale, labels = survey.unit, np.zeros(layout.n, np.int64)
    if pseudo:
        scale = np.full(layout.m, layout.min(survey.unit[active].min(initial=np.inf)))
        labels = _components(A, layout.gather(survey.unit))
        null = Components(layout, labels[layout.lo : layout.hi].copy())
        probes = null.project(probes)
    columns = scale, A.diagonal() * scale * scale, probes / scale[:, None], survey.images * scale[:, None]
    whole_scale, diagonal, whole_probes, images = (layout.gather(np.ascontiguousarray(c)) for c in columns)
    C = _Scaled(A, whole_scale, diagonal, labels, whole_probes, images, pseudo)

    peeling = _peel(task, C, active)
    off = sparse.scaled(layout, peeling.off_diagonal(), scale)
    if null is not None:
        graph = pseudoinverse_graph(task, off, null)
    else:
        assert survey.unit_image is not None
        graph = inverse_graph(task, off, survey.unit_image, survey.unit)
    return Fit(graph, "entries", exact=peeling.open_count == 0)


def _peel(task: Task, C: _Scaled, active: np.ndarray) -> Peeling:
    layout = task.layout
    peeling, stalls = Peeling(layout, active), 0
    centre = np.zeros((0, 2))
    while peeling.open_count and peeling.round < _ROUNDS:
        before = peeling.open_count
        # A residual scan reads a row of A for each edge; it is worth that once it costs about one pass.
        reads = layout.sum(peeling.tentative.nnz + peeling.known[peeling.rows - layout.lo].nnz) + before
        cost = reads * min(1, 8 * before / layout.n) / layout.n
        by_residual = peeling.round > 0 and (cost < 1 or stalls > 0)
        sets = peeling.sets(_scan(C, peeling, centre if by_residual else None), KEPT)
        values, centre, done = _fit(C, peeling, sets)
        peeling.settle(sets, values, done)
        centre = centre[~done]
        task.report(f"entries round {peeling.round}: {peeling.open_count} of {layout.n} rows open")
        stalls = stalls + 1 if peeling.open_count > _STALLED * before else 0
        if stalls >= (3 if peeling.open_count > layout.n / 4 else 6):
            break
    return peeling


def _components(A: DenseOperator, unit: np.ndarray) -> np.ndarray:
    """For every vertex, the lowest vertex that a path of non-zero entries reaches."""
    layout = A.layout
    labels = np.arange(layout.n)
    while True:
        lowest = labels[layout.lo : layout.hi].copy()
        arguments = A.data, A.stride, layout.lo, unit, _UNCOUPLED, labels, lowest
        in_parallel(kernels.lowest_neighbour, layout.m, A.slices.size, *arguments)
        merged = labels.copy()
        np.minimum.at(merged, labels, layout.gather(lowest))
        while (merged[merged] != merged).any():
            merged = merged[merged]
        if (merged == labels).all() or len(np.unique(merged[unit > 0])) == 1:
            return merged
        labels = merged


def _gathered(peeling: Peeling, rows: sp.csr_matrix) -> kernels.Rows:
    """The open rows of all ranks."""
    whole = sparse.gather(peeling.layout, rows[peeling.rows - peeling.layout.lo])
    return kernels.Rows(whole.indptr.astype(np.int64), whole.indices.astype(np.int64), whole.data)


def _scan(C: _Scaled, peeling: Peeling, centre: np.ndarray | None) -> np.ndarray:
    """New candidates for this rank's open rows. Each rank scans its own columns of every open row."""
    A, layout = C.A, C.A.layout
    rows, columns = layout.gather(peeling.rows), peeling.rows
    view = kernels.View(A.data, A.stride, layout.lo, C.scale, C.diagonal, C.labels, C.pseudo)
    index, value = empty_lists(len(rows), ADDED, 0.0 if centre is not None or not C.pseudo else -np.inf)
    work = len(rows) * layout.m
    if centre is None:
        in_parallel(kernels.nearest, len(rows), work, view, rows, columns, index, value)
    else:
        fitted = _gathered(peeling, peeling.tentative + peeling.known)
        arguments = view, rows, columns, fitted, layout.gather(centre), index, value
        in_parallel(kernels.violators, len(rows), work, *arguments)
    return reduce_lists(layout, np.array(layout.comm.allgather(len(columns))), index, value)


def _fit(C: _Scaled, peeling: Peeling, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each open row's entries on its set, its diagonal entry, and whether it is finished."""
    A, layout = C.A, C.A.layout
    view = kernels.View(A.data, A.stride, layout.lo, C.scale, C.diagonal, C.labels, C.pseudo)
    members = np.hstack([peeling.rows[:, None], sets])
    counts = np.array(layout.comm.allgather(len(members)))
    starts = np.cumsum(counts) - counts
    everyone, known, width = layout.gather(members), _gathered(peeling, peeling.known), members.shape[1]
    values, centre, verdict = np.zeros(sets.shape), np.zeros((len(sets), 2)), np.zeros(len(sets), np.int8)
    # A batch's submatrices take about 1% of the memory of a rank's rows.
    batch = max(64, layout.n**2 // (100 * layout.comm.size * width * (width + 1)))
    first = starts[layout.comm.rank]
    for begin in range(0, counts.max(), batch):
        spans = np.stack([starts + np.minimum(begin, counts), starts + np.minimum(begin + batch, counts)], axis=1)
        asked, sent = kernels.owned_members(everyone, spans, layout.lo, layout.hi)
        records = np.empty((len(asked), width + 1))
        in_parallel(kernels.read_records, len(asked), 20 * records.size, view, everyone, known, asked, records)
        mine = slice(begin, begin + batch)
        places, received = kernels.record_places(members[mine], layout.ranges)
        records = layout.exchange(records, sent, received)
        arguments = view, members[mine], places, records, known, first + begin, C.probes, C.images
        in_parallel(kernels.fit, len(places), 20 * records.size, *arguments, values[mine], centre[mine], verdict[mine])
    if layout.count(verdict == kernels.INDEFINITE):
        raise indefinite("one of its small principal submatrices has a negative eigenvalue")
    return values, centre, verdict == kernels.FINISHED
