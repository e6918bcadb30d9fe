"""A⁻¹ ≈ GᵀG for a covariance or boundary-element matrix, from its entries: stored, or given on demand.

Where neighbours do not screen a row from the rest, as with smooth kernels under noise and in many dimensions, a
low-rank part comes first and the sparse factor takes what it leaves (after Zhao, Xu, Huang, Chow and Xi).
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import scipy

from ...graphs.factor import Factor
from ...operators.entries import Entries, GivenEntries, StoredEntries
from ...operators.neighbourhoods import Neighbourhoods, neighbourhoods
from ...operators.samples import FEW
from ..base import Cost, Engine, Findings, Fit, Task
from ..stock import null_of
from .by_position import ByPosition
from .coordinates import agreeing_points
from .groups import Batch, by_correlation
from .pivoted import pivoted
from .regress import regress

_NEIGHBOURS = 128
# A low-rank part is made if the farther neighbours lower the logarithm of a row's variance by more than this.
_FAR_GAIN_FOR_LOW_RANK = 0.025
# There it costs about four products.
_MOST_RANK_OVER_ROOT_N = 4.5
_MOST_RANK_SHARE = 0.25
_SPARSE_ROW_WORK = 12_000
# For each row and each unit of the rank.
_RANK_WORK = 22
_SQUARED_RANK_WORK = 0.03
# An operator that is not stored gets no higher a rank than this, so that the memory of a row does not grow with n.
_GIVEN_RANK = 256
# An oracle is compared with a product on so many rows.
_COMPARED_ROWS = 8
_MOST_ORACLE_MISMATCH = 0.05


def _most_rank(task: Task, sample: Neighbourhoods | None) -> int:
    if sample is None or sample.unscreened <= _FAR_GAIN_FOR_LOW_RANK:
        return 0
    n = task.layout.n
    return int(
        min(_MOST_RANK_OVER_ROOT_N * math.sqrt(n) * min(task.settings.solves, 8) ** (1 / 3), _MOST_RANK_SHARE * n)
    )


class FromEntries(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is not None

    def cost(self, task: Task) -> Cost:
        rank = _most_rank(task, task.evidence.neighbourhoods)
        return Cost(
            work=0.5 * task.A.entries
            + task.layout.n * (_SPARSE_ROW_WORK + rank * (_RANK_WORK + _SQUARED_RANK_WORK * rank))
        )

    def fit(self, task: Task) -> Findings:
        A, sample = task.dense, task.evidence.neighbourhoods
        assert A is not None and task.survey.unit is not None
        points, unit = agreeing_points(task, sample), task.survey.unit

        def batches(is_free: np.ndarray) -> Iterable[Batch]:
            if points is None:
                return by_correlation(
                    task, A, A.layout.gather(unit), A.layout.gather(A.layout.rows[is_free]), _NEIGHBOURS
                )
            return ByPosition(task.layout, points, is_free).batches(_NEIGHBOURS)

        yield [_fit(task, StoredEntries(A), unit, _most_rank(task, sample), batches)]


class FromOracle(Engine):
    """Without coordinates that agree with the entries, a few products place the unknowns."""

    def applies(self, task: Task) -> bool:
        return task.entries is not None

    def cost(self, task: Task) -> Cost:
        return Cost(FEW * (task.coordinates is None), 2 * _SPARSE_ROW_WORK * task.layout.n)

    def fit(self, task: Task) -> Findings:
        assert task.entries is not None
        layout, entries = task.layout, GivenEntries(task.A, task.entries)
        _compare(task, entries, unit := entries.unit())
        points = agreeing_points(task, sample := neighbourhoods(entries, unit))
        if points is None and sample is not None:
            if task.coordinates is not None:
                task.note("the coordinates do not agree with the entries, so products placed the unknowns")
            points = task.samples.widen(FEW).directions
        places, most = np.zeros((layout.m, 1)) if points is None else points, min(_most_rank(task, sample), _GIVEN_RANK)
        yield [_fit(task, entries, unit, most, lambda free: ByPosition(layout, places, free).batches(_NEIGHBOURS))]


def _compare(task: Task, entries: Entries, unit: np.ndarray) -> None:
    layout, survey = task.layout, task.survey
    rows = layout.gather(layout.lo + layout.sample(_COMPARED_ROWS))
    given, found = layout.sum(entries.whole_rows(rows) @ survey.probes), layout.rows_at(survey.images, rows)
    scale = layout.rows_at(unit, rows)[:, None]
    miss, size = (np.linalg.norm(each * scale) for each in (given - found, found))
    if miss > _MOST_ORACLE_MISMATCH * size:
        task.note(f"the entries that were given differ from the operator's by a relative {miss / (size or 1):.0e}")


def _fit(
    task: Task, entries: Entries, unit: np.ndarray, most: int, batches: Callable[[np.ndarray], Iterable[Batch]]
) -> Fit:
    """With a rank of at `most` so much. The `batches` are of a mask of the rows that are not pivots or zero."""
    layout, (F, pivots) = task.layout, pivoted(task, entries, unit, most)
    is_free = (unit != 0) & ~np.isin(layout.rows, pivots)
    S = regress(layout, batches(is_free), lambda sets: entries.submatrices(sets, unit), unit, F)
    mine = np.flatnonzero((pivots >= layout.lo) & (pivots < layout.hi))
    T = (
        scipy.linalg.solve_triangular(layout.rows_at(F, pivots), np.eye(len(pivots))[:, mine], lower=True).T
        if len(pivots)
        else F[:0]
    )
    F *= np.divide(1, unit, out=np.zeros(layout.m), where=unit > 0)[:, None]
    support = pivots[mine] - layout.lo
    model = Factor(layout, F, support, T * unit[support, None], 1.0 * (unit == 0), S, null_of(task))
    return Fit(model, "factor", "entries")
