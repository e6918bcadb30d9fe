"""The k best columns of each row of a score matrix that is never stored."""

import numpy as np

from ..parallel.jit import kernel
from ..parallel.layout import Layout

# Maxima over groups vectorise, and the k best scores lie in the k groups with the best maxima. A row is folded into
# groups of eight, and those into this many lanes.
_LANES = 256


@kernel
def insert(index: np.ndarray, value: np.ndarray, candidate: int, score: float) -> None:
    """Put a candidate that beats the last of a list into its place, best first."""
    k = len(value) - 1
    while k > 0 and value[k - 1] < score:
        index[k], value[k] = index[k - 1], value[k - 1]
        k -= 1
    index[k], value[k] = candidate, score


@kernel
def _larger(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def _fold(x: np.ndarray, g: np.ndarray, groups: np.ndarray, lanes: np.ndarray) -> None:
    """Group c holds the scores c, c + size, …, c + 7·size. Eight streams also keep the memory busier than one."""
    size = np.uint64(len(groups))
    for c in range(size):
        top = x[c] * g[c]
        for r in range(1, 8):
            top = _larger(top, x[c + np.uint64(r) * size] * g[c + np.uint64(r) * size])
        groups[c] = top
    lanes[:] = -np.inf
    for start in range(0, len(groups), _LANES):
        piece = groups[start : start + _LANES]
        for lane in range(len(piece)):
            lanes[lane] = _larger(lanes[lane], piece[lane])


@kernel
def _kth_largest(values: np.ndarray, k: int) -> float:
    low, high = -np.inf, np.inf
    for p in range(len(values)):
        pivot = values[p]
        if low < pivot < high:
            count = 0
            for c in range(len(values)):
                count += values[c] >= pivot
            low, high = (pivot, high) if count >= k else (low, pivot)
    return low


@kernel
def _reaching(groups: np.ndarray, lanes: np.ndarray, level: float) -> np.ndarray:
    """The groups whose maxima reach the level. Branches here would be mispredicted, so there are none."""
    high, chosen, wide, count = np.empty(_LANES + 1, np.int64), np.empty(len(groups) + 1, np.int64), 0, 0
    for lane in range(min(_LANES, len(groups))):
        high[np.uint64(wide)] = lane
        wide += lanes[lane] >= level
    for start in range(0, len(groups), _LANES):
        for h in range(wide):
            group = start + high[h]
            chosen[np.uint64(count)] = group
            count += group < len(groups) and groups[np.uint64(group)] >= level
    return chosen[:count]


@kernel
def keep_best(x: np.ndarray, gain: np.ndarray, names: np.ndarray, index: np.ndarray, value: np.ndarray) -> None:
    """Merge one row of scores x·gain, for the columns `names`, into its list of the best."""
    size, k = len(names) // 8, len(index)
    groups, lanes = np.empty(size), np.empty(_LANES)
    _fold(x, gain, groups, lanes)
    level = _larger(_kth_largest(lanes, k), np.nextafter(value[-1], np.inf))
    found, scores, count = np.empty(4 * k + 16, np.int64), np.empty(4 * k + 16), 0
    for group in _reaching(groups, lanes, level):
        for r in range(8):
            c = np.uint64(group + r * size)
            score = x[c] * gain[c]
            found[np.uint64(count)], scores[np.uint64(count)] = c, score
            count += score >= level
        if count > 4 * k:  # only ties can fill it
            _merge(found[:count], scores[:count], names, index, value)
            count, level = 0, np.nextafter(value[-1], np.inf)
    for last in range(8 * size, len(names)):
        found[count], scores[count] = last, x[last] * gain[last]
        count += scores[count] >= level
    _merge(found[:count], scores[:count], names, index, value)


@kernel
def _merge(found: np.ndarray, scores: np.ndarray, names: np.ndarray, index: np.ndarray, value: np.ndarray) -> None:
    """Insert in descending order, found by counting, so that little has to move."""
    order = np.full(len(found), -1)
    for a in range(len(found)):
        place = 0
        for b in range(len(found)):
            place += scores[b] > scores[a]
        while order[place] >= 0:
            place += 1
        order[place] = a
    if index[0] < 0:
        for place in range(min(len(index), len(order))):
            index[place], value[place] = names[found[order[place]]], scores[order[place]]
        return
    for a in order:
        if scores[a] > value[-1]:
            insert(index, value, names[found[a]], scores[a])


def empty_lists(rows: int, k: int, floor: float = -np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Lists for `keep_best` that admit scores above `floor`. A place that stays empty has the index -1."""
    return np.full((rows, k), -1), np.full((rows, k), floor)


@kernel
def merge_lists(
    index: np.ndarray, value: np.ndarray, other_index: np.ndarray, other_value: np.ndarray, rows: np.ndarray
) -> None:
    """Merge each of some sorted lists into one of the `rows` of the first."""
    for other, t in enumerate(rows):
        for k in range(other_index.shape[1]):
            if other_value[other, k] <= value[t, -1] or other_index[other, k] < 0:
                break
            insert(index[t], value[t], other_index[other, k], other_value[other, k])


def best_everywhere(layout: Layout, index: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combine the lists that all ranks made for the same few rows, along a tree of ranks."""

    def merged(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        merge_lists(*(lists := [each.copy() for each in first]), *map(np.array, second), np.arange(len(index)))
        return lists

    return tuple(layout.comm.allreduce((index, value), merged)) if layout.comm.size > 1 else (index, value)


def largest(layout: Layout, rows: np.ndarray, k: int, floor: float = -np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of the k largest entries above a `floor` in each of a few rows, of which each rank has
    its own columns. Every rank gets them."""
    (index, value), ones = empty_lists(len(rows), k, floor), np.ones(layout.m)
    for t, row in enumerate(rows):
        keep_best(np.require(row, float, ["C", "W"]), ones, layout.rows, index[t], value[t])
    return best_everywhere(layout, index, value)


def reduce_lists(layout: Layout, counts: np.ndarray, index: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Combine the lists that all ranks made for the same rows, of which rank p owns ``counts[p]``."""
    ranks, mine = layout.comm.size, counts[layout.comm.rank]
    shape = (ranks, mine, index.shape[1])
    index, value = (layout.exchange(a, counts, np.full(ranks, mine)).reshape(shape) for a in (index, value))
    for rank in range(1, ranks):
        merge_lists(index[0], value[0], index[rank], value[rank], np.arange(mine))
    return index[0]
