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
_SPACING = 160
_MOST_AT_A_TIME = 128
_ENOUGH_COLUMNS = 40
_MOST_PAIRS = 5
# A column is named if its amplitude is met within this share of the gap between two.
_SLACK = 0.1
# An offset belongs to the stencil if this share of the columns have it. Those must be this share of all entries.
_COMMON = 0.08
_COVERED = 0.85
_MOST_UNKNOWNS_A_NODE = 10
_FEWEST_NODES = 3
# The stencil may have this many times the entries that a column was seen to have.
_MOST_WASTE = 3
# Far more entries than this in a column are not those of a stencil.
_MOST_ENTRIES = 400


def _sample(A: Operator, stream: Stream, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The rows and columns of some columns' entries, on every rank; and how many columns those are."""
    layout, count = A.layout, int(np.clip(A.layout.n // _SPACING, 2, _MOST_AT_A_TIME))
    columns = np.unique(np.random.default_rng(stream.key()).integers(layout.n, size=count))
    X, is_mine = np.zeros((layout.m, 2), order="F"), (columns >= layout.lo) & (columns < layout.hi)
    X[columns[is_mine] - layout.lo] = np.c_[np.ones(len(columns)), 1 + np.arange(len(columns)) / count][is_mine]
    plain, named = A(X).T
    rows = np.flatnonzero(np.abs(plain) > floor)
    if layout.sum(len(rows)) > _MOST_ENTRIES * count:
        return None
    names = (named[rows] / plain[rows] - 1) * count
    is_named = (np.abs(names - np.rint(names)) < _SLACK) & (names > -0.5) & (names < len(columns) - 0.5)
    found = layout.gather(np.c_[rows[is_named] + layout.lo, columns[np.rint(names[is_named]).astype(int)]])
    return found[:, 0], found[:, 1], len(columns)


def _offsets(rows: np.ndarray, columns: np.ndarray, width: int) -> tuple[np.ndarray, float]:
    """Between nodes of `width` unknowns: the common ones, with their opposites; and their share of the entries."""
    distances = np.abs(rows // width - columns // width)
    pairs = np.unique(np.c_[distances, columns], axis=0)
    found, counts = np.unique(pairs[:, 0], return_counts=True)
    common = found[counts >= max(_COMMON * len(np.unique(columns)), 2)]
    return np.union1d(common, -common), np.isin(distances, common).mean()


def _pattern(layout: Layout, offsets: np.ndarray, width: int) -> sp.csr_matrix:
    columns = (layout.rows // width * width)[:, None] + (width * offsets[:, None] + np.arange(width)).ravel()
    is_inside = (columns >= 0) & (columns < layout.n)
    return sparse.csr(np.ones(is_inside.sum()), columns[is_inside], sparse.pointers(is_inside.sum(axis=1)), layout.n)


def guessed(A: Operator, stream: Stream, floor: np.ndarray) -> tuple[sp.csr_matrix, int] | None:
    """From the entries above each row's `floor`, with the unknowns of a node. All the unknowns of two nodes meet, if any do."""
    layout, rows, columns, count = A.layout, np.empty(0, np.int64), np.empty(0, np.int64), 0
    for _ in range(_MOST_PAIRS):
        if count >= _ENOUGH_COLUMNS or (found := _sample(A, stream, floor)) is None:
            break
        rows, columns, count = np.r_[rows, found[0]], np.r_[columns, found[1]], count + found[2]
    if not len(rows):
        return None
    best, most = None, _MOST_WASTE * len(rows) / count
    for width in range(1, _MOST_UNKNOWNS_A_NODE + 1):
        if layout.n % width == 0 and (width == 1 or _FEWEST_NODES * width <= most):
            offsets, share = _offsets(rows, columns, width)
            if share >= _COVERED and len(offsets) * width <= most:
                best, most = (offsets, width), len(offsets) * width - 1
    return best and (_pattern(layout, *best), best[1])
