"""The identity case through the five oracles alone, by polynomials and Johnson-Lindenstrauss sketches.

With M = Σ wᵢMᵢ, C Cᵀ = B and a random Q of k columns with E QQᵀ = I,

    f(A)•M̂ᵢ ≈ tr(YᵀMᵢY),   Y = q(B⁻¹M) B⁻¹C Q,   q ≈ √f.

The polynomial q is that of Lanczos, which adapts to the spectrum and needs a far lower degree than Taylor's.
Neither B^(-1/2) nor any other n×n matrix is formed.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...dictionaries import Dictionary
from ...iterations.lanczos import BlockMap, Krylov
from ...parallel.layout import Layout
from ...parallel.random import Stream
from .potential import least_distance

# Lanczos steps at γ = 1 that get the large products right, which is all that long steps need. 1/√γ times more below.
DEGREE = 6


def lemma_width(entries: int, rho: float) -> int:
    """Columns with which all the products are within 1 ± ρ, except with probability 2/entries."""
    return math.ceil(8 * math.log(max(entries, 2)) / (rho**2 * (1 - rho)))


def lemma_degree(n: int, rho: float) -> int:
    """Lanczos steps at γ = 1 for a relative error below ρ, as Ψ varies by a factor up to e^(1/g) at a distance g."""
    return math.ceil(math.log(1 / rho) / least_distance(n))


@dataclass(frozen=True)
class Target:
    """The oracles for B that the sketch calls. The dictionary has the two others."""

    solve: BlockMap
    """X ↦ B⁻¹X, which must be linear and symmetric."""
    root: BlockMap
    """Z ↦ C Z, with C Cᵀ = B."""
    root_size: int
    """This rank's rows of Z."""


class Quadrature:
    def __init__(self, dictionary: Dictionary, krylov: Krylov, start: np.ndarray) -> None:
        self._dictionary, self._krylov, self._start = dictionary, krylov, start
        self.values = krylov.values

    @cached_property
    def masses(self) -> np.ndarray:
        krylov, layout = self._krylov, self._dictionary.layout
        nodes = (np.broadcast_to(node, self.values.shape) for node in np.eye(self.values.shape[1]))
        return np.abs([layout.dot(self._start, krylov.combine(krylov.z, node)) for node in nodes]).T

    def forms(self, f: np.ndarray) -> np.ndarray:
        return self._dictionary.quadratic(self._krylov.combine(self._krylov.z, np.sqrt(f)))


class SketchedCase:
    exact = False

    def __init__(
        self, dictionary: Dictionary, target: Target, stream: Stream, width: int, degree: int = DEGREE
    ) -> None:
        self.dictionary, self._target, self._stream = dictionary, target, stream
        self._width, self._degree = width, degree
        self._rows = Layout(dictionary.layout.comm, target.root_size).rows
        self.redraw(1.0)

    def redraw(self, gamma: float) -> None:
        self._steps = min(math.ceil(self._degree / math.sqrt(gamma)), self.dictionary.layout.n)
        self._r = self._target.root(self._stream.white(self._rows, self._width) / math.sqrt(self._width))
        self._z = self._target.solve(self._r)

    def decompose(self, w: np.ndarray) -> Quadrature:
        def product(X: np.ndarray) -> np.ndarray:
            return self.dictionary.apply(w, X)

        krylov = Krylov(self.dictionary.layout, product, self._target.solve, self._r, self._z, self._steps)
        return Quadrature(self.dictionary, krylov, self._r)
