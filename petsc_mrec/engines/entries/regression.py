"""The rows of M = A⁻¹ (or A⁺) as small regressions in the entries of a dense A.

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

from ...errors import indefinite
from ...graphs import sparse
from ...graphs.components import Components
from ...graphs.graph import Graph
from ...graphs.select import empty_lists, reduce_lists
from ...operators import DenseOperator
from ...operators.submatrices import records
from ...parallel.layout import Halo, Layout
from ...parallel.threads import in_parallel
from ..base import Cost, Engine, Findings, Fit, Task
from ..peeling import Peeling
from ..structure import pseudoinverse_graph, require_positive, require_row_sums, require_signs
from . import regression_kernels as kernels
from .shortlist import shortlist

# The first scan keeps this many columns a row, which are tried in these instalments.
_SHORTLIST_COLUMNS = 48
_INSTALMENTS = (10, 12, 16, 16)
# The candidates that a residual scan adds to a row.
_CANDIDATES_A_SCAN = 10
# The most that a row carries into the next round.
_MOST_KEPT_CANDIDATES = 64
_ROUNDS = 60
# Residual rounds in a row that may each leave nine tenths of the open rows open.
_MOST_STALLED_ROUNDS = 5
_SAMPLED_ROWS = 16
# Up to this order the whole takes little longer than a sample.
_LARGEST_UNSAMPLED = 1_000
# Correlations below this are rounding, when splitting a pseudoinverse into components.
_ROUNDED_CORRELATION = 1e-6
# Up to this order a pseudoinverse can pass for a Laplacian.
_LARGEST_AMBIGUOUS_ORDER = 200
# A sparse matrix that holds this share of its entries is copied to dense storage, as an inverse.
_DENSE_INVERSE_SHARE = 0.1
_DENSE_LAPLACIAN_SHARE = 0.9


class Regression(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is not None and task.structure != "laplacian"

    def cost(self, task: Task) -> Cost:
        return Cost(work=0.6 * task.A.entries + 20_000 * task.layout.n)

    def fit(self, task: Task) -> Findings:
        require_row_sums(task)
        C = _scaled(task, task.structure)
        if task.factors == "first" and task.asked == "auto" and not _may_be_sparse(task, C):
            yield "covariance"
            return
        fit = _recover(task, C, task.structure)
        if not fit.exact:
            require_signs(task)
        yield [fit]


class SmallPseudoinverse(Regression):
    """In a small pseudoinverse the negative entries, which balance the rows, are as large as the positive ones. So it
    passes for a Laplacian, and only an exact fit shows what it is."""

    def suspects(self, task: Task) -> bool:
        A, layout = task.sparse or task.dense, task.layout
        if A is None or task.asked != "auto" or not task.survey.singular or layout.n > _LARGEST_AMBIGUOUS_ORDER:
            return False
        return task.structure == "laplacian" and layout.count(A.rows().data > 0) > layout.count(A.diagonal())

    def applies(self, task: Task) -> bool:
        return task.dense is not None and self.suspects(task)

    def fit(self, task: Task) -> Findings:
        if (fit := _recover(task, _scaled(task, "pinv"), "pinv")).exact:
            yield [fit]


class DenseCopy(Engine):
    """A nearly full matrix in sparse storage, for the engines that read dense columns."""

    def applies(self, task: Task) -> bool:
        fill = task.A.entries / task.layout.n**2
        if (A := task.sparse) is None or fill <= _DENSE_INVERSE_SHARE:
            return False
        return (
            task.structure != "laplacian"
            or SmallPseudoinverse().suspects(task)
            or (fill > _DENSE_LAPLACIAN_SHARE and not A.is_graph)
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
    null: Components | None


def _scaled(task: Task, structure: str) -> _Scaled:
    A, layout, unit, x, pseudo = task.dense, task.layout, task.survey.unit, task.survey.unit_image, structure == "pinv"
    assert A is not None and unit is not None and x is not None
    probes, images, null = task.survey.probes, task.survey.images, None
    if pseudo:
        scale, labels = (
            np.full(layout.m, layout.min(unit[unit > 0].min(initial=np.inf))),
            _components(A, layout.gather(unit)),
        )
        null = Components(layout, labels[layout.lo : layout.hi].copy())
        probes = null.project(probes)
    else:
        require_positive(task, x)
        scale, labels = unit, np.zeros(layout.n, np.int64)
    local = scale, A.diagonal() * scale * scale, probes / scale[:, None], images * scale[:, None]
    scale, diagonal, probes, images = (layout.gather(np.ascontiguousarray(array)) for array in local)
    view = kernels.View(A.data, A.stride, layout.lo, scale * A.by_row, scale * A.by_column, diagonal, labels, pseudo)
    return _Scaled(A, view, probes, images, null)


def _may_be_sparse(task: Task, C: _Scaled) -> bool:
    """Whether any sampled row can be finished. A single-layer operator is the inverse of a dense M-matrix."""
    layout, near = task.layout, task.evidence.neighbourhoods
    if near is None or layout.n <= _LARGEST_UNSAMPLED:
        return True
    sets, sample = (
        near.sets[(near.sets[:, -1] >= layout.lo) & (near.sets[:, -1] < layout.hi)],
        Peeling(layout, np.ones(layout.m, bool)),
    )
    sample.rows = sets[:, -1].copy()
    centre, verdict = _advance(C, sample, sets[:, :_SHORTLIST_COLUMNS])
    for _ in range(_MOST_STALLED_ROUNDS - 2):
        if layout.count(verdict == kernels.FINISHED):
            return True
        centre, verdict = _advance(C, sample, _violators(C, sample, centre))
    return bool(layout.count(verdict == kernels.FINISHED))


def _recover(task: Task, C: _Scaled, structure: str) -> Fit:
    """For one solve, an inexact fit is trusted if all that was seen of A is consistent with the class."""
    A, layout, unit, x, null = C.A, task.layout, task.survey.unit, task.survey.unit_image, C.null
    assert unit is not None and x is not None
    mine = slice(layout.lo, layout.hi)
    gain, scale = np.ones(layout.m) if C.view.pseudo else 1 / x, C.view.scale[mine] / A.by_row[mine]
    peeling, in_class = _peel(task, C, unit > 0, shortlist(A, gain, _SHORTLIST_COLUMNS + 1))
    off = peeling.off_diagonal()
    if peeling.open_count and (rounding := A.rounding()):
        off = _above_rounding(layout, off, rounding * C.view.diagonal.max())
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


def _peel(task: Task, C: _Scaled, active: np.ndarray, lists: np.ndarray) -> tuple[Peeling, bool]:
    layout, instalments = task.layout, list(_INSTALMENTS)
    peeling, centre, stalls, in_class = Peeling(layout, active), np.zeros((0, 2)), 0, True
    while peeling.open_count and peeling.round < _ROUNDS and stalls < _MOST_STALLED_ROUNDS:
        before = peeling.open_count
        # A residual scan reads a row of A for each edge, or a cache line of it for each open column.
        edges = peeling.tentative.nnz + np.diff(peeling.known.indptr)[peeling.rows - layout.lo].sum()
        costly = (before + layout.sum(edges)) * min(1, 8 * before / layout.n) > layout.n
        if instalments and (costly or not peeling.round):
            arguments = (
                lists,
                peeling.rows,
                layout.gather(peeling.is_open()),
                C.view.labels,
                layout.lo,
                instalments.pop(0),
            )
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


def _advance(C: _Scaled, peeling: Peeling, proposed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One round. Returns the centres of the rows that stay open, and the verdicts."""
    sets = peeling.sets(proposed, _MOST_KEPT_CANDIDATES)
    values, centre, verdict = _fit(C, peeling, sets)
    done = verdict == kernels.FINISHED
    peeling.settle(sets, values, done)
    return centre[~done], verdict


