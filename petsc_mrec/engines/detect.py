"""Is A close to a Laplacian, or the inverse or pseudoinverse of one?

The large off-diagonal correlations of a Laplacian are negative. Those of its inverse and its pseudoinverse are
positive, as neighbours have nearly the same potential. So the sign of the sum of their cubes tells the two apart.
"""

from functools import reduce

import numpy as np

from ..graphs import sparse
from ..graphs.select import largest
from ..operators import DenseOperator, SparseOperator
from ..operators.columns import unit_columns
from ..operators.entries import StoredEntries
from ..operators.neighbourhoods import neighbourhoods
from ..parallel.layout import Halo, Layout
from .base import FREE, Cost, Engine, Evidence, Findings, Task

# Their signs decide.
_SAMPLED_ROWS = 48
# For a shell, where each costs a product.
_SAMPLED_COLUMNS = 4
# A dense operator's signs are searched if its extreme correlations of the two signs are within this ratio.
_MIXED_SIGNS = 0.1
# The columns of an inverse add up to this many diagonal entries, whatever their signs.
_LEAST_INVERSE_MASS = 3.0
_LEAST_SIGN_AGREEMENT = 0.8
# A dense operator has no graph if this share of its rows are not those of an inverse M-matrix.
_GRAPHLESS_ROW_SHARE = 0.25
# It may still be a Laplacian if the cubes of its correlations are this negative.
_LAPLACIAN_SKEW = 0.3
# Or a Laplacian up to signs, if its rows are this peaked.
_LAPLACIAN_PEAK = 3.0
# A shell is like a covariance if its columns fall by steps that grow by this factor. An exponential kernel's grow by 2
# in space and by more in a plane, and a potential's by at most 1.
_SMOOTH_STEPS = 1.4
# A column of a covariance falls by less than this from the diagonal, even under noise; that of a wide stencil does not.
_MOST_FALL_FROM_DIAGONAL = 0.6
# Its columns are peaked if the nearest unknown has this share of the diagonal's height above a far one.
_LEAST_PEAK_SHARE = 0.25
# Coordinates are wrong if a column's entries lie this share of their extent away. Random ones would lie twice as far.
_STRAY_DISTANCE_SHARE = 0.2
# An entry above this fraction of its diagonal counts as large.
_LARGE_ENTRY = 0.01


def evidence(task: Task) -> Evidence:
    if task.dense is not None:
        return _of_dense(task, task.dense)
    return _by_products(task) if task.sparse is None else _of_sparse(task, task.sparse)


def kind_of_shell(task: Task) -> str:
    if task.structure == "laplacian":
        return "local shell"
    return "covariance shell" if task.factors == "first" and task.evidence.smooth else "inverse shell"


class Examine(Engine):
    """Names a shell's kind, from a few of its columns."""

    def applies(self, task: Task) -> bool:
        return True

    def cost(self, task: Task) -> Cost:
        return FREE

    def fit(self, task: Task) -> Findings:
        yield kind_of_shell(task)


def _verdict(task: Task, skew: float) -> str:
    if skew <= 0:
        return "laplacian"
    return "pinv" if task.survey.singular else "inverse"


def _of_dense(task: Task, A: DenseOperator) -> Evidence:
    layout, unit, n = A.layout, task.survey.unit, A.layout.n
    assert unit is not None
    sample = layout.spread(unit > 0, _SAMPLED_ROWS)
    correlations = A.whole_rows(sample) * layout.rows_at(unit, sample)[:, None] * unit
    correlations[sample[:, None] == layout.rows] = 0
    ends = layout.max(np.array([correlations.max(initial=0.0), -correlations.min(initial=0.0)]))
    mixed = not task.survey.singular and ends.min() > _MIXED_SIGNS * ends.max()
    cubes = correlations**2 * correlations
    skew, total = layout.sum(np.array([cubes.sum(), np.abs(cubes).sum()]))
    near = None if task.survey.singular else neighbourhoods(StoredEntries(A), unit)
    graphless = near is not None and near.outside >= _GRAPHLESS_ROW_SHARE and skew > -_LAPLACIAN_SKEW * total
    if near is not None and mixed and near.peak > _LAPLACIAN_PEAK and near.mass < _LEAST_INVERSE_MASS:
        graphless = False  # it may be a Laplacian up to signs
    return Evidence(_verdict(task, skew), n, n, n, mixed=mixed, neighbourhoods=near, graphless=graphless)


def _dense_blocks(A: SparseOperator) -> bool:
    """Whether the pattern is a union of dense blocks, as that of a block-separable inverse is."""
    layout = A.layout
    t, j, _ = A.entries_of(layout.sample(_SAMPLED_ROWS))  # a few rows as a rule show that they are not
    is_own = (j >= layout.lo) & (j < layout.hi)
    indptr, t, j = A.parts[0].indptr, t[is_own], j[is_own] - layout.lo
    if layout.count(indptr[t + 1] - indptr[t] != indptr[j + 1] - indptr[j]):
        return False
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


