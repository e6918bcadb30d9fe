"""Signs S for which S A S is a Laplacian or the inverse of one, or nearly so. The other engines go on with S A S."""

import numpy as np
import scipy.sparse as sp

from ..compat import MPI
from ..graphs import sparse
from ..graphs.graph import Graph
from ..graphs.synchronise import synchronise
from ..operators import DenseOperator, SparseOperator
from ..operators.ball import Ball
from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel
from .base import Cost, Engine, Findings, Task

# Flips are kept if they leave at most this share of the weight that had the wrong sign.
_MOST_LEFT_BY_FLIPS = 0.5
# Of the whole weight.
_MOST_WRONG_SHARE = 0.15
# An operator that is not diagonally dominant is a graph only with no wrong signs.
_MOST_WRONG_SHARE_UNDOMINATED = 0.02
# A sparse operator that is not a graph already is first tried on a ball of so many rows.
_BALL_ROWS = 300
# Rows that have this share of their weight inside it are judged.
_LEAST_INSIDE_SHARE = 0.9
# A dense row gives its strongest entry in each of this many classes of columns.
_COLUMN_CLASSES = 8
MASS_LIKE = 0.2
"""With a larger share of its diagonal in its row sums, an operator is not near a Laplacian."""
_ENTRY_WORK = 500
# For a graph, which is expected to be balanced.
_BALANCED_ENTRY_WORK = 50


def _is_free(task: Task) -> bool:
    """Once only, and never under a dictionary, whose matrices have the signs that the user gave them."""
    return task.dictionary is None and task.settled is None and not task.A.frame.flips(task.layout)


def _flipped(task: Task, flips: np.ndarray | None) -> Findings:
    if flips is not None:
        flips = flips if 2 * task.layout.count(flips < 0) <= task.layout.n else -flips
        yield task.A.scaled(flips, flips)


class FullFlips(Engine):
    """For an operator with full rows: a dense one, or a shell whose sampled columns have shown the signs."""

    def applies(self, task: Task) -> bool:
        if task.sparse is not None or not _is_free(task):
            return False
        return task.evidence.mixed if task.dense is not None else task.evidence.flips is not None

    def cost(self, task: Task) -> Cost:
        return (
            Cost(8)
            if task.dense is None
            else Cost(2, task.A.entries + 2 * _COLUMN_CLASSES * _ENTRY_WORK * task.layout.n)
        )

    def fit(self, task: Task) -> Findings:
        return _flipped(task, task.evidence.flips if task.dense is None else _of_dense(task, task.dense))


class SparseFlips(Engine):
    def applies(self, task: Task) -> bool:
        A = task.sparse
        if A is None or task.asked not in ("auto", "laplacian") or not _is_free(task):
            return False
        diagonal, negative, positive, _ = A.totals
        if not A.census.any_positive or _ground(A, diagonal - negative - positive) > MASS_LIKE:
            return False
        return (_ground(A, A.totals.sums) > MASS_LIKE or A.is_graph) and not task.evidence.blocks

    def cost(self, task: Task) -> Cost:
        assert task.sparse is not None
        return Cost(4, (_BALANCED_ENTRY_WORK if task.sparse.is_graph else _ENTRY_WORK) * task.A.entries)

    def fit(self, task: Task) -> Findings:
        assert task.sparse is not None
        return _flipped(task, self._of_sparse(task.sparse))

    def _of_sparse(self, A: SparseOperator) -> np.ndarray | None:
        layout, (_, negative, positive, _) = A.layout, A.totals
        if A.is_graph and (flips := _balancing(A)) is not None:
            return flips
        if not A.census.positive:  # the wrong signs are rounding errors
            return None
        if layout.n > 4 * _BALL_ROWS and not A.is_graph:
            ball = Ball(A, _BALL_ROWS)
            part = SparseOperator(Layout(MPI.COMM_SELF, len(ball.members)), ball.matrix)
            whole = layout.gather((negative + positive)[ball.local])
            inside = part.totals.negative + part.totals.positive >= _LEAST_INSIDE_SHARE * whole
            if layout.count(inside.any() and self._searched(part, inside) is None):
                return None
        return self._searched(A, np.ones(layout.m, bool))

    def _searched(self, A: SparseOperator, judged: np.ndarray) -> np.ndarray | None:
        """The best flips, if they give A a Laplacian's signs or else its row sums, which it has not without them."""
        layout, diagonal, off = A.layout, A.diagonal(), -A.entries_above(0, A.diagonal(), signed=True)
        flips = synchronise(layout, off)
        unit = np.where(diagonal > 0, diagonal, 1) ** -0.5
        wrong = [_wrong(layout, off, signs) for signs in (unit, unit * flips)]
        sums = diagonal - sparse.row_sums(off, sparse.scaled(layout, off, flips).data)
        ground = [_ground(A, np.abs(each), judged) for each in (A.totals.sums, sums)]
        for (before, after), most in (
            (wrong, _MOST_WRONG_SHARE if A.is_graph else _MOST_WRONG_SHARE_UNDOMINATED),
            (ground, MASS_LIKE),
        ):
            if after <= most and after < _MOST_LEFT_BY_FLIPS * before:
                return flips
        return None


