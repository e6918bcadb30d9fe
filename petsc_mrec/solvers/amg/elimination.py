"""A level that eliminates vertices of low degree exactly, which takes care of chains, trees and isolated rows.

No two of them are neighbours, and none has an edge to another rank. Each leaves a clique on its neighbours. In a graph
with no negative weight nothing is subtracted, so no digit is lost at any contrast.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.jit import scalar_kernel
from ...parallel.lanes import at, put, times
from ...parallel.layout import Layout
from ..gauss_seidel import add_product
from .level import Level
from .triangle import INDEX, SKIP, Adjacency, RelabelledEdges, Triangle, merged

# Up to three edges leave no more than they were. Four leave six, which pays only where they are uneven.
_MOST_EDGES = 4
# Uneven edges weigh less than this many times the heaviest. On an even grid, boxes of four do better.
_UNEVEN_WEIGHT_RATIO = 3.0
# A level is made if it takes away this share of the vertices.
_LEAST_ELIMINATED_SHARE = 0.1


class Choice(NamedTuple):
    gone: np.ndarray
    rows: Adjacency
    ghosts: np.ndarray
    """Both of the graph for which it was made."""

    def suits(self, graph: Triangle) -> bool:
        """Any weights will do."""
        pairs = zip((*self.rows[:2], self.ghosts), (*graph.rows[:2], graph.ghosts), strict=True)
        return not graph.layout.count(not all(np.array_equal(*pair) for pair in pairs))


@scalar_kernel
def _keep_apart(start: np.ndarray, ends: np.ndarray, gone: np.ndarray) -> None:
    """From the last vertex down, each that goes makes its earlier neighbours stay."""
    for i in range(len(gone) - 1, -1, -1):
        if gone[i]:
            for p in range(start[i], start[i + 1]):
                gone[ends[p]] = False


def chosen(graph: Triangle) -> Choice | None:
    """None if too few vertices can go."""
    layout, (degrees, counts, heaviest) = graph.layout, graph.tally
    gone = counts <= _MOST_EDGES
    if layout.count(gone) < _LEAST_ELIMINATED_SHARE * layout.n:
        return None
    gone &= (counts < _MOST_EDGES) | (degrees < _UNEVEN_WEIGHT_RATIO * heaviest)
    gone[graph.cut[1]] = False
    if layout.count(gone) < _LEAST_ELIMINATED_SHARE * layout.n:
        return None
    _keep_apart(*graph.rows[:2], gone)
    return Choice(gone, graph.rows, graph.ghosts) if layout.count(gone) >= _LEAST_ELIMINATED_SHARE * layout.n else None


@scalar_kernel
def _spokes(
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    free: np.ndarray,
    hubs: np.ndarray,
    rims: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """The edges of the vertices that go, each vertex's from its `free` place on. The last place takes all others."""
    for i in range(len(free)):
        p = np.uint64(start[i])
        while p < start[i + 1]:
            j = np.uint64(ends[p])
            hub, rim = (np.uint64(i), j) if labels[i] == SKIP else (j, np.uint64(i))
            goes = labels[hub] == SKIP
            place = np.uint64(free[hub]) if goes else np.uint64(len(hubs) - 1)
            free[hub] += goes
            hubs[place], rims[place], sizes[place] = hub, labels[rim], weights[p]
            p += np.uint64(1)


@scalar_kernel
def _cliques(
    hubs: np.ndarray,
    rims: np.ndarray,
    sizes: np.ndarray,
    inverse: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    weights: np.ndarray,
) -> int:
    """Returns the number of their edges. The `sizes` become shares of their hubs' degrees."""
    count = first = 0
    for p in range(len(hubs)):
        first = first if hubs[p] == hubs[first] else p
        for q in range(first, p):
            w = sizes[p] * sizes[q]
            i[count], j[count], weights[count] = rims[p], rims[q], w if w < 0 else max(w, 1e-30)
            count += 1
        sizes[p] *= inverse[hubs[p]]
    return count


@scalar_kernel
def select(kept: np.ndarray, r: np.ndarray, coarse: np.ndarray) -> None:
    for c in range(len(kept)):
        put(coarse, c, at(r, kept[c]))


@scalar_kernel
def _substitute(inverse: np.ndarray, kept: np.ndarray, r: np.ndarray, e: np.ndarray, x: np.ndarray) -> None:
    """x is e on the vertices that are kept, and Jacobi's solution on the others."""
    for i in range(len(x)):
        put(x, i, times(inverse[i], at(r, i)))
    for c in range(len(kept)):
        put(x, kept[c], at(e, c))


class Elimination(Level):
    def __init__(self, graph: Triangle, choice: Choice) -> None:
        super().__init__(graph.extent)
        self.choice, self._inverse = choice, graph.inverse
        self._kept = np.flatnonzero(~choice.gone).astype(INDEX)

    def coarsen(self, graph: Triangle) -> Triangle:
        """The Schur complement."""
        layout, kept = Layout(graph.layout.comm, len(self._kept)), self._kept
        size, labels = layout.m + len(graph.ghosts), np.full(graph.size, SKIP, INDEX)
        labels[kept], labels[graph.layout.m :] = np.arange(layout.m, dtype=INDEX), np.arange(layout.m, size)
        counts = graph.tally.counts * self.choice.gone
        total = int(counts.sum())
        spokes = np.empty(total + 1, INDEX), np.empty(total + 1, INDEX), np.empty(total + 1)
        _spokes(*graph.rows, labels, np.cumsum(counts, dtype=INDEX) - counts, *spokes)
        self._hubs, self._rims, self._shares = hubs, rims, shares = tuple(array[:-1] for array in spokes)
        capacity = total * (_MOST_EDGES - 1) // 2
        fill = np.empty(capacity, INDEX), np.empty(capacity, INDEX), np.empty(capacity, np.float32)
        count = _cliques(hubs, rims, shares, self._inverse, *fill)
        rows = merged(
            size,
            RelabelledEdges(graph.rows, labels, labels),
            RelabelledEdges.listed(*(array[:count] for array in fill)),
        )
        add_product(rims, hubs, shares, graph.ground, ground := graph.ground[kept])
        ghosts = graph.halo.remote(labels[: graph.layout.m]) + layout.ranges[graph.layout.owner(graph.ghosts)]
        return Triangle(layout, rows, ground, ghosts)

    def describe(self) -> str:
        return "exact elimination"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        e, sums, coarse = self.space(r, len(self._kept), len(self._kept))
        select(self._kept, r, sums)
        add_product(self._rims, self._hubs, self._shares, r, sums)
        self.below.solve(coarse, e, twice, boost)
        _substitute(self._inverse, self._kept, r, e, x)
        add_product(self._hubs, self._rims, self._shares, e, x)
