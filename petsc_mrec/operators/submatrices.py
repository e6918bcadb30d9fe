"""Many small principal submatrices of a dense operator, each delivered to one rank.

An entry can be read by the owner of its column. That of the later member of a set reads it, so the work is shared. A
*record* is what one member's owner sends: its entries with the members up to itself, and any numbers appended to them.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..parallel.jit import kernel, scalar_kernel
from ..parallel.threads import in_parallel
from .dense import DenseOperator

_CHUNK_ENTRIES = 2048


@kernel
def _places(sets: np.ndarray, lo: int, hi: int, extra: int, places: np.ndarray, first: int) -> np.ndarray:
    """Lay out, from `first` on, the records of the members from `lo` up to `hi`. Returns where each set's begin."""
    starts = np.empty(len(sets) + 1, np.int64)
    for t in range(len(sets)):
        starts[t] = first
        for b in range(sets.shape[1]):
            mine = (lo <= sets[t, b]) & (sets[t, b] < hi)
            places[t, b] = first if mine else places[t, b]
            first += mine * (b + 1 + extra)
    starts[-1] = first
    return starts


@scalar_kernel
def _read(
    start: int,
    stop: int,
    data: np.ndarray,
    stride: int,
    lo: int,
    sets: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> None:
    """The addresses come first. A loop of nothing but loads then overlaps many cache misses."""
    width, done = sets.shape[1], starts[start]
    sources, rows, mine = (
        np.zeros(_CHUNK_ENTRIES + width * (width + 3), np.uint64),
        np.empty(width, np.int64),
        np.empty(width, np.int64),
    )
    for t in range(start, stop):
        count = 0
        for b in range(width):
            rows[b], mine[count] = sets[t, b] * stride - lo, b
            count += places[t, b] >= 0
        for k in range(count):
            at, column = np.uint64(places[t, mine[k]] - done), sets[t, mine[k]]
            for a in range(np.uint64(mine[k] + 1)):
                sources[at + a] = rows[a] + column
        if starts[t + 1] - done >= _CHUNK_ENTRIES or t == stop - 1:
            for p in range(np.uint64(starts[t + 1] - done)):
                out[np.uint64(done) + p] = data[sources[p]]
            done = starts[t + 1]


def records(
    A: DenseOperator,
    sets: np.ndarray,
    shares: np.ndarray,
    append: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The records of this rank's run of the sets, as the array holds them, and where each member's starts.

    Every rank has all the sets, which are padded with -1. Rank p gets `shares[p]` of them. `append(places, records)`
    is called where they were read, to fill in one more number for each.
    """
    layout, rank, extra = A.layout, A.layout.comm.rank, int(append is not None)
    places, bounds = np.full(sets.shape, -1), np.append(0, np.cumsum(shares))
    starts = _places(sets, layout.lo, layout.hi, extra, places, 0)
    values = np.empty(starts[-1])
    in_parallel(_read, len(sets), 20 * len(values), A.data, A.stride, layout.lo, sets, places, starts, values)
    if append is not None:
        append(places, values)
    if layout.comm.size == 1:
        return values, places
    mine, ends = slice(*bounds[rank : rank + 2]), [0]
    for lo, hi in itertools.pairwise(layout.ranges.tolist()):
        ends.append(int(_places(sets[mine], lo, hi, extra, places[mine], ends[-1])[-1]))
    return layout.exchange(values, np.diff(starts[bounds]), np.diff(ends)), places[mine]


@kernel
def _unpack(
    start: int,
    stop: int,
    sets: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    by_row: np.ndarray,
    by_column: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in range(start, stop):
        factors = by_row[sets[t]]
        for b in range(np.count_nonzero(sets[t] >= 0)):
            record, row, factor = values[places[t, b] :], out[t, b], by_column[sets[t, b]]
            for a in range(b + 1):
                row[a] = record[a] * factors[a] * factor


def submatrices(A: DenseOperator, sets: np.ndarray, shares: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """From the `records`: lower triangles of diag(unit) A diag(unit), for the whole of `unit`. All else is junk."""
    lower = _lower(A, sets, shares, unit)
    if not A.is_averaged:
        return lower
    sizes, first = np.count_nonzero(sets >= 0, axis=1), shares[: A.layout.comm.rank].sum()
    backward = np.where(sets >= 0, np.take_along_axis(sets, sizes[:, None] - 1 - np.arange(sets.shape[1]), 1), -1)
    for one, other, size in zip(lower, _lower(A, backward, shares, unit), sizes[first:], strict=False):
        one[:size, :size] = (np.tril(one[:size, :size]) + np.tril(other[:size, :size])[::-1, ::-1].T) / 2
    return lower


def _lower(A: DenseOperator, sets: np.ndarray, shares: np.ndarray, unit: np.ndarray) -> np.ndarray:
    rank, (values, places) = A.layout.comm.rank, records(A, sets, shares)
    mine, out = sets[shares[:rank].sum() :][: shares[rank]], np.empty((shares[rank], sets.shape[1], sets.shape[1]))
    in_parallel(_unpack, len(out), len(values), mine, places, values, unit * A.by_row, unit * A.by_column, out)
    return out
