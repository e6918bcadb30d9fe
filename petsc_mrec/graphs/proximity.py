"""Which points are neighbours, as the nodes of a mesh would be. Heuristic.

A point is joined to the nearest other, which then hides all that lie in about the same direction, and so on until none
is left (Yao's graph). That needs no sorting, and gives a stretched cell's long sides as well as its short ones.

On several ranks, each holds only the points in and around its region of space, however the rows are divided.
"""

import numpy as np
import scipy.sparse as sp

from ..parallel.jit import kernel
from ..parallel.layout import Layout
from . import sparse
from .search import FEWEST_POINTS, Search
from .tree import leaf_boxes, tree_order

# The squared cosine of the widest angle at which a nearer point hides another. At 58° that is the diagonal of a cube,
# and not the side of an equilateral triangle.
_HIDING_COSINE_SQUARED = 0.28
# That a point chooses.
_MOST_NEIGHBOURS = 12
# They number the candidates of a leaf.
_CANDIDATE_BITS = 12
# A leaf of the tree looks this many times its own longest side beyond itself: on a lattice, at least one step.
_LEAF_REACH_IN_SIDES = 1.02
# Points that coincide are taken to be this share of that side apart.
_COINCIDENT_GAP_SHARE = 0.05


@kernel
def _candidates(
    leaf: int, points: np.ndarray, least: np.ndarray, most: np.ndarray, unit: float, near: np.ndarray, found: np.ndarray
) -> int:
    """The points within reach of a leaf, and where they are from its corner, in its `unit`."""
    n, leaves, nodes, size, count = len(points), len(least) // 2, np.empty(64, np.int64), 1, 0
    nodes[0], reach = 1, (_LEAF_REACH_IN_SIDES * unit) ** 2
    while size:
        size -= 1
        node, gap = nodes[size], 0.0
        for c in range(3):
            gap += max(least[node, c] - most[leaf, c], least[leaf, c] - most[node, c], 0.0) ** 2
        if gap > reach:
            continue
        if node < leaves:
            nodes[size], nodes[size + 1], size = 2 * node, 2 * node + 1, size + 2
            continue
        for p in range((node - leaves) * n // leaves, (node - leaves + 1) * n // leaves):
            gap, found[count] = 0.0, p
            for c in range(3):
                gap += max(points[p, c] - most[leaf, c], least[leaf, c] - points[p, c], 0.0) ** 2
                near[c, count] = (points[p, c] - least[leaf, c]) / unit
            count += (gap <= reach) & (count + 1 < len(found))
    return count


@kernel
def _hide(steps: np.ndarray, keys: np.ndarray, count: int, chosen: int) -> np.int32:
    """Those behind the `chosen` one get the highest key. Returns the lowest that is left."""
    x, y, z, squares, last = steps[0], steps[1], steps[2], steps[3], np.int32(2**31 - 1)
    a, b, c, bar, best = x[chosen], y[chosen], z[chosen], np.float32(_HIDING_COSINE_SQUARED) * squares[chosen], last
    keys[chosen] = last
    for p in range(np.uint64(count)):
        dot = a * x[p] + b * y[p] + c * z[p]
        key = np.int32(last if dot * abs(dot) > bar * squares[p] else keys[p])
        keys[p], best = key, min(best, key)
    return best


@kernel
def _neighbours(
    points: np.ndarray, least: np.ndarray, most: np.ndarray, wanted: np.ndarray, ends: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Each point's, with their squared distances, in turn. Returns their counts.

    A candidate's key is its squared distance with its number in the last bits, so that one minimum finds both.
    """
    n, leaves, capacity, mask = len(points), len(least) // 2, 1 << _CANDIDATE_BITS, np.int32((1 << _CANDIDATE_BITS) - 1)
    near = np.empty((3, capacity), np.float32)
    steps = np.empty((4, capacity), np.float32)
    found = np.empty(capacity, np.int64)
    keys, counts, kept, squares = np.empty(capacity, np.int32), np.zeros(n, np.int64), 0, steps[3].view(np.int32)
    for leaf in range(leaves, 2 * leaves):
        unit = max(most[leaf, 0] - least[leaf, 0], most[leaf, 1] - least[leaf, 1], most[leaf, 2] - least[leaf, 2])
        count = _candidates(leaf, points, least, most, unit, near, found) if unit > 0 else 0
        for i in range((leaf - leaves) * n // leaves, (leaf - leaves + 1) * n // leaves if count else 0):
            if not wanted[i]:
                continue
            a, b = (
                np.float32((points[i, 0] - least[leaf, 0]) / unit),
                np.float32((points[i, 1] - least[leaf, 1]) / unit),
            )
            c, best = np.float32((points[i, 2] - least[leaf, 2]) / unit), np.int32(2**31 - 1)
            for p in range(np.uint64(count)):
                x, y, z = near[0, p] - a, near[1, p] - b, near[2, p] - c
                steps[0, p], steps[1, p], steps[2, p], steps[3, p] = x, y, z, x * x + y * y + z * z
            for p in range(np.uint64(count)):
                key = np.int32(2**31 - 1 if found[p] == i else (squares[p] & ~mask) | np.int32(p))
                keys[p], best = key, min(best, key)
            while best < 2**31 - 1 and counts[i] < _MOST_NEIGHBOURS:
                chosen = best & mask
                ends[kept], lengths[kept] = found[chosen], max(steps[3, chosen], _COINCIDENT_GAP_SHARE**2) * unit**2
                kept, counts[i], best = kept + 1, counts[i] + 1, _hide(steps, keys, count, chosen)
    return counts


def _regrouped(layout: Layout, names: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The points in this rank's region, which come first, then those around it; and how many are in it."""
    search = Search(layout, names, points)
    assert search.regions is not None
    least, most = leaf_boxes(search.points)
    leaves = len(least) // 2
    sizes = np.diff(np.arange(leaves + 1) * len(search.names) // leaves)
    reach = _LEAF_REACH_IN_SIDES * np.repeat((most - least)[leaves:].max(axis=1), sizes)
    own = [search.names, search.points]
    parts = search.regions.around(search.points, reach, max(len(search.names), FEWEST_POINTS))
    arrived = [delivery.send(*(each[near] for each in own)) for near, delivery in parts]
    names, points = map(np.concatenate, zip(own, *arrived, strict=True))
    return names, points, len(search.names)


def neighbours(layout: Layout, names: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """For points in up to three dimensions, whose `names` are rows: the rows that each chooses, and their squared
    distances, on the chooser's rank."""
    points, own = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), len(names)
    if layout.comm.size > 1:
        names, points, own = _regrouped(layout, names, points)
    order = tree_order(points)
    names, points = names[order], points[order]
    ends, lengths = np.empty(_MOST_NEIGHBOURS * own, np.int64), np.empty(_MOST_NEIGHBOURS * own)  # mostly untouched
    counts = _neighbours(points, *leaf_boxes(points), order < own, ends, lengths)
    return layout.route(np.repeat(names, counts), names[ends[: counts.sum()]], lengths[: counts.sum()])


def proximity_graph(layout: Layout, points: np.ndarray, fields: int = 1) -> sp.csr_matrix:
    """Symmetric, with one over each edge's squared length. Each of the interleaved `fields` has its own edges."""
    shares = (slice((field - layout.lo) % fields, None, fields) for field in range(fields))
    found = [neighbours(layout, layout.rows[own], points[own]) for own in shares]
    i, j, squares = map(np.concatenate, zip(*found, strict=True))
    rows = sparse.from_distinct(layout, i, j, weights := 1 / squares)
    return sparse.mergeable(rows).maximum(sparse.mergeable(sparse.from_distinct(layout, *layout.route(j, i, weights))))
