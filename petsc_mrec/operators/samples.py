"""White probes and their images, which every engine that wants some shares."""

import numpy as np

from ..parallel.random import Stream, white
from .base import Operator

FEW = 24
"""So many place the unknowns of an inverse or a covariance."""


class Samples:
    """The rows of A Z are samples of a field with covariance A². If that is smooth, near rows are near unknowns."""

    def __init__(self, A: Operator, seed: int) -> None:
        self._A, self._key = A, Stream(~seed % 2**63).key()
        self.images = np.empty((A.layout.m, 0))

    @property
    def count(self) -> int:
        return self.images.shape[1]

    @property
    def probes(self) -> np.ndarray:
        return white(self._key, self._A.layout.rows, self.count)

    def missing(self, count: int) -> int:
        return max(count - self.count, 0)

    def widen(self, count: int) -> "Samples":
        """To at least this many."""
        if self.missing(count):
            fresh = self._A(white(self._key, self._A.layout.rows, count)[:, self.count :])
            self.images = np.ascontiguousarray(np.hstack([self.images, fresh]))
        return self

    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The images' rows on the unit sphere, where no scaling of the unknowns moves them; and their lengths."""
        largest = self._A.layout.max(np.abs(self.images).max(initial=0.0)) or 1.0
        rows = self.images / largest
        lengths = np.sqrt(np.einsum("ik,ik->i", rows, rows))
        rows /= np.where(lengths > 0, lengths, 1)[:, None]
        return rows, lengths * largest