def _rows_can_finish(C: _Scaled, peeling: Peeling, centre: np.ndarray) -> bool:
    """Try residual scans on a sample. They fail if M is dense, or if rounding in A hides its weak edges."""
    layout, sample = peeling.layout, copy.copy(peeling)
    chosen = np.isin(peeling.rows, layout.gather(peeling.rows)[:: max(1, peeling.open_count // _SAMPLED_ROWS)])
    sample.rows, centre, size = peeling.rows[chosen], centre[chosen], layout.count(chosen)
    for _ in range(_MOST_STALLED_ROUNDS - 1):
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
        arguments = A.data, A.stride, layout.lo, unit, _ROUNDED_CORRELATION, labels, lowest
        in_parallel(kernels.lowest_neighbour, layout.m, A.slices.size, *arguments)
        merged = labels.copy()
        np.minimum.at(merged, labels, layout.gather(lowest))
        while (merged[merged] != merged).any():
            merged = merged[merged]
        if (merged == labels).all() or len(np.unique(merged[unit > 0])) == 1:
            return merged
        labels = merged


def _gathered(layout: Layout, rows: sp.csr_matrix, run: slice = slice(None)) -> kernels.SparseRows:
    """A run of every rank's rows."""
    start, stop, _ = run.indices(rows.shape[0])
    indptr = rows.indptr[start : stop + 1].astype(np.int64)
    lengths, entries = layout.gather(np.diff(indptr)), slice(indptr[0], indptr[-1])
    columns, values = layout.gather(rows.indices[entries].astype(np.int64)), layout.gather(rows.data[entries])
    return kernels.SparseRows(np.append(0, np.cumsum(lengths)), columns, values)


def _violators(C: _Scaled, peeling: Peeling, centre: np.ndarray) -> np.ndarray:
    """New candidates for this rank's open rows, from the residuals of their fits."""
    layout = C.A.layout
    rows, columns = layout.gather(peeling.rows), layout.rows[peeling.is_open()]
    index, value = empty_lists(len(rows), _CANDIDATES_A_SCAN, 0.0)
    fitted = _gathered(layout, (peeling.tentative + peeling.known)[peeling.rows - layout.lo])
    arguments = C.view, rows, columns, fitted, layout.gather(centre), index, value
    in_parallel(kernels.violators, len(rows), 20 * len(rows) * len(columns), *arguments)
    return reduce_lists(layout, np.array(layout.comm.allgather(len(peeling.rows))), index, value)


def _fit(C: _Scaled, peeling: Peeling, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each open row's entries on its set, its diagonal entry, and the verdict on it."""
    view, layout = C.view, C.A.layout
    members, known = np.hstack([peeling.rows[:, None], sets]), peeling.known[peeling.rows - layout.lo]
    counts, width = np.array(layout.comm.allgather(len(members))), members.shape[1]
    values, centre, verdict = np.zeros(sets.shape), np.zeros((len(sets), 2)), np.zeros(len(sets), np.int8)
    # A batch's records take at most about 2% of the memory of a rank's rows.
    batch = max(64, layout.n**2 // (25 * layout.comm.size * width * (width + 3)))
    for begin in range(0, counts.max(), batch):
        mine, shares = slice(begin, begin + batch), np.clip(counts - begin, 0, batch)
        everyone, edges = layout.gather(members[mine]), _gathered(layout, known, mine)

        def append(*read: np.ndarray, sets: np.ndarray = everyone, edges: kernels.SparseRows = edges) -> None:
            in_parallel(kernels.targets, len(sets), 20 * width * len(edges.values), view, sets, edges, *read)

        read, places = records(C.A, everyone, shares, append)
        arguments = view, members[mine], places, read, edges, shares[: layout.comm.rank].sum(), C.probes, C.images
        in_parallel(kernels.fit, len(places), 20 * len(read), *arguments, values[mine], centre[mine], verdict[mine])
    if layout.count(verdict == kernels.INDEFINITE):
        raise indefinite("one of its small principal submatrices has a negative eigenvalue")
    return values, centre, verdict
