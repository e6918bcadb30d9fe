"""Is A close to a Laplacian, or the inverse or pseudoinverse of one?

The large off-diagonal correlations of a Laplacian are negative. Those of its inverse and its pseudoinverse are
positive, as neighbours have nearly the same potential. So the sign of the sum of their cubes tells the two apart.
"""

from functools import reduce

import numpy as np

from ..engines.base import Signs, Task
from ..linalg import sparse
from ..linalg.layout import Halo
from ..operators import DenseOperator, SparseOperator
from ..operators.columns import unit_columns
from . import tuning


def signs(task: Task) -> Signs:
    length = task.A.entries / task.layout.n
    if task.dense is not None:
        return Signs(_of_dense(task, task.dense), length, length, length)
    if task.sparse is not None:
        return Signs(_of_sparse(task, task.sparse), length, length, length)
    return _by_products(task)


def _verdict(task: Task, skew: float) -> str:
    if skew <= 0:
        return "laplacian"
    return "pinv" if task.survey.singular else "inverse"


def _of_dense(task: Task, A: DenseOperator) -> str:
    layout, unit = A.layout, task.survey.unit
    assert unit is not None
    live = layout.gather(layout.rows[unit > 0])
    sample = live[np.unique(np.linspace(0, len(live) - 1, tuning.SAMPLED_ROWS).astype(int))]
    correlations = A.slices[sample] * layout.gather(unit)[sample, None] * unit
    correlations[sample[:, None] == layout.rows] = 0
    return _verdict(task, layout.sum((correlations**2 * correlations).sum()))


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


def _of_sparse(task: Task, A: SparseOperator) -> str:
    layout, unit = A.layout, task.survey.unit
    assert unit is not None
    if not layout.count(A.totals.positive) or not _dense_blocks(A):
        return "laplacian"
    i, j, correlations = sparse.entries(layout, sparse.scaled(layout, A.rows(), unit))
    return _verdict(task, layout.sum((correlations[i != j] ** 3).sum()))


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
    return Signs(structure, length, reach, large, structure == "laplacian" and layout.count(ratios > floor) > 0)
