"""A level's graph: each edge once, with a weight in single precision, and a ground in double.

Degrees are summed from the rounded weights, so rounding changes the graph by a relative 1e-7 in every direction,
whatever the contrast. A rank's vertices are followed by its ghosts, the other ranks' ends of its edges. An edge
is in the row of its later end, so an edge between two ranks is in a ghost's row on both, with the same weight.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...graphs import sparse
from ...graphs.graph import Graph
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout
from ..gauss_seidel import INDEX, Rows

SKIP = np.iinfo(INDEX).max - 2
"""The label of a vertex whose edges are left out."""
NO_ROWS = np.empty(0, np.int64)
_LEAST_WEIGHT = 1e-30


class Edges(NamedTuple):
    """For `merged`: rows, and the new labels of their vertices and of their ends."""

    rows: Rows
    row_labels: np.ndarray
    end_labels: np.ndarray

    @classmethod
    def listed(cls, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> "Edges":
        counter = np.arange(len(i) + 1, dtype=INDEX)
        return cls(Rows(counter, counter, weights), i.astype(INDEX, copy=False), j.astype(INDEX, copy=False))


class Tally(NamedTuple):
    """For each local vertex."""

    degrees: np.ndarray
    """With its ground."""
    counts: np.ndarray
    heaviest: np.ndarray


@scalar_kernel
def _lower(
    indptr: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    lo: int,
    scale: float,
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
            ends[kept], weights[kept] = j, max(-scale * values[p], _LEAST_WEIGHT)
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
def _count(start: np.ndarray, ends: np.ndarray, rows: np.ndarray, labels: np.ndarray, lengths: np.ndarray) -> None:
    for i in range(len(start) - 1):
        a, p = rows[i], np.uint64(start[i])
        while p < start[i + 1]:
            b = labels[ends[p]]
            lengths[min(np.uint64(max(a, b)), np.uint64(len(lengths) - 1))] += a != b
            p += np.uint64(1)


@scalar_kernel
def _deal(
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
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
            row = min(np.uint64(max(a, b)), last)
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


def merged(size: int, *lists: Edges) -> Rows:
    """The edges under their new labels, without loops or those that reach a label from `size` on. Repeats add up."""
    start = np.zeros(size + 2, INDEX)
    for (indptr, ends, _), *labels in lists:
        _count(indptr, ends, *labels, start[1:])
    total = int(start[:-1].sum(dtype=np.int64))
    start[1:] = np.cumsum(start[:-1], dtype=INDEX)  # each row's first place, which `_deal` advances to its end
    ends, weights = np.empty(total + 1, INDEX), np.empty(total + 1, np.float32)
    for rows, *labels in lists:
        _deal(*rows, *labels, start[1:], ends, weights)
    _add_repeats(start[:-1], ends, weights, np.zeros(size, INDEX))
    return Rows(start[:-1], ends[: start[size]], weights[: start[size]])


def entries(rows: Rows, first: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Both ends and the weight of each edge, in the rows from `first` on."""
    start, ends, weights = rows
    later = np.repeat(np.arange(first, len(start) - 1, dtype=INDEX), np.diff(start[first:]))
    return later, ends[start[first] :], weights[start[first] :]


def delivered(layout: Layout, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, Edges]:
    """Send edges with global ends to the owners of both. Returns this rank's ghosts, and its edges.

    The end -1 is the ground, which gets the label after the ghosts. Two owners add their repeats in the same order.
    """
    i, j, weights = (array[i != j] for array in (np.maximum(i, j), np.minimum(i, j), weights))
    cut = (j >= 0) & (layout.owner(i) != layout.owner(j))
    i, j, weights = layout.route(*(np.concatenate((a, b[cut])) for a, b in ((i, j), (j, i), (weights, weights))))
    remote, labels = (j >= 0) & ((j < layout.lo) | (j >= layout.hi)), j - layout.lo
    ghosts, places = np.unique(j[remote], return_inverse=True)
    labels[remote], labels[j < 0] = layout.m + places, layout.m + len(ghosts)
    return ghosts, Edges.listed(i - layout.lo, labels, weights)


@dataclass
class Triangle:
    layout: Layout
    rows: Rows
    ground: np.ndarray
    ghosts: np.ndarray
    """Their global numbers, ascending."""

    @classmethod
    def of(cls, graph: Graph, scale: float = 1.0) -> "Triangle":
        """`scale` times a graph that has no signed edges, without its own scaling."""
        layout, off = graph.layout, graph.off
        start, ends, weights = np.zeros(layout.m + 1, INDEX), np.empty(off.nnz + 1, INDEX), np.empty(off.nnz + 1, "f")
        _lower(off.indptr, off.indices, off.data, layout.lo, scale, start, ends, weights)
        inner, ghosts = int(start[-1]), NO_ROWS
        if layout.comm.size > 1:  # the later rank's copy of an edge is the one that counts
            places = np.flatnonzero(off.indices < layout.lo)
            i = np.searchsorted(off.indptr, places, side="right") - 1 + layout.lo
            sizes = np.maximum(-scale * off.data[places], _LEAST_WEIGHT).astype(np.float32)
            ghosts, cut = delivered(layout, i, off.indices[places].astype(np.int64), sizes)
            outer = merged(layout.m + len(ghosts), cut)
            start = np.concatenate((start[:-1], outer.start[layout.m :] + INDEX(inner)))
            if start[-1] > len(ends):
                ends, weights = np.resize(ends, start[-1]), np.resize(weights, start[-1])
            ends[inner : start[-1]], weights[inner : start[-1]] = outer.ends, outer.weights
        return cls(layout, Rows(start, ends[: start[-1]], weights[: start[-1]]), scale * graph.ground, ghosts)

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

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, self.ghosts)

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

    def _global(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges of which this rank has the later end, by their global numbers."""
        names, (i, j, weights) = np.append(self.layout.rows, self.ghosts), entries(self.rows)
        mine = names[i] < self.layout.hi
        return names[i[mine]], names[j[mine]], weights[mine]

    def graph(self) -> Graph:
        i, j, weights = self._global()
        both = self.layout.route(np.append(i, j), np.append(j, i), -np.tile(weights.astype(float), 2))
        return Graph(self.layout, sparse.from_distinct(self.layout, *both), self.ground)

    def gathered(self, alone: Layout) -> "Triangle":
        """All of it, on each rank."""
        edges = Edges.listed(*map(self.layout.gather, self._global()))
        return Triangle(alone, merged(alone.n, edges), self.layout.gather(self.ground), NO_ROWS)
