"""An operator known by its products, which are counted, budgeted and checked."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy as shallow_copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..compat import PETSc, has_block_product, is_plain, shell_diagonal
from ..errors import BadValues, InputError, row_name
from ..iterations.lanczos import BlockMap
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns, dense_mat
from ..snes import Residual
from .frame import Frame

if TYPE_CHECKING:
    from .copy import Copy
    from .dense import DenseOperator
    from .sparse import SparseOperator


class BudgetSpent(Exception):
    """A product was asked for that `max_products` does not allow. Users never see this."""


@np.errstate(invalid="ignore", over="ignore")
def _total(Y: np.ndarray) -> float:
    return Y.sum()


@dataclass
class Tally:
    products: int = 0
    budget: float = math.inf
    seconds: float = math.inf
    """The least that this rank has seen the user's own product take, for one column."""

    @contextmanager
    def timing(self, columns: int = 1) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds = min(self.seconds, (time.perf_counter() - start) / max(columns, 1))


_Kind = TypeVar("_Kind", bound="Operator")


class Operator:
    """A matrix A with its rows divided by `layout`.

    Every operator offers products. `sparse` and `dense` say whether it offers its entries too, and give access to them.
    A reduction gives a new operator with the same access and the same `tally`, and records itself in the `frame`.
    """

    entries = 0
    """How many are stored, on all ranks."""
    is_decoded = False
    """Whether it is a stored copy of an operator that was probed."""
    host: PETSc.Mat | None = None
    """The Mat that the user gave, for its near-null space."""
    block_size = 1
    copy: "Copy | None" = None
    """Of a shell as it was given, if its entries have been found; and on the operator that holds them, the same."""
    oracle: Callable[[np.ndarray, np.ndarray], Any] | None = None
    """The method ``mrec_entries`` of a shell as it was given."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.tally, self.frame = layout, Tally(), Frame()

    @property
    def products(self) -> int:
        return self.tally.products

    @property
    def remaining(self) -> float:
        return self.tally.budget - self.tally.products

    @property
    def sparse(self) -> "SparseOperator | None":
        """Itself, if its sparse rows can be read."""
        return None

    @property
    def dense(self) -> "DenseOperator | None":
        """Itself, if its dense columns can be read."""
        return None

    @property
    def stored(self) -> bool:
        return self.sparse is not None or self.dense is not None

    def diagonal(self) -> np.ndarray | None:
        """The diagonal, where the entries can be read."""
        return None

    def offered_diagonal(self) -> np.ndarray | None:
        """That, or else what a shell gives for its diagonal. It may be approximate, so no exact fit uses it."""
        return self.diagonal()

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        """New ones for a product with the `host`."""
        assert self.host is not None
        return self.host.createVecs()

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def uncounted(self, X: np.ndarray) -> np.ndarray:
        """A X outside the budget, for work that is not recovery."""
        Y = self._multiply(X)
        if not np.isfinite(self.layout.sum(_total(Y))):
            row = self.layout.first(~np.isfinite(Y).all(axis=1))
            raise BadValues(f"the operator holds or returned NaN or Inf (row {row_name(row)} of a product with it)")
        return Y

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """A X for a block of shape (m, k), counted as k products."""
        if X.shape[1] > self.remaining:
            raise BudgetSpent
        self.tally.products += X.shape[1]
        return self.uncounted(X)

    # ---- Reductions

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "Operator":
        """B for which A = diag(left) B diag(right)."""
        B = Derived(self, lambda X: self._multiply(X / right[:, None]) / left[:, None], left * right)
        return B.after(self, self.frame.scaled(left, right))

    def without_columns(self, fixed: np.ndarray) -> "Operator":
        """Without the other entries in the columns of Dirichlet rows. `fixed` is their diagonal, and zero elsewhere."""
        rows = np.flatnonzero(fixed != 0)

        def product(X: np.ndarray) -> np.ndarray:
            free = X.copy()
            free[rows] = 0
            Y = np.array(self._multiply(free))  # a copy, as it may be the buffer of the user's own product
            Y[rows] += X[rows] * fixed[rows, None]
            return Y

        return Derived(self, product).after(self, self.frame.with_fixed(self.layout, fixed))

    def symmetric_part(self, asymmetry: float) -> "Operator":
        """Products alone do not give it, so the engines get A, and its frame tells them of the `asymmetry`."""
        return shallow_copy(self).after(self, replace(self.frame, asymmetry=asymmetry))

    def after(self: _Kind, source: "Operator", frame: Frame) -> _Kind:
        """Make this the operator that stands in for `source`."""
        self.tally, self.frame, self.is_decoded = source.tally, frame, source.is_decoded
        self.host, self.block_size = source.host, source.block_size
        return self

    def in_frame(self, frame: Frame) -> "Operator":
        """For an operator as it was given: the reductions that were found for it before."""
        B = self if frame.fixed is None else self.without_columns(frame.fixed)
        B = B if frame.left is None else B.scaled(*frame.sides(self.layout))
        return B.symmetric_part(frame.asymmetry) if frame.asymmetry else B


class Derived(Operator):
    """One whose products are made from those of a `source`."""

    def __init__(
        self, source: Operator, product: BlockMap, divisor: np.ndarray | float = 1.0, layout: Layout | None = None
    ) -> None:
        """`divisor` is the source's diagonal over this one's. A submatrix has a `layout` of its own."""
        super().__init__(layout or source.layout)
        self._source, self._product, self._divisor = source, product, divisor

    def offered_diagonal(self) -> np.ndarray | None:
        diagonal = self._source.offered_diagonal()
        return None if diagonal is None else diagonal / self._divisor

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self._product(X)


class FunctionOperator(Operator):
    """An operator given as a collective function from blocks to blocks."""

    def __init__(self, layout: Layout, function: BlockMap) -> None:
        super().__init__(layout)
        self._function = function

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        with self.layout.agreement("the operator's product"), self.tally.timing(X.shape[1]):
            Y = np.asarray(self._function(X))
            if np.iscomplexobj(Y) or Y.shape != X.shape:
                raise InputError("the operator's product must be a real array of the shape of its argument")
        return Y.astype(np.float64, copy=False)


def _vectors_of(mat: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
    residual = Residual.behind(mat)
    return (residual and residual.vectors()) or mat.createVecs()


def has_plain_vectors(mat: PETSc.Mat) -> bool:
    """Whether a Mat says nothing of the vectors that its product needs, so that it may count on its host's."""
    vectors = _vectors_of(mat)
    found = all(map(is_plain, vectors))
    for vector in vectors:
        vector.destroy()
    return found


