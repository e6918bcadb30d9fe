"""The first few products with an operator: they check it, and give the engines A·1 and two held-out probes."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import InputError, indefinite
from ..linalg.random import Stream
from .base import Operator

# Relative asymmetry that can be rounding: of entries stored to six digits, and of products that hide an inner solve.
_ROUNDED_ENTRIES = 3e-6
_ROUNDED_PRODUCTS = 2e-4
# The largest relative error of a product: several times that of an inner solve to 1e-3.
_NOISIEST = 5e-3
# ‖A·1‖ below this fraction of a typical product marks the constants as null; the second if it is one-sided.
_NULL = 1e-4
_WEAK_GROUND = 1e-8
# In a singular dense matrix, a diagonal entry this far below the largest is a rounded zero.
_ZERO_DIAGONAL = 1e-12


@dataclass
class Survey:
    ones: np.ndarray
    """A·1."""
    probes: np.ndarray
    """Two random columns."""
    images: np.ndarray
    """A times `probes`."""
    singular: bool
    """Whether A·1 vanishes."""
    noise: float
    """The relative error of a product, as measured; zero for stored entries."""
    unit: np.ndarray | None = None
    """diag(A)^(-1/2), and zero on zero rows, where the diagonal can be read."""
    unit_image: np.ndarray | None = None
    """A times `unit`, for a dense operator."""

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each row of A, roughly: that of its larger image. It is zero on zero rows."""
        return np.maximum(np.abs(self.images[:, 0]), np.abs(self.images[:, 1]))

    @cached_property
    def lone(self) -> np.ndarray:
        """Which rows have nothing off the diagonal, as Dirichlet rows do."""
        return _lone(self.ones, self.probes, self.images, self.noise)

    @classmethod
    def blank(cls, m: int) -> "Survey":
        """Before any product."""
        return cls(np.empty(m), np.empty((m, 0)), np.empty((m, 0)), False, 0.0)


def survey(A: Operator, stream: Stream) -> Survey:
    """Check that A is finite, linear and symmetric, and shows no sign of being indefinite."""
    diagonal = A.diagonal()
    probes = stream.white(A.layout.rows, 2)
    result = _survey_products(A, probes) if diagonal is None else _survey_entries(A, probes, diagonal)
    layout, slack = A.layout, max(_NULL, 10 * result.noise)
    energies = layout.dot(result.probes, result.images)
    if energies.min() < 0:
        raise indefinite("a random vector x has xᵀAx < 0")
    if not energies.any():
        raise InputError("the operator is zero")
    typical = _norm(A, result.images[:, 0] if diagonal is None else diagonal)
    # Rounding gives row sums of both signs; a weak ground gives positive ones.
    total, size = layout.sum(np.array([result.ones.sum(), np.abs(result.ones).sum()]))
    result.singular = _norm(A, result.ones) <= (_WEAK_GROUND if total > size / 2 else _NULL) * typical
    if total < -slack * np.sqrt(layout.n) * typical:
        raise indefinite("the sum of its entries, 1ᵀA1, is negative")
    return result


def _lone(ones: np.ndarray, probes: np.ndarray, images: np.ndarray, noise: float) -> np.ndarray:
    rtol = max(1e-12, 30 * noise)
    first, second = (np.abs(y - x * ones) <= rtol * np.abs(ones) for x, y in zip(probes.T, images.T, strict=True))
    return first & second


def _norm(A: Operator, vector: np.ndarray) -> float:
    largest = A.layout.max(np.abs(vector).max(initial=0.0)) or 1.0
    return largest * np.sqrt(A.layout.dot(vector / largest, vector / largest))


def _asymmetry(A: Operator, block: np.ndarray, images: np.ndarray) -> float:
    """About ‖A - Aᵀ‖/‖A‖ in the Frobenius norm, in the scaling of the block, from each pair of its columns."""
    worst = 0.0
    for a, b in itertools.combinations(range(block.shape[1]), 2):
        forward, backward = block[:, a] * images[:, b], block[:, b] * images[:, a]
        if size := _norm(A, forward) + _norm(A, backward):
            worst = max(worst, abs(A.layout.sum((forward - backward).sum())) / size)
    return worst


