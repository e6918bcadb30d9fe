"""entries, inverse: rows of M = A⁻¹ (or A⁺) as small regressions in the entries of A.

Row i of M A = I reads  μ Aᵢ - Σₐ wₐ Aₐ = tᵢ,  where a runs over the open neighbours of i and
tᵢ = eᵢ + Σⱼ wⱼ (Aⱼ - Aᵢ) collects the known edges. Restricted to the columns of a set that holds those neighbours,
it determines w ≥ 0 and μ. For a pseudoinverse μ = Σ wₐ, and only differences of columns are used. A row is finished
when it also holds on two random probes.

Candidates come first from one pass over A. Row i of A·diag(A u)⁻¹ is the potential of a current that enters at i, so
it is highest at and around i's neighbours. The rows that this leaves open are rescanned, on the open columns alone,
for where the residual of their last fit is largest.

The work is done on C = S A S, with S = diag(A)^(-1/2) for an inverse and a constant for a pseudoinverse.
"""

import copy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...errors import indefinite
from ...linalg import sparse
from ...linalg.components import Components
from ...linalg.graph import Graph
from ...linalg.layout import Halo, Layout
from ...linalg.select import empty_lists, reduce_lists
from ...linalg.threads import in_parallel
from ...operators import DenseOperator
from ..base import Cost, Engine, Findings, Fit, Task
from ..peeling import Peeling
from ..structure import pseudoinverse_graph, require_positive, require_row_sums, require_signs
from . import regression_kernels as kernels
from .strong import is_graph

# The first scan keeps this many columns a row, which are tried in these instalments.
_SHORTLIST = 48
_INSTALMENTS = (10, 12, 16, 16)
# Candidates that a residual scan adds to a row, and the most that a row carries from one round to the next.
_ADDED = 10
_KEPT = 64
_ROUNDS = 60
# Residual rounds in a row that may each leave nine tenths of the open rows open.
_STALLS = 5
_SAMPLE = 16
_TOURED = 7
# Correlations below this are rounding, when splitting a pseudoinverse into components.
_UNCOUPLED = 1e-6


