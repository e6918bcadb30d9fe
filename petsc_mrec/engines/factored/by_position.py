"""Order unknowns that have points from coarse to fine, in groups, and find each group's earlier neighbours.

Every fourth point along a k-d tree goes to the next level. The others join the nearest of a few leaders. When a level
has too few points for a region to hold their neighbours, the rest move to fewer ranks, as a new *stage*.
"""

from collections.abc import Iterator

import numpy as np

from ...graphs.edges import buckets
from ...graphs.search import FEWEST_POINTS, Search
from ...graphs.tree import Tree
from ...parallel.jit import kernel
from ...parallel.layout import Layout
from .groups import RATIO, SIZE, Batch, batch_size

# The neighbours that each member names for itself. Those of the centre alone would fail it at the edge of a cluster.
_NEIGHBOURS_A_MEMBER = 6
# A power of two above the most neighbours that a group can have.
_HASH_SLOTS = 1024
# A group's turn is its number in its level, less this for each level that it is above the finest.
_LEVEL_TURNS = 1 << 40


@kernel
def _unite(lists: np.ndarray, sizes: np.ndarray, central: np.ndarray, out: np.ndarray) -> None:
    """For each group every member's nearest, then the second nearest, and so on; and then those of its centre."""
    first, table = 0, np.empty(_HASH_SLOTS, np.int64)
    for g in range(len(sizes)):
        count, own, table[:] = 0, sizes[g] * lists.shape[1], -1
        for k in range(own + central.shape[1]):
            name = lists[first + k % sizes[g], k // sizes[g]] if k < own else central[g, k - own]
            slot = (name * 40_503 >> 4) & (_HASH_SLOTS - 1)
            while table[slot] >= 0 and table[slot] != name:
                slot = (slot + 1) & (_HASH_SLOTS - 1)
            if name >= 0 and table[slot] < 0 and count < out.shape[1]:
                out[g, count], table[slot], count = name, name, count + 1
        first += sizes[g]


def _grouped(points: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A row for each group, padded with -1. A node of the tree would not do: on a curved surface it falls apart."""
    if not len(level):
        return np.empty((0, 2 * SIZE), np.int64)
    count = max(len(level) // SIZE, 1)
    leaders = level[(2 * np.arange(count) + 1) * len(level) // (2 * count)]
    cell = np.ascontiguousarray(Tree(points[leaders]).nearest(points[level], 1)[0][:, 0])
    starts, order = buckets(cell, count)
    pieces = -(-np.diff(starts) // (2 * SIZE))
    piece, place = np.divmod(np.arange(len(level)) - starts[cell[order]], 2 * SIZE)
    members = np.full((pieces.sum(), 2 * SIZE), -1)
    members[(np.cumsum(pieces) - pieces)[cell[order]] + piece, place] = level[order]
    return members


class _Stage:
    """Some levels, with the groups of this rank's region, the coarsest first."""

    def __init__(self, layout: Layout, names: np.ndarray, points: np.ndarray) -> None:
        search = self._search = Search(layout, names, points, leaf=2)
        held, regions = Layout(layout.comm, len(search.names)), search.regions.count if search.regions else 1
        places, positions, total, levels = np.arange(held.m), held.rows, held.n, list[np.ndarray]()
        while total and (not levels or regions == 1 or RATIO * total >= FEWEST_POINTS * regions):
            is_left = (positions % RATIO == 1) & (total > 2 * SIZE)
            levels.insert(0, _grouped(search.points, places[~is_left]))
            places, positions = places[is_left], positions[is_left] // RATIO
            total = (total + RATIO - 2) // RATIO if total > 2 * SIZE else 0
        self.left = (search.names[places], search.points[places]) if total else None
        """The points of the coarser stages."""
        self.levels = [Layout(layout.comm, len(level)) for level in levels]
        self._members = np.vstack([np.empty((0, 2 * SIZE), np.int64), *levels])
        self.sizes = np.count_nonzero(self._members >= 0, axis=1)
        turns = [level.rows + _LEVEL_TURNS * number for number, level in enumerate(self.levels)]
        self._turns, turn = np.concatenate([np.empty(0, np.int64), *turns]), np.full(held.m, -1)
        turn[self._members[self._members >= 0]] = np.repeat(self._turns, self.sizes)
        search.take_turns(turn)

    def batch(self, groups: np.ndarray, count: int) -> Batch:
        """With up to `count` earlier points that are near to their members."""
        search, members, sizes, turns = self._search, self._members[groups], self.sizes[groups], self._turns[groups]
        points, neighbours = search.points[members[members >= 0]], np.full((len(groups), count), -1)
        centres = np.add.reduceat(points, np.cumsum(sizes) - sizes) / sizes[:, None] if len(groups) else points
        _unite(
            search.nearest(points, _NEIGHBOURS_A_MEMBER, np.repeat(turns, sizes)),
            sizes,
            search.nearest(centres, count, turns),
            neighbours,
        )
        return Batch.of(neighbours, np.where(members >= 0, search.names[members], -1))


class ByPosition:
    """Every method is collective."""

    def __init__(self, layout: Layout, points: np.ndarray, is_free: np.ndarray) -> None:
        """For the local rows that a mask has."""
        self._layout, self._stages = layout, [_Stage(layout, layout.rows[is_free], points[is_free])]
        while left := self._stages[0].left:
            self._stages.insert(0, _Stage(layout, *left))
        self._levels = [level for stage in self._stages for level in stage.levels]
        self.depth = len(self._levels)
        self.levels = np.repeat(np.arange(self.depth), [level.m for level in self._levels])
        self.sizes = np.concatenate([stage.sizes for stage in self._stages])
        """Both are for each of this rank's groups, the coarsest first."""

    def sample(self, count: int) -> np.ndarray:
        """A mask of this rank's among about so many groups of each level."""
        masks = [np.isin(level.rows, np.linspace(0, level.n - 1, count).astype(int)) for level in self._levels]
        return np.concatenate([np.empty(0, bool), *masks])

    def batches(self, count: int, is_chosen: np.ndarray | None = None) -> Iterator[Batch]:
        """Of this rank's groups or of those that a mask has, with `count` neighbours. Every rank gets as many."""
        ends = np.cumsum([len(stage.sizes) for stage in self._stages])
        is_chosen = self.sizes > 0 if is_chosen is None else is_chosen
        for stage, mask in zip(self._stages, np.split(is_chosen, ends), strict=False):
            groups = np.flatnonzero(mask)
            for first in range(0, self._layout.max(len(groups)), step := batch_size(count)):
                yield stage.batch(groups[first : first + step], count)
