"""The modified one-sided oracle. Given C₊, C₋ ⪰ 0 it finds Δ = Σ αᵢM̂ᵢ with α ≥ 0 such that

    1. Δ ⪯ I,
    2. (C₊/γ - C₋)•Δ ≥ S [(1 - ε) tr C₊ - (1 + ε) tr C₋],   with speed S = 1/2.

The paper's bound Δ ⪯ κI only scales both sides. Weights with γI ⪯ Σ wᵢM̂ᵢ ⪯ I meet the conditions with S = 1, so half
the optimum of a packing SDP is enough; and an optimum below that proves that there are no such weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from ...parallel.random import Stream
from .identity import Decomposition, IdentityCase
from .packing import Packing, long_steps, stated_steps

SPEED = 0.5
# Long steps nearly always settle the question within this many; the proved steps take over from there.
_LONG_STEPS = 120
# The δ of the proved steps, small enough for half the optimum.
_DELTA = 0.1


@dataclass(frozen=True)
class Direction:
    alpha: np.ndarray
    gain: float
    """The left side of the second condition."""
    required: float
    """Its right side."""

    @property
    def sufficient(self) -> bool:
        return self.gain >= self.required


class OneSidedOracle:
    def __init__(self, case: IdentityCase, stream: Stream, least: int = 1, most: int | None = None) -> None:
        """Each packing SDP gets at `least` so many steps, and at `most` so many, or as many as the proof takes."""
        self._case, self._stream, self._least, self._most = case, stream, least, most
        zero = case.decompose(np.zeros(case.dictionary.size))
        self.traces = zero.forms(np.ones_like(zero.values))
        """tr M̂ᵢ."""

    def __call__(self, A: Decomposition, plus: np.ndarray, minus: np.ndarray, gamma: float, eps: float) -> Direction:
        """For the functions C₊ and C₋ of A that have the values `plus` and `minus`."""
        c = A.forms(plus) / gamma - A.forms(minus)
        promised = float((A.masses * ((1 - eps) * plus - (1 + eps) * minus)).sum())
        for count, packing in enumerate(islice(self._packings(c), self._most), 1):
            settled = packing.value >= SPEED * promised or packing.bound < promised
            if settled and count >= self._least:
                break
        return Direction(packing.x, packing.value, SPEED * promised)

    def _packings(self, c: np.ndarray) -> Iterator[Packing]:
        return chain(
            islice(long_steps(self._case, c, self.traces), _LONG_STEPS),
            stated_steps(self._case, c, self.traces, _DELTA, self._stream),
        )
