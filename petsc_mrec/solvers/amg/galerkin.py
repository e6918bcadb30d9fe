"""The coarse operator PᵀAP, where P[i, I] = p[i, I] V[i], in one pass over A's triangle and with no AP stored.

Write A = L + Lᵀ, where L has the lower triangle, and half of the diagonal and of each block between ranks. A node's
row of LP is summed in the cache, and then added to the few coarse rows that the node belongs to, or its transpose to
their columns. The coarse blocks are found through a hash table, so the pattern comes with the values.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.jit import bare_kernel, scalar_kernel
from ...parallel.nodes import Size, added, entries, put_tight, scaled, size_of, tight, transposed_product
from ..gauss_seidel import INDEX
from .blocks import Blocks, Cut, Stored
from .near_null import NearNull
from .transfer import WIDTH, Blend

_NONE = np.empty(0, np.float32)


class _Table(NamedTuple):
    """Each row has a stretch of the `places` to begin its searches in, so that neighbours share the cache."""

    stretch: int
    places: np.ndarray
    """One more than a block's number, or zero. There are twice as many as there can be blocks."""
    keys: np.ndarray
    """Each block's row above its column, which is no larger."""
    values: np.ndarray
    filled: np.ndarray


class _Work(NamedTuple):
    where: np.ndarray
    near: np.ndarray
    sums: np.ndarray
    """A node's row of LP: each group's place in it, the group at each place, and the blocks."""
    term: np.ndarray
    turned: np.ndarray
    columns: np.ndarray
    """One block, its transpose, and that of the node's V."""


@bare_kernel
def _block(table: _Table, row: int, column: int) -> np.uint64:
    """The number of a block, which is made if it is new. When the table is full, the last stands for all new ones."""
    key, one = np.uint64(row) << np.uint64(32) | np.uint64(column), np.uint64(1)
    scattered = np.uint64(np.uint32(column) * np.uint32(2654435761) >> 16)
    place = np.uint64(row) * np.uint64(table.stretch) + (scattered & np.uint64(table.stretch - 1))
    while table.places[place]:
        if table.keys[table.places[place] - one] == key:
            return np.uint64(table.places[place]) - one
        place = place + one if place + one < len(table.places) else np.uint64(0)
    number = np.uint64(table.filled[0])
    if number + one < len(table.keys):
        table.keys[number], table.places[place], table.filled[0] = key, number + one, number + one
    return number


@bare_kernel
def _add_rows(
    rows: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    share: float,
    slots: np.ndarray,
    weights: np.ndarray,
    V: np.ndarray,
    size: Size,
    count: Size,
    table: _Table,
    work: _Work,
) -> None:
    """For these `rows`: the `share` of some of their blocks, and half of those of the `diagonal`, unless empty."""
    B, K, oblong, square = len(size), len(count), entries(size, count), entries(count, count)
    (where, near, sums, term, turned, columns), out = work, table.values
    base, stop = np.uint64(start[0]), np.uint64(len(diagonal) > 0)
    for r in range(len(rows)):
        i, found = np.uint64(rows[r]), np.uint64(0)
        if weights[i, 0] == 0:
            continue
        for p in range(np.uint64(start[r]), np.uint64(start[r + 1]) + stop):
            is_own = p == start[r + 1]
            j, source, at = (i, diagonal, i) if is_own else (np.uint64(ends[p]), values, p - base)
            if len(V):
                for a in range(B):
                    put_tight(
                        term, a, transposed_product(V, j, tight(source, at * np.uint64(B) + np.uint64(a), size), count)
                    )
            image = scaled(0.5 if is_own else share, tight(term, 0, oblong) if len(V) else tight(source, at, oblong))
            for q in range(WIDTH):
                if weights[j, q] == 0:
                    break
                f = np.uint64(where[slots[j, q]])
                if f < found and near[f] == slots[j, q]:
                    put_tight(sums, f, added(tight(sums, f, oblong), weights[j, q], image))
                else:
                    where[slots[j, q]], near[found] = found, slots[j, q]
                    put_tight(sums, found, scaled(weights[j, q], image))
                    found += np.uint64(1)
        for a in range(B if len(V) else 0):
            for k in range(K):
                columns[k * B + a] = V[i * np.uint64(B * K) + np.uint64(a * K + k)]
        for g in range(found):
            if len(V):
                for k in range(K):
                    put_tight(term, k, transposed_product(sums, g, tight(columns, k, size), count))
            else:
                put_tight(term, 0, tight(sums, g, square))
            for a in range(K):
                for k in range(K):
                    turned[k * K + a] = term[a * K + k]
            column = near[g]
            for q in range(WIDTH):
                row, weight = slots[i, q], weights[i, q]
                if weight == 0:
                    break
                number = _block(table, max(row, column), min(row, column))
                if row >= column:
                    put_tight(out, number, added(tight(out, number, square), weight, tight(term, 0, square)))
                if row <= column:
                    put_tight(out, number, added(tight(out, number, square), weight, tight(turned, 0, square)))


