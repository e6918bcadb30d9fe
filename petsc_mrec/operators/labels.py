"""Which field of a system each row belongs to, where the rows do not take the fields in turn.

A vanishes on a constant in each field. So a row's entries in each other field cancel, and those in its own add up to
minus its diagonal. That tests a guess on a sample of rows, and it names the field of a row whose neighbours are known.
"""

from collections.abc import Iterator

import numpy as np

from ..parallel.jit import scalar_kernel
from .sparse import SparseOperator
from .totals import Part

# A row belongs to a system if its entries in each other field cancel to this share of its diagonal.
CANCELS = 1e-4
# Those must not all be below this share.
COUPLED = 1e-2
# Rows next to a clamped side do not cancel, so this share of a sample decides.
SHARE = 0.25
UNKNOWN = 3
"""The label of a row whose field has not been guessed. No guess has more fields."""
# A row takes a field that misses by less than this share of its diagonal, and of what its own field does.
# The looser bound serves while some rows have no field.
_MOST_MISSES = (0.5, 0.99)
_MOST_SWEEPS = 12


def in_blocks(A: SparseOperator, sample: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Guesses for fields that are numbered one after another.

    Where a block ends, the running sum of a row's entries returns to zero, and as a rule its columns leap.
    """
    layout, diagonal, gaps = A.layout, A.diagonal(), []
    if layout.n % count == 0:
        yield (layout.rows // (layout.n // count)).astype(np.uint8)
    t, j, values = A.entries_of(sample)
    order = np.lexsort((j, t))
    t, j, values = t[order], j[order], values[order]
    sums = np.cumsum(values / diagonal[t])
    sums -= (sums - values / diagonal[t])[np.searchsorted(t, t)]
    places = np.flatnonzero((np.abs(sums[:-1]) <= CANCELS) & (t[1:] == t[:-1]))
    if layout.sum(len(places)) <= SHARE * layout.sum(len(sample)):
        return
    for mine in np.split(places, np.flatnonzero(np.diff(t[places])) + 1):
        if len(mine) >= count - 1:
            widest = np.sort(mine[np.argsort(j[mine] - j[mine + 1], kind="stable")[: count - 1]])
            gaps.append((j[widest], j[widest + 1]))
    found = layout.gather(np.array(gaps, np.int64).reshape(-1, 2, count - 1))
    if len(found) > SHARE * layout.sum(len(sample)):
        last, first = np.quantile(found[:, 0], 1 - SHARE / 4, axis=0), np.quantile(found[:, 1], SHARE / 4, axis=0)
        yield np.searchsorted(np.sort(last + first) / 2, layout.rows).astype(np.uint8)


@scalar_kernel
def _label_nodes(part: Part, count: int, labels: np.ndarray) -> None:
    """A node's rows begin and end at the same nodes. Those of a whole number of complete nodes get their fields."""
    head = first = last = 0
    for i in range(len(labels) + 1):
        begins = i == len(labels) or part.indptr[i] == part.indptr[i + 1]
        if not begins:
            low, high = part.columns[part.indptr[i]], part.columns[part.indptr[i + 1] - 1]
            begins, first, last = not (-count < low - first <= 0 and -count < high - last <= 0), low, high
        if begins:
            for row in range(head, i if (i - head) % count == 0 else head):
                labels[row] = (row - head) % count
            head = i


def by_nodes(A: SparseOperator, count: int) -> Iterator[np.ndarray]:
    """A guess for interleaved fields, of which some nodes lack some."""
    labels = np.full(A.layout.m, UNKNOWN, np.uint8)
    _label_nodes(A.parts[0], count, labels)
    if A.layout.count(labels != UNKNOWN) > A.layout.n / 2:
        yield labels


@scalar_kernel
def _relabel(parts: tuple[Part, ...], diagonal: np.ndarray, count: int, most: float, labels: np.ndarray) -> int:
    """One sweep in place, so that a row sees what those before it have taken. Returns how many changed."""
    changed, misses = 0, np.empty(UNKNOWN + 1)
    for i in range(len(diagonal)):
        misses[:] = diagonal[i]
        for part in parts:
            for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
                j = part.columns[p] + part.offset
                misses[labels[np.uint64(j)]] += part.values[p] if j != i else 0.0
        best = 0
        for field in range(1, count):
            best = field if abs(misses[field]) < abs(misses[best]) else best
        bar = most * (diagonal[i] if labels[i] == UNKNOWN else min(abs(misses[labels[i]]), diagonal[i]))
        if abs(misses[best]) < bar - CANCELS * diagonal[i]:
            labels[i], changed = best, changed + 1
    return changed


def mended(A: SparseOperator, labels: np.ndarray, count: int) -> np.ndarray:
    """Each row takes the field whose entries come clearly the nearest to minus its diagonal."""
    for most in _MOST_MISSES:
        for _ in range(_MOST_SWEEPS):
            extended = A.halo.extend(labels.copy())
            changed, labels = _relabel(tuple(A.parts), A.diagonal(), count, most, extended), extended[: A.layout.m]
            if not A.layout.sum(changed):
                break
        if not A.layout.count(labels == UNKNOWN):
            break
    return np.where(labels == UNKNOWN, 0, labels).astype(np.uint8)
