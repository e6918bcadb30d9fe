"""Groups of a graph's vertices, and the graph that is left when each is contracted. A group may span ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...parallel.jit import scalar_kernel
from ...parallel.lanes import add, at, put
from ...parallel.layout import Halo, Layout
from .triangle import INDEX, NO_ROWS, SKIP, Edges, Rows, Triangle, delivered, entries, merged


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


@dataclass
class Groups:
    layout: Layout
    """Of the groups. Each belongs to the rank of one of its members."""
    slots: np.ndarray
    """For each vertex and each ghost, its place among this rank's groups, the `foreign` ones, and last the ground."""
    foreign: np.ndarray

    @classmethod
    def named(cls, layout: Layout, names: np.ndarray) -> "Groups":
        """From the global number of each vertex's group and each ghost's, which is -1 for the ground."""
        slots = (names - layout.lo).astype(INDEX)
        others = np.flatnonzero((names < layout.lo) | (names >= layout.hi))
        remote, places = np.unique(names[others], return_inverse=True)
        foreign = remote[remote >= 0]
        slots[others] = layout.m + (places - (len(remote) - len(foreign))) % (len(foreign) + 1)
        return cls(layout, slots, foreign)

    @property
    def size(self) -> int:
        """The number of slots."""
        return self.layout.m + len(self.foreign) + 1

    @cached_property
    def names(self) -> np.ndarray:
        """The global number of each slot."""
        return np.concatenate((self.layout.rows, self.foreign, [-1]))

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.layout, self.foreign)

    def then(self, later: "Groups") -> "Groups":
        """The groups that `later` makes of these."""
        if self.layout.comm.size == 1:
            joined = Groups(later.layout, np.append(later.slots, INDEX(later.layout.m)), NO_ROWS)
        else:
            names = self._halo.extend(later.names[later.slots[: self.layout.m]])
            joined = Groups.named(later.layout, np.append(names, -1))
        joined.slots = joined.slots.take(self.slots)
        return joined

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each of this rank's groups, of a value for each vertex."""
        sums = np.empty(self.size)
        restrict(self.slots, values, sums)
        return sums[:-1] if self.layout.comm.size == 1 else self._halo.fold(sums[:-1])

    def contracted(self, graph: Triangle) -> Triangle:
        """PᵀLP, where P is constant on each group and zero on the vertices that went to the ground."""
        layout, (start, ends, weights), labels, ghosts, lists = self.layout, graph.rows, self.slots, NO_ROWS, []
        if layout.comm.size > 1:
            ghosts, arrived = delivered(layout, *self._leaving(graph))
            table = np.concatenate((np.arange(layout.m), np.full(len(self.foreign), SKIP), [layout.m + len(ghosts)]))
            labels, lists = table.astype(INDEX).take(labels), [arrived]
        size = layout.m + len(ghosts)
        within = Edges(Rows(start[: graph.layout.m + 1], ends, weights), labels, labels)
        start, ends, weights = merged(size + 1, within, *lists)
        ground, last = self.sums(graph.ground), start[size]
        ground[ends[last:]] += weights[last:]
        return Triangle(layout, Rows(start[:-1], ends[:last], weights[:last]), ground, ghosts)

    def _leaving(self, graph: Triangle) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Between groups, by their global numbers: the edges that not this rank alone has to add."""
        fine, start, slots = graph.layout, graph.rows.start, self.slots
        i, j, weights = graph.cut
        mine = graph.ghosts[i - fine.m] < fine.lo
        i, j, weights = i[mine], j[mine], weights[mine]
        abroad = (slots[: fine.m] >= self.layout.m) & (slots[: fine.m] < self.size - 1)
        if abroad.any():
            inner = entries(Rows(start[: fine.m + 1], *(array[: start[fine.m]] for array in graph.rows[1:])))
            reach = np.flatnonzero(abroad.take(inner[0]) | abroad.take(inner[1]))
            i, j, weights = (np.append(a, b[reach]) for a, b in zip((i, j, weights), inner, strict=True))
        return self.names[slots[i]], self.names[slots[j]], weights
