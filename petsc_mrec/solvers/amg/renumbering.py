"""A level that only renumbers each rank's vertices, so that neighbours are near each other in memory."""

import numpy as np

from ...graphs.graph import Graph
from ...parallel.jit import scalar_kernel
from ...parallel.lanes import at, put
from .elimination import select
from .level import Level
from .triangle import INDEX, RelabelledEdges, Triangle, merged

# An entry is scattered if its column is further than this from its row.
_CACHED_DISTANCE = 8_192
# It must also be further than this from every column of the last few rows, which are still in the cache.
_LONGEST_STRIDE = 64
# Of discontinuous elements, several rows may lie between two that reach the same neighbour.
_RECENT_ROWS = 4
# A numbering is poor if this share of the entries are scattered.
_POOR_SCATTERED_SHARE = 0.2
_SAMPLED_ROWS = 500
_SAMPLED_ENTRIES_A_ROW = 32


@scalar_kernel
def _scattered(indptr: np.ndarray, columns: np.ndarray, lo: int, far: int) -> tuple[int, int]:
    """Of a sample of the entries within this rank, and the size of that."""
    m, count, total = len(indptr) - 1, 0, 0
    for i in range(_RECENT_ROWS, m, m // _SAMPLED_ROWS + 1):
        for p in range(indptr[i], min(indptr[i + 1], indptr[i] + _SAMPLED_ENTRIES_A_ROW)):
            is_own = 0 <= columns[p] - lo < m
            is_scattered = is_own and abs(columns[p] - lo - i) > far
            for k in range(i - _RECENT_ROWS, i if is_scattered else 0):
                for q in range(indptr[k], min(indptr[k + 1], indptr[k] + _SAMPLED_ENTRIES_A_ROW)):
                    is_scattered &= abs(columns[p] - columns[q]) > _LONGEST_STRIDE
            count, total = count + is_scattered, total + is_own
    return count, total


@scalar_kernel
def _breadth_first(indptr: np.ndarray, columns: np.ndarray, lo: int, widest: int, order: np.ndarray) -> bool:
    """False as soon as its front is wider than that."""
    is_seen, head, tail = np.zeros(len(order), np.bool_), 0, 0
    for root in range(len(order)):
        if not is_seen[root]:
            is_seen[root], order[tail], tail = True, root, tail + 1
        while head < tail:
            for p in range(indptr[order[head]], indptr[order[head] + 1]):
                j = np.uint64(columns[p] - lo)
                if j < len(order) and not is_seen[j]:
                    is_seen[j], order[tail], tail = True, j, tail + 1
            head += 1
            if tail - head > widest:
                return False
    return True


@scalar_kernel
def _scatter(order: np.ndarray, e: np.ndarray, x: np.ndarray) -> None:
    for c in range(len(order)):
        put(x, order[c], at(e, c))


def nearer_order(graph: Graph) -> np.ndarray | None:
    """Of this rank's vertices, breadth first. None if theirs will do, or if that is no better, as in an expander."""
    layout, off = graph.layout, graph.off
    if layout.n < 2 * _CACHED_DISTANCE * layout.comm.size:
        return None
    scattered, total = layout.sum(np.array(_scattered(off.indptr, off.indices, layout.lo, _CACHED_DISTANCE)))
    if scattered <= _POOR_SCATTERED_SHARE * total:
        return None
    is_narrow = _breadth_first(
        off.indptr, off.indices, layout.lo, 2 * _CACHED_DISTANCE, order := np.empty(layout.m, INDEX)
    )
    return None if layout.count(not is_narrow) else order


class Renumbering(Level):
    only_moves = True

    def __init__(self, graph: Triangle, order: np.ndarray) -> None:
        super().__init__(graph.extent)
        self._order = order

    def coarsen(self, graph: Triangle) -> Triangle:
        layout, labels = graph.layout, np.empty(graph.size, INDEX)
        labels[self._order] = np.arange(layout.m, dtype=INDEX)
        ghosts = graph.halo.remote(labels[: layout.m]) + layout.ranges[layout.owner(graph.ghosts)]
        labels[layout.m + ghosts.argsort()] = np.arange(layout.m, graph.size)
        rows = merged(graph.size, RelabelledEdges(graph.rows, labels, labels))
        return Triangle(layout, rows, graph.ground[self._order], np.sort(ghosts))

    def describe(self) -> str:
        return "renumbered breadth first"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        e, moved, renumbered = self.space(r, len(r), len(r))
        select(self._order, r, moved)
        self.below.solve(renumbered, e, twice, boost)
        _scatter(self._order, e, x)
