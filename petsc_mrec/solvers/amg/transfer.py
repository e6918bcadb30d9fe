"""Transfers between a level and its groups.

A rank's nodes are followed by its *copies* of other ranks' nodes, and its groups by the ground and the *foreign* groups
that it has to do with. So it restricts its copies' residuals, and corrects its copies, by itself.

A *constant* transfer gives each node its group's value. A *blended* one takes a damped step of the graph's random walk
from there, p = (1 - ω) p₀ + ω D⁻¹W p₀, and keeps each node's largest weights, with the same sum. With the near-null
vectors V it is x[i] = V[i] Σ p[i, I] e[I], so it has one number for each pair, and keeps every such vector exactly.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...parallel.ghosts import Ghosts
from ...parallel.jit import bare_kernel, scalar_kernel
from ...parallel.lanes import add, at, plus, put, times
from ...parallel.layout import Halo, Layout
from ...parallel.nodes import (
    Size,
    added,
    product,
    put_tight,
    put_wide,
    scaled,
    size_of,
    tight,
    transposed_product,
    wide,
)
from ..gauss_seidel import INDEX, Adjacency
from .groups import Groups, prolong, restrict
from .triangle import Triangle, slotted

WIDTH = 4
"""The most groups that a node takes its value from."""


class Transfer(ABC):
    count = 1
    """The unknowns of a group."""

    def __init__(self, layout: Layout, foreign: np.ndarray) -> None:
        self.layout, self.slots = layout, layout.m + 1 + len(foreign)
        """The first is of the groups."""
        self.foreign = Ghosts(layout, foreign) if layout.comm.size > 1 else None

    @abstractmethod
    def restrict(self, t: np.ndarray, sums: np.ndarray) -> None:
        """From the nodes and the copies, to all the slots."""

    @abstractmethod
    def prolong(self, factor: float, e: np.ndarray, x: np.ndarray, first: int) -> None:
        """Add to x, which holds the nodes or the copies from the `first` on."""

    def destroy(self) -> None:
        if self.foreign is not None:
            self.foreign.destroy()


class Constant(Transfer):
    def __init__(self, groups: Groups, raised: np.ndarray) -> None:
        """The copies are the ghosts, and then the rows that the smoother has `raised`."""
        super().__init__(groups.layout, groups.foreign)
        self._slots = np.append(groups.slots, groups.slots[raised]) if len(raised) else groups.slots

    def restrict(self, t: np.ndarray, sums: np.ndarray) -> None:
        restrict(self._slots, t, sums)

    def prolong(self, factor: float, e: np.ndarray, x: np.ndarray, first: int) -> None:
        prolong(self._slots[first:], factor, e, x)


# ---- The weights of a blend


@scalar_kernel
def _transposed(start: np.ndarray, ends: np.ndarray, weights: np.ndarray, m: int) -> Adjacency:
    free = np.zeros(m + 2, np.uint32)
    for j in ends:
        free[j + 2] += 1
    for j in range(m):
        free[j + 2] += free[j + 1]
    later, sizes = np.empty(len(ends), np.uint32), np.empty(len(ends), np.float32)
    for i in range(len(start) - 1):
        for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            place = free[ends[p] + 1]
            later[place], sizes[place], free[ends[p] + 1] = i, weights[p], place + 1
    return Adjacency(free[: m + 1], later, sizes)


@bare_kernel
def _blend(
    halves: tuple[Adjacency, Adjacency],
    groups: np.ndarray,
    ground: int,
    degrees: np.ndarray,
    rule: tuple[float, float],
    names: np.ndarray,
    count: int,
    work: tuple[np.ndarray, np.ndarray],
    slots: np.ndarray,
    weights: np.ndarray,
) -> None:
    """A node's own group comes first. Spare places get zeros, in different slots so that no sum waits for another."""
    (damping, drop), (shares, near) = rule, work
    for i in range(len(slots)):
        own, found, kept = groups[i], np.uint64(0), 0
        if own != ground:
            shares[own] = shares[ground] = 1e-30  # so that neither is listed
            for start, ends, sizes in halves:
                for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                    group = groups[ends[p]]
                    near[found] = group
                    found += np.uint64(shares[group] == 0)
                    shares[group] += max(sizes[p], np.float32(1e-30))
            step = damping / degrees[i]
            total = taken = weights[i, 0] = 1 - damping + step * shares[own]
            slots[i, 0], shares[own], kept = names[own], 0, 1
            for f in range(found):
                total += step * shares[near[f]]
            while kept < WIDTH and found:
                best = np.uint64(0)
                for f in range(found):
                    best = np.uint64(f) if shares[near[f]] > shares[near[best]] else best
                group = near[best]
                if step * shares[group] < drop * total:
                    break
                slots[i, kept], weights[i, kept] = names[group], step * shares[group]
                taken, shares[group], kept = taken + step * shares[group], 0, kept + 1
            for f in range(found):
                shares[near[f]] = 0
            for q in range(kept):
                weights[i, q] *= total / taken
        for q in range(kept, WIDTH):
            spare = (slots[i, 0] if kept else 0) + q
            slots[i, q], weights[i, q] = spare if spare < count else q % count, 0


