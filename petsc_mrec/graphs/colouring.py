"""Colours for the columns of a sparse pattern, such that no row has two columns of one colour.

Each column takes the first colour that none of its rows holds yet. A row's colours are the bits of one word, so 64
colours are handed out at a time, in work proportional to the entries. Ranks colour their columns at the same time; a
clash is won by the column with the higher random priority, and the other chooses again (Gebremedhin and Manne).

PETSc's greedy ``MatColoring`` is not used: on several ranks it overruns masks that it sizes by a rank's own rows.
"""

import numpy as np
import scipy.sparse as sp

from ..parallel.jit import scalar_kernel
from ..parallel.layout import Halo, Layout
from ..parallel.random import scramble
from . import sparse

_WORD_BITS = 64


@scalar_kernel
def _choose(indptr: np.ndarray, rows: np.ndarray, held: np.ndarray, first: int, colours: np.ndarray) -> None:
    """Give each column that has no colour the lowest of the word from `first` that its `rows` do not hold, if any."""
    for j in range(len(colours)):
        if colours[j] >= 0:
            continue
        taken, bit = 0, 0
        for p in range(indptr[j], indptr[j + 1]):
            taken |= held[rows[p]]
        while bit < _WORD_BITS and (taken >> bit) & 1:
            bit += 1
        if bit < _WORD_BITS:
            colours[j] = first + bit
            for p in range(indptr[j], indptr[j + 1]):
                held[rows[p]] |= 1 << bit


@scalar_kernel
def settle(
    indptr: np.ndarray, columns: np.ndarray, colours: np.ndarray, names: np.ndarray, first: int, lost: np.ndarray
) -> np.ndarray:
    """The colours of the word from `first` that each row holds, leaving out the columns that are marked as `lost`.

    Of two columns that share a row and a colour, it marks the one with the lower priority.
    """
    held, holder = np.zeros(len(indptr) - 1, np.int64), np.empty(_WORD_BITS, np.int64)
    for i in range(len(held)):
        for p in range(indptr[i], indptr[i + 1]):
            j, bit = columns[p], colours[columns[p]] - first
            if bit < 0 or lost[j]:
                continue
            if (held[i] >> bit) & 1:
                if scramble(0, names[j]) < scramble(0, names[holder[bit]]):
                    lost[j] = True
                    continue
                lost[holder[bit]] = True
            held[i], holder[bit] = held[i] | 1 << bit, j
    return held


def colour_columns(
    layout: Layout, pattern: sp.csr_matrix, transpose: sp.csr_matrix | None = None
) -> tuple[np.ndarray, int]:
    """The colours of this rank's columns, and how many there are on all ranks. Collective."""
    transpose = sparse.transpose(layout, pattern) if transpose is None else transpose
    rows, columns = Halo(layout, transpose.indices), Halo(layout, pattern.indices)
    by_column, by_row = (each.indptr.astype(np.int64) for each in (transpose, pattern))
    colours, names, first = np.full(layout.m, -1), columns.extend(layout.rows), 0
    held = np.zeros(layout.m, np.int64)
    while layout.count(colours < 0):
        _choose(by_column, rows.slots, rows.extend(held), first, colours)
        lost = np.zeros(columns.size, bool)
        if layout.comm.size > 1:
            settle(by_row, columns.slots, columns.extend(colours), names, first, lost)
        if layout.count(losers := columns.fold(lost, np.logical_or)):
            colours[losers] = -1
            held = settle(by_row, columns.slots, columns.extend(colours), names, first, np.zeros(columns.size, bool))
        else:
            held, first = np.zeros(layout.m, np.int64), first + _WORD_BITS
    return colours.astype(np.int32), layout.max(colours.max(initial=-1)) + 1
