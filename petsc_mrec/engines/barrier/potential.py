"""The potential Φ = tr exp((uI - A)⁻¹) + tr exp((A/γ - ℓI)⁻¹), and Ψ(X) = exp(X⁻¹) X⁻², its derivative up to sign.

Both are functions of the eigenvalues of A. While Φ is finite, γℓ I ≺ A ≺ u I.
"""

from dataclasses import dataclass, replace

import numpy as np

# exp(1/x) overflows a little below this distance from a barrier, so nearer counts as touching.
_LEAST_BARRIER_DISTANCE = 1 / 600


def psi(x: np.ndarray) -> np.ndarray:
    return np.exp(1 / x) / x**2


def least_distance(n: int) -> float:
    """How near a barrier an eigenvalue can be while Φ is at most its first value, 2e⁴n."""
    return float(1 / (4 + np.log(2 * n)))


@dataclass(frozen=True)
class Barriers:
    lower: float = -0.25
    upper: float = 0.25
    gamma: float = 1.0

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def distances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of A/γ - ℓI and of uI - A, from those of A."""
        return values / self.gamma - self.lower, self.upper - values

    def potential(self, values: np.ndarray, masses: np.ndarray | float = 1.0) -> float:
        """Φ for eigenvalues with these multiplicities, or infinity if one is not between the barriers."""
        below, above = self.distances(values)
        if min(below.min(), above.min()) < _LEAST_BARRIER_DISTANCE:
            return np.inf
        return float((masses * (np.exp(1 / below) + np.exp(1 / above))).sum())

    def moved(self, distance: float, eps: float) -> "Barriers":
        """Both barriers advanced by about `distance`, the upper a factor 1 + O(ε) further than the lower."""
        return replace(
            self,
            lower=self.lower + distance * (1 - 2 * eps) / (1 + 4 * eps),
            upper=self.upper + distance * (1 + 2 * eps) / (1 - 4 * eps),
        )
