"""A k-d tree whose nodes are halves of one order, with a box around each.

Beside SciPy's, it can be asked for earlier points only, and its boxes keep it fast on a surface in many dimensions.
"""

from typing import Any

import numpy as np

from ..parallel.jit import kernel
from ..parallel.threads import in_parallel
from .select import empty_lists, insert

LEAF = 12
"""The most points in a leaf."""
# So many points show a node's longest side.
_SAMPLED_POINTS = 24
_LAST = np.iinfo(np.int64).max


@kernel
def _halve(keys: np.ndarray, order: np.ndarray, low: int, high: int, middle: int) -> None:
    """Hoare's selection: no key before the middle is above one from there on."""
    high -= 1
    while low < high:
        pivot, a, b = keys[middle], low, high
        while a <= b:
            while keys[a] < pivot:
                a += 1
            while pivot < keys[b]:
                b -= 1
            if a <= b:
                keys[a], keys[b], order[a], order[b] = keys[b], keys[a], order[b], order[a]
                a, b = a + 1, b - 1
        low, high = a if b < middle else low, b if middle < a else high


@kernel
def _sort(points: np.ndarray, depth: int, order: np.ndarray) -> None:
    n, d = points.shape
    keys, least, most = np.empty(n), np.empty(d), np.empty(d)
    for level in range(depth):
        for node in range(1 << level):
            low, high, axis = node * n >> level, (node + 1) * n >> level, 0
            for c in range(d):
                least[c], most[c] = np.inf, -np.inf
            for p in range(low, high, (high - low) // _SAMPLED_POINTS + 1):
                point = points[order[p]]
                for c in range(d):
                    least[c], most[c] = min(least[c], point[c]), max(most[c], point[c])
            for c in range(d):
                axis = c if most[c] - least[c] > most[axis] - least[axis] else axis
            for p in range(low, high):
                keys[p] = points[order[p], axis]
            _halve(keys, order, low, high, (2 * node + 1) * n >> (level + 1))


@kernel
def _enclose(points: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    """Node 1 is the root, and the children of node k are 2k and 2k + 1."""
    n, leaves = len(points), len(least) // 2
    for leaf in range(leaves):
        for p in range(leaf * n // leaves, (leaf + 1) * n // leaves):
            for c in range(points.shape[1]):
                least[leaves + leaf, c] = min(least[leaves + leaf, c], points[p, c])
                most[leaves + leaf, c] = max(most[leaves + leaf, c], points[p, c])
    for node in range(leaves - 1, 0, -1):
        for c in range(points.shape[1]):
            least[node, c] = min(least[2 * node, c], least[2 * node + 1, c])
            most[node, c] = max(most[2 * node, c], most[2 * node + 1, c])


@kernel
def _search(
    start: int,
    stop: int,
    queries: np.ndarray,
    before: np.ndarray,
    slack: float,
    points: np.ndarray,
    turn: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    first: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    """Depth first, and the nearer child first. `first` is the lowest turn in each node."""
    (n, d), leaves = points.shape, len(least) // 2
    nodes, gaps = np.empty(128, np.int64), np.empty(128)
    for t in range(start, stop):
        nodes[0], gaps[0], size, listed, scores = 1, 0.0, 1, index[t], value[t]
        while size:
            size -= 1
            node = nodes[size]
            if -slack * gaps[size] <= scores[-1] or first[node] >= before[t]:
                continue
            if node >= leaves:
                for p in range(np.uint64((node - leaves) * n // leaves), np.uint64((node - leaves + 1) * n // leaves)):
                    if turn[p] < before[t]:
                        square = 0.0
                        for c in range(d):
                            square += (points[p, c] - queries[t, c]) ** 2
                        if -square > scores[-1]:
                            insert(listed, scores, np.int64(p), -square)
                continue
            left, right, child = 0.0, 0.0, np.uint64(2 * node)
            for c in range(d):
                x = queries[t, c]
                a, b = least[child, c] - x, x - most[child, c]
                a = a if a > b else b
                left += a * a if a > 0 else 0.0
                a, b = least[child + np.uint64(1), c] - x, x - most[child + np.uint64(1), c]
                a = a if a > b else b
                right += a * a if a > 0 else 0.0
            nodes[size], gaps[size] = 2 * node + (left <= right), max(left, right)
            nodes[size + 1], gaps[size + 1] = 2 * node + (left > right), min(left, right)
            size += 2


def tree_order(points: np.ndarray, leaf: int = LEAF) -> np.ndarray:
    """An order whose halves, quarters and so on lie together, down to pieces of at most `leaf` points."""
    order = np.arange(len(points))
    _sort(np.require(points, float, ["C", "W"]), halvings(len(points), leaf), order)
    return order


def halvings(count: int, most: float) -> int:
    """How many leave pieces of at most this size."""
    return int(np.ceil(np.log2(max(count / most, 1))))


def leaf_boxes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two corners of each node's box, for points that stand in `tree_order`. The second half are the leaves'."""
    least, most = (np.full((2 << halvings(len(points), LEAF), points.shape[1]), end) for end in (np.inf, -np.inf))
    _enclose(points, least, most)
    return least, most


class Tree:
    def __init__(self, points: np.ndarray, turn: np.ndarray | None = None) -> None:
        """Of points that stand in `tree_order`. Each may have a `turn`, which a search can be confined by."""
        self._points, leaves = np.require(points, float, ["C", "W"]), 1 << halvings(len(points), LEAF)
        self._boxes = leaf_boxes(self._points)
        self._turn, firsts = np.zeros(len(points), np.int64) if turn is None else turn, []
        firsts.append(np.minimum.reduceat(np.append(self._turn, _LAST), np.arange(leaves) * len(points) // leaves))
        while len(firsts[0]) > 1:
            firsts.insert(0, np.minimum(firsts[0][::2], firsts[0][1::2]))
        self._first = np.concatenate([firsts[0], *firsts])

    def nearest(
        self, queries: np.ndarray, k: int, before: np.ndarray | None = None, slack: float = 1.0, floor: Any = -np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each query, the places of the k nearest points whose turn is `before` its own, padded with -1; and their
        scores, which are their squared distances negated, and above a `floor`.

        A point may be missed unless it is `slack` times as near as the last that was found. Queries are quickest in
        an order like the tree's.
        """
        index, value = empty_lists(len(queries), k, floor)
        asked = np.require(queries, float, ["C", "W"]), np.full(len(queries), _LAST) if before is None else before
        tree = self._points, self._turn, *self._boxes, self._first
        in_parallel(_search, len(queries), 100 * k * len(queries), *asked, slack**2, *tree, index, value)
        return index, value
