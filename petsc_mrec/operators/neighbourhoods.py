"""What a few rows of a full operator show when each is regressed on those most correlated with it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..graphs.select import largest
from ..parallel.layout import Layout, Sets
from .entries import Entries

_SAMPLED_ROWS = 16
# From order 64 on, OpenBLAS would wake its threads, which then spin on the cores that our kernels need.
_NEIGHBOURS = 62
# Whose weights' signs count.
_JUDGED_NEIGHBOURS = 16
# One that is this far on the wrong side of zero is not rounding.
_LEAST_WRONG_WEIGHT = 1e-3
# Added to a unit diagonal in turn, for points that coincide and entries that were rounded.
_JITTERS = (1e-11, 1e-8, 1e-5)


class Neighbourhoods(NamedTuple):
    sets: np.ndarray
    """The sampled rows' neighbours, nearest first, and last the rows themselves."""
    outside: float
    """The share of them with a weight whose sign is not its correlation's, as never happens in an inverse M-matrix."""
    unscreened: float
    """The typical logarithm of the factor by which the farther half of the neighbours lowers a row's variance."""
    peak: float
    mass: float
    """Typically: the largest correlation over the least among the neighbours; and the sum of them all, by size."""


def neighbourhoods(A: Entries, unit: np.ndarray) -> Neighbourhoods | None:
    """None if A has too few rows that are not zero, or shows itself indefinite."""
    layout = A.layout
    if layout.count(unit) <= _NEIGHBOURS:
        return None
    rows = layout.spread(unit > 0, _SAMPLED_ROWS, with_ends=False)
    sizes = np.where((unit > 0) & (layout.rows != rows[:, None]), np.abs(A.whole_rows(rows)) * unit, -1)
    sets = np.column_stack([largest(layout, sizes, _NEIGHBOURS)[0], rows])
    mine = Sets(layout, sets[Layout.even(layout.comm, len(rows)).rows])
    lower = np.tril(layout.gather(A.submatrices(mine, unit)))
    for jitter in _JITTERS:
        with suppress(np.linalg.LinAlgError):
            L = np.linalg.cholesky(lower + jitter * np.eye(_NEIGHBOURS + 1))
            break
    else:
        return None
    correlations, explained = lower[:, -1, :-1], L[:, -1, :-1]
    weights = np.linalg.solve(
        L[:, :_JUDGED_NEIGHBOURS, :_JUDGED_NEIGHBOURS].transpose(0, 2, 1), explained[:, :_JUDGED_NEIGHBOURS, None]
    )[..., 0]
    outside = (weights * np.sign(correlations[:, :_JUDGED_NEIGHBOURS]) < -_LEAST_WRONG_WEIGHT).any(axis=1).mean()
    unscreened = np.log1p((explained[:, _NEIGHBOURS // 2 :] ** 2).sum(axis=1) / L[:, -1, -1] ** 2)
    sizes = np.abs(correlations)
    typical = np.median([unscreened, sizes[:, 0] / np.maximum(sizes[:, -1], jitter), sizes.sum(axis=1)], axis=1)
    return Neighbourhoods(sets, *layout.comm.bcast((float(outside), *typical.tolist())))
