"""A level's graph: each edge once, with a weight in single precision, and a ground in double.

Degrees are summed from the rounded weights, so rounding changes the graph by a relative 1e-7 in every direction,
whatever the contrast. Where some weights are negative they cancel, so all are first raised by more than rounding can
take away, and no level is less definite than it should be.

A rank's vertices are followed by its ghosts, the other ranks' ends of its edges. An edge
is in the row of its later end, so an edge between two ranks is in a ghost's row on both, with the same weight.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...graphs import sparse
from ...graphs.graph import Graph
from ...parallel.indices import distinct, owner
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout
from ..gauss_seidel import INDEX, Adjacency, inverted
from .level import Extent

SKIP = 2**32 - 1
"""The label of a vertex whose edges are left out."""
NO_ROWS = np.empty(0, np.int64)
_LEAST_WEIGHT = 1e-30
_WEIGHT_MARGIN = 4e-6


class RelabelledEdges(NamedTuple):
    """For `merged`: rows, and the new labels of their vertices and of their ends."""

    rows: Adjacency
    row_labels: np.ndarray
    end_labels: np.ndarray
    limit: int = SKIP
    """An edge that reaches a label from this one on is left out."""

    @classmethod
    def listed(cls, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> "RelabelledEdges":
        counter = np.arange(len(i) + 1, dtype=INDEX)
        return cls(Adjacency(counter, counter, weights), i.astype(INDEX, copy=False), j.astype(INDEX, copy=False))


class Tally(NamedTuple):
    """For each local vertex."""

    degrees: np.ndarray
    """With its ground."""
    counts: np.ndarray
    heaviest: np.ndarray


@scalar_kernel
def _weight(w: float, raised: float) -> float:
    return w - raised * w if w < 0 else max(w + raised * w, _LEAST_WEIGHT)


@scalar_kernel
def _lower(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    lo: int,
    scale: float,
    raised: float,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Every entry is written, and kept by advancing past it: a branch would be mispredicted."""
    kept, step = np.uint64(0), np.uint64(indptr[0] + 1)
    for i in range(len(indptr) - 1):
        start[i], p, stop = kept, np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while p < stop:
            j = np.uint64(columns[p] - lo)
            ends[kept], weights[kept] = j, _weight(-scale * values[p], raised)
            kept += np.uint64(j < np.uint64(i))
            p += step
    start[len(indptr) - 1] = kept


@scalar_kernel
def _tally(
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    counts: np.ndarray,
    heaviest: np.ndarray,
) -> None:
    for i in range(len(degrees)):
        total, most, p = 0.0, np.float32(0), np.uint64(start[i])
        while p < start[i + 1]:
            j, w = ends[p], weights[p]
            total, most = total + w, max(most, w)
            degrees[j], counts[j], heaviest[j] = degrees[j] + w, counts[j] + 1, max(heaviest[j], w)
            p += np.uint64(1)
        degrees[i], counts[i], heaviest[i] = total, start[i + 1] - start[i], most


@scalar_kernel
def _count(
    start: np.ndarray, ends: np.ndarray, rows: np.ndarray, labels: np.ndarray, limit: int, lengths: np.ndarray
) -> None:
    last = np.uint64(len(lengths) - 1)
    for i in range(len(start) - 1):
        a, p = rows[i], np.uint64(start[i])
        while p < start[i + 1]:
            b = labels[ends[p]]
            lengths[np.uint64(max(a, b)) if max(a, b) < limit else last] += a != b
            p += np.uint64(1)


@scalar_kernel
def _deal(
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    limit: int,
    free: np.ndarray,
    new_ends: np.ndarray,
    new_weights: np.ndarray,
) -> None:
    """Put each edge in the next `free` place of its new row. The last row and the last place take what is left out."""
    last = np.uint64(len(free) - 1)
    for i in range(len(start) - 1):
        a, p = rows[i], np.uint64(start[i])
        while p < start[i + 1]:
            b = labels[ends[p]]
            row = np.uint64(max(a, b)) if max(a, b) < limit else last
            place, wanted = free[row], (a != b) & (row < last)
            free[row] = place + wanted
            place = place if wanted else free[last]
            new_ends[place], new_weights[place] = min(a, b), weights[p]
            p += np.uint64(1)


