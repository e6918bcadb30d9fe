"""Which vertices to contract: a few rounds of pairing, each on the graph that the last one left. Heuristic.

A group's *flaw* estimates how much worse than its vertices it leaves the smoother's work: the inverse of the least
non-zero eigenvalue of its Laplacian, relative to its members' masses. Two groups with masses a and b, joined by
weight w, have ab / (a + b) / w (Napov and Notay's measure) plus a share of the flaws that they bring.

A vertex's mass is its degree, but at most a few times its heaviest edge. Otherwise no edge of a vertex with many
equal ones would be good enough, and the coarsening of a hub or an expander would stall.
"""

from collections.abc import Iterator

import numpy as np

from ...parallel.jit import scalar_kernel
from ...parallel.layout import Layout
from ...parallel.random import unit
from .groups import Groups
from .triangle import INDEX, NO_ROWS, Adjacency, Triangle, is_mine

# A mass is at most this many heaviest edges.
_MOST_MASS_IN_EDGES = 3.0
# The share of its parts' flaws that a group inherits.
_INHERITED_FLAW_SHARE = 0.5
# Neither partner of a pair may have another that is this many times better.
_MOST_RIVAL_RATIO = 2.0
# Edges within this factor count as equal, so that a regular grid is cut into regular boxes.
_TIED_EDGE_RATIO = 1.02
# An edge to another rank counts as this much lighter.
_CUT_EDGE_FACTOR = 0.95
# It breaks ties.
_CUT_EDGE_JITTER = 0.05
USUAL_FLAW = 3.3
"""It is under that of a line of four on a square grid."""
GROUNDED = 0.7
"""A vertex with this share of its degree in its ground is settled by the smoother, and joins no group."""
SHRINK = 3.5
"""Rounds end when the work has shrunk by this factor."""
_USUAL_ROUNDS = 2
# With less, more rounds follow, and each allows twice the flaw.
_LEAST_VERTEX_SHRINKAGE = 2.0
_MOST_ROUNDS = 12

# In place of the first member of its group, a vertex may have one of these three.
_FREE = -1
_GROUND = -2
_AWAY = -3
# An edge of negative weight counts as one of this, and so makes no group.
_FEEBLE = np.float32(1e-37)
_NO_FRIEND = np.uint64(np.float32(np.inf).view(np.uint32)) << np.uint64(32)


@scalar_kernel
def _weigh(
    degrees: np.ndarray, heaviest: np.ndarray, ground: np.ndarray, masses: np.ndarray, grounded: np.ndarray
) -> None:
    for i in range(len(masses)):
        masses[i] = min(max(degrees[i], heaviest[i]), _MOST_MASS_IN_EDGES * heaviest[i]) if heaviest[i] > 0 else 1.0
        grounded[i] = (ground[i] > GROUNDED * degrees[i]) | (heaviest[i] == 0)


@scalar_kernel
def _befriend(
    first: int,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    light: np.ndarray,
    flaws: np.ndarray,
    best: np.ndarray,
) -> None:
    """Each vertex's least flaw with a neighbour, above that neighbour's number: one minimum finds both."""
    for i in range(first, first + len(start) - 1):
        mine, p = best[i], np.uint64(start[i - first])
        while p < start[i - first + 1]:
            j = ends[p]
            flaw = np.float32(
                np.float32(1) / (max(weights[p], _FEEBLE) * (light[i] + light[j])) + max(flaws[i], flaws[j])
            )
            key = np.uint64(flaw.view(np.uint32)) << np.uint64(32)
            mine, best[j] = min(mine, key | np.uint64(j)), min(best[j], key | np.uint64(i))
            p += np.uint64(1)
        best[i] = mine


@scalar_kernel
def _match(
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    light: np.ndarray,
    flaws: np.ndarray,
    least: np.ndarray,
    limit: float,
    leader: np.ndarray,
    masses: np.ndarray,
    reached: np.ndarray,
) -> None:
    """From the last vertex down, each takes its best free neighbour. A leader has its group's mass and flaw."""
    step = np.uint64(start[0] + 1)
    for k in range(len(start) - 1):
        i = np.uint64(len(start) - 2 - k)
        if leader[i] != _FREE:
            continue
        top, partner, p = np.float32(min(limit, _MOST_RIVAL_RATIO * least[i])), i, np.uint64(start[i])
        while p < start[i + np.uint64(1)]:
            j = np.uint64(ends[p])
            flaw = np.float32(
                np.float32(1) / (max(weights[p], _FEEBLE) * (light[i] + light[j])) + max(flaws[i], flaws[j])
            )
            is_better = (
                (leader[j] == _FREE)
                & (flaw < np.float32(_TIED_EDGE_RATIO) * top)
                & (flaw < _MOST_RIVAL_RATIO * least[j])
            )
            top, partner = flaw if is_better else top, j if is_better else partner
            p += step
        if partner != i:
            leader[i] = leader[partner] = i
            masses[i], reached[i] = masses[i] + masses[partner], top


