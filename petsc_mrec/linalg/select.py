"""The k best columns of each row of a score matrix that is never stored."""

import numpy as np

from .layout import Layout
from .threads import kernel

NO_SCORE = -1e300
# The k best scores lie in the k lanes with the best maxima, and lane maxima vectorise.
LANES = 256


@kernel
def insert(index: np.ndarray, value: np.ndarray, candidate: int, score: float) -> None:
    """Put a candidate that beats the last of a list into its place, best first."""
    k = len(value) - 1
    while k > 0 and value[k - 1] < score:
        index[k], value[k] = index[k - 1], value[k - 1]
        k -= 1
    index[k], value[k] = candidate, score


@kernel
def keep_best(score: np.ndarray, names: np.ndarray, index: np.ndarray, value: np.ndarray, lanes: np.ndarray) -> None:
    """Merge one row of scores into its list of the best. `lanes` is scratch space of length LANES."""
    lanes[:] = NO_SCORE
    for start in range(0, len(score), LANES):
        piece = score[start : start + LANES]
        for lane in range(len(piece)):
            lanes[lane] = piece[lane] if piece[lane] > lanes[lane] else lanes[lane]
    best_lanes, tops = np.full(len(index), -1), np.full(len(index), value[-1])
    for lane in range(min(LANES, len(score))):
        if lanes[lane] > tops[-1]:
            insert(best_lanes, tops, lane, lanes[lane])
    for lane in best_lanes:
        if lane >= 0:
            for c in range(lane, len(score), LANES):
                if score[c] >= tops[-1] and score[c] > value[-1]:
                    insert(index, value, names[c], score[c])


def empty_lists(rows: int, k: int, floor: float = NO_SCORE) -> tuple[np.ndarray, np.ndarray]:
    """Lists for `keep_best` that admit scores above `floor`. A place that stays empty has the index -1."""
    return np.full((rows, k), -1), np.full((rows, k), floor)


@kernel
def merge_lists(index: np.ndarray, value: np.ndarray, other_index: np.ndarray, other_value: np.ndarray) -> None:
    """Merge sorted lists, row by row, into the first."""
    for t in range(len(index)):
        for k in range(other_index.shape[1]):
            if other_value[t, k] <= value[t, -1]:
                break
            insert(index[t], value[t], other_index[t, k], other_value[t, k])


def reduce_lists(layout: Layout, counts: np.ndarray, index: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Combine the lists that all ranks made for the same rows, of which rank p owns ``counts[p]``."""
    ranks, mine = layout.comm.size, counts[layout.comm.rank]
    shape = (ranks, mine, index.shape[1])
    index, value = (layout.exchange(a, counts, np.full(ranks, mine)).reshape(shape) for a in (index, value))
    for rank in range(1, ranks):
        merge_lists(index[0], value[0], index[rank], value[rank])
    return index[0]