@scalar_kernel
def _add_repeats(start: np.ndarray, ends: np.ndarray, weights: np.ndarray, after: np.ndarray) -> None:
    """In place. `after` is, for each end, the place after the one that it last had."""
    kept = p = np.uint64(0)
    for i in range(len(start) - 1):
        first = kept
        while p < start[i + 1]:
            j, w = ends[p], weights[p]
            is_new = after[j] <= first
            place = kept if is_new else np.uint64(after[j]) - np.uint64(1)
            ends[kept], weights[kept] = j, 0
            weights[place] += w
            after[j] = place + np.uint64(1)
            kept, p = kept + np.uint64(is_new), p + np.uint64(1)
        start[i + 1] = kept


def merged(size: int, *lists: RelabelledEdges) -> Adjacency:
    """The edges under their new labels, of which there are `size`. Loops are dropped, and repeats add up."""
    start = np.zeros(size + 2, INDEX)
    for (indptr, ends, _), *labels in lists:
        _count(indptr, ends, *labels, start[1:])
    total = int(start[:-1].sum(dtype=np.int64))
    start[1:] = np.cumsum(start[:-1], dtype=INDEX)  # each row's first place, which `_deal` advances to its end
    ends, weights = np.empty(total + 1, INDEX), np.empty(total + 1, np.float32)
    for rows, *labels in lists:
        _deal(*rows, *labels, start[1:], ends, weights)
    _add_repeats(start[:-1], ends, weights, np.zeros(size, INDEX))
    return Adjacency(start[:-1], ends[: start[size]], weights[: start[size]])