@scalar_kernel
def _join(
    lonely: np.ndarray,
    light: np.ndarray,
    flaws: np.ndarray,
    least: np.ndarray,
    friends: np.ndarray,
    limit: float,
    leader: np.ndarray,
    masses: np.ndarray,
    reached: np.ndarray,
) -> None:
    """Each of these vertices that is still free joins its friend's group, if the whole of that allows it.

    Measured against the friend alone, two heavy vertices could meet through a light one.
    """
    for i in lonely:
        j = friends[i]
        if leader[i] != _FREE or leader[j] < _FREE or not least[i] < limit:
            continue
        head = np.int64(j) if leader[j] == _FREE else np.int64(leader[j])
        resistance = max(least[i] - max(flaws[i], flaws[j]), 0.0) * (light[i] + light[j])
        share = masses[i] / (masses[i] + masses[head])
        link = resistance * share * masses[head]
        flaw = max(reached[head] + share * link, link + max(flaws[i], share * reached[head]))
        if leader[j] == _FREE or flaw < limit:
            masses[head], reached[head] = masses[head] + masses[i], least[i] if leader[j] == _FREE else flaw
            leader[i] = leader[j] = head


@scalar_kernel
def _number(leader: np.ndarray, reached: np.ndarray, slots: np.ndarray) -> int:
    """The groups in their leaders' order, and a slot after them for every vertex that is in none."""
    count = 0
    for i in range(len(slots)):
        leader[i] = i if leader[i] == _FREE else leader[i]
        slots[i], reached[count] = count, reached[i]
        count += leader[i] == i
    for i in range(len(slots)):
        slots[i] = slots[np.uint64(max(leader[i], 0))] if leader[i] >= 0 else count
    return count


@scalar_kernel
def lighten(ghosts: np.ndarray, vertices: np.ndarray, weights: np.ndarray) -> None:
    """By a factor that both ranks of an edge agree on."""
    for p in range(len(weights)):
        weights[p] *= _CUT_EDGE_FACTOR - _CUT_EDGE_JITTER * unit(
            min(ghosts[p], vertices[p]), max(ghosts[p], vertices[p])
        )


