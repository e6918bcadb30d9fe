"""A guess at the whole pattern from a sample of its columns, if they are all shifts of one stencil. Heuristic.

Two products name the sample's entries: one with ones on its columns, and one with a different amplitude for each.
"""

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators import Operator
from ...parallel.layout import Layout
from ...parallel.random import Stream

# One column in so many is probed at a time, so that few rows meet two; and no more than can be told apart in noise.
_PROBED_COLUMN_SPACING = 160
_MOST_AT_A_TIME = 128
_ENOUGH_COLUMNS = 40
_MOST_PAIRS = 5
# A column is named if its amplitude is met within this share of the gap between two.
_MOST_AMPLITUDE_ERROR = 0.1
# An offset belongs to the stencil if this share of the columns have it. Those must be this share of all entries.
_LEAST_OFFSET_SHARE = 0.08
_LEAST_COVERED_SHARE = 0.85
_MOST_UNKNOWNS_A_NODE = 10
_FEWEST_NODES = 3
# Whole nodes may take this many times the places, as fields that do not meet at a first guess often do later.
_NODE_ALLOWANCE = 1.7
# The stencil may have this many times the entries that a column was seen to have.
_MOST_WASTE = 3
_LARGE_ENTRY_SHARE = 1e-3
# Far more entries than this in a column are not those of a stencil.
_MOST_ENTRIES = 400


def _sample(A: Operator, stream: Stream, floors: np.ndarray) -> tuple[np.ndarray, int]:
    """Some columns' entries on every rank, as row, column and the `floors` that they pass; and how many columns."""
    layout, count = A.layout, int(np.clip(A.layout.n // _PROBED_COLUMN_SPACING, 2, _MOST_AT_A_TIME))
    columns = np.unique(np.random.default_rng(stream.key()).integers(layout.n, size=count))
    X, is_mine = np.zeros((layout.m, 2), order="F"), (columns >= layout.lo) & (columns < layout.hi)
    X[columns[is_mine] - layout.lo] = np.c_[np.ones(len(columns)), 1 + np.arange(len(columns)) / count][is_mine]
    plain, named = A(X).T
    is_heard = np.abs(plain) > floors
    is_heard &= layout.sum(np.count_nonzero(is_heard, axis=1))[:, None] <= _MOST_ENTRIES * count
    rows = np.flatnonzero(is_heard.any(axis=0))
    names = np.clip((named[rows] / plain[rows] - 1) * count, -1, count)
    is_named = (np.abs(names - np.rint(names)) < _MOST_AMPLITUDE_ERROR) & (names > -0.5) & (names < len(columns) - 0.5)
    rows, names = rows[is_named], np.rint(names[is_named]).astype(int)
    return layout.gather(np.c_[rows + layout.lo, columns[names], is_heard[:, rows].T]), len(columns)


def _offsets(rows: np.ndarray, columns: np.ndarray, width: int) -> tuple[np.ndarray, float]:
    """Between nodes of `width` unknowns: the common ones, with their opposites; and their share of the entries."""
    distances = np.abs(rows // width - columns // width)
    pairs = np.unique(np.c_[distances, columns], axis=0)
    found, counts = np.unique(pairs[:, 0], return_counts=True)
    common = found[counts >= max(_LEAST_OFFSET_SHARE * len(np.unique(columns)), 2)]
    return np.union1d(common, -common), np.isin(distances, common).mean()


def _pattern(layout: Layout, offsets: np.ndarray, width: int) -> sp.csr_matrix:
    columns = (layout.rows // width * width)[:, None] + (width * offsets[:, None] + np.arange(width)).ravel()
    is_inside = (columns >= 0) & (columns < layout.n)
    return sparse.csr(np.ones(is_inside.sum()), columns[is_inside], sparse.pointers(is_inside.sum(axis=1)), layout.n)


def _stencil(n: int, rows: np.ndarray, columns: np.ndarray, count: int) -> tuple[np.ndarray, int] | None:
    """The offsets and the unknowns of a node that cover the entries of `count` columns with the fewest places."""
    best, most = None, _MOST_WASTE * len(rows) / count
    for width in range(1, _MOST_UNKNOWNS_A_NODE + 1):
        if n % width == 0 and (width if width == 1 else _FEWEST_NODES * width) <= most:
            offsets, share = _offsets(rows, columns, width)
            if share >= _LEAST_COVERED_SHARE and len(offsets) * width <= most:
                best, most = (offsets, width), len(offsets) * width * (_NODE_ALLOWANCE if width == 1 else 1) - 1
    return best


def guessed(A: Operator, stream: Stream, floor: np.ndarray, sizes: np.ndarray) -> tuple[sp.csr_matrix, int] | None:
    """The pattern and the unknowns of a node. All the unknowns of two nodes meet, if any do.

    It holds the entries above each row's `floor`; or if those are no stencil, the ones that are large beside its size.
    """
    floors, samples = np.array([floor, np.maximum(floor, _LARGE_ENTRY_SHARE * sizes)]), list[tuple[np.ndarray, int]]()
    while (count := sum(each for _, each in samples)) < _ENOUGH_COLUMNS and len(samples) < _MOST_PAIRS:
        samples.append(_sample(A, stream, floors))
    rows, columns, *masks = np.vstack([entries for entries, _ in samples]).T
    for is_heard in masks:
        if found := _stencil(A.layout.n, rows[is_heard > 0], columns[is_heard > 0], count):
            return _pattern(A.layout, *found), found[1]
    return None
