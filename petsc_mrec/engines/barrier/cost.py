"""How long the barrier engine will take, to within a factor of about ten, and which way it should evaluate."""

import math
from dataclasses import dataclass

from .engine import sketch_width
from .sketch import DEGREE, lemma_width
from .two_sided import LARGEST_EPS, stated_length

# Above this order dense algebra is not used unless it is asked for: every rank would hold several n×n arrays.
EXACT_LIMIT = 2_000
# Seconds for a call of an oracle, and for each number that it touches, on one core.
_SECONDS_A_CALL = 1e-4
_SECONDS_A_NUMBER = 4e-9
# Decompositions for a step of each schedule; and long steps, times ε, at n = 40, from where they grow as log² n.
_PER_STEP = {"longest": 7, "stated": 2}
_LONG_STEPS = 1.5
# Products with A, and solves with the dictionary, in one application of the target's inverse.
_PER_SOLVE = 8


@dataclass(frozen=True)
class Run:
    n: int
    entries: int
    eps: float
    gamma: float
    schedule: str

    @property
    def prefers_exact(self) -> bool:
        """Whether the lemma's sketch would be wider than the matrix."""
        return self.n <= min(lemma_width(self.entries, self.eps / 4), EXACT_LIMIT)

    @property
    def steps(self) -> float:
        if self.schedule == "longest":
            return _LONG_STEPS / self.eps / math.sqrt(self.gamma) * (math.log(self.n + 1) / math.log(40)) ** 2
        eps = min(self.eps, LARGEST_EPS)
        return 1 / (12 * eps * stated_length(self.n, self.gamma, eps))  # the gap grows by 1/2, at 6ε times the step

    def seconds(self, exact: bool, ranks: int = 1) -> float:
        if exact:
            each = 3 * _SECONDS_A_CALL + _SECONDS_A_NUMBER * (2 * self.entries * self.n / ranks + self.n**3 / 8)
        else:
            calls = DEGREE / math.sqrt(self.gamma) * _PER_SOLVE
            each = calls * (
                _SECONDS_A_CALL
                + _SECONDS_A_NUMBER * self.entries * sketch_width(self.entries, self.eps, self.schedule) / ranks
            )
        return self.steps * _PER_STEP[self.schedule] * each
