"""Packing SDPs: maximise cᵀx over x ≥ 0 with A = Σ xᵢM̂ᵢ ⪯ I, after Allen-Zhu, Lee and Orecchia.

The constraint becomes the penalty tr Y / L with Y = exp(L(A - I)). Each xᵢ is multiplied by a bounded factor that
depends on its price Y•M̂ᵢ/cᵢ, so the number of steps does not depend on the sizes of the M̂ᵢ: on the width.
Any Y ⪰ 0 also bounds the optimum, by tr Y over the lowest price, so each iterate comes with a certificate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...parallel.random import Stream
from .identity import IdentityCase

# L over ln n in the first long steps. The penalty is then within a factor e^(1/2) of the norm.
_FIRST_SHARPNESS = 2.0
# The sharpness doubles after this many long steps, and after twice as many more, and so on.
_FIRST_ROUND_STEPS = 8
# A long step is this over L, near the limit at which the prices start to oscillate.
_LONG_STEP = 2.0


@dataclass(frozen=True)
class Packing:
    x: np.ndarray
    """The best feasible point so far, scaled to make the constraint tight."""
    value: float
    bound: float
    """The optimum is at most this."""


class _Search:
    """The iterate of either method, with the best point and bound that it has met."""

    def __init__(self, case: IdentityCase, c: np.ndarray, traces: np.ndarray) -> None:
        self.case, self.layout = case, case.dictionary.layout
        self.live = (c > 0) & (traces > 0)  # no other entry is of use
        self.c, self.count = c[self.live], self.layout.count(self.live)
        self.x = 1 / (traces[self.live] * max(self.count, 1))
        self.best = Packing(np.zeros(len(c)), 0.0, np.inf if self.count else 0.0)

    def prices(self, sharpness: float, relative: bool) -> tuple[np.ndarray, float]:
        """The prices under exp(L(A/‖A‖ - I)) if `relative`, and otherwise under exp(L(A - ‖A‖I)); and ‖A‖."""
        x = np.zeros(len(self.live))
        x[self.live] = self.x
        A = self.case.decompose(x)
        norm = float(A.values.max())
        penalty = np.exp(sharpness * (A.values - norm) / (norm if relative else 1))
        prices = np.maximum(A.forms(penalty)[self.live] / self.c, np.finfo(float).tiny ** 0.5)
        value = self.layout.sum(self.c @ self.x) / norm
        bound = min(self.best.bound, (A.masses * penalty).sum() / self.layout.min(prices.min(initial=np.inf)))
        better = value > self.best.value
        self.best = Packing(x / norm, value, bound) if better else Packing(self.best.x, self.best.value, bound)
        return prices, norm


def long_steps(case: IdentityCase, c: np.ndarray, traces: np.ndarray) -> Iterator[Packing]:
    """Ever better packings, without end. `traces` are those of the M̂ᵢ.

    The steps are far longer than the proof allows and L starts small, so only the certificate vouches for them.
    """
    search = _Search(case, c, traces)
    if not search.count:
        yield search.best
        return
    layout = search.layout
    worth = search.c * search.x
    search.x *= worth / layout.max(worth.max(initial=0.0))
    sharpness, length = _FIRST_SHARPNESS * math.log(layout.n + 1), _FIRST_ROUND_STEPS
    while True:
        for _ in range(length):
            prices, norm = search.prices(sharpness, relative=True)
            yield search.best
            worth = search.c * search.x
            spent, total = layout.sum([worth @ prices, worth.sum()])
            search.x *= np.clip((spent / total / prices) ** (_LONG_STEP / sharpness), 0.5, 2) / norm
        sharpness, length = 2 * sharpness, 2 * length


def stated_steps(
    case: IdentityCase, c: np.ndarray, traces: np.ndarray, delta: float, stream: Stream
) -> Iterator[Packing]:
    """The O(log m · log(nm/δ) / δ³) steps after which the expected value is 1 - O(δ) of the optimum."""
    search = _Search(case, c, traces)
    if not search.count:
        yield search.best
        return
    layout = search.layout
    search.c = search.c / (unit := layout.max((search.c / traces[search.live]).max(initial=0.0)))
    sharpness = 4 / delta * math.log(layout.n * search.count / delta)
    step = delta / (4 * sharpness)
    search.x *= 1 - delta / 2
    for _ in range(math.ceil(8 * math.log(2 * search.count) / (step * delta))):
        prices, norm = search.prices(sharpness, relative=False)
        yield Packing(search.best.x, unit * search.best.value, unit * search.best.bound)
        gradient = np.exp(np.minimum(np.log(prices) + sharpness * (norm - 1), math.log(2))) - 1
        # Moving all entries the same way keeps the change semidefinite, which the analysis needs for matrices.
        moving = gradient > delta if stream.key() % 2 else gradient < -delta
        search.x *= np.exp(-step * gradient * moving)