@bare_kernel
def _numbers(table: _Table, rows: np.ndarray, columns: np.ndarray, numbers: np.ndarray) -> None:
    for p in range(len(rows)):
        numbers[p] = _block(table, rows[p], columns[p])


@scalar_kernel
def _by_rows(keys: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pattern of the triangle within the first m rows, and the number of each of its blocks."""
    start, mask = np.zeros(m + 2, np.uint32), np.uint64(2**32 - 1)
    for key in keys:
        if (key & mask) < key >> np.uint64(32) < m:
            start[(key >> np.uint64(32)) + np.uint64(2)] += 1
    for i in range(m):
        start[i + 2] += start[i + 1]
    ends, numbers = np.empty(start[m + 1], np.uint32), np.empty(start[m + 1], np.uint32)
    for number, key in enumerate(keys):
        row = key >> np.uint64(32)
        if (key & mask) < row < m:
            place = start[row + np.uint64(1)]
            ends[place], numbers[place], start[row + np.uint64(1)] = key & mask, number, place + 1
    return start[: m + 1], ends, numbers


def _flat(blocks: np.ndarray) -> np.ndarray:
    return blocks.reshape(-1)


def _local_product(A: Blocks, V: NearNull, vectors: np.ndarray, blend: Blend, table: _Table) -> None:
    slots, m, (_, rows, ends, blocks) = len(table.places) // table.stretch, A.layout.m, A.cut
    longest = int(max(np.diff(A.start).max(initial=0), np.bincount(rows).max(initial=0)))
    reach = min(WIDTH * (longest + 1), slots)
    row = np.zeros(slots, INDEX), np.empty(reach, INDEX), np.zeros(reach * A.size * V.count + 1)
    work = _Work(*row, *np.zeros((3, max(A.size, V.count) * V.count + 1)))
    rest = blend.slots, blend.weights, vectors, size_of(A.size), size_of(V.count), table, work
    nodes = np.arange(m, dtype=INDEX)
    for first, last, values in A.chunks():
        _add_rows(nodes[first:last], A.start[first : last + 1], A.ends, values, _flat(A.diagonal), 1.0, *rest)
    border, start = np.unique(rows, return_index=True)
    start = np.append(start, len(rows)).astype(INDEX)
    _add_rows(border, start, ends + INDEX(m), _flat(blocks), np.empty(0), 0.5, *rest)


def _exchanged(blend: Blend, table: _Table, values: np.ndarray) -> Cut:
    """Send each block with a foreign end to the owners of both its ends."""
    layout, keys = blend.layout, table.keys[: table.filled[0]]
    numbers = np.flatnonzero(keys >> np.uint64(32) >= layout.m)
    i, j = (blend.names[ends] for ends in np.divmod(keys[numbers], np.uint64(2**32)))
    is_mirrored, blocks = layout.owner(i) != layout.owner(j), values[numbers]
    blocks = np.concatenate((blocks, blocks[is_mirrored].transpose(0, 2, 1)))
    i, j, blocks = layout.route(np.append(i, j[is_mirrored]), np.append(j, i[is_mirrored]), blocks)
    is_own = (j >= layout.lo) & (j < layout.hi)
    cut, places = Cut.of(i[~is_own] - layout.lo, j[~is_own], values.shape[1])
    np.add.at(cut.values, places, blocks[~is_own])
    i, j, blocks = i[is_own] - layout.lo, j[is_own] - layout.lo, blocks[is_own]
    blocks[i < j] = blocks[i < j].transpose(0, 2, 1)
    _numbers(table, np.maximum(i, j), np.minimum(i, j), numbers := np.empty(len(i), np.int64))
    np.add.at(values, numbers, blocks)
    return cut


def galerkin(A: Blocks, V: NearNull, blend: Blend, neighbours: int) -> Stored | None:
    """None if a group would have more than about so many `neighbours` on average, which is a power of two."""
    layout, square = blend.layout, V.count**2
    size = (layout.m + 1 + len(blend.foreign)) * neighbours
    keys, values = np.empty(size // 2 + 1, np.uint64), np.zeros((size // 2 + 1) * square)  # both mostly untouched
    table = _Table(neighbours, np.zeros(size, INDEX), keys, values, np.zeros(1, np.int64))
    _numbers(table, rows := np.arange(layout.m), rows, np.empty(layout.m, np.int64))  # the diagonal comes first
    vectors = _NONE if V.vectors is None else np.append(_flat(A.halo.extend(V.vectors)), np.float32(0))
    _local_product(A, V, vectors, blend, table)
    blocks = values.reshape(-1, V.count, V.count)
    cut = _exchanged(blend, table, blocks)
    if layout.count(table.filled[0] + 1 >= len(keys)):
        return None
    start, ends, places = _by_rows(keys[: table.filled[0]], layout.m)
    coarse = Stored(layout, start, ends, places, blocks)
    coarse.diagonal, coarse.cut = blocks[: layout.m], cut
    return coarse
