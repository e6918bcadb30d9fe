"""Which field of a system each row belongs to, where the rows do not take the fields in turn.

A vanishes on a constant in each field. So a row's entries in each other field cancel, and those in its own add up to
minus its diagonal. That tests a guess on a sample of rows, and it names the field of a row whose neighbours are known.
"""

from collections.abc import Iterator

import numpy as np

from ..parallel.jit import scalar_kernel
from .sparse import SparseOperator
from .totals import Part

CANCELS, COUPLED, SHARE = 1e-4, 1e-2, 0.25
"""A row belongs to a system if its entries in each other field cancel to the first fraction of its diagonal, without
being all below the second. Rows next to a clamped side do not, so the third fraction of a sample decides."""
UNKNOWN = 3
"""The label of a row whose field has not been guessed. No guess has more fields."""
# A row changes its field for one whose entries are more negative by this fraction of its diagonal.
_CLEARLY, _SWEEPS = 0.05, 12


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


def by_nodes(A: SparseOperator, sample: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """A guess for interleaved fields, of which some nodes lack some. A node's rows begin and end at the same nodes."""
    layout, (indptr, columns, _, _) = A.layout, A.parts[0]

    def begin_nodes(rows: np.ndarray) -> np.ndarray:
        ends = np.clip([indptr[rows], indptr[rows + 1] - 1, indptr[rows - 1], indptr[rows] - 1], 0, len(columns) - 1)
        steps = columns[ends[:2]] - columns[ends[2:]] if len(columns) else ends[:2]
        return ((steps > 0) | (steps <= -count)).any(axis=0) | (rows == 0)

    if layout.count(begin_nodes(sample)) > (1 - SHARE) * layout.sum(len(sample)):
        return
    heads = np.flatnonzero(begin_nodes(np.arange(layout.m)))
    lengths = np.diff(heads, append=layout.m)
    if layout.sum(lengths[lengths % count == 0].sum()) > layout.n / 2:
        places = np.arange(layout.m) - np.repeat(heads, lengths)
        yield np.where(np.repeat(lengths % count == 0, lengths), places % count, UNKNOWN).astype(np.uint8)


@scalar_kernel
def _add_sums(part: Part, labels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(sums)):
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            j = part.columns[p] + part.offset
            sums[i, labels[np.uint64(j)]] += part.values[p] if j != i else 0.0


def mended(A: SparseOperator, labels: np.ndarray, count: int) -> np.ndarray:
    """A row that has no field, or whose entries in another field are clearly the more negative, takes that one."""
    layout, margin = A.layout, _CLEARLY * A.diagonal()
    for _ in range(_SWEEPS):
        sums, extended = np.zeros((layout.m, UNKNOWN + 1)), A.halo.extend(labels)
        for part in A.parts:
            _add_sums(part, extended, sums)
        best, sums[:, UNKNOWN] = sums[:, :count].argmin(axis=1), margin * (1 - COUPLED)
        rows = np.arange(layout.m)
        changing = sums[rows, best] < sums[rows, labels] - margin
        labels = np.where(changing, best, labels).astype(np.uint8)
        if not layout.count(changing):
            break
    return np.where(labels == UNKNOWN, 0, labels).astype(np.uint8)
