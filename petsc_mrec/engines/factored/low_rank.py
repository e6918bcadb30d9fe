"""A low-rank part from products alone, for a few large eigenvalues above a floor, as smooth kernels under noise have.

Block Lanczos finds their span. White probes alone would resolve only the eigenvalues that are n/rank times the floor.
"""

import math

import numpy as np
import scipy

from ...errors import indefinite
from ...parallel.layout import Layout
from .. import budgets
from ..base import Task
from ..stock import usable_diagonal

BLOCK = 8
# The rest is flat when its largest eigenvalue is within this factor of its mean one.
_FLAT_SPREAD = 40.0
# Its eigenvalues' mean square must also be within this factor of their squared mean.
_FLAT_MEAN_SQUARE = 4.0
# Directions that are within this factor of rounding are dropped.
_ROUNDING = 1e-12


class LowRank:
    """F Fᵀ, the Nyström approximation of diag(unit) A diag(unit) from the span of Q. It starts from the samples."""

    def __init__(self, task: Task, most: int) -> None:
        layout, diagonal, samples = task.layout, usable_diagonal(task), task.samples
        self._task, self._layout, self.most = task, layout, most
        self.unit = np.ones((layout.m, 1)) if diagonal is None else diagonal[:, None] ** -0.5
        self._Q, self._F = (np.empty((layout.m, most), order="F") for _ in range(2))  # mostly untouched
        self._L, self._probes = np.zeros((most, most)), task.survey.probes / self.unit
        self._norm = layout.dot(self._probes, self._probes).sum()
        self._rest = task.survey.images * self.unit
        """What is left of A, times those held-out probes."""
        self._ranks, self._floors, self.spread = [0], [self._mean()], math.inf
        """The largest eigenvalue of the last block, over the `floor`."""
        probes, images = samples.probes[:, :most] / self.unit, samples.images[:, :most] * self.unit
        turn = _whitening(layout, probes)
        self._append(probes @ turn, images @ turn)

    def _mean(self) -> float:
        return self._layout.dot(self._probes, self._rest).sum() / self._norm

    @property
    def rank(self) -> int:
        return self._ranks[-1]

    @property
    def floor(self) -> float:
        """The mean of the eigenvalues that are left."""
        return self._floors[-1]

    @property
    def F(self) -> np.ndarray:
        return self._F[:, : self.rank]

    @property
    def decay(self) -> float:
        """The power of the rank by which the floor has fallen over its latter half."""
        return math.log2(np.interp(self.rank / 2, self._ranks, self._floors) / self.floor)

    @property
    def is_flat(self) -> bool:
        return (
            self.spread <= _FLAT_SPREAD
            and self._layout.dot(self._rest, self._rest).sum() <= _FLAT_MEAN_SQUARE * self._norm * self.floor**2
        )

    def step(self) -> bool:
        """One more block. False if there is no more to find, or no room."""
        width = int(min(self.most - self.rank, self._task.A.remaining - budgets.CHECK_FACTOR))
        if width < 1 or self.is_flat or not self.rank:
            return False
        block = self._F[:, max(self._ranks[-2], self.rank - BLOCK) : self.rank]
        for _ in range(2):  # twice is enough
            block = block / np.sqrt(self._layout.dot(block, block) + 1e-300)
            block -= self._Q[:, : self.rank] @ self._layout.sum(self._Q[:, : self.rank].T @ block)
            block = block @ _whitening(self._layout, block, 1.0)
        block = block[:, :width]
        return block.shape[1] > 0 and self._append(block, self._task.A(block * self.unit) * self.unit)

    def _append(self, block: np.ndarray, images: np.ndarray) -> bool:
        layout, rank, L = self._layout, self.rank, self._L
        overlap = layout.sum(self.F.T @ block)
        images = images - self.F @ overlap
        values, vectors = np.linalg.eigh(layout.sum(block.T @ images + images.T @ block) / 2)
        noise = max(_ROUNDING, self._task.survey.noise) * max(
            L.diagonal().max(initial=0.0) ** 2, values.max(initial=0.0)
        )
        if values.min(initial=0.0) < -1e3 * noise:
            raise indefinite("a Lanczos run found a direction x with xᵀAx < 0")
        vectors, values = vectors[:, values > noise], values[values > noise]
        if not len(values):
            self.spread, self._rest = 0.0, 0 * self._rest
            return False
        new = slice(rank, rank + len(values))
        self._Q[:, new], self._F[:, new] = block @ vectors, (F := images @ (vectors / np.sqrt(values)))
        L[new, :rank], L[new, new] = (overlap @ vectors).T, np.diag(np.sqrt(values))
        self._rest -= F @ layout.sum(F.T @ self._probes)
        self._ranks.append(new.stop)
        self._floors.append(max(self._mean(), noise))
        self.spread = np.linalg.eigvalsh(layout.sum(F.T @ F))[-1] / self.floor
        self._task.report(
            f"low rank: {self.rank}, which leaves eigenvalues of {self.floor:.2g} and up to {self.spread:.3g} times so"
        )
        return True

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """F and T of a `Factor`."""
        rank, Q = self.rank, self._Q[:, : self.rank]
        T = scipy.linalg.solve_triangular(self._L[:rank, :rank], Q.T, lower=True).T if Q.size else Q
        return self.F / self.unit, T * self.unit


def _whitening(layout: Layout, block: np.ndarray, size: float | None = None) -> np.ndarray:
    """What makes a block's columns orthonormal, without the directions that are rounding beside this `size`."""
    values, vectors = np.linalg.eigh(layout.sum(block.T @ block))
    keep = values > _ROUNDING * (size or values.max(initial=0.0))
    return vectors[:, keep] / np.sqrt(values[keep])
