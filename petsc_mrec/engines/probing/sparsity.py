"""How many entries the rows of a matrix-free operator have, and so how many probes `hashed` needs."""

from dataclasses import dataclass

import numpy as np

from ...operators import Operator
from ...parallel.random import uniform
from ..base import Task

# A row alone peels up to 0.8 entries a cell. Symmetry does not help inside a finite element, whose rows all see the
# same collisions.
_CELLS_PER_ENTRY = 1.22
FEWEST_BUCKETS = 8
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

    @property
    def rounds(self) -> list[int]:
        """Buckets in each round. With few buckets it takes more rounds to part the entries that collide."""
        cells = _CELLS_PER_ENTRY * min(self.entries, 1e9)
        count = 3 if cells > 100 else 4
        return [max(FEWEST_BUCKETS, int(np.ceil(cells / count)))] * count

    @property
    def products(self) -> int:
        return 2 * sum(self.rounds)

    def stragglers(self, n: int) -> float:
        """The further products for the rows that those leave open: a small round for each factor of about five."""
        crowded = self.entries > 0.6 * sum(self.rounds)
        return 2 * FEWEST_BUCKETS * float(np.log(max(n / 300, 1)) / np.log(5)) if crowded else 0.0


def sparsity(task: Task, A: Operator, row_size: np.ndarray) -> Sparsity:
    """From probes on random subsets: a subset of density p misses a row of d entries with probability e^(-pd)."""
    layout, found, linked = task.layout, np.full(2, np.inf), ~task.survey.lone
    if not layout.count(linked):
        return Sparsity(1, 1)
    levels = np.maximum([1e-13, 1e-5], 100 * task.survey.noise)
    for density in _DENSITIES:
        draws = uniform(task.stream.key(), layout.rows, 1) / max(density, 4 / layout.n)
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
