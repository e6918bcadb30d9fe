"""The first few products with an operator: they check it, and give the engines A·1 and two held-out probes.

They also show which reductions it needs to be symmetric and positive semidefinite: see `frame`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import BadValues, NotDefinite, indefinite, row_name
from ..parallel.jit import kernel
from ..parallel.random import Stream, scramble, unit, white
from .base import Operator
from .sparse import SparseOperator
from .symmetry import ROUNDED_ENTRIES, ROUNDED_PRODUCTS, asymmetries, not_symmetric, symmetrised

# The largest relative error of a product: several times that of an inner solve to 1e-3.
_MOST_PRODUCT_NOISE = 5e-3
# ‖A·1‖ below this fraction of a typical product marks the constants as null.
_NULL_PRODUCT_SHARE = 1e-4
# If A·1 has one sign it may be a weak ground, and must be below this fraction.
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


def survey(A: Operator, stream: Stream, lenient: bool = False, hastily: bool = False) -> Survey:
    """Check that A is finite, linear and symmetric, and shows no sign of being indefinite.

    It may be negative, and may keep the columns of its Dirichlet rows. If `lenient`, it may be slightly unsymmetric.
    For `hastily` see `symmetrised`.
    """
    layout, key = A.layout, stream.key()
    result = (
        _survey_entries(A, key, stream, lenient, hastily) if A.stored else _survey_products(A, key, stream, lenient)
    )
    diagonal = result.operator.diagonal()
    slack = max(_NULL_PRODUCT_SHARE, 10 * result.noise, result.operator.frame.asymmetry)
    energies = np.array([layout.dot(x, y) for x, y in zip(result.probes.T, result.images.T, strict=True)])
    if energies.min() < 0:
        raise indefinite("a random vector x has xᵀAx < 0")
    if not energies.any():
        raise NotDefinite("the operator is zero")
    typical = layout.norm(result.images[:, 0] if diagonal is None else diagonal)
    # Rounding gives row sums of both signs; a weak ground gives positive ones.
    total, size = layout.sum(np.array([result.ones.sum(), np.abs(result.ones).sum()]))
    result.singular = layout.norm(result.ones) <= (_WEAK_GROUND if total > size / 2 else _NULL_PRODUCT_SHARE) * typical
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
    return A.scaled(1.0 - 2.0 * negative, np.ones(A.layout.m))


# ---- From products alone


def _survey_products(A: Operator, key: int, stream: Stream, lenient: bool) -> Survey:
    layout, probes, mixture = A.layout, white(key, A.layout.rows, 2), np.array([0.7, -1.3, 0.9])
    block = np.hstack([np.ones((layout.m, 1)), probes])
    images = A(np.hstack([block, (block @ mixture)[:, None]]))
    size = layout.norm(np.abs(images[:, :3]) @ np.abs(mixture))
    noise = layout.norm(images[:, :3] @ mixture - images[:, 3]) / size if size else 0.0
    if noise > _MOST_PRODUCT_NOISE:
        raise NotDefinite(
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


@kernel
def _scaled_probes(key: int, lo: int, diagonal: np.ndarray, units: np.ndarray, X: np.ndarray) -> None:
    """diag(A)^(-1/2); and ones beside two white columns times that."""
    for i in range(len(diagonal)):
        row_key, size = scramble(key, lo + i), 1 / np.sqrt(abs(diagonal[i])) if diagonal[i] != 0 else 0.0
        units[i], X[0, i] = size, 1.0
        X[1, i], X[2, i] = (unit(row_key, 0) - 0.5) * np.sqrt(12) * size, (unit(row_key, 1) - 0.5) * np.sqrt(12) * size


def _survey_entries(A: Operator, key: int, stream: Stream, lenient: bool, hastily: bool) -> Survey:
    layout, rows, diagonal = A.layout, A.sparse, _checked_diagonal(A, key)
    units, X = np.empty(layout.m), np.empty((layout.m, 4 if A.dense else 3), order="F")
    _scaled_probes(key, layout.lo, np.require(diagonal, float, ["C", "W"]), units, X.T)
    probes, lone = X[:, 1:3], rows.lone_diagonal() if rows and rows.census.lone else None
    if rows.census.negative if rows else layout.count(diagonal < 0):
        lone = np.zeros(layout.m) if lone is None else lone
        return _survey_entries(_positive(A, diagonal, lone, probes, lenient), key, stream, lenient, hastily)
    if A.dense:
        X[:, 3] = units
    if lone is not None:
        X[:, 0] = lone == 0
    images = np.asfortranarray(A(X))
    if rows and lone is not None:
        images[:, 0] += lone
        if A.frame.fixed is None and layout.count(_keeps_columns(*rows.totals[:3], images[:, 0])):
            return _survey_entries(A.without_columns(lone), key, stream, lenient, hastily)
    if (asymmetry := asymmetries(layout, probes, images[:, 1:3]).max()) > ROUNDED_ENTRIES:
        if not lenient:
            raise not_symmetric(asymmetry)
        return _survey_entries(_sparse_copy(A) or symmetrised(A, stream, units, hastily), key, stream, lenient, hastily)
    return Survey(A, images[:, 0], probes, images[:, 1:3], False, 0.0, units, images[:, 3] if A.dense else None)


def _checked_diagonal(A: Operator, key: int) -> np.ndarray:
    layout, diagonal = A.layout, A.diagonal()
    assert diagonal is not None
    if A.sparse is not None and not A.sparse.census.odd:
        return diagonal
    if (row := layout.first(~np.isfinite(diagonal))) is not None:
        raise BadValues(f"the operator holds NaN or Inf (on the diagonal, in row {row_name(row)})")
    largest = layout.max(np.abs(diagonal).max(initial=0.0))
    zero = np.abs(diagonal) <= _ZERO_DIAGONAL * largest
    if A.dense and layout.count(zero) and layout.norm(A(np.ones((layout.m, 1)))[:, 0]) <= _NULL_PRODUCT_SHARE * largest:
        return np.where(zero, 0, diagonal)
    if (
        layout.count(diagonal == 0)
        and (row := layout.first((diagonal == 0) & (A(white(key, layout.rows, 1))[:, 0] != 0))) is not None
    ):
        raise indefinite(f"row {row_name(row)} is not zero, but its diagonal entry is")
    return diagonal


def _positive(A: Operator, diagonal: np.ndarray, lone: np.ndarray, probes: np.ndarray, lenient: bool) -> Operator:
    """For a diagonal with negative entries. Rows may differ in sign only as boundary rows do, which are unsymmetric."""
    layout, voting = A.layout, lone == 0 if A.layout.count(lone == 0) else lone != 0
    if not layout.count(voting & (diagonal > 0)) and layout.count(voting & (diagonal < 0)):
        return _signed(A, lone <= 0, lone)
    if lenient and (copy := _sparse_copy(A)):
        return copy
    if lenient and A.sparse is not None and asymmetries(layout, probes, A(probes)).max() > ROUNDED_ENTRIES:
        return _signed(A, diagonal < 0, lone)
    row = layout.first(diagonal < 0)
    raise indefinite(f"its diagonal entry in row {row_name(row)} is negative, and others are positive")


@kernel
def _keeps_columns(diagonal: np.ndarray, negative: np.ndarray, positive: np.ndarray, free_sums: np.ndarray) -> bool:
    """Whether the sums of the rows differ from those without the columns of Dirichlet rows."""
    differ = False
    for i in range(len(diagonal)):
        miss = diagonal[i] + positive[i] - negative[i] - free_sums[i]
        differ |= abs(miss) > _ROUNDED_SUM * (diagonal[i] + negative[i] + positive[i])
    return differ


def _sparse_copy(A: Operator) -> Operator | None:
    if A.dense is None or A.layout.count(A.dense.slices) > _SPARSE_FILL * A.entries:
        return None
    return SparseOperator(A.layout, A.dense.rows()).after(A, A.frame)
