"""A level that only renumbers each rank's vertices, so that neighbours are near each other in memory."""

import numpy as np

from ...graphs.graph import Graph
from ...parallel.jit import scalar_kernel
from ...parallel.lanes import at, put
from .elimination import select
from .level import Level
from .triangle import INDEX, Edges, Triangle, merged

# A numbering is poor if this share of the edges span more rows than the second figure, which is what a cache holds.
_FAR_SHARE, _FAR = 0.2, 8_192
# So many edges show that, and a new order must leave at most this share of the far ones.
_SAMPLED, _LEFT = 2_000, 0.3


@scalar_kernel
def _breadth_first(indptr: np.ndarray, columns: np.ndarray, lo: int, order: np.ndarray) -> None:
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


@scalar_kernel
def _scatter(order: np.ndarray, e: np.ndarray, x: np.ndarray) -> None:
    for c in range(len(order)):
        put(x, order[c], at(e, c))


def nearer_order(graph: Graph) -> np.ndarray | None:
    """Of this rank's vertices, breadth first. None if theirs will do, or if that is no better, as in an expander."""
    layout, off = graph.layout, graph.off
    if layout.n < 2 * _FAR * layout.comm.size:
        return None
    places = np.arange(0, off.nnz, off.nnz // _SAMPLED + 1)
    i, j = np.searchsorted(off.indptr, places, "right") - 1, off.indices[places] - layout.lo
    i, j = (each[(j >= 0) & (j < layout.m)] for each in (i, j))
    if (far := layout.count(np.abs(i - j) > _FAR)) <= _FAR_SHARE * layout.sum(len(i)):
        return None
    _breadth_first(off.indptr, off.indices, layout.lo, order := np.empty(layout.m, INDEX))
    (labels := np.empty(layout.m, np.int64))[order] = np.arange(layout.m)
    return order if layout.count(np.abs(labels[i] - labels[j]) > _FAR) < _LEFT * far else None


class Renumbering(Level):
    def __init__(self, graph: Triangle, order: np.ndarray) -> None:
        super().__init__(graph)
        self._order = order

    def coarsen(self, graph: Triangle) -> Triangle:
        layout, labels = graph.layout, np.empty(graph.size, INDEX)
        labels[self._order] = np.arange(layout.m, dtype=INDEX)
        ghosts = graph.halo.remote(labels[: layout.m]) + layout.ranges[layout.owner(graph.ghosts)]
        labels[layout.m + ghosts.argsort()] = np.arange(layout.m, graph.size)
        rows = merged(graph.size, Edges(graph.rows, labels, labels))
        return Triangle(layout, rows, graph.ground[self._order], np.sort(ghosts))

    def describe(self) -> str:
        return "renumbered breadth first"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        e, moved, renumbered = self.space(r, len(r), len(r))
        select(self._order, r, moved)
        self.below.solve(renumbered, e, twice, boost)
        _scatter(self._order, e, x)
