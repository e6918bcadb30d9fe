"""An order from coarse to fine, in groups of nearby unknowns, and for each group the earlier unknowns nearest to it.

Each level is a sample of the next, and a quarter of its size. Coarse unknowns then screen fine ones from all that is
far away (Schäfer, Katzfuss and Owhadi). Nearness is correlation, or the distance between points.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...graphs.select import empty_lists, keep_best, reduce_lists
from ...operators import DenseOperator
from ...parallel.jit import kernel
from ...parallel.random import uniform
from ...parallel.threads import in_parallel
from ..base import Task

# The usual size of a group; the largest has twice that.
SIZE = 16
RATIO = 4
# The most entries in the submatrices of one batch, on a rank.
_MOST_BATCH_ENTRIES = 600_000


class Batch(NamedTuple):
    """Some of this rank's groups."""

    sets: np.ndarray
    """Each one's neighbours and then its members, padded with -1."""
    known: np.ndarray
    """How many are neighbours."""

    @classmethod
    def of(cls, neighbours: np.ndarray, members: np.ndarray) -> "Batch":
        sets = np.hstack([neighbours, members])
        sets = np.take_along_axis(sets, np.argsort(sets < 0, axis=1, kind="stable"), 1)
        return cls(sets, np.count_nonzero(neighbours >= 0, axis=1))


def batch_size(neighbours: int) -> int:
    return _MOST_BATCH_ENTRIES // (neighbours + 2 * SIZE) ** 2


@kernel
def _closest(data: np.ndarray, stride: int, leaders: np.ndarray, columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    best, cell = np.full(len(columns), -1.0), np.zeros(len(columns), np.int64)
    for k, leader in enumerate(leaders):
        row, factor = data[leader * stride :], unit[leader]
        for c in range(len(columns)):
            size = abs(row[np.uint64(columns[c])]) * factor
            cell[c], best[c] = k if size > best[c] else cell[c], max(size, best[c])
    return cell


@kernel
def _nearest(
    start: int,
    stop: int,
    data: np.ndarray,
    stride: int,
    groups: np.ndarray,
    unit: np.ndarray,
    names: np.ndarray,
    turn: np.ndarray,
    first: int,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    """By the highest correlation with any member. `turn` is the group of each of this rank's columns."""
    score, own = np.empty(len(names)), unit[names]
    for t in range(start, stop):
        score[:], members = 0.0, groups[t][groups[t] >= 0]
        for k in range(0, len(members), 4):
            i, j, p, q = members[np.minimum(np.arange(k, k + 4), len(members) - 1)]
            a, b, c, d = data[i * stride :], data[j * stride :], data[p * stride :], data[q * stride :]
            fa, fb, fc, fd = unit[i], unit[j], unit[p], unit[q]
            for s in range(len(score)):
                u, v, w, x = abs(a[s]) * fa, abs(b[s]) * fb, abs(c[s]) * fc, abs(d[s]) * fd
                u, w = u if u > v else v, w if w > x else x
                u = u if u > w else w
                score[s] = u if u > score[s] else score[s]
        for s in range(len(score)):
            score[s] = score[s] if turn[s] < first + t else 0.0
        keep_best(score, own, names, index[t], value[t])


def by_correlation(task: Task, A: DenseOperator, unit: np.ndarray, free: np.ndarray, count: int) -> Iterator[Batch]:
    """Of the unknowns `free`, with `count` neighbours. Every rank has those and `unit` whole."""
    layout, ranks, rank = A.layout, A.layout.comm.size, A.layout.comm.rank
    cells = _cells(task, A, unit, free)
    pieces = [cell[start : start + 2 * SIZE] for cell in cells for start in range(0, len(cell), 2 * SIZE)]
    members, turn = np.full((len(pieces), 2 * SIZE), -1), np.full(layout.n, len(pieces))
    for g, piece in enumerate(pieces):
        members[g, : len(piece)], turn[piece] = piece, g
    for first in range(0, len(pieces), step := ranks * batch_size(count)):
        groups = members[first : first + step]
        bounds, lists = np.linspace(0, len(groups), ranks + 1).astype(int), empty_lists(len(groups), count, 0.0)
        arguments = A.data, A.stride, groups, unit, layout.rows, turn[layout.lo : layout.hi], first, *lists
        in_parallel(_nearest, len(groups), SIZE * len(groups) * layout.m, *arguments)
        yield Batch.of(reduce_lists(layout, np.diff(bounds), *lists), groups[bounds[rank] : bounds[rank + 1]])


def _cells(task: Task, A: DenseOperator, unit: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
    """Random levels. In each, every unknown joins the closest of a few random leaders."""
    layout, cells = A.layout, list[np.ndarray]()
    order = free[np.argsort(uniform(task.stream.key(), free, 1)[:, 0])]
    while len(order) > RATIO * SIZE:
        order, level = np.split(order, [len(order) // RATIO])
        leaders, level = level[: len(level) // SIZE], np.sort(level)
        mine = level[(level >= layout.lo) & (level < layout.hi)] - layout.lo
        cell = layout.gather(_closest(A.data, A.stride, leaders, mine, unit))
        cells = np.split(level[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1]) + cells
    return [order, *cells]
