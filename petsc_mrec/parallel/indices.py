"""Lists of global rows: their distinct members and their owners, without a comparison sort where that can be."""

import numpy as np

from .jit import scalar_kernel

# A table with a place for every number in their span is quicker than a sort, up to this many places for each.
_MOST_SLOTS_A_NUMBER = 64


@scalar_kernel
def _tabulate(index: np.ndarray, lowest: int, table: np.ndarray, members: np.ndarray, places: np.ndarray) -> int:
    for row in index:
        table[row - lowest] = 1
    count = 0
    for offset in range(len(table)):
        members[count], is_member = lowest + offset, table[offset]
        table[offset], count = count, count + is_member
    for p, row in enumerate(index):
        places[p] = table[row - lowest]
    return count


def distinct(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers in ascending order, and the place of each of the given ones among them."""
    index = np.require(index, np.int64, ["C", "W"])
    if not len(index):
        return index, index
    lowest, highest = int(index.min()), int(index.max())
    if highest - lowest > _MOST_SLOTS_A_NUMBER * len(index):
        return np.unique(index, return_inverse=True)
    members, places = np.empty(len(index) + 1, np.int64), np.empty(len(index), np.int64)
    return members[: _tabulate(index, lowest, np.zeros(highest - lowest + 1, np.int32), members, places)], places


@scalar_kernel
def owner(ranges: np.ndarray, row: int) -> int:
    """By bisection, without a branch on the row."""
    rank, left = 0, len(ranges) - 1
    while left > 1:
        half = left // 2
        rank, left = rank + half * (ranges[rank + half] <= row), left - half
    return rank


@scalar_kernel
def by_owner(ranges: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A stable order of the rows by their owners, and each owner's count."""
    counts, order = np.zeros(len(ranges) - 1, np.int64), np.empty(len(index), np.int64)
    for row in index:
        counts[owner(ranges, row)] += 1
    free = np.cumsum(counts) - counts
    for p, row in enumerate(index):
        rank = owner(ranges, row)
        order[free[rank]] = p
        free[rank] += 1
    return order, counts
