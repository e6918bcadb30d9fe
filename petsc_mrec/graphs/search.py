"""Searches of every rank's points for each of this rank's. The points visit the ranks in turn, a rank's worth at a
time, so nothing is gathered and the result does not depend on how they are divided."""

from collections.abc import Callable

import numpy as np

from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel
from .select import empty_lists, keep_best, merge_lists
from .tree import Tree, tree_order

# A tile of scores: wide enough for the selection to cost little beside the product, and small beside n².
_TILE_ROWS, _TILE_COLUMNS = 128, 8192


def nearest(layout: Layout, names: np.ndarray, points: np.ndarray, k: int, slack: float = 1.0) -> np.ndarray:
    """The names of the k points nearest to each local one, itself included, by k-d trees; padded with -1."""
    order = tree_order(points)
    names, points = names[order], np.require(points, float)[order]
    index, value = empty_lists(len(names), k)
    for their_names, their_points in layout.ring((names, points)):
        places, scores = Tree(their_points).nearest(points, k, slack=slack, floor=value[:, -1:])
        merge_lists(index, value, np.append(their_names, -1)[places], scores)
    lists = np.empty_like(index)
    lists[order] = index
    return lists


@kernel
def _keep_rows(
    start: int, stop: int, tile: np.ndarray, names: np.ndarray, index: np.ndarray, value: np.ndarray
) -> None:
    ones = np.ones(len(names), tile.dtype)
    for t in range(start, stop):
        keep_best(tile[t], ones, names, index[t], value[t])


def best_pairs(
    layout: Layout,
    count: int,
    names: np.ndarray,
    blocks: tuple[np.ndarray, ...],
    score: Callable[..., np.ndarray],
    k: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` local queries, the k best of all ranks' points, and their scores. Quadratic work.

    ``score(rows, names, *blocks)`` gives the tile of scores of a slice of the queries against some points.
    """
    index, value = empty_lists(count, k)
    for their_names, their_blocks in layout.ring((names, blocks)):
        for first in range(0, len(their_names), _TILE_COLUMNS):
            columns = slice(first, first + _TILE_COLUMNS)
            for start in range(0, count, _TILE_ROWS):
                rows = slice(start, min(start + _TILE_ROWS, count))
                tile = score(rows, their_names[columns], *(block[columns] for block in their_blocks))
                in_parallel(_keep_rows, len(tile), tile.size, tile, their_names[columns], index[rows], value[rows])
    return index, value
