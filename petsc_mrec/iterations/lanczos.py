"""Lanczos for the product K·A of two symmetric operators, K positive semidefinite.

This is the recurrence inside CG for A preconditioned by K. It keeps residuals rₛ and their images zₛ = K rₛ, with
rₛᵀzₜ = δₛₜ, and builds the tridiagonal T = ZᵀAZ, whose eigenvalues approach those of K·A from inside.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import indefinite
from ..graphs.components import Components
from ..parallel.layout import Layout

BlockMap = Callable[[np.ndarray], np.ndarray]

# A coupling this small beside the diagonal of T is rounding: the Krylov space is complete.
_BREAKDOWN_COUPLING = 1e-9
# A Ritz value this far below zero, beside the largest, is not rounding.
_NEGATIVE_RITZ_SHARE = 1e-5


def _steps(
    layout: Layout, A: BlockMap, K: BlockMap, r: np.ndarray, z: np.ndarray, null: Components | None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield (rₛ, zₛ, αₛ, βₛ) for each column at once. β₀ is the start's norm, and later βₛ couple s - 1 to s."""
    previous, floor = np.zeros_like(r), 0.0
    while True:
        beta = np.sqrt(np.maximum(layout.dot(r, z), 0))
        beta[beta <= floor] = 0
        if not beta.any():
            return
        inverse = np.divide(1, beta, out=np.zeros_like(beta), where=beta > 0)
        r, z = r * inverse, z * inverse
        image = A(z)
        alpha = layout.dot(image, z)
        yield r, z, alpha, beta
        previous, r = r, image - alpha * r - beta * previous
        if null is not None:  # the recurrence would amplify rounding in the null space, which no norm here sees
            r = null.project(r)
        z, floor = K(r), _BREAKDOWN_COUPLING * np.abs(alpha)


def _tridiagonal(alphas: np.ndarray, betas: np.ndarray) -> np.ndarray:
    steps = np.arange(alphas.shape[-1])
    T = np.zeros((*alphas.shape, len(steps)))
    T[..., steps, steps] = alphas
    T[..., steps[1:], steps[:-1]] = T[..., steps[:-1], steps[1:]] = betas[..., 1:]
    return T


@dataclass(frozen=True)
class Spectrum:
    """The extreme Ritz values of K·A. The true ones lie outside them."""

    lo: float
    hi: float
    converged: bool

    @property
    def condition(self) -> float:
        return self.hi / self.lo


def _ends(values: np.ndarray) -> tuple[float, float]:
    if values[0] < -_NEGATIVE_RITZ_SHARE * abs(values[-1]) or values[-1] <= 0:
        raise indefinite("a Lanczos run found a direction x with xᵀAx < 0")
    return float(max(values[0], np.finfo(float).eps * values[-1])), float(values[-1])


def spectrum(
    layout: Layout, A: BlockMap, K: BlockMap, start: np.ndarray, steps: int, rtol: float, null: Components | None = None
) -> Spectrum:
    """Estimate the extreme eigenvalues of K·A on the range of K, from a random column.

    Stops once both extreme Ritz values have residuals within `rtol` of themselves.
    """
    alphas: list[float] = []
    betas: list[float] = []
    result = Spectrum(1.0, 1.0, False)
    least = min(steps, int(1 / np.sqrt(rtol)) + 6)  # early on, a cluster can pass for the whole spectrum
    for _, _, alpha, beta in _steps(layout, A, K, start, K(start), null):
        alphas.append(alpha[0])
        betas.append(beta[0])
        if len(alphas) > 50 and len(alphas) % 10 and len(alphas) < steps:
            continue
        values, vectors = np.linalg.eigh(_tridiagonal(np.array(alphas), np.array(betas)))
        ends = np.array(_ends(values))
        converged = len(alphas) >= least and bool((beta[0] * np.abs(vectors[-1, [0, -1]]) <= rtol * ends).all())
        result = Spectrum(float(ends[0]), float(ends[1]), converged)
        if converged or len(alphas) >= steps:
            return result
    return Spectrum(result.lo, result.hi, True)