def _not_symmetric(asymmetry: float) -> InputError:
    return InputError(f"the operator is not symmetric: xᵀAy and yᵀAx differ by a relative {asymmetry:.0e}")


def _survey_entries(A: Operator, probes: np.ndarray, diagonal: np.ndarray) -> Survey:
    layout, ones = A.layout, np.ones((A.layout.m, 1))
    if (row := layout.first(~np.isfinite(diagonal))) is not None:
        raise InputError(f"the operator holds NaN or Inf (on the diagonal, in row {row})")
    largest = layout.max(np.abs(diagonal).max(initial=0.0))
    zero = np.abs(diagonal) <= _ZERO_DIAGONAL * largest
    if A.dense and layout.count(zero) and _norm(A, A(ones)[:, 0]) <= _NULL * largest:
        diagonal = np.where(zero, 0, diagonal)
    elif layout.count(diagonal == 0):
        _check_zero_rows(A, probes, diagonal)
    if (row := layout.first(diagonal < 0)) is not None:
        raise indefinite(f"its diagonal entry in row {row} is negative")
    unit = np.divide(1, np.sqrt(diagonal), out=np.zeros(layout.m), where=diagonal > 0)
    probes = np.multiply(probes.T, unit, order="C").T  # NumPy is slow along a short axis, so columns are contiguous
    if A.sparse:
        _fix_rows(A, A.sparse.lone_diagonal())
    images = np.asfortranarray(A(np.stack([ones[:, 0], *probes.T, *[unit] * bool(A.dense)], axis=1)))
    if (asymmetry := _asymmetry(A, probes, images[:, 1:3])) > _ROUNDED_ENTRIES:
        raise _not_symmetric(asymmetry)
    unit_image = images[:, 3] if A.dense else None
    return Survey(images[:, 0], probes, images[:, 1:3], False, 0.0, unit, unit_image)


def _check_zero_rows(A: Operator, probes: np.ndarray, diagonal: np.ndarray) -> None:
    if (row := A.layout.first((diagonal == 0) & (A(probes[:, :1])[:, 0] != 0))) is not None:
        raise indefinite(f"row {row} is not zero, but its diagonal entry is")


def _fix_rows(A: Operator, fixed: np.ndarray) -> bool:
    """Codes impose Dirichlet conditions by replacing rows, and often leave the columns: ignore those columns."""
    A.fixed = fixed if A.layout.count(fixed) else None
    return A.fixed is not None


def _survey_products(A: Operator, probes: np.ndarray) -> Survey:
    mixture = np.array([0.7, -1.3, 0.9])
    block = np.hstack([np.ones((A.layout.m, 1)), probes])
    images = A(np.hstack([block, (block @ mixture)[:, None]]))
    size = _norm(A, np.abs(images[:, :3]) @ np.abs(mixture))
    noise = _norm(A, images[:, :3] @ mixture - images[:, 3]) / size if size else 0.0
    if noise > _NOISIEST:
        raise InputError(
            f"the operator is not linear: A(x + y) and Ax + Ay differ by a relative {noise:.0e} "
            "(if it hides an iterative solve, tighten that solve's tolerance)"
        )
    images = images[:, :3]
    asymmetry = _asymmetry(A, block, images)
    if asymmetry > max(_ROUNDED_ENTRIES, 30 * noise):
        alone = _lone(images[:, 0], probes, images[:, 1:], noise)
        if _fix_rows(A, np.where(alone, images[:, 0], 0)):
            images = A(block)
            asymmetry = _asymmetry(A, block, images)
    if asymmetry > max(_ROUNDED_PRODUCTS, 30 * noise):
        raise _not_symmetric(asymmetry)
    return Survey(images[:, 0].copy(), probes, images[:, 1:].copy(), False, noise)
