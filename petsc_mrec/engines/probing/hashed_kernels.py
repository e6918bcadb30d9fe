"""The compiled loops of `hashed`. A row of `rounds` has a round's key, buckets and first column in `cells`."""

import numpy as np

from ...parallel.jit import kernel, scalar_kernel
from ...parallel.random import scramble

# A cell this far above a row's rounding, times n, can be decoded; a row with no such cell is finished.
DECODABLE = 30
# A cell within this factor of the rounding is empty, however small n is.
NEGLIGIBLE = 1e6


@kernel
def _hash(key: int, j: int, buckets: int) -> tuple[int, float]:
    """Column j's bucket and amplitude."""
    bits = scramble(key, j)
    return ((bits & 0xFFFFFFFF) * buckets) >> 32, 1 + (bits >> 32) * 2.0**-30


@kernel
def fill_probes(start: int, stop: int, key: int, names: np.ndarray, n: int, X: np.ndarray) -> None:
    for i in range(start, stop):
        bucket, amplitude = _hash(key, names[i], X.shape[1] // 2)
        X[i, 2 * bucket], X[i, 2 * bucket + 1] = amplitude, amplitude * ((2 * names[i] + 1) / n - 1)


@kernel
def store(start: int, stop: int, Y: np.ndarray, rows: np.ndarray, cells: np.ndarray, at: int, size: np.ndarray) -> None:
    for t in range(start, stop):
        row, largest = np.uint64(rows[t]), size[t]
        for c in range(Y.shape[1]):
            cells[t, np.uint64(at + c)] = value = Y[row, c]
            largest = abs(value) if abs(value) > largest else largest
        size[t] = largest


@scalar_kernel
def _subtract(cells: np.ndarray, t: int, j: int, value: float, rounds: np.ndarray, n: int) -> None:
    code = (2 * j + 1) / n - 1
    for r in range(len(rounds)):
        bucket, amplitude = _hash(rounds[r, 0], j, rounds[r, 1])
        cells[t, rounds[r, 2] + 2 * bucket] -= value * amplitude
        cells[t, rounds[r, 2] + 2 * bucket + 1] -= value * (amplitude * code)


@scalar_kernel
def _single(cells: np.ndarray, t: int, r: int, at: int, error: float, rounds: np.ndarray, n: int) -> tuple[int, float]:
    """The column and value of the cell's entry if it holds just one, and otherwise -1."""
    a = cells[t, at]
    place = ((cells[t, at + 1] / a + 1) * n - 1) / 2
    if not -0.5 < place < n - 0.5:
        return -1, 0.0
    j = int(place + 0.5)
    if abs(place - j) > min(0.1, n * error / abs(a)):
        return -1, 0.0
    bucket, amplitude = _hash(rounds[r, 0], j, rounds[r, 1])
    if rounds[r, 2] + 2 * bucket != at:
        return -1, 0.0
    for other in range(len(rounds)):  # a true entry is in a cell of every round
        if abs(cells[t, rounds[other, 2] + 2 * _hash(rounds[other, 0], j, rounds[other, 1])[0]]) <= 1e-6 * abs(a):
            return -1, 0.0
    return j, a / amplitude


@scalar_kernel
def peel(
    start: int,
    stop: int,
    dirty: np.ndarray,
    cells: np.ndarray,
    noise: np.ndarray,
    slack: float,
    rounds: np.ndarray,
    n: int,
    is_open: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decode and subtract the single entries of each dirty row. Returns the entries' counts, columns and values."""
    room = cells.shape[1] // 2
    columns, values = np.empty((stop - start) * room, np.int64), np.empty((stop - start) * room)  # mostly untouched
    counts, total = np.zeros(stop - start, np.int64), 0
    for place, t in enumerate(dirty[start:stop]):
        floor, first = max(DECODABLE * n, NEGLIGIBLE) * noise[t], total
        for r in range(len(rounds)):
            for at in range(rounds[r, 2], rounds[r, 2] + 2 * rounds[r, 1], 2):
                if abs(cells[t, at]) > floor:
                    j, values[total] = _single(cells, t, r, at, slack * noise[t], rounds, n)
                    columns[total] = j
                    for p in range(first, total if j >= 0 else 0):
                        j = -1 if columns[p] == j else j
                    total += j >= 0
        for p in range(first, total):
            _subtract(cells, t, columns[p], values[p], rounds, n)
        is_open[t] = False
        for at in range(0, cells.shape[1], 2):
            is_open[t] |= abs(cells[t, at]) > floor
        counts[place] = total - first
    return counts, columns[:total], values[:total]


@scalar_kernel
def receive(
    cells: np.ndarray,
    t: np.ndarray,
    j: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    own: np.ndarray,
    rounds: np.ndarray,
    n: int,
) -> np.ndarray:
    """Subtract entries from rows t, except those that a row has just found itself: own[starts[t] : starts[t + 1]]."""
    fresh = t >= 0
    for e in range(len(t)):
        if fresh[e]:
            for p in range(starts[t[e]], starts[t[e] + 1]):
                fresh[e] &= own[p] != j[e]
            if fresh[e]:
                _subtract(cells, t[e], j[e], values[e], rounds, n)
    return fresh
