"""The reduction to the identity case.

γB ⪯ Σ wᵢMᵢ ⪯ B says that γI ⪯ A ⪯ I for A = Σ wᵢM̂ᵢ and M̂ᵢ = FᵀMᵢF, where F is any matrix with F Fᵀ = B⁻¹ and
FᵀB F = I. All that the algorithms ask about A is tr f(A) and the products f(A)•M̂ᵢ, for a few functions f ≥ 0.
"""

from typing import Protocol

import numpy as np

from ...dictionaries import Dictionary


class Decomposition(Protocol):
    """One matrix A, ready for functions of it. A function f is given as the array f(`values`)."""

    @property
    def values(self) -> np.ndarray:
        """The eigenvalues of A, or quadrature nodes that stand for them. The same on every rank."""

    @property
    def masses(self) -> np.ndarray:
        """tr f(A) is the sum of `masses`·f(`values`)."""

    def forms(self, f: np.ndarray) -> np.ndarray:
        """f(A)•M̂ᵢ for this rank's entries."""


class IdentityCase(Protocol):
    """A dictionary as it looks when its target is made the identity."""

    dictionary: Dictionary
    exact: bool

    def decompose(self, w: np.ndarray) -> Decomposition:
        """For A = Σ wᵢM̂ᵢ."""

    def redraw(self, gamma: float) -> None:
        """Forget any randomness used so far, and prepare for eigenvalues that span a ratio of about 1/γ."""


def condition(A: Decomposition) -> float:
    lowest, highest = A.values.min(), A.values.max()
    return float(highest / lowest) if lowest > 0 else np.inf