def entries(rows: Adjacency, first: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both ends and the weight of each edge, in the rows from `first` on."""
    start, ends, weights = rows
    later = np.repeat(np.arange(first, len(start) - 1, dtype=INDEX), np.diff(start[first:]))
    return later, ends[start[first] :], weights[start[first] :]


def is_mine(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For the global ends of edges between two ranks: true on just one of them, and on each for about half."""
    return (own < other) == ((own + other) & 1 == 0)


@scalar_kernel
def addressed(ranges: np.ndarray, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    to, other, kept = np.empty(2 * len(i), np.int64), np.empty(2 * len(i), np.int64), 0
    sizes = np.empty(2 * len(i), np.float32)
    for p in range(len(i)):
        later, earlier = max(i[p], j[p]), min(i[p], j[p])
        to[kept], other[kept], sizes[kept] = later, earlier, weights[p]
        kept += later != earlier
        to[kept], other[kept], sizes[kept] = earlier, later, weights[p]
        kept += (earlier >= 0) & (owner(ranges, earlier) != owner(ranges, later))
    return to[:kept], other[:kept], sizes[:kept]


def slotted(layout: Layout, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places for global rows: this rank's come first, then the row -1, then the others. And those others."""
    slots = np.where(names < 0, layout.m, names - layout.lo).astype(INDEX)
    others = np.flatnonzero((names >= layout.hi) | ((names < layout.lo) & (names >= 0)))
    remote, places = distinct(names.take(others))
    slots[others] = layout.m + 1 + places
    return slots, remote


def joined(layout: Layout, ground: np.ndarray, within: RelabelledEdges, *others: np.ndarray) -> "Triangle":
    """The graph of the edges `within` this rank, and of others with global ends, which go to the owners of both.

    The label after this rank's vertices, and the global end -1, are the ground. Two owners add their repeats in the
    same order, and so get the same weight.
    """
    m, lists, ghosts = layout.m, [within._replace(limit=layout.m + 1)], NO_ROWS
    if layout.comm.size > 1:
        i, j, weights = layout.route(*addressed(layout.ranges, *others))
        labels, ghosts = slotted(layout, j)
        lists.append(RelabelledEdges.listed(i - layout.lo, labels, weights))
    start, ends, weights = merged(m + 1 + len(ghosts), *lists)
    first, last, count = int(start[m]), int(start[m + 1]), int(start[-1] - start[m + 1] + start[m])
    ground[ends[first:last]] += weights[first:last]
    ends[first:count], weights[first:count], start[m:-1] = ends[last:], weights[last:], start[m + 1 :] - (last - first)
    return Triangle(layout, Adjacency(start[:-1], ends[:count], weights[:count]), ground, ghosts)


@dataclass
class Triangle:
    layout: Layout
    rows: Adjacency
    ground: np.ndarray
    ghosts: np.ndarray
    """Their global numbers, ascending."""

    @classmethod
    def of(cls, graph: Graph, scale: float = 1.0) -> "Triangle":
        """`scale` times a graph, without its own scaling. A positive entry is an edge of negative weight here, so the
        ground is the rows' sums."""
        layout, off, raised = graph.layout, graph.off, _WEIGHT_MARGIN * (graph.extremes[1] > 0)
        start, ends, weights = np.zeros(layout.m + 1, INDEX), np.empty(off.nnz + 1, INDEX), np.empty(off.nnz + 1, "f")
        _lower(off.indptr, off.indices, off.data, layout.lo, scale, raised, start, ends, weights)
        inner, ground = int(start[-1]), graph.ground if scale == 1 else scale * graph.ground
        if layout.comm.size == 1:
            return cls(layout, Adjacency(start, ends[:inner], weights[:inner]), ground, NO_ROWS)
        t, places = graph.cut()
        mine = np.flatnonzero(is_mine(i := t + layout.lo, j := off.indices[places].astype(np.int64)))
        sizes = -scale * off.data[places[mine]]
        sizes = np.where(sizes < 0, (1 - raised) * sizes, np.maximum((1 + raised) * sizes, _LEAST_WEIGHT)).astype("f")
        outer = joined(layout, np.empty(0), RelabelledEdges.listed(NO_ROWS, NO_ROWS, sizes), i[mine], j[mine], sizes)
        start = np.append(start[:-1], outer.rows.start[layout.m :] + INDEX(inner))
        if start[-1] > len(ends):  # the pattern is not quite symmetric
            ends, weights = np.resize(ends, start[-1]), np.resize(weights, start[-1])
        ends[inner : start[-1]], weights[inner : start[-1]] = outer.rows[1:]
        return cls(layout, Adjacency(start, ends[: start[-1]], weights[: start[-1]]), ground, outer.ghosts)

    @property
    def size(self) -> int:
        """This rank's vertices and ghosts."""
        return self.layout.m + len(self.ghosts)

    @cached_property
    def edge_count(self) -> int:
        return self.layout.sum(len(self.rows.ends) + int(self.rows.start[self.layout.m])) // 2

    @property
    def work(self) -> int:
        """What a sweep's time is proportional to, roughly."""
        return self.layout.n + self.edge_count

    @property
    def extent(self) -> Extent:
        return Extent(self.layout, self.edge_count)

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, self.ghosts, are_ghosts=True)

    @cached_property
    def cut(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ghost, the vertex and the weight of each edge between two ranks."""
        return entries(self.rows, self.layout.m)

    @cached_property
    def tally(self) -> Tally:
        found = np.empty(self.size), np.empty(self.size, INDEX), np.empty(self.size, np.float32)
        _tally(*self.rows, *found)
        found[0][: self.layout.m] += self.ground
        return Tally(*(array[: self.layout.m] for array in found))

    @cached_property
    def inverse(self) -> np.ndarray:
        """Of the degrees, those of the ghosts too."""
        return self.halo.extend(inverted(self.tally.degrees))

    def _global(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges of which this rank has the later end, by their global numbers."""
        names, (i, j, weights) = np.append(self.layout.rows, self.ghosts), entries(self.rows)
        mine = names[i] < self.layout.hi
        return names[i[mine]], names[j[mine]], weights[mine]

    def pinned(self) -> Graph:
        """The same matrix, with a ground in each component that has none."""
        i, j, weights = self._global()
        both = self.layout.route(np.append(i, j), np.append(j, i), -np.tile(weights.astype(float), 2))
        graph = Graph(self.layout, off := sparse.from_distinct(self.layout, *both), self.ground).pinned()
        return Graph(self.layout, off, graph.ground - 2 * sparse.row_sums(off, np.maximum(off.data, 0)))

    def gathered(self, alone: Layout) -> "Triangle":
        """All of it, on each rank."""
        edges = RelabelledEdges.listed(*map(self.layout.gather, self._global()))
        return Triangle(alone, merged(alone.n, edges), self.layout.gather(self.ground), NO_ROWS)
