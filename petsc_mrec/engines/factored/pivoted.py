"""The low-rank part from entries: randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber), a block at a time."""

import numpy as np
import scipy

from ...graphs.select import largest
from ...operators.entries import Entries
from ...parallel.random import uniform
from ..base import Task

_BLOCK_PIVOTS = 64
# A pivot is dropped if the others of its block leave it less than this share of their variance.
_REDUNDANT_SHARE = 1e-2
_ROUNDED_VARIANCE = 1e-11
# The rank stops growing once its latter half has left this share of the variance.
_PLATEAU_VARIANCE_SHARE = 0.8


def pivoted(task: Task, A: Entries, unit: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """F and the pivots, with F Fᵀ ≈ diag(unit) A diag(unit) and F lower triangular on the pivots."""
    layout = A.layout
    F, pivots, variance = np.empty((layout.m, most)), np.empty(0, np.int64), 1.0 * (unit > 0)
    ranks, traces = [0], [layout.sum(variance.sum())]
    while (rank := len(pivots)) < most - _BLOCK_PIVOTS // 4:
        draw = -np.log1p(-uniform(task.stream.key(), layout.rows, 1)[:, 0])
        keys = np.where(variance > _ROUNDED_VARIANCE, variance / (draw + 1e-300), 0)
        block = largest(layout, keys[None], min(_BLOCK_PIVOTS, most - rank), 0.0)[0][0]
        if not len(block := block[block >= 0]):
            break
        columns = A.whole_rows(block).T * unit[:, None] * layout.rows_at(unit, block)
        columns -= F[:, :rank] @ layout.rows_at(F[:, :rank], block).T
        core = layout.rows_at(columns, block)
        L, order, kept, _ = scipy.linalg.lapack.dpstrf(
            core, max(_REDUNDANT_SHARE * core.diagonal().mean(), _ROUNDED_VARIANCE), lower=1
        )
        if not (kept := layout.min(kept)):
            break
        order = order[:kept] - 1
        new = F[:, rank : rank + kept] = columns[:, order] @ scipy.linalg.inv(np.tril(L[:kept, :kept])).T
        pivots = np.append(pivots, block[order])
        variance = np.where(np.isin(layout.rows, pivots), 0, variance - np.einsum("ik,ik->i", new, new))
        ranks, traces = [*ranks, len(pivots)], [*traces, layout.sum(variance.sum())]
        if len(ranks) > 2 and traces[-1] > _PLATEAU_VARIANCE_SHARE * np.interp(len(pivots) / 2, ranks, traces):
            break
    return np.ascontiguousarray(F[:, : len(pivots)]), pivots
