"""An order from coarse to fine, in groups of nearby unknowns, and for each group the earlier unknowns nearest to it.

Each level is a sample of the next, and a quarter of its size. Coarse unknowns then screen fine ones from all that is
far away (Schäfer, Katzfuss and Owhadi). Nearness is correlation, or distance where coordinates agree with that.
"""

import numpy as np

from ...graphs.select import empty_lists, keep_best, reduce_lists
from ...operators import DenseOperator
from ...parallel.jit import kernel
from ...parallel.random import uniform
from ...parallel.threads import in_parallel
from ..base import Task

# The usual size of a group; the largest has twice that.
SIZE = 16
_RATIO = 4
# Coordinates are used if they name this share of the sampled rows' most correlated neighbours.
_AGREEMENT = 0.6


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


@kernel
def _nearest_points(
    start: int,
    stop: int,
    points: np.ndarray,
    centres: np.ndarray,
    names: np.ndarray,
    turn: np.ndarray,
    first: int,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    score, ones = np.empty(len(names)), np.ones(len(names))
    for t in range(start, stop):
        score[:] = 1e-30
        for axis in range(len(points)):
            for s in range(len(score)):
                score[s] += (points[axis, s] - centres[t, axis]) ** 2
        for s in range(len(score)):
            score[s] = 1 / score[s] if turn[s] < first + t else 0.0
        keep_best(score, ones, names, index[t], value[t])


def _agreeing_points(task: Task) -> np.ndarray | None:
    """All the coordinates, scaled to a unit box. Those of an anisotropic kernel, or of something else, are ignored."""
    if task.coordinates is None or (sample := task.signs.neighbourhoods) is None:
        return None
    points = task.layout.gather(task.coordinates)
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    k, agreeing = sample.sets.shape[1], 0
    for members in sample.sets:
        distances = ((points - points[members[-1]]) ** 2).sum(axis=1)
        agreeing += np.count_nonzero(distances[members] <= np.partition(distances, k - 1)[k - 1])
    return points if agreeing >= _AGREEMENT * sample.sets.size else None


class Groups:
    def __init__(self, task: Task, A: DenseOperator, unit: np.ndarray, free: np.ndarray) -> None:
        """Of the unknowns `free`. Every rank has those, `unit` and `members` whole."""
        self._A, self._unit, self._points = A, unit, _agreeing_points(task)
        cells = self._by_correlation(task, free) if self._points is None else _by_position(self._points, free)
        pieces = [cell[start : start + 2 * SIZE] for cell in cells for start in range(0, len(cell), 2 * SIZE)]
        self.members, turn = np.full((len(pieces), 2 * SIZE), -1), np.full(A.layout.n, len(pieces))
        """Padded with -1."""
        for g, piece in enumerate(pieces):
            self.members[g, : len(piece)], turn[piece] = piece, g
        self._turn = turn[A.layout.lo : A.layout.hi].copy()

    def _by_correlation(self, task: Task, free: np.ndarray) -> list[np.ndarray]:
        """Random levels. In each, every unknown joins the closest of a few random leaders."""
        A, layout, cells = self._A, self._A.layout, list[np.ndarray]()
        order = free[np.argsort(uniform(task.stream.key(), free, 1)[:, 0])]
        while len(order) > _RATIO * SIZE:
            order, level = np.split(order, [len(order) // _RATIO])
            leaders, level = level[: len(level) // SIZE], np.sort(level)
            mine = level[(level >= layout.lo) & (level < layout.hi)] - layout.lo
            cell = layout.gather(_closest(A.data, A.stride, leaders, mine, self._unit))
            cells = np.split(level[np.argsort(cell, kind="stable")], np.cumsum(np.bincount(cell))[:-1]) + cells
        return [order, *cells]

    def neighbours(self, first: int, shares: np.ndarray, count: int) -> np.ndarray:
        """For consecutive groups from the `first`, of which rank p merges `shares[p]`. Padded with -1."""
        A, layout, groups = self._A, self._A.layout, self.members[first : first + shares.sum()]
        index, value = empty_lists(len(groups), count, 0.0)
        rest = layout.rows, self._turn, first, index, value
        if self._points is None:
            in_parallel(
                _nearest, len(groups), SIZE * len(groups) * layout.m, A.data, A.stride, groups, self._unit, *rest
            )
        else:
            centres = np.array([self._points[group[group >= 0]].mean(axis=0) for group in groups])
            points = np.ascontiguousarray(self._points[layout.lo : layout.hi].T)
            in_parallel(_nearest_points, len(groups), 4 * len(groups) * layout.m, points, centres, *rest)
        return layout.gather(reduce_lists(layout, shares, index, value))


def _by_position(points: np.ndarray, free: np.ndarray) -> list[np.ndarray]:
    """Every fourth point along a k-d tree goes to the next level, and the others form groups in that order."""
    from scipy.spatial import cKDTree

    order, cells = free[cKDTree(points[free], leafsize=2).indices], list[np.ndarray]()
    while len(order) > _RATIO * SIZE:
        order, level = order[::_RATIO], np.delete(order, np.s_[::_RATIO])
        pieces = [level[cKDTree(points[level], leafsize=1).indices]]
        while len(pieces[0]) > 1.5 * SIZE:  # the tree splits at medians, so halves are its nodes
            pieces = [half for piece in pieces for half in np.split(piece, [len(piece) // 2])]
        cells = pieces + cells
    return [order, *cells]