@dataclass
class Blend:
    """The weights p, for a rank's nodes and then its ghosts. Each has its zeros last."""

    layout: Layout
    """Of the groups."""
    slots: np.ndarray
    weights: np.ndarray
    foreign: np.ndarray

    @classmethod
    def of(cls, graph: Triangle, groups: Groups, layout: Layout, halo: Halo, damping: float, drop: float) -> "Blend":
        """The groups move to a `layout` of their own. The ghosts are the `halo`'s, which may be more than the graph's.

        A weight under the share `drop` of a node's sum is left out.
        """
        m, ghosts = graph.layout.m, len(halo.ghosts)
        names, foreign = slotted(layout, groups.names)
        slots, weights = np.empty((m + ghosts, WIDTH), INDEX), np.empty((m + ghosts, WIDTH), np.float32)
        halves = graph.rows, _transposed(*graph.rows, m)
        known = halves, groups.slots, groups.layout.m, graph.tally.degrees, (damping, drop), names
        work = np.zeros(len(names), np.float32), np.empty(len(names) + 1, INDEX)
        _blend(*known, layout.m + 1 + len(foreign), work, slots[:m], weights[:m])
        blend = cls(layout, slots, weights, foreign)
        if layout.comm.size > 1:
            weights[m:] = halo.remote(weights[:m])
            theirs = np.where(weights[m:] > 0, halo.remote(slots[:m], blend.names), -1)
            blend.foreign = np.append(foreign, np.setdiff1d(slotted(layout, theirs.ravel())[1], foreign))
            order = blend.names.argsort()
            slots[m:] = order[blend.names.searchsorted(theirs, sorter=order)]
        return blend

    @property
    def names(self) -> np.ndarray:
        """The global number of each slot. That of the ground is -1."""
        return np.concatenate((self.layout.rows, [-1], self.foreign))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each of this rank's groups, of a row of values for each of its nodes."""
        m, sums = self.layout.m, np.empty((values.shape[1], self.layout.m + 1 + len(self.foreign)))
        for column, total in zip(values.T, sums, strict=True):
            _restrict(self.slots, self.weights, np.ascontiguousarray(column, float), total)
        names, arrived = self.layout.route(self.foreign, sums.T[m + 1 :])
        np.add.at(own := sums.T[:m].copy(), names - self.layout.lo, arrived)
        return own


# ---- Applying it


@scalar_kernel
def _restrict(slots: np.ndarray, weights: np.ndarray, t: np.ndarray, sums: np.ndarray) -> None:
    for slot in range(len(sums)):
        put(sums, slot, 0.0)
    for i in range(len(t)):
        value = at(t, i)
        for q in range(WIDTH):
            add(sums, slots[i, q], weights[i, q], value)


@scalar_kernel
def _prolong(slots: np.ndarray, weights: np.ndarray, factor: float, e: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(x)):
        total = times(weights[i, 0], at(e, slots[i, 0]))
        for q in range(1, WIDTH):
            total = plus(total, weights[i, q], at(e, slots[i, q]))
        add(x, i, factor, total)


class Scalar(Transfer):
    """One unknown for each node and for each group. The one near-null vector is part of the weights."""

    def __init__(self, blend: Blend, vector: np.ndarray | None, raised: np.ndarray) -> None:
        super().__init__(blend.layout, blend.foreign)
        self._slots, self._weights = blend.slots, blend.weights if vector is None else blend.weights * vector[:, None]
        if len(raised):
            self._slots, self._weights = (np.vstack([each, each[raised]]) for each in (self._slots, self._weights))

    def restrict(self, t: np.ndarray, sums: np.ndarray) -> None:
        _restrict(self._slots, self._weights, t, sums)

    def prolong(self, factor: float, e: np.ndarray, x: np.ndarray, first: int) -> None:
        _prolong(self._slots[first:], self._weights[first:], factor, e, x)


@scalar_kernel
def _restrict_nodes(
    slots: np.ndarray, weights: np.ndarray, V: np.ndarray, size: Size, count: Size, t: np.ndarray, sums: np.ndarray
) -> None:
    for i in range(len(slots)):
        loads = transposed_product(V, i, wide(t, i, size), count)
        for q in range(WIDTH):
            put_tight(sums, slots[i, q], added(tight(sums, slots[i, q], count), weights[i, q], loads))


@scalar_kernel
def _prolong_nodes(
    slots: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    size: Size,
    count: Size,
    factor: float,
    e: np.ndarray,
    x: np.ndarray,
) -> None:
    for i in range(len(slots)):
        motion = scaled(weights[i, 0], tight(e, slots[i, 0], count))
        for q in range(1, WIDTH):
            motion = added(motion, weights[i, q], tight(e, slots[i, q], count))
        put_wide(x, i, added(wide(x, i, size), factor, product(V, i, motion, size)))


class Nodal(Transfer):
    """Between wide arrays of nodes, in the smoother's bases, and tight ones of groups."""

    def __init__(self, blend: Blend, vectors: np.ndarray, size: int, count: int, nodes: int) -> None:
        """`vectors` has the flat matrices V[i] in those bases, for so many `nodes` and then the ghosts."""
        super().__init__(blend.layout, blend.foreign)
        self.count, self._blend, self._vectors, self._nodes = count, blend, vectors, nodes
        self._sizes = size_of(size), size_of(count)

    def restrict(self, t: np.ndarray, sums: np.ndarray) -> None:
        sums.fill(0)
        _restrict_nodes(self._blend.slots, self._blend.weights, self._vectors, *self._sizes, t, sums)

    def prolong(self, factor: float, e: np.ndarray, x: np.ndarray, first: int) -> None:
        if len(x):
            rows, V = slice(first, None if first else self._nodes or None), self._vectors
            V = V[first * len(self._sizes[0]) * self.count :]
            _prolong_nodes(self._blend.slots[rows], self._blend.weights[rows], V, *self._sizes, factor, e, x)