def _balancing(A: SparseOperator) -> np.ndarray | None:
    """The flips that leave no positive entry, if there are any: the doubled graph then falls into two copies."""
    layout = A.layout
    labels = Graph(layout, A.entries_above(0, A.diagonal(), signed=True), np.zeros(layout.m)).doubled().floating
    return None if layout.count(labels[0::2] == labels[1::2]) else np.where(labels[0::2] < labels[1::2], 1.0, -1.0)


def _ground(A: SparseOperator, sums: np.ndarray, judged: np.ndarray | bool = True) -> float:
    """The mean of these row sums over the diagonal, on the rows that have other entries."""
    diagonal, negative, positive, _ = A.totals
    linked = judged & (negative + positive > 0)
    return A.layout.sum((sums[linked] / diagonal[linked]).sum()) / max(A.layout.count(linked), 1)


def _wrong(layout: Layout, Z: sp.csr_matrix, x: np.ndarray) -> float:
    """The share of the weight that is negative in X Z X."""
    values = sparse.scaled(layout, Z, x).data
    return layout.sum(-values[values < 0].sum()) / (layout.sum(np.abs(values).sum()) or 1)


@kernel
def _strongest(
    start: int, stop: int, data: np.ndarray, stride: int, lo: int, unit: np.ndarray, size: np.ndarray, place: np.ndarray
) -> None:
    for j in range(len(unit)):
        row, factor, own = data[j * stride + start :], unit[j], j - lo - start
        sizes, places = size[j % _COLUMN_CLASSES, start:stop], place[j % _COLUMN_CLASSES, start:stop]
        for c in range(stop - start):
            value = 0.0 if c == own else abs(row[c]) * factor
            places[c] = j if value > sizes[c] else places[c]
            sizes[c] = value if value > sizes[c] else sizes[c]


def _of_dense(task: Task, A: DenseOperator) -> np.ndarray | None:
    """From one pass over A. The strongest correlations of a Laplacian are negative, and those of an inverse positive.

    Flips can give either on a grid, but not on the triangles of an inverse. So it is one only if that fits far better.
    """
    layout, unit = A.layout, task.survey.unit
    assert unit is not None
    whole = layout.gather(unit)
    size = np.zeros((_COLUMN_CLASSES, layout.m))
    place = np.zeros((_COLUMN_CLASSES, layout.m), np.int64)
    in_parallel(_strongest, layout.m, A.slices.size, A.data, A.stride, layout.lo, whole, size, place)
    t, j = np.nonzero(size)[1], place[size > 0]
    correlations = A.slices[j, t] * (A.by_row * whole)[j] * (A.by_column * whole)[t + layout.lo]
    half = sparse.from_entries(layout, t + layout.lo, j, correlations**3)
    cubes = half + sparse.transpose(layout, half)
    found = {}
    for sign in {"auto": (-1, 1), "laplacian": (-1,)}.get(task.asked, (1,)):
        flips = synchronise(layout, sign * cubes)
        found[sign] = _wrong(layout, sign * cubes, flips), _wrong(layout, sign * cubes, np.ones(layout.m)), flips
    is_inverse = -1 not in found or (1 in found and found[1][0] < _MOST_WRONG_SHARE_UNDOMINATED * found[-1][0])
    after, before, flips = found[1 if is_inverse else -1]
    return flips if after <= _MOST_WRONG_SHARE and after < _MOST_LEFT_BY_FLIPS * before else None
