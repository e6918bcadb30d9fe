"""How many entries the rows of a matrix-free operator have."""

from dataclasses import dataclass

import numpy as np

from ...operators import Operator
from ...operators.copy import Calibration
from ...parallel.random import Stream, uniform

_DENSITIES = (1 / 14, 1 / 100, 1 / 600)


@dataclass(frozen=True)
class Sparsity:
    """Mean entries of a row that has several: all that are above rounding, and those above 1e-5 of the row."""

    entries: float
    large: float

    @property
    def has_tail(self) -> bool:
        """Whether the entries decay, so that there is no end to them above rounding."""
        return self.entries > max(12, 1.25 * self.large)


def sparsity(A: Operator, stream: Stream, calibration: Calibration) -> Sparsity:
    """From probes on random subsets: a subset of density p misses a row of d entries with probability e^(-pd)."""
    layout, found, (sums, image) = A.layout, np.full(2, np.inf), calibration.images.T
    row_size, noise = calibration.sizes, calibration.noise
    linked = np.abs(image - calibration.probes[:, 1] * sums) > 30 * noise * np.abs(sums)
    if not layout.count(linked):
        return Sparsity(1, 1)
    levels = np.maximum([1e-13, 1e-5], 30 * noise)
    for density in _DENSITIES:
        draws = uniform(stream.key(), layout.rows, 1) / max(density, 4 / layout.n)
        x = np.where(draws < 1, 1 + draws, 0)
        outside, share = (x[:, 0] == 0) & linked, layout.count(x[linked]) / layout.count(linked)
        if not share:
            continue
        image = np.abs(A(x)[:, 0])
        unheard = [layout.count(outside & (image <= level * row_size)) for level in levels]
        missed = np.array(unheard) / max(layout.count(outside), 1)
        entries = 1 - np.log(np.maximum(missed, 1e-9)) / share
        found = np.where(np.isinf(found) & (missed > 0.08), entries, found)
        if np.isfinite(found).all():
            break
    return Sparsity(*found)
