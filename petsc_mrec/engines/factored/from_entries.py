"""A⁻¹ ≈ GᵀG for a dense covariance or boundary-element matrix, from one pass over its entries.

Where neighbours do not screen a row from the rest, as with smooth kernels under noise and in many dimensions, a
low-rank part comes first and the sparse factor takes what it leaves (after Zhao, Xu, Huang, Chow and Xi).
"""

import math

import numpy as np
import scipy

from ...graphs.factor import Factor
from ..base import Cost, Engine, Findings, Fit, Task
from ..stock import null_of
from .groups import Groups
from .pivoted import pivoted
from .regress import regress

# A low-rank part is made if the farther neighbours lower the logarithm of a row's variance by more than this.
_UNSCREENED = 0.025
# Its rank is at most the first figure times √n, where it costs about four products, and the second share of n.
_RANK, _RANK_SHARE = 4.5, 0.25
# For each row: the sparse part; and the low-rank part, for each unit of the rank and of its square.
_ROW_WORK, _RANK_WORK = 12_000, (22, 0.03)


def _most_rank(task: Task) -> int:
    sample, n = task.signs.neighbourhoods, task.layout.n
    if sample is None or sample.unscreened <= _UNSCREENED:
        return 0
    return int(min(_RANK * math.sqrt(n) * min(task.settings.solves, 8) ** (1 / 3), _RANK_SHARE * n))


class FromEntries(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is not None

    def cost(self, task: Task) -> Cost:
        rank = _most_rank(task)
        return Cost(
            work=0.5 * task.A.entries + task.layout.n * (_ROW_WORK + rank * (_RANK_WORK[0] + _RANK_WORK[1] * rank))
        )

    def fit(self, task: Task) -> Findings:
        A, layout, own = task.dense, task.layout, task.survey.unit
        assert A is not None and own is not None
        unit = layout.gather(own)
        F, pivots = pivoted(task, A, unit, _most_rank(task))
        S = regress(A, unit, Groups(task, A, unit, np.setdiff1d(np.flatnonzero(unit), pivots)), F)
        mine = np.flatnonzero((pivots >= layout.lo) & (pivots < layout.hi))
        T = (
            scipy.linalg.solve_triangular(layout.rows_at(F, pivots), np.eye(len(pivots))[:, mine], lower=True).T
            if len(pivots)
            else F[:0]
        )
        F *= np.divide(1, own, out=np.zeros(layout.m), where=own > 0)[:, None]
        model = Factor(
            layout, F, pivots[mine] - layout.lo, T * unit[pivots[mine], None], 1.0 * (own == 0), S, null_of(task)
        )
        yield [Fit(model, "factor", "entries")]
