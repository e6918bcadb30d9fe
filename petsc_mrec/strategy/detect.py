"""Is A close to a Laplacian, or the inverse or pseudoinverse of one?

The large off-diagonal correlations of a Laplacian are negative. Those of its inverse and its pseudoinverse are
positive, as neighbours have nearly the same potential. So the sign of the sum of their cubes tells the two apart.
"""

from functools import reduce

import numpy as np

from ..engines.base import Signs, Task
from ..graphs import sparse
from ..operators import DenseOperator, SparseOperator
from ..operators.columns import unit_columns
from ..operators.neighbourhoods import neighbourhoods
from ..parallel.layout import Halo
from . import tuning


def signs(task: Task) -> Signs:
    if task.dense is not None:
        return _of_dense(task, task.dense)
    return _by_products(task) if task.sparse is None else _of_sparse(task, task.sparse)


def _verdict(task: Task, skew: float) -> str:
    if skew <= 0:
        return "laplacian"
    return "pinv" if task.survey.singular else "inverse"


def _of_dense(task: Task, A: DenseOperator) -> Signs:
    layout, unit, n = A.layout, task.survey.unit, A.layout.n
    assert unit is not None
    live = layout.gather(layout.rows[unit > 0])
    sample = live[np.unique(np.linspace(0, len(live) - 1, tuning.SAMPLED_ROWS).astype(int))]
    correlations = A.whole_rows(sample) * layout.gather(unit)[sample, None] * unit
    correlations[sample[:, None] == layout.rows] = 0
    ends = layout.max(np.array([correlations.max(initial=0.0), -correlations.min(initial=0.0)]))
    mixed = not task.survey.singular and ends.min() > tuning.MIXED_SIGNS * ends.max()
    cubes = correlations**2 * correlations
    skew, total = layout.sum(np.array([cubes.sum(), np.abs(cubes).sum()]))
    near = None if task.survey.singular else neighbourhoods(A, unit)
    graphless = near is not None and near.outside >= tuning.OUTSIDE and skew > -tuning.LAPLACIAN_SKEW * total
    if near is not None and mixed and near.peak > tuning.LAPLACIAN_PEAK and near.mass < tuning.INVERSE_MASS:
        graphless = False  # it may be a Laplacian up to signs
    return Signs(_verdict(task, skew), n, n, n, mixed=mixed, neighbourhoods=near, graphless=graphless)


def _dense_blocks(A: SparseOperator) -> bool:
    """Whether the pattern is a union of dense blocks, as that of a block-separable inverse is."""
    layout = A.layout
    lengths, first = np.zeros(layout.m, np.int64), layout.rows.copy()
    for indptr, columns, _, offset in A.parts:
        counts = np.diff(indptr)
        stored = counts > 0
        lengths += counts
        first[stored] = np.minimum(first[stored], A.names[offset:][columns[indptr[:-1][stored]]])
    sizes = np.bincount(layout.route(first)[0] - layout.lo, minlength=layout.m)
    if layout.count((sizes > 0) & (sizes != np.maximum(lengths, 1))):
        return False
    return not layout.count(Halo(layout, first).fetch(sizes) != np.maximum(lengths, 1))


def _of_sparse(task: Task, A: SparseOperator) -> Signs:
    layout, unit, length = A.layout, task.survey.unit, A.entries / A.layout.n
    assert unit is not None
    if not A.census.any_positive or not _dense_blocks(A):
        return Signs("laplacian", length, length, length)
    i, j, correlations = sparse.entries(layout, sparse.scaled(layout, A.rows(), unit))
    return Signs(_verdict(task, layout.sum((correlations[i != j] ** 3).sum())), length, length, length, blocks=True)


def _by_products(task: Task) -> Signs:
    """From a few columns, each relative to its own diagonal entry. Those of Dirichlet rows are the last choice."""
    layout = task.layout
    keys = np.where(task.survey.sizes > 0, 1 + task.stream.white(layout.rows, 1)[:, 0] ** 2 + 3 * ~task.survey.lone, 0)
    sample = layout.gather(layout.rows[keys > layout.cutoff(keys, tuning.SAMPLED_COLUMNS)])
    columns = unit_columns(task.A, sample)
    reached = np.flatnonzero(reduce(np.logical_or, columns.T != 0))
    columns, own = columns[reached], layout.rows[reached, None] == sample
    diagonal = layout.sum((columns * own).sum(axis=0))
    ratios = np.clip(np.divide(columns, diagonal, out=np.zeros(columns.shape), where=~own & (diagonal > 0)), -1, 1)
    votes = np.clip(layout.sum((ratios**3).sum(axis=0)), -0.05, 1)
    floor, structure = max(1e-9, 100 * task.survey.noise), _verdict(task, votes.sum())
    length, reach, large = (
        layout.sum(mask.sum(axis=0)).max(initial=0)
        for mask in (np.abs(ratios) > floor, columns != 0, np.abs(ratios) > tuning.LARGE_ENTRY)
    )
    inexact, flips = structure == "laplacian" and layout.count(ratios > floor) > 0, None
    if not task.survey.singular and layout.count(ratios < -floor):
        flips = _flips(task, reached, np.where(np.abs(ratios) > floor, ratios, own))
    return Signs(structure, length, reach, large, inexact, smooth=_is_smooth(task, ratios), flips=flips)


def _is_smooth(task: Task, ratios: np.ndarray) -> bool:
    """From the 4th nearest unknown to the 16th, and on to the 64th, a potential falls by steps that do not grow."""
    layout, places = task.layout, np.array([3, 15, 63])
    if layout.count(ratios > 0) <= places[-1] * ratios.shape[1]:
        return False
    highest = -np.partition(-ratios, places[-1], axis=0)[: places[-1] + 1] if len(ratios) > places[-1] else ratios
    near, middle, far = np.sort(layout.gather(highest), axis=0)[::-1][places].sum(axis=1)
    return bool(far > 0 and middle - far > tuning.SMOOTH_STEPS * (near - middle) > 0)


def _flips(task: Task, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """The columns of S G S are ±S times positive ones, which overlap widely and whose entries add up to far above 1."""
    layout, signs = task.layout, np.sign(columns)
    overlap, agreement = (layout.sum(each.T @ each) for each in (np.abs(signs), signs))
    if layout.sum(np.abs(columns).sum()) < tuning.INVERSE_MASS * columns.shape[1] or overlap.min() < layout.n / 4:
        return None
    if (np.abs(agreement) < tuning.AGREEMENT * overlap).any():
        return None
    flips = np.ones(layout.m)
    flips[rows] = np.where(columns @ np.sign(agreement[0]) < 0, -1, 1)
    return flips if 0 < layout.count(flips < 0) < layout.n else None