class _Round:
    def __init__(self, graph: Triangle, masses: np.ndarray, flaws: np.ndarray, limit: float) -> None:
        self.graph, self.limit = graph, limit
        self.masses, self.reached = map(
            np.concatenate, zip((masses, flaws), graph.halo.remotes(masses, flaws), strict=True)
        )
        self.light = np.float32(1) / self.masses.astype(np.float32)
        self.flaws = np.float32(_INHERITED_FLAW_SHARE) * self.reached
        self.leader, best = np.full(graph.size, _FREE, np.int32), np.full(graph.size, _NO_FRIEND)
        m, (start, ends, weights) = graph.layout.m, graph.rows
        self.within = Adjacency(start[: m + 1], ends, weights)
        _befriend(0, *self.within, self.light, self.flaws, best)
        if len(graph.ghosts):
            ghosts, vertices, cut = graph.cut
            lighten(graph.ghosts[ghosts - m], vertices.astype(np.int64) + graph.layout.lo, cut := cut.copy())
            _befriend(m, start[m:] - start[m], vertices, cut, self.light, self.flaws, best)
        low, high = (0, 1) if np.little_endian else (1, 0)
        self.friends, self.least = best.view(INDEX)[low::2].copy(), best.view(np.float32)[high::2].copy()

    def _join(self, lonely: np.ndarray) -> None:
        _join(lonely, self.light, self.flaws, self.least, self.friends, self.limit, *self._state)

    @property
    def _state(self) -> tuple[np.ndarray, ...]:
        return self.leader, self.masses, self.reached

    def groups(self, grounded: np.ndarray | None) -> tuple[Groups, np.ndarray]:
        """And their flaws."""
        graph, m, comm = self.graph, self.graph.layout.m, self.graph.layout.comm
        if grounded is not None:
            self.leader[:m][grounded] = _GROUND
        _match(*self.within, self.light, self.flaws, self.least, self.limit, *self._state)
        lonely = np.flatnonzero(self.leader[:m] == _FREE)
        self._join(lonely[self.friends[lonely] < m])
        away = self._go_abroad(lonely[self.friends[lonely] >= m]) if comm.size > 1 else None
        slots = np.empty(graph.size, INDEX)
        layout = Layout(comm, _number(self.leader, self.reached, slots[:m]))
        groups, names = Groups(layout, slots, NO_ROWS), NO_ROWS
        if away is not None:
            names = graph.halo.remote(slots, groups.names)[self.friends[away] - m]
            groups = Groups.of(layout, slots, away, names)
        if comm.size > 1:
            others = np.append(NO_ROWS if away is None else away, np.arange(m, graph.size))
            groups = Groups.of(layout, slots, others, np.append(names, graph.halo.remote(slots, groups.names)))
        return groups, self.reached[: layout.m]

    def _go_abroad(self, lonely: np.ndarray) -> np.ndarray | None:
        """These vertices ask their friends' ranks to take them. Returns those that are taken, if any rank has asked."""
        graph, layout, m = self.graph, self.graph.layout, self.graph.layout.m
        asking = lonely[(self.leader[lonely] == _FREE) & (self.least[lonely] < self.limit)]
        if not layout.sum(len(asking)):
            return None
        wishes = np.full(m, -1)
        wishes[asking] = graph.ghosts[self.friends[asking] - m]
        theirs, self.least[m:] = graph.halo.remotes(wishes, self.least[:m])
        is_host = (theirs[self.friends[asking] - m] == asking + layout.lo) & is_mine(asking + layout.lo, wishes[asking])
        self.leader[asking[~is_host]] = _AWAY  # of two that ask for each other, one stays
        guests = m + np.flatnonzero((theirs >= layout.lo) & (theirs < layout.hi))
        self.friends[guests] = theirs[guests - m] - layout.lo
        self._join(guests)
        taken = np.zeros(graph.size, np.uint8)
        taken[guests] = self.leader[guests] >= 0
        taken = graph.halo.fold(taken)[asking] > 0
        self.leader[asking[~taken & ~is_host]] = _FREE
        return asking[taken]


def _rounds(graph: Triangle, flaw: float) -> Iterator[tuple[Groups, Triangle]]:
    """The groups after each round, and their graph. The first two allow this `flaw`, and each later one twice more."""
    masses, grounded = np.empty(graph.layout.m), np.empty(graph.layout.m, bool)
    _weigh(graph.tally.degrees, graph.tally.heaviest, np.require(graph.ground, float, ["C", "W"]), masses, grounded)
    groups, flaws = _Round(graph, masses, np.zeros(len(masses), np.float32), flaw).groups(grounded)
    coarse, last = groups.contracted(graph), groups
    yield groups, coarse
    for done in range(1, _MOST_ROUNDS):
        if not coarse.edge_count:
            return
        masses = last.sums(masses)
        last, flaws = _Round(coarse, masses, flaws, flaw * 2 ** max(done + 1 - _USUAL_ROUNDS, 0)).groups(None)
        groups, coarse = groups.then(last), last.contracted(coarse)
        yield groups, coarse


def coarsened(graph: Triangle, flaw: float) -> tuple[Groups, Triangle]:
    """Groups of about four vertices with at most this `flaw`, and the graph of those."""
    for done, (groups, coarse) in enumerate(_rounds(graph, flaw), 1):  # noqa: B007
        is_enough = done >= _USUAL_ROUNDS and coarse.layout.n * _LEAST_VERTEX_SHRINKAGE < graph.layout.n
        if is_enough or coarse.work * SHRINK < graph.work:
            break
    return groups, coarse


def aggregated(graph: Triangle, size: float, most_edges: float) -> Groups:
    """The smallest groups that have this `size` on average, and leave no more edges between them than so many."""
    members = 0
    for groups, coarse in _rounds(graph, USUAL_FLAW):
        members = members or graph.layout.count(groups.slots[: graph.layout.m] != groups.layout.m)
        if size * coarse.layout.n <= members and coarse.edge_count <= most_edges:
            break
    return groups
