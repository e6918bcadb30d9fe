"""A sparse graph from the heavy entries of a dense matrix that is close to a Laplacian, in two passes over it.

If the off-diagonal entries are negative (a nonlocal operator, a kernel graph), each is sampled with probability
min(1, K·w·(1/dᵢ + 1/dⱼ)) and reweighted: sampling by effective resistance, with degrees standing in for it. If they
have both signs, the positive ones show the level of the noise, and the negative ones above that level are the edges.
"""

from typing import NamedTuple

import numpy as np

from ...graphs import sparse
from ...operators import DenseOperator, SparseOperator
from ...parallel.jit import kernel
from ...parallel.random import unit
from ...parallel.threads import in_parallel
from ..base import Cost, Engine, Findings, Fit, Task
from ..grounding import grounded
from . import strong

# K above: the sampled graph has a mean degree of at most 2K.
_SAMPLED_EDGES_A_ROW = 8
# An edge must exceed the largest positive correlation in its two rows by this factor.
_LEAST_EDGE_OVER_POSITIVE = 1.4
# With no more entries a row than this, A is a sparse matrix in dense storage.
_SHORT_ROWS = 64


# Up to this order the sparse rule gives a candidate too, as a full matrix may be a few finite elements.
_LARGEST_ALSO_SPARSE = 1_000
# Up to this order a matrix that is a graph already is not sampled.
_LARGEST_UNSAMPLED = 200


class Heavy(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is not None and task.structure == "laplacian"

    def cost(self, task: Task) -> Cost:
        return Cost(work=2 * task.A.entries + 500 * task.layout.n)

    def fit(self, task: Task) -> Findings:
        A, n = task.dense, task.layout.n
        assert A is not None
        fits = _candidates(task, A)
        if fits is None:
            yield from strong.Strong().graphs(task, SparseOperator(A.layout, A.rows()))
            return
        if n <= _LARGEST_ALSO_SPARSE:
            other = strong.recover(task, SparseOperator(A.layout, A.rows()))
            fits += [other] if n <= _LARGEST_UNSAMPLED or not other.exact else []
        yield fits


class Totals(NamedTuple):
    """Of each local row's off-diagonal correlations aᵢⱼ/√(aᵢᵢaⱼⱼ), by magnitude."""

    nonzeros: np.ndarray
    negative: np.ndarray
    positive: np.ndarray
    most_negative: np.ndarray
    most_positive: np.ndarray


@kernel
def _add_row(row: np.ndarray, factor: float, totals: np.ndarray, start: int, stop: int) -> None:
    count, negative, positive = totals[0, start:stop], totals[1, start:stop], totals[2, start:stop]
    lowest, highest, row = totals[3, start:stop], totals[4, start:stop], row[start:stop]
    for c in range(len(row)):
        value = row[c] * factor
        count[c] += value != 0
        negative[c] -= value if value < 0 else 0.0
        positive[c] += value if value > 0 else 0.0
    for c in range(len(row)):
        value = row[c] * factor
        lowest[c] = -value if -value > lowest[c] else lowest[c]
        highest[c] = value if value > highest[c] else highest[c]


@kernel
def _totals(start: int, stop: int, data: np.ndarray, stride: int, lo: int, scale: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(scale)):
        _add_row(data[j * stride :], scale[j], out, start, max(start, min(stop, j - lo)))
        _add_row(data[j * stride :], scale[j], out, min(stop, max(start, j - lo + 1)), stop)


@kernel
def _edges(
    start: int,
    stop: int,
    data: np.ndarray,
    stride: int,
    lo: int,
    m: int,
    level: np.ndarray,
    scale: np.ndarray,
    by_row: np.ndarray,
    by_column: np.ndarray,
    key: int,
) -> list[tuple[int, int, float]]:
    """Above the diagonal: entries over the `level` of both ends or, given a key, a sample at the rates `level`."""
    found = []
    for j in range(start, stop):
        row = data[j * stride :]
        for c in range(min(m, j - lo)):
            i, weight = lo + c, -row[c] * by_row[j] * by_column[lo + c]
            if key >= 0:
                chance = weight * (level[i] + level[j])
                if unit(key, i * len(level) + j) < chance:
                    found.append((i, j, weight / min(chance, 1.0)))
            elif weight * scale[i] * scale[j] > max(level[i], level[j]):
                found.append((i, j, weight))
    return found


def _candidates(task: Task, A: DenseOperator) -> list[Fit] | None:
    """Candidate graphs, or None if A is a sparse matrix in dense storage."""
    layout, local_scale, diagonal = A.layout, task.survey.unit, A.diagonal()
    assert local_scale is not None
    scale, sums = layout.gather(local_scale), np.zeros((5, layout.m))
    in_parallel(_totals, layout.m, A.slices.size, A.data, A.stride, layout.lo, scale * A.by_row, sums)
    sums = np.where(A.by_column[layout.lo : layout.hi] < 0, sums[[0, 2, 1, 4, 3]], sums)
    totals = Totals(sums[0], *sums[1:] * local_scale)
    row_length = layout.sum(totals.nonzeros.sum()) / layout.n
    one_sign = layout.sum(totals.positive.sum()) < 0.05 * layout.sum(totals.negative.sum())
    if row_length <= _SHORT_ROWS or (row_length <= layout.n / 4 and not one_sign):
        return None

    if one_sign:
        degrees = diagonal - task.survey.ones
        level = np.divide(_SAMPLED_EDGES_A_ROW, degrees, out=np.zeros(layout.m), where=degrees > 0)
    else:
        level = np.minimum(_LEAST_EDGE_OVER_POSITIVE * totals.most_positive, 0.999 * totals.most_negative)
    arguments = (
        A.data,
        A.stride,
        layout.lo,
        layout.m,
        layout.gather(level),
        scale,
        A.by_row,
        A.by_column,
        task.stream.key() if one_sign else -1,
    )
    found = in_parallel(_edges, layout.n, A.slices.size, *arguments)
    i, j, weights = np.array([edge for piece in found for edge in piece]).reshape(-1, 3).T
    half = sparse.from_entries(layout, i.astype(np.int64), j.astype(np.int64), -weights)
    graphs = grounded(task, half + sparse.transpose(layout, half), diagonal, A.uncounted)
    return [Fit(graph, "laplacian", "entries") for graph in graphs]
