"""The sparsity pattern of a matrix-free operator, if that is symmetric, whatever its entries' sizes. Heuristic.

The columns are hashed into buckets, several times, and each bucket is probed. Whether a row answers at all does not
depend on linearity: the answers are a Bloom filter of the row's columns. In one round the probes also carry the digits
of each column's number, which names every entry that dominates its bucket. Mirror images and neighbours' neighbours
that pass both rows' filters supply most of the rest. What is still unknown then lies where the rows with unexplained
answers meet their own columns, so the search goes on in that submatrix, whose rows are short.
"""

import math

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators import Operator
from ...operators.base import Derived
from ...operators.columns import read_columns
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout
from ...parallel.random import Stream, uniform
from ..base import Task
from .compressed import FEW_ROWS
from .decoder import digits_for

_ROUNDS = 4
_BUCKETS_AN_ENTRY = 1.4
_BUCKETS_AT_A_TIME = 8
# A digit may be this far from a whole number.
_MOST_DIGIT_ERROR = 0.15
# A pattern is symmetric if this share of the named entries pass the filter of their column's row too.
_LEAST_MIRRORED_SHARE = 0.9
# Neighbours' neighbours are added up to so many times.
_MOST_PASSES = 4
# A search ends when it adds no more than this share of the entries, or leaves that of the rows open.
_NEGLIGIBLE_SHARE = 0.002
# A row that answers this share of the probes is too long for its filter to tell anything.
_SATURATED_PROBE_SHARE = 0.85
# A submatrix is searched in its turn if it has at most this share of the rows.
_MOST_SUBMATRIX_SHARE = 0.8
# One that resists has its columns read, up to this order.
_MOST_COLUMNS = 400
_WORD_BITS = 64


@scalar_kernel
def _second_neighbours(
    indptr: np.ndarray,
    slots: np.ndarray,
    silent: np.ndarray,
    buckets: np.ndarray,
    wanted: np.ndarray,
    is_used: np.ndarray,
    found: np.ndarray,
) -> int:
    """Those through local rows that pass both filters and are in a `wanted` bucket, as far as `found` has room."""
    m, count, seen_by = len(indptr) - 1, 0, np.full(len(silent), -1)
    for i in range(m):
        wants = 0
        for w in range(wanted.shape[1]):
            wants |= wanted[i, w]
        if not (wants and is_used[i]):
            continue
        for p in range(indptr[i], indptr[i + 1]):
            seen_by[slots[p]] = i
        for p in range(indptr[i], indptr[i + 1]):
            if slots[p] >= m or not is_used[slots[p]]:
                continue
            for q in range(indptr[slots[p]], indptr[slots[p] + 1]):
                j, fails, serves = slots[q], 0, 0
                if seen_by[j] == i:
                    continue
                seen_by[j] = i
                for w in range(silent.shape[1]):
                    fails |= (buckets[j, w] & silent[i, w]) | (buckets[i, w] & silent[j, w])
                    serves |= buckets[j, w] & wanted[i, w]
                if not fails and serves and is_used[j] and count < len(found):
                    found[count, 0], found[count, 1], count = i, j, count + 1
    return count


@scalar_kernel
def _unexplained(indptr: np.ndarray, slots: np.ndarray, silent: np.ndarray, buckets: np.ndarray) -> np.ndarray:
    """The buckets that each row answers, though they hold none of its places that pass its filter."""
    left = ~silent
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            fails = 0
            for w in range(silent.shape[1]):
                fails |= buckets[slots[p], w] & silent[i, w]
            for w in range(0 if fails else silent.shape[1]):
                left[i, w] &= ~buckets[slots[p], w]
    return left