class Regression(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is not None and task.structure != "laplacian"

    def cost(self, task: Task) -> Cost:
        return Cost(work=0.6 * task.A.entries + 20_000 * task.layout.n)

    def fit(self, task: Task) -> Findings:
        require_row_sums(task)
        fit = _recover(task, task.structure)
        if not fit.exact:
            require_signs(task)
        yield [fit]


@dataclass(frozen=True)
class SmallPseudoinverse(Regression):
    """In a small pseudoinverse the negative entries, which balance the rows, are as large as the positive ones. So it
    passes for a Laplacian, and only an exact fit shows what it is."""

    largest: int

    def suspects(self, task: Task) -> bool:
        A, layout = task.sparse or task.dense, task.layout
        if A is None or task.asked != "auto" or not task.survey.singular or layout.n > self.largest:
            return False
        return task.structure == "laplacian" and layout.count(A.rows().data > 0) > layout.count(A.diagonal())

    def applies(self, task: Task) -> bool:
        return task.dense is not None and self.suspects(task)

    def fit(self, task: Task) -> Findings:
        if (fit := _recover(task, "pinv")).exact:
            yield [fit]


@dataclass(frozen=True)
class DenseCopy(Engine):
    """A nearly full matrix in sparse storage, for the engines that read dense columns."""

    small: SmallPseudoinverse
    as_inverse: float
    as_laplacian: float
    """The fractions of its entries that it must hold."""

    def applies(self, task: Task) -> bool:
        fill = task.A.entries / task.layout.n**2
        if (A := task.sparse) is None or fill <= self.as_inverse:
            return False
        return (
            task.structure != "laplacian" or self.small.suspects(task) or (fill > self.as_laplacian and not is_graph(A))
        )

    def cost(self, task: Task) -> Cost:
        return Cost(work=5 * task.layout.n**2)

    def fit(self, task: Task) -> Findings:
        assert task.sparse is not None
        yield DenseOperator(task.layout, task.sparse.rows().T.toarray(order="C"))


@dataclass
class _Scaled:
    """C = S A S. Arrays have an element for every row of A, as the vectors in a dense product do."""

    A: DenseOperator
    view: kernels.View
    probes: np.ndarray
    images: np.ndarray


def _recover(task: Task, structure: str) -> Fit:
    """For one solve, an inexact fit is trusted if all that was seen of A is consistent with the class."""
    A, layout, unit, x, pseudo = task.dense, task.layout, task.survey.unit, task.survey.unit_image, structure == "pinv"
    assert A is not None and unit is not None and x is not None
    probes, images, null = task.survey.probes, task.survey.images, None
    if pseudo:
        scale, gain = np.full(layout.m, layout.min(unit[unit > 0].min(initial=np.inf))), np.ones(layout.m)
        labels = _components(A, layout.gather(unit))
        null = Components(layout, labels[layout.lo : layout.hi].copy())
        probes = null.project(probes)
    else:
        require_positive(task, x)
        scale, gain, labels = unit, 1 / x, np.zeros(layout.n, np.int64)
    local = scale, A.diagonal() * scale * scale, probes / scale[:, None], images * scale[:, None]
    whole = [layout.gather(np.ascontiguousarray(array)) for array in local]
    view = kernels.View(
        A.data, A.stride, layout.lo, whole[0] * A.by_row, whole[0] * A.by_column, whole[1], labels, pseudo
    )
    C = _Scaled(A, view, whole[2], whole[3])

    peeling, in_class = _peel(task, C, unit > 0, _shortlist(C, gain * A.by_column[layout.lo : layout.hi]))
    off = peeling.off_diagonal()
    if peeling.open_count and (rounding := A.rounding()):
        off = _above_rounding(layout, off, rounding * layout.max(local[1].max(initial=0.0)))
    off = sparse.scaled(layout, off, scale)
    graph = Graph.from_matrix(layout, off, x, unit) if null is None else pseudoinverse_graph(task, off, null)
    exact = peeling.open_count == 0
    return Fit(graph, structure, "entries", exact, trusted=exact or (in_class and task.settings.solves == 1))


def _above_rounding(layout: Layout, off: sp.csr_matrix, rounding: float) -> sp.csr_matrix:
    """Without the weak entries that errors of this size in C could have made: they move Mᵢⱼ by that times MᵢᵢMⱼⱼ."""
    i, j, values = sparse.entries(layout, off)
    degrees = sparse.row_sums(off, -off.data)
    both = degrees[i - layout.lo] * Halo(layout, j).fetch(degrees)
    keep = -values > np.minimum(3 * rounding * both, 0.01 * np.sqrt(both))
    return sparse.from_entries(layout, i[keep], j[keep], values[keep])


def _peel(task: Task, C: _Scaled, active: np.ndarray, shortlist: np.ndarray) -> tuple[Peeling, bool]:
    layout, instalments = task.layout, list(_INSTALMENTS)
    peeling, centre, stalls, in_class = Peeling(layout, active), np.zeros((0, 2)), 0, True
    peeling.rows = peeling.rows[np.argsort(_tour(layout, shortlist)[peeling.rows])]
    while peeling.open_count and peeling.round < _ROUNDS and stalls < _STALLS:
        before = peeling.open_count
        # A residual scan reads a row of A for each edge, or a cache line of it for each open column.
        edges = peeling.tentative.nnz + np.diff(peeling.known.indptr)[peeling.rows - layout.lo].sum()
        costly = (before + layout.sum(edges)) * min(1, 8 * before / layout.n) > layout.n
        if instalments and (costly or not peeling.round):
            arguments = shortlist, peeling.rows, peeling.is_open(), C.view.labels, layout.lo, instalments.pop(0)
            proposed = kernels.next_open(*arguments)
        elif costly and before > layout.n / 2 and not _rows_can_finish(C, peeling, centre):
            break
        else:
            proposed, stalls = _violators(C, peeling, centre), stalls + 1
        centre, verdict = _advance(C, peeling, proposed)
        task.report(f"entries round {peeling.round}: {peeling.open_count} of {layout.n} rows open")
        if peeling.open_count < 0.9 * before:
            stalls = 0
        outside = layout.count(verdict == kernels.OUTSIDE)
        in_class &= not outside
        if peeling.round > 1 and outside > layout.n / 4:
            break
    return peeling, in_class


def _tour(layout: Layout, shortlist: np.ndarray) -> np.ndarray:
    """A place for every row such that neighbours are close. Their fits read the same entries, from the cache."""
    near = np.maximum(layout.gather(np.ascontiguousarray(shortlist[:, 1:_TOURED])), 0)
    graph = sparse.csr(np.ones(near.size, bool), near.ravel(), near.shape[1] * np.arange(layout.n + 1), layout.n)
    return np.argsort(reverse_cuthill_mckee(graph))


def _advance(C: _Scaled, peeling: Peeling, proposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One round. Returns the centres of the rows that stay open, and the verdicts."""
    sets = peeling.sets(proposed, _KEPT)
    values, centre, verdict = _fit(C, peeling, sets)
    done = verdict == kernels.FINISHED
    peeling.settle(sets, values, done)
    return centre[~done], verdict


def _rows_can_finish(C: _Scaled, peeling: Peeling, centre: np.ndarray) -> bool:
    """Try residual scans on a sample. They fail if M is dense, or if rounding in A hides its weak edges."""
    layout, sample = peeling.layout, copy.copy(peeling)
    chosen = np.isin(peeling.rows, layout.gather(peeling.rows)[:: max(1, peeling.open_count // _SAMPLE)])
    sample.rows, centre, size = peeling.rows[chosen], centre[chosen], layout.count(chosen)
    for _ in range(_STALLS - 1):
        centre, _ = _advance(C, sample, _violators(C, sample, centre))
        if sample.open_count <= 0.75 * size:
            return True
    return False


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


def _shortlist(C: _Scaled, gain: np.ndarray) -> np.ndarray:
    """The likeliest neighbours of this rank's rows. Each rank scans its own columns of every row."""
    layout = C.A.layout
    index, value = empty_lists(layout.n, _SHORTLIST + 1)
    in_parallel(kernels.nearest, layout.n, C.A.slices.size, C.view, gain, index, value)
    return reduce_lists(layout, np.diff(layout.ranges), index, value).astype(np.int32)


def _violators(C: _Scaled, peeling: Peeling, centre: np.ndarray) -> np.ndarray:
    """New candidates for this rank's open rows, from the residuals of their fits."""
    layout = C.A.layout
    rows, columns = layout.gather(peeling.rows), layout.rows[peeling.is_open()[layout.lo : layout.hi]]
    index, value = empty_lists(len(rows), _ADDED, 0.0)
    fitted = _gathered(peeling, peeling.tentative + peeling.known)
    arguments = C.view, rows, columns, fitted, layout.gather(centre), index, value
    in_parallel(kernels.violators, len(rows), 20 * len(rows) * len(columns), *arguments)
    return reduce_lists(layout, np.array(layout.comm.allgather(len(peeling.rows))), index, value)


def _fit(C: _Scaled, peeling: Peeling, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each open row's entries on its set, its diagonal entry, and the verdict on it."""
    view, layout = C.view, C.A.layout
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
    return values, centre, verdict