def race(
    layout: Layout,
    A: BlockMap,
    rivals: list[BlockMap],
    b: np.ndarray,
    weight: np.ndarray,
    steps: int,
    goal: float,
    null: Components | None,
) -> tuple[np.ndarray, list[Spectrum], int]:
    """Run CG on one right-hand side with several preconditioners, sharing block products with A.

    Stops when one has cut ‖weight·residual‖ by `goal`. Returns the factor each has reached, its Ritz values,
    and the steps taken.
    """

    def K(R: np.ndarray) -> np.ndarray:
        return np.hstack([rival(R[:, [k]]) for k, rival in enumerate(rivals)])

    start = np.repeat(b, len(rivals), axis=1)
    alphas: list[np.ndarray] = []
    betas: list[np.ndarray] = []
    # CG's residual is the Lanczos vector times Π βₛ/pivotₛ₋₁, where the pivots are those of T = LDLᵀ.
    factor, pivot = np.ones(len(rivals)), np.ones(len(rivals))
    reached, first = np.full(len(rivals), np.inf), np.sqrt(layout.dot(b * weight, b * weight))
    for r, _, alpha, beta in _steps(layout, A, K, start, K(start), null):
        factor = factor * beta / pivot
        pivot = np.where(beta > 0, alpha - (beta * (beta / pivot) if alphas else 0), 1)
        alphas.append(np.where(beta > 0, alpha, alphas[0]) if alphas else alpha)
        betas.append(beta)
        reached = np.minimum(reached, np.abs(factor) * np.sqrt(layout.dot(r * weight, r * weight)) / first)
        if reached.min() <= goal or len(alphas) >= steps:
            break
    else:
        reached[:] = 0
    if not alphas:
        return reached, [Spectrum(1.0, 1.0, True)] * len(rivals), 0
    values = np.linalg.eigvalsh(_tridiagonal(np.array(alphas).T, np.array(betas).T))
    return reached, [Spectrum(*_ends(ritz), False) for ritz in values], len(alphas)


def digits(layout: Layout, A: BlockMap, K: BlockMap, b: np.ndarray, steps: int, goal: float) -> tuple[float, int]:
    """By how many digits the least residual in CG's Krylov space falls, in the norm of K; and in how many steps."""
    r, p, total, taken = b, (z := K(b)), 1.0, 0
    first = size = layout.dot(r, z)[0]
    while taken < steps and total < 100**goal and size > 0:
        image, taken = A(p), taken + 1
        if not (curvature := layout.dot(p, image)[0]) > 0:
            break
        r = r - size / curvature * image
        last, size = size, layout.dot(r, z := K(r))[0]
        p, total = z + size / last * p, total + first / max(size, 1e-32 * first)
    return float(np.log10(total) / 2), taken


class Krylov:
    """A few Lanczos steps from every column of a block, for applying functions of K·A and A·K to it."""

    def __init__(
        self,
        layout: Layout,
        A: BlockMap,
        K: BlockMap,
        r: np.ndarray,
        z: np.ndarray,
        steps: int,
        null: Components | None = None,
    ) -> None:
        """Start from r and z = K r. Takes `steps` products with A for each column."""
        run = [step for _, step in zip(range(steps), _steps(layout, A, K, r, z, null), strict=False)]
        self.r, self.z, alphas, betas = ([step[part] for step in run] for part in range(4))
        alpha, beta = np.array(alphas).T, np.array(betas).T
        self._norms = beta[:, 0]
        alpha = np.where(beta > 0, alpha, alpha[:, :1])  # a column that has finished repeats a harmless value
        self.values, self._vectors = np.linalg.eigh(_tridiagonal(alpha, beta))

    def combine(self, basis: list[np.ndarray], function_values: np.ndarray) -> np.ndarray:
        """f(K·A) z from the basis `self.z`, or f(A·K) r from `self.r`, given f(`self.values`)."""
        weights = np.einsum("kst,kt,kt,k->sk", self._vectors, function_values, self._vectors[:, 0], self._norms)
        total = basis[0] * weights[0]
        for block, weight in zip(basis[1:], weights[1:], strict=True):
            total += block * weight
        return total