def _of_sparse(task: Task, A: SparseOperator) -> Evidence:
    layout, unit, length = A.layout, task.survey.unit, A.entries / A.layout.n
    assert unit is not None
    if not A.census.any_positive or not _dense_blocks(A):
        return Evidence("laplacian", length, length, length)
    i, j, correlations = sparse.entries(layout, sparse.scaled(layout, A.rows(), unit))
    return Evidence(_verdict(task, layout.sum((correlations[i != j] ** 3).sum())), length, length, length, blocks=True)


def _by_products(task: Task) -> Evidence:
    """From a few columns, each relative to its own diagonal entry. Those of Dirichlet rows are the last choice."""
    layout = task.layout
    keys = np.where(task.survey.sizes > 0, 1 + task.stream.white(layout.rows, 1)[:, 0] ** 2 + 3 * ~task.survey.lone, 0)
    sample = layout.gather(layout.rows[keys > layout.cutoff(keys, _SAMPLED_COLUMNS)])
    columns = unit_columns(task.A, sample)
    reached = np.flatnonzero(reduce(np.logical_or, columns.T != 0))
    columns, own = columns[reached], layout.rows[reached, None] == sample
    diagonal = layout.sum((columns * own).sum(axis=0))
    ratios = np.clip(np.divide(columns, diagonal, out=np.zeros(columns.shape), where=~own & (diagonal > 0)), -1, 1)
    votes = np.clip(layout.sum((ratios**3).sum(axis=0)), -0.05, 1)
    floor, structure = max(1e-9, 100 * task.survey.noise), _verdict(task, votes.sum())
    length, reach, large = (
        layout.sum(mask.sum(axis=0)).max(initial=0)
        for mask in (np.abs(ratios) > floor, columns != 0, np.abs(ratios) > _LARGE_ENTRY)
    )
    inexact, flips = structure == "laplacian" and layout.count(ratios > floor) > 0, None
    if not task.survey.singular and layout.count(ratios < -floor):
        flips = _flips(task, reached, np.where(np.abs(ratios) > floor, ratios, own))
    first, near, middle, far = _profile(task, ratios)
    is_peaked = far > 0 and first - far > _LEAST_PEAK_SHARE * (1 - far)
    smooth = bool(
        far > 0 and 1 - first < _MOST_FALL_FROM_DIAGONAL and middle - far > _SMOOTH_STEPS * (near - middle) > 0
    )
    finest = float(diagonal.mean() * (1 - first)) if is_peaked and not layout.count(ratios < -_LARGE_ENTRY) else 0.0
    stray = task.has_points and _is_stray(task, sample, reached, np.abs(ratios))
    return Evidence(structure, length, reach, large, inexact, smooth=smooth, flips=flips, stray=stray, finest=finest)


def _is_stray(task: Task, sample: np.ndarray, rows: np.ndarray, sizes: np.ndarray) -> bool:
    layout, points = task.layout, task.coordinates
    assert points is not None
    sides = task.box[1] - task.box[0]
    distances = np.linalg.norm(points[rows, None] - layout.rows_at(points, sample), axis=2)
    return bool(
        layout.sum((sizes * distances).sum()) >= _STRAY_DISTANCE_SHARE * np.linalg.norm(sides) * layout.sum(sizes.sum())
    )


def _profile(task: Task, ratios: np.ndarray) -> np.ndarray:
    """The columns at the nearest unknown, and at three more of which each is some times as far down as the last."""
    layout, places = task.layout, np.array([0, 2, 23, 191] if task.layout.n > 1_000 else [0, 1, 9, 49])
    if layout.count(ratios > 0) <= places[-1] * ratios.shape[1]:
        return np.zeros(len(places))
    return largest(Layout(layout.comm, len(ratios)), ratios.T, places[-1] + 1, -1.0)[1][:, places].mean(axis=0)


def _flips(task: Task, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """The columns of S G S are ±S times positive ones, which overlap widely and whose entries add up to far above 1."""
    layout, signs = task.layout, np.sign(columns)
    overlap, agreement = (layout.sum(each.T @ each) for each in (np.abs(signs), signs))
    if layout.sum(np.abs(columns).sum()) < _LEAST_INVERSE_MASS * columns.shape[1] or overlap.min() < layout.n / 4:
        return None
    if (np.abs(agreement) < _LEAST_SIGN_AGREEMENT * overlap).any():
        return None
    flips = np.ones(layout.m)
    flips[rows] = np.where(columns @ np.sign(agreement[0]) < 0, -1, 1)
    return flips if 0 < layout.count(flips < 0) < layout.n else None
