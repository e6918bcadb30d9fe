"""A factor GᵀG ≈ A⁻¹ from products alone: of low rank if that is enough, and otherwise sparse, or both."""

import numpy as np
import scipy.sparse as sp

from ...graphs.factor import Factor
from ...operators.samples import FEW
from .. import budgets
from ..base import Cost, Engine, Findings, Fit, Task
from ..exactness import spacing
from ..stock import null_of
from . import stand_in
from .low_rank import BLOCK, LowRank

_MOST_RANK = 512
# Above this `spacing` the unknowns have no geometry, as in a factor model.
_MOST_SPACING = 0.45
# The rank grows while the floor falls by this power of it, which a Matérn 3/2 kernel's does not in a plane.
_FAST_DECAY = 2.0
_EARLY_RANK = 48
# The power that is needed beyond that rank, which that kernel does not reach even on a line.
_ANALYTIC_DECAY = 3.3
# A sparse part that is less even than this has met a kernel that is smoother than any stand-in.
_LEAST_EVENNESS = 0.25
_SLOW_DECAY = 1.2
# A spread above this times n/rank shows no floor.
_FLOORLESS_SPREAD = 0.5
# A low-rank part is worth its products in every iteration if it holds this share of what stands above the noise.
_LEAST_LOW_RANK_SHARE = 0.05
_PRODUCT_ROW_WORK = 40
# More for each unit of the rank.
_RANK_WORK = 0.4
_SPARSE_ROW_WORK = 8_000
# The latter's time in the interpreter.
_SPARSE_CALLS = 1e7


class FromProducts(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is None and task.is_symmetric and task.A.remaining >= budgets.CHECK_FACTOR + BLOCK

    def cost(self, task: Task) -> Cost:
        rest = Cost(stand_in.PRODUCTS, _SPARSE_ROW_WORK * task.layout.n + _SPARSE_CALLS)
        return _cost(task, min(task.samples.count, FEW), FEW) + rest

    def fit(self, task: Task) -> Findings:
        most = min(_MOST_RANK, task.layout.n // 2, task.samples.count + task.A.remaining - budgets.CHECK_FACTOR)
        task.samples.widen(int(min(FEW, max(most, 1))))
        low = LowRank(task, int(most))
        if low.most < FEW + stand_in.PRODUCTS or spacing(task) > _MOST_SPACING:
            _complete(task, low)
        else:
            while low.decay >= (_FAST_DECAY if low.rank < _EARLY_RANK else _ANALYTIC_DECAY):
                if task.A.remaining < BLOCK + stand_in.PRODUCTS + budgets.CHECK_FACTOR or not low.step():
                    break
            if not low.is_flat:
                yield [_with_sparse_part(task, low)]
                return
        yield [_fit(task, low)]


def _with_sparse_part(task: Task, low: LowRank) -> Fit:
    model = stand_in.StandIn(task, low.F, low.unit[:, 0])
    S, evenness = model.rows()
    if evenness < _LEAST_EVENNESS:
        _complete(task, low, is_promising=True)
    is_noisy = model.resolved < min(task.layout.n / 2, low.rank / _LEAST_LOW_RANK_SHARE)
    if low.is_flat:
        return _fit(task, low)
    return _fit(task, low if is_noisy or evenness < _LEAST_EVENNESS else None, S, model.is_zero)


def _complete(task: Task, low: LowRank, is_promising: bool = False) -> None:
    """Until what is left is flat. A floor that falls as slowly as a Green's matrix's does would take most of n."""
    n, before = task.layout.n, low.rank
    while low.step():
        is_slow = not is_promising and low.decay < _SLOW_DECAY and low.spread > _FLOORLESS_SPREAD * n / low.rank
        task.spend(_cost(task, before, low.rank), ahead=_cost(task, low.rank, n / 2 if is_slow else 1.25 * low.rank))
        before = low.rank


def _fit(task: Task, low: LowRank | None, S: sp.csr_matrix | None = None, d: np.ndarray | None = None) -> Fit:
    layout = task.layout
    F, T = low.parts() if low else (np.empty((layout.m, 0)),) * 2
    d = low.unit[:, 0] ** 2 / low.floor if low and d is None else np.asarray(d, float)
    return Fit(Factor(layout, F, np.arange(layout.m), T, d, S, null_of(task)), "factor", "probing")


def _cost(task: Task, rank: float, final: float) -> Cost:
    return Cost(final - rank, (final - rank) * task.layout.n * (_PRODUCT_ROW_WORK + _RANK_WORK * (rank + final)))
