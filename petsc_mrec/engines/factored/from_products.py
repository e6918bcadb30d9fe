"""A low-rank part from products alone, for an operator with a few large eigenvalues above a floor, as smooth kernels
under noise have.

Block Lanczos finds their span. White probes alone would resolve only the eigenvalues that are n/rank times the floor.
"""

import math

import numpy as np
import scipy

from ...errors import indefinite
from ...graphs.factor import Factor
from ...parallel.layout import Layout
from .. import budgets
from ..base import Cost, Engine, Findings, Fit, Task
from ..stock import null_of, usable_diagonal

_BLOCK, _MOST_RANK = 8, 512
# It ends when the largest eigenvalue that is left is within this factor of the mean one.
_FLAT = 40.0
# The rank that is expected before the first block, and the least from which the decay is extrapolated.
_USUAL_RANK, _TELLING_RANK = 96, 32
# A trace that falls by less than this power of the rank is slow; a spread above this times n/rank shows no floor.
_SLOW, _NO_FLOOR = 1.2, 0.5
# For each row of each product, and more for each unit of the rank.
_WORK, _RANK_WORK = 40, 0.4
# Directions that are within this factor of rounding are dropped.
_ROUNDING = 1e-12


class FromProducts(Engine):
    def applies(self, task: Task) -> bool:
        return task.dense is None and task.is_symmetric and task.A.remaining >= budgets.CHECK_FACTOR + _BLOCK

    def cost(self, task: Task) -> Cost:
        return _cost(task, 0, _USUAL_RANK)

    def fit(self, task: Task) -> Findings:
        layout, diagonal, null = task.layout, usable_diagonal(task), null_of(task)
        unit = np.ones((layout.m, 1)) if diagonal is None else diagonal[:, None] ** -0.5
        most = int(min(_MOST_RANK, layout.n // 2, task.A.remaining - budgets.CHECK_FACTOR))
        Q, F, L = np.empty((layout.m, most), order="F"), np.empty((layout.m, most), order="F"), np.zeros((most, most))
        probes = task.survey.probes
        left, norm = layout.dot(probes, task.survey.images).sum(), layout.dot(probes / unit, probes / unit).sum()
        rank, block, ranks, floors = 0, task.stream.white(layout.rows, _BLOCK), [0], [left / norm]
        while (block := _orthonormal(layout, Q[:, :rank], block)[:, : most - rank]).shape[1]:
            images = task.A(block * unit) * unit
            overlap = layout.sum(F[:, :rank].T @ block)
            images -= F[:, :rank] @ overlap
            values, vectors = np.linalg.eigh(layout.sum(block.T @ images + images.T @ block) / 2)
            noise = max(_ROUNDING, task.survey.noise) * max(L.diagonal().max() ** 2, values[-1])
            if values[0] < -1e3 * noise:
                raise indefinite("a Lanczos run found a direction x with xᵀAx < 0")
            vectors, values = vectors[:, values > noise], values[values > noise]
            if not len(values):
                break
            new = slice(rank, rank + len(values))
            Q[:, new], F[:, new] = block @ vectors, images @ (vectors / np.sqrt(values))
            L[new, :rank], L[new, new] = (overlap @ vectors).T, np.diag(np.sqrt(values))
            left -= (layout.sum(F[:, new].T @ (probes / unit)) ** 2).sum()
            rank, block = new.stop, F[:, new]
            ranks, floors = [*ranks, rank], [*floors, max(left / norm, noise)]
            spread = np.linalg.eigvalsh(layout.sum(block.T @ block))[-1] / floors[-1]
            task.report(
                f"low rank: {rank}, which leaves eigenvalues of {floors[-1]:.2g}, and up to {spread:.3g} times that"
            )
            if spread <= _FLAT:
                break
            task.spend(
                _cost(task, new.start, rank), ahead=_cost(task, rank, _final_rank(layout.n, ranks, floors, spread))
            )
        T = (
            scipy.linalg.solve_triangular(L[:rank, :rank], Q[:, :rank].T, lower=True).T * unit
            if rank and layout.m
            else Q[:, :rank]
        )
        d = unit[:, 0] ** 2 / floors[-1]
        yield [Fit(Factor(layout, F[:, :rank] / unit, np.arange(layout.m), T, d, null=null), "factor", "probing")]


def _cost(task: Task, rank: float, final: float) -> Cost:
    return Cost(final - rank, (final - rank) * task.layout.n * (_WORK + _RANK_WORK * (rank + final)))


def _final_rank(n: int, ranks: list[int], floors: list[float], spread: float) -> float:
    """Eigenvalues that fall as slowly as a Green's matrix's do, with no floor in sight, will take most of n."""
    rank = ranks[-1]
    power = math.log2(np.interp(rank / 2, ranks, floors) / floors[-1])
    if rank >= _TELLING_RANK and power < _SLOW and spread > _NO_FLOOR * n / rank:
        return n / 2
    return max(1.25 * rank, _USUAL_RANK)


def _orthonormal(layout: Layout, Q: np.ndarray, block: np.ndarray) -> np.ndarray:
    """What a block adds to the span of Q. Twice is enough."""
    for _ in range(2):
        sizes = np.sqrt(layout.dot(block, block))
        block = block / np.where(sizes > 0, sizes, 1)
        block -= Q @ layout.sum(Q.T @ block)
        values, vectors = np.linalg.eigh(layout.sum(block.T @ block))
        block = block @ (vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING]))
    return block
