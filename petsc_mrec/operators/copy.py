"""The stored entries of a matrix-free operator, with its rows' sizes and noise, which the next set-up starts from."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..graphs import sparse
from ..parallel.layout import Layout
from ..parallel.random import uniform
from .base import Operator
from .sparse import SparseOperator

EPS = float(np.finfo(float).eps)
_MIXTURE = np.array([0.6, 0.7])
_NOISE_QUANTILE = 0.9
_SAMPLED_ROWS = 512
# No row's noise is taken for more than this share of its size, whatever kink it has.
_MOST_ROW_NOISE = 1e-3
_MOST_NOISE_FROM_NEIGHBOURS = 1e-6
_ROUNDING_NOISE = 1e-12
_FEW_ROWS_SHARE = 0.002
# A product has changed if any row has by this many times its noise.
_CHANGE_IN_NOISE = 10
# Or if all have by this many on average.
_DRIFT_IN_STANDARD_ERRORS = 4


class Calibration:
    """Three products: with the constants, with a random vector, and with a mixture of them, which shows the noise.

    All are positive, so that a function with a kink at zero, as upwinding has, is linear on them.
    """

    def __init__(self, A: Operator, key: int) -> None:
        layout, self.layout, self.block_size = A.layout, A.layout, A.block_size
        self.probes = np.hstack([np.ones((layout.m, 1)), 0.5 + uniform(key, layout.rows, 1)])
        images = A(np.column_stack([self.probes, self.probes @ _MIXTURE]))
        self.images, self._miss = np.array(images[:, :2]), np.abs(images[:, :2] @ _MIXTURE - images[:, 2])
        self.sizes = 2 * np.abs(self.images[:, 1])
        """Of the rows, roughly. Any one may be far too small, until better ones are put in their place."""

    @property
    def noise(self) -> float:
        """The usual error of a row of a product, beside the row's size."""
        sample = self.layout.sample(_SAMPLED_ROWS)
        sample = sample[self.sizes[sample] > 0]
        ratios = self.layout.gather(self._miss[sample] / self.sizes[sample])
        return max(float(np.quantile(ratios, _NOISE_QUANTILE)) if len(ratios) else 0.0, 2 * EPS)

    @property
    def is_noisy(self) -> bool:
        """Beyond rounding, in more than a few rows. Differences are noisy only where the function is large."""
        return self.layout.count(self._miss > _ROUNDING_NOISE * self.sizes) > _FEW_ROWS_SHARE * self.layout.n

    def errors(self) -> np.ndarray:
        """A bound on that of each row. Its own may be small by chance, so those of the rows beside it count too."""
        shares = np.divide(self._miss, self.sizes, out=np.zeros(self.layout.m), where=self.sizes > 0)
        shares = np.minimum(shares, _MOST_ROW_NOISE)
        beside = np.minimum(np.maximum(np.roll(shares, 1), np.roll(shares, -1)), _MOST_NOISE_FROM_NEIGHBOURS)
        return np.maximum(np.maximum(shares, beside), 2 * self.noise) * self.sizes

    def differs_from(self, last: "Calibration") -> bool:
        """For the same probes, and the `last` one's sizes."""
        layout, errors, change = self.layout, self.errors() + last.errors(), self.images - last.images
        if layout.count(np.abs(change) > _CHANGE_IN_NOISE * errors[:, None]):
            return True
        drift = np.divide(change[:, 0], errors, out=np.zeros(layout.m), where=errors > 0)
        return bool(abs(layout.sum(drift.sum())) > _DRIFT_IN_STANDARD_ERRORS * np.sqrt(layout.n))


class Misses(NamedTuple):
    """How many rows fail the calibration's probes: by more than their noise, by enough to matter, and by far."""

    slight: int
    serious: int
    broken: int


class Colouring(NamedTuple):
    pattern: sp.csr_matrix
    colours: np.ndarray
    """Of this rank's columns. No row measures two of one colour."""
    places: np.ndarray
    """The colour of each of the pattern's entries, or -1 for one that is taken from its mirror image."""
    total: int


@dataclass
class Copy:
    """Of the operator as it was given, before any reduction."""

    layout: Layout
    rows: sp.csr_matrix
    block_size: int
    is_noisy: bool
    unfinished: int
    """The rows that are only approximated."""
    _: KW_ONLY
    scale: np.ndarray | None = None
    """The size of each unknown, if the operator is a Jacobian."""

    @property
    def notes(self) -> list[str]:
        note = f"{self.unfinished} rows were not found whole: they are too long, or not linear"
        return [note] * (self.unfinished > 0)

    def mat(self) -> PETSc.Mat:
        """A new one."""
        return sparse.to_mat(self.layout, self.rows.copy(), self.block_size)

    def operator(self, shell: Operator) -> SparseOperator:
        """With the shell's block size and near-null space."""
        stored = SparseOperator(self.layout, self.rows)
        stored.block_size, stored.host, stored.copy, stored.is_decoded = shell.block_size, shell.host, self, True
        return stored


@dataclass
class CheckedCopy(Copy):
    """One that was meant to have every entry."""

    calibration: Calibration
    misses: Misses
    colouring: Colouring | None = None
    """Made when the operator first changes."""
