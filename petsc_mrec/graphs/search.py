"""Searches of every rank's points for each of this rank's. The points visit the ranks in turn, a rank's worth at a
time, so nothing is gathered and the result does not depend on how they are divided."""

from collections.abc import Callable

import numpy as np

from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel, thread_count
from .select import empty_lists, keep_best, merge_lists

# A tile of scores: wide enough for the selection to cost little beside the product, and small beside n².
_TILE_ROWS, _TILE_COLUMNS = 128, 8192
_QUERIES = 32_768


def nearest(layout: Layout, names: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
    """The names of the k points nearest to each local one, itself included, by k-d trees; padded with -1."""
    from scipy.spatial import cKDTree

    index, value = empty_lists(len(names), k)
    for their_names, their_points in layout.ring((names, points)):
        if len(their_names):
            tree, ranks = cKDTree(their_points, balanced_tree=False), range(1, min(k, len(their_names)) + 1)
            for start in range(0, len(names), _QUERIES):
                piece = slice(start, start + _QUERIES)
                distance, place = tree.query(points[piece], list(ranks), workers=thread_count())
                merge_lists(index[piece], value[piece], their_names[place], -distance)
    return index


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
