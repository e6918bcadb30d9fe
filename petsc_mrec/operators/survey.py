"""The first few products with an operator: they check it, and give the engines A·1 and two held-out probes.

They also show which reductions it needs to be symmetric and positive semidefinite: see `frame`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import BadValues, indefinite, row_name
from ..parallel.random import Stream
from .base import Operator
from .sparse import SparseOperator
from .symmetry import ROUNDED_ENTRIES, ROUNDED_PRODUCTS, asymmetries, not_symmetric, symmetrised

# The largest relative error of a product: several times that of an inner solve to 1e-3.
_NOISIEST = 5e-3
# ‖A·1‖ below this fraction of a typical product marks the constants as null; the second if it is one-sided.
_NULL = 1e-4
_WEAK_GROUND = 1e-8
# In a singular dense matrix, a diagonal entry this far below the largest is a rounded zero.
_ZERO_DIAGONAL = 1e-12
# Two sums of a row's entries that differ by less than this, beside their sizes, differ by rounding.
_ROUNDED_SUM = 1e-13
# A dense matrix that holds at most this fraction of its entries is copied if it needs the reductions of a sparse one.
_SPARSE_FILL = 0.25


@dataclass
class Survey:
    operator: Operator
    """The reduced one, which is called A from here on."""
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
    def blank(cls, A: Operator) -> "Survey":
        """Before any product."""
        m = A.layout.m
        return cls(A, np.empty(m), np.empty((m, 0)), np.empty((m, 0)), False, 0.0)


def survey(A: Operator, stream: Stream, lenient: bool = False) -> Survey:
    """Check that A is finite, linear and symmetric, and shows no sign of being indefinite.

    It may be negative, and may keep the columns of its Dirichlet rows. If `lenient`, it may be slightly unsymmetric.
    """
    layout, probes = A.layout, stream.white(A.layout.rows, 2)
    result = (_survey_entries if A.stored else _survey_products)(A, probes, stream, lenient)
    diagonal, slack = result.operator.diagonal(), max(_NULL, 10 * result.noise, result.operator.frame.asymmetry)
    energies = layout.dot(result.probes, result.images)
    if energies.min() < 0:
        raise indefinite("a random vector x has xᵀAx < 0")
    if not energies.any():
        raise BadValues("the operator is zero")
    typical = layout.norm(result.images[:, 0] if diagonal is None else diagonal)
    # Rounding gives row sums of both signs; a weak ground gives positive ones.
    total, size = layout.sum(np.array([result.ones.sum(), np.abs(result.ones).sum()]))
    result.singular = layout.norm(result.ones) <= (_WEAK_GROUND if total > size / 2 else _NULL) * typical
    if total < -slack * np.sqrt(layout.n) * typical:
        raise indefinite("the sum of its entries, 1ᵀA1, is negative")
    return result


def _lone(ones: np.ndarray, probes: np.ndarray, images: np.ndarray, noise: float) -> np.ndarray:
    rtol = max(1e-12, 30 * noise)
    first, second = (np.abs(y - x * ones) <= rtol * np.abs(ones) for x, y in zip(probes.T, images.T, strict=True))
    return first & second


def _signed(A: Operator, negative: np.ndarray, lone: np.ndarray) -> Operator:
    """A with its `negative` rows negated. `lone` is its diagonal on Dirichlet rows, which are often those of +I."""
    if A.frame.fixed is None and A.layout.count((lone != 0) & ~negative):
        A = A.without_columns(lone)
    return A.scaled(np.where(negative, -1.0, 1.0), np.ones(A.layout.m))


# ---- From products alone


def _survey_products(A: Operator, probes: np.ndarray, stream: Stream, lenient: bool) -> Survey:
    layout, mixture = A.layout, np.array([0.7, -1.3, 0.9])
    block = np.hstack([np.ones((layout.m, 1)), probes])
    images = A(np.hstack([block, (block @ mixture)[:, None]]))
    size = layout.norm(np.abs(images[:, :3]) @ np.abs(mixture))
    noise = layout.norm(images[:, :3] @ mixture - images[:, 3]) / size if size else 0.0
    if noise > _NOISIEST:
        raise BadValues(
            f"the operator is not linear: A(x + y) and Ax + Ay differ by a relative {noise:.0e} "
            "(if it hides an iterative solve, tighten that solve's tolerance)"
        )
    images = images[:, :3]
    asymmetry, alone = asymmetries(layout, block, images).max(), _lone(images[:, 0], probes, images[:, 1:], noise)
    lone = np.where(alone, images[:, 0], 0)
    if asymmetry > max(ROUNDED_ENTRIES, 30 * noise) and layout.count(lone) and A.frame.fixed is None:
        A = A.without_columns(lone)
        images = A(block)
        asymmetry = asymmetries(layout, block, images).max()
    voting = ~alone if layout.count(~alone) else alone
    if layout.dot(probes[voting], images[voting, 1:]).max() < 0 and layout.count(lone[voting] > 0) == 0:
        A, images = _signed(A, lone <= 0, lone), np.where(lone[:, None] > 0, images, -images)
    if asymmetry > max(ROUNDED_PRODUCTS, 30 * noise) and not A.frame.asymmetry:
        if not lenient:
            raise not_symmetric(asymmetry)
        A = symmetrised(A, stream)
    return Survey(A, images[:, 0].copy(), probes, images[:, 1:].copy(), False, noise)


# ---- From stored entries. After each reduction the survey starts again.


def _survey_entries(A: Operator, probes: np.ndarray, stream: Stream, lenient: bool) -> Survey:
    layout, diagonal = A.layout, _checked_diagonal(A, probes)
    unit = np.divide(1, np.sqrt(np.abs(diagonal)), out=np.zeros(layout.m), where=diagonal != 0)
    scaled = np.multiply(probes.T, unit, order="C").T  # NumPy is slow along a short axis, so columns are contiguous
    lone = np.zeros(layout.m) if A.sparse is None else A.sparse.lone_diagonal()
    if layout.count(diagonal < 0):
        return _survey_entries(_positive(A, diagonal, lone, scaled, lenient), probes, stream, lenient)
    images = np.asfortranarray(A(np.stack([lone == 0, *scaled.T, *[unit] * bool(A.dense)], axis=1)))
    images[:, 0] += lone
    if A.sparse is not None and A.frame.fixed is None and layout.count(lone) and _keeps_columns(A.sparse, images[:, 0]):
        return _survey_entries(A.without_columns(lone), probes, stream, lenient)
    if (asymmetry := asymmetries(layout, scaled, images[:, 1:3]).max()) > ROUNDED_ENTRIES:
        if not lenient:
            raise not_symmetric(asymmetry)
        return _survey_entries(_sparse_copy(A) or symmetrised(A, stream, unit), probes, stream, lenient)
    return Survey(A, images[:, 0], scaled, images[:, 1:3], False, 0.0, unit, images[:, 3] if A.dense else None)


def _checked_diagonal(A: Operator, probes: np.ndarray) -> np.ndarray:
    layout, diagonal = A.layout, A.diagonal()
    assert diagonal is not None
    if (row := layout.first(~np.isfinite(diagonal))) is not None:
        raise BadValues(f"the operator holds NaN or Inf (on the diagonal, in row {row_name(row)})")
    largest = layout.max(np.abs(diagonal).max(initial=0.0))
    zero = np.abs(diagonal) <= _ZERO_DIAGONAL * largest
    if A.dense and layout.count(zero) and layout.norm(A(np.ones((layout.m, 1)))[:, 0]) <= _NULL * largest:
        return np.where(zero, 0, diagonal)
    if (
        layout.count(diagonal == 0)
        and (row := layout.first((diagonal == 0) & (A(probes[:, :1])[:, 0] != 0))) is not None
    ):
        raise indefinite(f"row {row_name(row)} is not zero, but its diagonal entry is")
    return diagonal


def _positive(A: Operator, diagonal: np.ndarray, lone: np.ndarray, probes: np.ndarray, lenient: bool) -> Operator:
    """For a diagonal with negative entries. Rows may differ in sign only as boundary rows do, which are unsymmetric."""
    layout, voting = A.layout, lone == 0 if A.layout.count(lone == 0) else lone != 0
    if not layout.count(diagonal[voting] > 0) and layout.count(diagonal[voting] < 0):
        return _signed(A, lone <= 0, lone)
    if lenient and (copy := _sparse_copy(A)):
        return copy
    if lenient and A.sparse is not None and asymmetries(layout, probes, A(probes)).max() > ROUNDED_ENTRIES:
        return _signed(A, diagonal < 0, lone)
    row = layout.first(diagonal < 0)
    raise indefinite(f"its diagonal entry in row {row_name(row)} is negative, and others are positive")


def _keeps_columns(A: SparseOperator, free_sums: np.ndarray) -> bool:
    """Whether the sums of the rows differ from those without the columns of Dirichlet rows."""
    diagonal, negative, positive, _ = totals = A.totals
    return A.layout.count(np.abs(totals.sums - free_sums) > _ROUNDED_SUM * (diagonal + negative + positive)) > 0


def _sparse_copy(A: Operator) -> Operator | None:
    if A.dense is None or A.layout.count(A.dense.slices) > _SPARSE_FILL * A.entries:
        return None
    return SparseOperator(A.layout, A.dense.rows()).after(A, A.frame)