class MatOperator(Operator):
    """A PETSc Mat of any type. A block product is used if it has one.

    Its `mult` gets duplicates of the host's vector `like`, or else of its SNES's, or else those of ``MatCreateVecs``.
    """

    def __init__(self, layout: Layout, mat: PETSc.Mat, like: PETSc.Vec | None = None) -> None:
        super().__init__(layout)
        self.mat = self.host = mat
        self.like = like and shallow_copy(like)
        self.block_size = mat.getBlockSize()
        self._blocks = has_block_product(mat)
        if mat.getType() == "python":
            self.oracle = getattr(mat.getPythonContext(), "mrec_entries", None)

    def offered_diagonal(self) -> np.ndarray | None:
        return self._offered

    @cached_property
    def _offered(self) -> np.ndarray | None:
        vectors = self.vectors()
        diagonal = shell_diagonal(self.mat, vectors[1])
        for vector in vectors:
            vector.destroy()
        usable = diagonal is not None and bool((np.isfinite(diagonal) & (diagonal != 0)).all())
        return None if self.layout.count(not usable) else diagonal

    def vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        if self.like:
            return self.like.duplicate(), self.like.duplicate()
        return _vectors_of(self.mat)

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.layout.agreement("the operator's product"), self.tally.timing():
            self.mat.mult(x, y)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if not self._blocks or X.shape[1] == 1:
            return by_columns(self.layout, self._mult, X, self.vectors())
        block = dense_mat(self.layout, X)
        try:
            with self.layout.agreement("the operator's block product"), self.tally.timing(X.shape[1]):
                image = self.mat.matMult(block)
            Y = image.getDenseArray(readonly=True).copy(order="F")
            image.destroy()
            return Y
        finally:
            block.destroy()
