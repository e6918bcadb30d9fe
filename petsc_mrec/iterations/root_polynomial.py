"""A factor C with C Cᵀ ≈ M⁻¹, from a crude factor Z and products with M.

If p(t) ≈ t^(-1/2) on the spectrum of ZᵀM Z, then C = Z p(ZᵀM Z) = p(K M) Z with K = Z Zᵀ. The second form needs no
product with Zᵀ, and Z may be rectangular. M C is then a factor of M. Here p interpolates at Chebyshev points, so its
degree grows with the square root of the spectrum's ratio, where that of the paper's Taylor series grows with the ratio.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from .lanczos import BlockMap

# The error is sampled at this many points for each coefficient, which resolves its oscillation.
_POINTS_A_COEFFICIENT = 8
# Rounding in the coefficients, relative to the ratio of the spectrum, limits the accuracy that can be asked for.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Polynomial:
    """A Chebyshev series on [lo, hi]."""

    coefficients: np.ndarray
    lo: float
    hi: float

    @classmethod
    def power(cls, exponent: float, lo: float, hi: float, rtol: float) -> "Polynomial":
        """An interpolant of low degree that is within a factor 1 ± rtol of t^exponent on [lo, hi]."""
        hi = max(hi, lo * (1 + rtol))
        rtol, degree = max(rtol, _ROUNDING * hi / lo), 0

        def function(s: np.ndarray) -> np.ndarray:
            return (lo + (hi - lo) * (s + 1) / 2) ** exponent

        while True:
            coefficients = chebyshev.chebinterpolate(function, degree)
            s = np.cos(np.linspace(0, np.pi, _POINTS_A_COEFFICIENT * (degree + 1)))
            if np.abs(chebyshev.chebval(s, coefficients) / function(s) - 1).max() <= rtol:
                return cls(coefficients, lo, hi)
            degree = max(degree + 1, math.floor(1.2 * degree))

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, T: BlockMap, X: np.ndarray) -> np.ndarray:
        """p(T) X, by `degree` products with T."""
        centre, radius = (self.hi + self.lo) / 2, (self.hi - self.lo) / 2
        total, previous, current = self.coefficients[0] * X, None, X
        for coefficient in self.coefficients[1:]:
            image = (T(current) - centre * current) / radius
            previous, current = current, image if previous is None else 2 * image - previous
            total += coefficient * current
        return total


def inverse_root(M: BlockMap, K: BlockMap, Z: BlockMap, lo: float, hi: float, rtol: float) -> BlockMap:
    """C with C Cᵀ within 1 ± rtol of M⁻¹, given K = Z Zᵀ and that the eigenvalues of K·M lie in [lo, hi]."""
    p = Polynomial.power(-0.5, lo, hi, math.sqrt(1 + rtol) - 1)
    return lambda X: p(lambda Y: K(M(Y)), Z(X))


def root(M: BlockMap, K: BlockMap, Z: BlockMap, lo: float, hi: float, rtol: float) -> BlockMap:
    """As `inverse_root`, for M itself."""
    C = inverse_root(M, K, Z, lo, hi, rtol)
    return lambda X: M(C(X))


def chebyshev_solver(M: BlockMap, K: BlockMap, lo: float, hi: float, rtol: float) -> BlockMap:
    """A symmetric map within 1 ± rtol of M⁻¹, in about the square root of the steps that Richardson takes."""
    p = Polynomial.power(-1.0, lo, hi, rtol)
    return lambda X: p(lambda Y: K(M(Y)), K(X))
