"""Random probes and their images, which the engines share."""

from functools import cached_property

import numpy as np

from ..parallel.random import Stream, white
from .base import Operator

FEW = 24
"""So many place the unknowns of an inverse or a covariance."""


class Samples:
    """The rows of A Z are samples of a field with covariance A². If that is smooth, near rows are near unknowns."""

    def __init__(self, A: Operator, seed: int) -> None:
        self._A, self._key = A, Stream(~seed % 2**63).key()
        self.probes = self.images = np.empty((A.layout.m, 0))
        """The first `FEW` are white."""

    @property
    def count(self) -> int:
        return self.images.shape[1]

    def missing(self, count: int) -> int:
        return max(count - self.count, 0)

    def widen(self, count: int) -> "Samples":
        """To at least this many."""
        if missing := self.missing(count):
            self.add(probes := white(self._key + self.count, self._A.layout.rows, missing), self._A(probes))
        return self

    def add(self, probes: np.ndarray, images: np.ndarray) -> None:
        pieces = (self.probes, probes), (self.images, images)
        self.probes, self.images = (np.ascontiguousarray(np.hstack(pair)) for pair in pieces)

    @cached_property
    def directions(self) -> np.ndarray:
        """The images' rows on the unit sphere, where no scaling of the unknowns moves them."""
        largest = self._A.layout.max(np.abs(self.images).max(initial=0.0)) or 1.0
        rows = self.images[:, :FEW] / largest
        lengths = np.sqrt(np.einsum("ik,ik->i", rows, rows))
        rows /= np.where(lengths > 0, lengths, 1)[:, None]
        return rows
