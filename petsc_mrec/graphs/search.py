"""The one search for neighbours among the points of all ranks, and the comparison of all pairs where they have none.

The points move to their `Regions`. Each query is answered there, and then by the few ranks that it may reach.
"""

from collections.abc import Callable

import numpy as np

from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel
from .regions import Regions
from .select import best_everywhere, empty_lists, keep_best, merge_lists
from .tree import LEAF, Tree, tree_order

FEWEST_POINTS = 512
"""A region has at least about so many."""
# A tile of scores: wide enough for the selection to cost little beside the product, and small beside n².
_TILE_ROWS = 128
_TILE_COLUMNS = 8192

Score = Callable[..., np.ndarray]
"""``score(rows, names, *blocks)`` gives the tile of scores of a slice of the queries against some points."""


class Search:
    """The `names` and `points` of this rank's region, in the order of a k-d tree. Every method is collective."""

    def __init__(self, layout: Layout, names: np.ndarray, points: np.ndarray, leaf: int = LEAF) -> None:
        self.regions = Regions(layout, names, points, FEWEST_POINTS) if layout.comm.size > 1 else None
        if self.regions:
            names, points = self.regions.delivery.send(names, points)
        self._order = tree_order(points, leaf)
        self.names, self.points = names[self._order], np.require(points, float)[self._order]
        self._tree: Tree | None = None

    def take_turns(self, turn: np.ndarray) -> None:
        """A query may then ask only for points whose turn is before its own."""
        self._tree = Tree(self.points, turn)

    def _local(self, *arguments: object) -> tuple[np.ndarray, np.ndarray]:
        self._tree = self._tree or Tree(self.points)
        places, scores = self._tree.nearest(*arguments)  # type: ignore[arg-type]
        return np.where(places >= 0, self.names[places], -1) if len(self.names) else places, scores

    def nearest(self, queries: np.ndarray, k: int, before: np.ndarray | None = None, slack: float = 1.0) -> np.ndarray:
        """The names of the k points that are nearest to each query, padded with -1. Only a rank with points may ask."""
        index, value = self._local(queries, k, before, slack)
        if self.regions is None or self.regions.count == 1:
            return index
        floor, capacity = value[:, -1:].copy(), max(len(self.names) // 2, FEWEST_POINTS)
        for asking, delivery in self.regions.around(queries, np.sqrt(-floor[:, 0]) / slack, capacity):
            theirs, floors, *turns = delivery.send(
                *(each[asking] for each in (queries, floor, before) if each is not None)
            )
            found = self._local(theirs, k, turns[0] if turns else None, slack, floors)
            merge_lists(index, value, *delivery.answer(*found), asking)
        return index

    def back(self, block: np.ndarray) -> np.ndarray:
        """From a row for each of the region's points, to one for each of the points that this rank gave."""
        given = np.empty_like(block)
        given[self._order] = block
        return self.regions.delivery.answer(given)[0] if self.regions else given


def nearest(layout: Layout, names: np.ndarray, points: np.ndarray, k: int, slack: float = 1.0) -> np.ndarray:
    """The names of the k points nearest to each local one, itself included; padded with -1."""
    search = Search(layout, names, points)
    return search.back(search.nearest(search.points, k, slack=slack))


@kernel
def _keep_rows(
    start: int, stop: int, tile: np.ndarray, names: np.ndarray, index: np.ndarray, value: np.ndarray
) -> None:
    ones = np.ones(len(names), tile.dtype)
    for t in range(start, stop):
        keep_best(tile[t], ones, names, index[t], value[t])


def _compare(index: np.ndarray, value: np.ndarray, score: Score, names: np.ndarray, *blocks: np.ndarray) -> None:
    for first in range(0, len(names), _TILE_COLUMNS):
        columns = slice(first, first + _TILE_COLUMNS)
        for start in range(0, len(index), _TILE_ROWS):
            rows = slice(start, min(start + _TILE_ROWS, len(index)))
            tile = score(rows, names[columns], *(block[columns] for block in blocks))
            in_parallel(_keep_rows, len(tile), tile.size, tile, names[columns], index[rows], value[rows])


def best_pairs(
    layout: Layout, count: int, names: np.ndarray, blocks: tuple[np.ndarray, ...], score: Score, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` local queries, the k best of all ranks' points, and their scores.

    Every rank sees every point, a piece at a time, so the caller must bound their number.
    """
    index, value = empty_lists(count, k)
    for piece in layout.in_pieces(names, *blocks):
        _compare(index, value, score, *piece)
    return index, value


def best_for_few(
    layout: Layout, count: int, blocks: tuple[np.ndarray, ...], score: Score, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The same among all the rows, for a few queries that every rank has. Only their lists are sent."""
    _compare(*(lists := empty_lists(count, k)), score, layout.rows, *blocks)
    return best_everywhere(layout, *lists)