def _packed(bits: np.ndarray) -> np.ndarray:
    """Each column of a mask as a row of words."""
    words = np.zeros((bits.shape[1], -(-len(bits) // _WORD_BITS)), np.int64)
    for place, row in enumerate(bits):
        words[:, place // _WORD_BITS] |= row.astype(np.int64) << place % _WORD_BITS
    return words


def _buckets_of(key: int, columns: np.ndarray, width: int) -> np.ndarray:
    return (width * uniform(key, columns, 1)[:, 0]).astype(np.int64)


def _round(
    A: Operator, key: int, width: int, digits: int, floor: np.ndarray, is_probed: np.ndarray | bool = True
) -> tuple[np.ndarray, sp.csr_matrix]:
    """Which buckets each row answers, and the entries that the `digits` name, if there are any."""
    layout, base = A.layout, math.ceil(A.layout.n ** (1 / max(digits, 1))) + 1
    buckets, amplitudes = _buckets_of(key, layout.rows, width), is_probed * (1 + uniform(~key, layout.rows, 1)[:, 0])
    weights = np.array([amplitudes, *(amplitudes * (1 + layout.rows // base**k % base) / base for k in range(digits))])
    answers, named = np.empty((width, layout.m), bool), [np.empty((2, 0), np.int64)]
    for first in range(0, width, _BUCKETS_AT_A_TIME):
        block = np.arange(first, min(first + _BUCKETS_AT_A_TIME, width))
        Xt = ((block[:, None] == buckets) * weights[:, None]).reshape(len(weights) * len(block), layout.m)
        Yt = A(Xt.T).T.reshape(len(weights), len(block), layout.m)
        answers[block] = np.abs(Yt[0]) > floor
        if digits:
            bucket, rows = answers[block].nonzero()
            ratios = np.clip(Yt[1:, bucket, rows] * (base / Yt[0, bucket, rows]) - 1, -1, base)
            whole = np.rint(ratios)
            columns = base ** np.arange(digits) @ whole.astype(np.int64)
            is_named = ((np.abs(ratios - whole) < _MOST_DIGIT_ERROR) & (whole >= 0) & (whole < base)).all(axis=0)
            is_named &= (columns < layout.n) & (_buckets_of(key, columns, width) == first + bucket)
            named.append(np.array([rows[is_named], columns[is_named]]))
    i, j = np.hstack(named)
    return answers, sparse.from_entries(layout, i + layout.lo, j, np.ones(len(i)))


class _Filters:
    """Each row's answers to the buckets of all rounds, and the entries that the first round has named."""

    def __init__(self, A: Operator, stream: Stream, width: int, digits: int, floor: np.ndarray) -> None:
        layout, keys = A.layout, [stream.key() for _ in range(_ROUNDS)]
        rounds = [_round(A, key, width, 0 if r else digits, floor) for r, key in enumerate(keys)]
        self._layout, self.named = layout, rounds[0][1]
        answers = np.vstack([each for each, _ in rounds])
        self._silent = ~_packed(answers)
        self._buckets = _packed(
            np.vstack([np.arange(width)[:, None] == _buckets_of(key, layout.rows, width) for key in keys])
        )
        self.is_saturated = np.count_nonzero(answers, axis=0) > _SATURATED_PROBE_SHARE * len(answers)

    def passing(self, pattern: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
        """Whether each place passes its row's filter, and whether its mirror image passes its column's."""
        halo, rows = Halo(self._layout, pattern.indices), np.repeat(np.arange(self._layout.m), np.diff(pattern.indptr))
        own, mirrored = self._silent[rows] & halo.fetch(self._buckets), self._buckets[rows] & halo.fetch(self._silent)
        return ~own.any(axis=1), ~mirrored.any(axis=1)

    def open_rows(self, pattern: sp.csr_matrix) -> np.ndarray:
        halo = Halo(self._layout, pattern.indices)
        left = _unexplained(pattern.indptr.astype(np.int64), halo.slots, self._silent, halo.extend(self._buckets))
        return left.any(axis=1) & ~self.is_saturated

    def grown(self, pattern: sp.csr_matrix, takes_all: bool = False) -> sp.csr_matrix:
        """A symmetric pattern, by neighbours' neighbours. It `takes_all` for the few whose answers others explain."""
        layout = self._layout
        for _ in range(1 if takes_all else _MOST_PASSES):
            halo, found = Halo(layout, pattern.indices), np.empty((pattern.nnz, 2), np.int64)
            rows, buckets = (pattern.indptr.astype(np.int64), halo.slots), halo.extend(self._buckets)
            wanted = ~self._silent if takes_all else _unexplained(*rows, self._silent, buckets)
            filters = halo.extend(self._silent), buckets, wanted, halo.extend(~self.is_saturated)
            i, j = found[: _second_neighbours(*rows, *filters, found)].T
            pattern += _symmetric(layout, sparse.from_entries(layout, i + layout.lo, halo.names(j), np.ones(len(i))))
            if layout.sum(len(i)) <= _NEGLIGIBLE_SHARE * layout.sum(pattern.nnz):
                break
        return pattern


def _symmetric(layout: Layout, pattern: sp.csr_matrix) -> sp.csr_matrix:
    return pattern + sparse.transpose(layout, pattern)


class Places:
    """A row's answer is heard above its `floor`. Every method is collective."""

    def __init__(self, task: Task, noise: float) -> None:
        self._task, self._noise = task, noise

    def of(self, A: Operator, floor: np.ndarray, entries: float) -> sp.csr_matrix | None:
        """For rows of about so many entries. A few of the places hold none. None if the pattern is not symmetric."""
        return self._search(A, floor, entries, None)

    def _search(
        self, A: Operator, floor: np.ndarray, entries: float, known: sp.csr_matrix | None
    ) -> sp.csr_matrix | None:
        layout, width = A.layout, max(math.ceil(_BUCKETS_AN_ENTRY * entries), 3)
        digits = digits_for(layout.n, self._noise)
        if layout.n <= 2 * width * (_ROUNDS + digits):
            return _read(A, floor)
        filters = _Filters(A, self._task.stream, width, digits, floor)
        pattern = filters.named if known is None else filters.named + known
        own, mirrored = filters.passing(pattern := sparse.plus_diagonal(layout, pattern, np.ones(layout.m)))
        if known is None and layout.count(own & ~mirrored) > (1 - _LEAST_MIRRORED_SHARE) * (
            layout.count(own) - layout.n
        ):
            return None
        pattern, is_open = self._completed(A, floor, filters, _symmetric(layout, sparse.only(pattern, own)))
        count = layout.count(is_open)
        if known is None:
            goes_on = count > _NEGLIGIBLE_SHARE * layout.n or layout.count(filters.is_saturated)
            return self.among(A, floor, pattern, is_open) if goes_on else pattern
        if count <= _MOST_SUBMATRIX_SHARE * layout.n:
            return self.among(A, floor, pattern, is_open)
        return _read(A, floor) if layout.n <= min(_MOST_COLUMNS, A.remaining) else pattern

    def _completed(
        self, A: Operator, floor: np.ndarray, filters: _Filters, pattern: sp.csr_matrix
    ) -> tuple[sp.csr_matrix, np.ndarray]:
        """And the rows that stay open. Their columns are probed alone, so that other rows meet few, and name them."""
        layout, pattern, before = A.layout, filters.grown(pattern), math.inf
        enough, digits = max(FEW_ROWS, _NEGLIGIBLE_SHARE * layout.n), digits_for(layout.n, self._noise)
        while enough < (count := layout.count(is_open := filters.open_rows(pattern))) < _MOST_SUBMATRIX_SHARE * before:
            self._task.report(f"decoding: {count} of {layout.n} rows open")
            among_open = Halo(layout, pattern.indices).fetch(is_open) & np.repeat(is_open, np.diff(pattern.indptr))
            width = math.ceil(1 + layout.count(among_open) / count)
            named = _round(A, self._task.stream.key(), width, digits, floor, is_open)[1]
            pattern += _symmetric(layout, sparse.only(named, filters.passing(named)[0]))
            pattern, before = filters.grown(pattern), count
        return filters.grown(pattern, takes_all=True), is_open | filters.is_saturated

    def among(self, A: Operator, floor: np.ndarray, pattern: sp.csr_matrix, is_open: np.ndarray) -> sp.csr_matrix:
        """The `pattern`, with the places where open rows meet their own columns sought again."""
        rows, outer = np.flatnonzero(is_open), A.layout
        if (layout := Layout(outer.comm, len(rows))).n <= FEW_ROWS:
            return pattern

        def product(X: np.ndarray) -> np.ndarray:
            whole = np.zeros((outer.m, X.shape[1]), order="F")
            whole[rows] = X
            return A.uncounted(whole)[rows]

        numbers = np.full(outer.m, -1)
        numbers[rows] = layout.rows
        i, j = np.repeat(numbers, np.diff(pattern.indptr)), Halo(outer, pattern.indices).fetch(numbers)
        is_inside = (i >= 0) & (j >= 0)
        known = sparse.from_entries(layout, i[is_inside], j[is_inside], np.ones(np.count_nonzero(is_inside)))
        B = Derived(A, product, layout=layout).after(A, A.frame)
        found = self._search(B, floor[rows], 1 + layout.sum(known.nnz) / layout.n, known)
        assert found is not None
        (i, j, _), names = sparse.entries(layout, found), rows + outer.lo
        found = sparse.from_entries(outer, names[i - layout.lo], Halo(layout, j).fetch(names), np.ones(len(i)))
        return sparse.only(pattern, ~is_inside) + found


def _read(A: Operator, floor: np.ndarray) -> sp.csr_matrix:
    found = read_columns(A)
    return sparse.ones_at(sparse.only(found, np.abs(found.data) > np.repeat(floor, np.diff(found.indptr))))
