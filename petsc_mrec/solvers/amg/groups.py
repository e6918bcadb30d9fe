"""Groups of a graph's vertices, and the graph that is left when each is contracted. A group may span ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...parallel.jit import scalar_kernel
from ...parallel.lanes import add, at, put
from ...parallel.layout import Halo, Layout
from .triangle import INDEX, NO_ROWS, RelabelledEdges, Triangle, is_mine, joined, slotted


@scalar_kernel
def restrict(slots: np.ndarray, t: np.ndarray, sums: np.ndarray) -> None:
    for slot in range(len(sums)):
        put(sums, slot, 0.0)
    for i in range(len(t)):
        add(sums, slots[i], 1.0, at(t, i))


@scalar_kernel
def prolong(slots: np.ndarray, factor: float, e: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        add(x, i, factor, at(e, slots[i]))


@scalar_kernel
def touching(start: np.ndarray, ends: np.ndarray, weights: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, ...]:
    """The edges within a rank that have a marked end."""
    capacity, kept = start[len(marked)] + 1, np.uint64(0)  # mostly untouched
    later, earlier, sizes = np.empty(capacity, INDEX), np.empty(capacity, INDEX), np.empty(capacity, np.float32)
    for i in range(len(marked)):
        p = np.uint64(start[i])
        while p < start[i + 1]:
            later[kept], earlier[kept], sizes[kept] = i, ends[p], weights[p]
            kept, p = kept + np.uint64(marked[i] | marked[ends[p]]), p + np.uint64(1)
    return later[:kept], earlier[:kept], sizes[:kept]


@dataclass
class Groups:
    layout: Layout
    """Of the groups. Each belongs to the rank of one of its members."""
    slots: np.ndarray
    """For each vertex and each ghost, a place among this rank's groups, then the ground, then the `foreign` groups."""
    foreign: np.ndarray

    @classmethod
    def of(cls, layout: Layout, slots: np.ndarray, others: np.ndarray, names: np.ndarray) -> "Groups":
        """From `slots` that are right except at some `others`, whose groups have these global numbers."""
        slots[others], foreign = slotted(layout, names)
        return cls(layout, slots, foreign)

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.layout.m + 1 + len(self.foreign)

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each slot. That of the ground is -1."""
        return np.concatenate((self.layout.rows, [-1], self.foreign))

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.layout, self.foreign, are_ghosts=True)

    def then(self, later: "Groups") -> "Groups":
        """The groups that `later` makes of these."""
        m, ground = self.layout.m, later.layout.m
        table = np.append(later.slots[:m], np.full(self.size - m, ground, INDEX))
        if self.layout.comm.size == 1:
            return Groups(later.layout, table.take(self.slots), NO_ROWS)
        abroad = np.flatnonzero(table > ground)
        names = np.append(later.names[table[abroad]], self._halo.remote(table, later.names))
        groups = Groups.of(later.layout, table, np.append(abroad, np.arange(m + 1, self.size)), names)
        return Groups(later.layout, table.take(self.slots), groups.foreign)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each of this rank's groups, of a value for each vertex."""
        sums, m = np.empty(self.size), self.layout.m
        restrict(self.slots, values, sums)
        sums[m:-1] = sums[m + 1 :]
        return self._halo.fold(sums[:-1])

    def contracted(self, graph: Triangle) -> Triangle:
        """PᵀLP, where P is constant on each group and zero on the vertices that went to the ground."""
        within = RelabelledEdges(
            graph.rows._replace(start=graph.rows.start[: graph.layout.m + 1]), self.slots, self.slots
        )
        others = self._leaving(graph) if self.layout.comm.size > 1 else ()
        return joined(self.layout, self.sums(graph.ground), within, *others)

    def _leaving(self, graph: Triangle) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Between groups, by their global numbers: the edges that not this rank alone has to add."""
        fine, slots, (i, j, weights) = graph.layout, self.slots, graph.cut
        mine = np.flatnonzero(is_mine(j + np.int64(fine.lo), graph.ghosts.take(i - fine.m)))
        i, j, weights = i.take(mine), j.take(mine), weights.take(mine)
        abroad = slots[: fine.m] > self.layout.m
        if abroad.any():
            inner = touching(*graph.rows, abroad)
            i, j, weights = (np.append(*both) for both in zip((i, j, weights), inner, strict=True))
        return self.names.take(slots.take(i)), self.names.take(slots.take(j)), weights
