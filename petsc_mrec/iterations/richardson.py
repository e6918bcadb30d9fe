"""Preconditioned Richardson iteration, xₜ₊₁ = xₜ - η K (A xₜ - b) from x₀ = 0.

If the eigenvalues of K·A lie in [1, r] on the range of A, then with η = 1/r each step multiplies the error's energy
norm by at most 1 - 1/r. A fixed number of steps is a symmetric linear map, so it can stand in for A⁻¹ inside Lanczos.
"""

import math

import numpy as np

from .lanczos import BlockMap


def richardson(A: BlockMap, K: BlockMap, b: np.ndarray, eta: float, steps: int) -> np.ndarray:
    """xₜ for t = `steps` ≥ 1, which takes t - 1 products with A."""
    x = eta * K(b)
    for _ in range(steps - 1):
        x = x - eta * K(A(x) - b)
    return x


def steps_for(ratio: float, rtol: float) -> int:
    """How many steps cut the error by `rtol` when the eigenvalues of K·A span this ratio."""
    return max(1, math.ceil(math.log(rtol) / math.log1p(-1 / ratio))) if ratio > 1 else 1


def richardson_solver(A: BlockMap, K: BlockMap, lo: float, hi: float, rtol: float) -> BlockMap:
    """A map between (1 - rtol) A⁻¹ and A⁻¹, given that the eigenvalues of K·A lie in [lo, hi]."""
    steps = steps_for(hi / lo, rtol)
    return lambda b: richardson(A, K, b, 1 / hi, steps)
