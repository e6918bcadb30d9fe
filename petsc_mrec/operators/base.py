"""An operator known by its products, which are counted, budgeted and checked."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..compat import PETSc, shell_diagonal
from ..errors import InputError
from ..linalg.lanczos import BlockMap
from ..linalg.layout import Layout
from ..linalg.solvers import by_columns, dense_mat

if TYPE_CHECKING:
    from .dense import DenseOperator
    from .sparse import SparseOperator


class BudgetSpent(Exception):
    """A product was asked for that `max_products` does not allow. Users never see this."""


@np.errstate(invalid="ignore", over="ignore")
def _total(Y: np.ndarray) -> float:
    return Y.sum()


class Operator:
    """A symmetric matrix A with its rows divided by `layout`.

    Every operator offers products. `sparse` and `dense` say whether it offers its entries too, and give access to them.
    """

    entries = 0
    """How many are stored, on all ranks."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.products = 0
        self.budget: float = math.inf
        self.fixed: np.ndarray | None = None
        """The diagonal entries of rows that were replaced for a boundary condition, and zero elsewhere."""

    @property
    def remaining(self) -> float:
        return self.budget - self.products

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
        """That, or else what a shell gives for its diagonal. It may be approximate, so only Jacobi uses it."""
        return self.diagonal()

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def as_given(self, X: np.ndarray) -> np.ndarray:
        """A X for the operator exactly as the user gave it."""
        Y = self._multiply(X)
        if not np.isfinite(self.layout.sum(_total(Y))):
            row = self.layout.first(~np.isfinite(Y).all(axis=1))
            raise InputError(f"the operator holds or returned NaN or Inf (row {row} of a product with it)")
        return Y

    def uncounted(self, X: np.ndarray) -> np.ndarray:
        """A X outside the budget, for work that is not recovery. The columns of `fixed` rows count as zeroed."""
        if self.fixed is None:
            return self.as_given(X)
        rows, free = np.flatnonzero(self.fixed != 0), X.copy()
        free[rows] = 0
        Y = np.array(self.as_given(free))  # a copy, as it may be the buffer of the user's own product
        Y[rows] += X[rows] * self.fixed[rows, None]
        return Y

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """A X for a block of shape (m, k), counted as k products."""
        if X.shape[1] > self.remaining:
            raise BudgetSpent
        self.products += X.shape[1]
        return self.uncounted(X)


class FunctionOperator(Operator):
    """An operator given as a collective function from blocks to blocks."""

    def __init__(self, layout: Layout, function: BlockMap) -> None:
        super().__init__(layout)
        self._function = function

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        with self.layout.agreement("the operator's product"):
            Y = np.asarray(self._function(X))
            if np.iscomplexobj(Y) or Y.shape != X.shape:
                raise InputError("the operator's product must be a real array of the shape of its argument")
        return Y.astype(np.float64, copy=False)


class MatOperator(Operator):
    """A PETSc Mat of any type. It needs only `mult`; a block product is used where there is one."""

    def __init__(self, layout: Layout, mat: PETSc.Mat) -> None:
        super().__init__(layout)
        self.mat = mat
        # PETSc's generic block product is a loop over `mult`, so C shells lose nothing by being asked for one.
        kind = mat.getType()
        self._blocks = kind == "shell" or (kind == "python" and hasattr(mat.getPythonContext(), "productNumeric"))

    def offered_diagonal(self) -> np.ndarray | None:
        return self._offered

    @cached_property
    def _offered(self) -> np.ndarray | None:
        diagonal = shell_diagonal(self.mat)
        usable = diagonal is not None and bool((np.isfinite(diagonal) & (diagonal > 0)).all())
        return None if self.layout.count(not usable) else diagonal

    def _mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self.layout.agreement("the operator's product"):
            self.mat.mult(x, y)

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        if not self._blocks or X.shape[1] == 1:
            return by_columns(self.layout, self._mult, X)
        block = dense_mat(self.layout, X)
        try:
            with self.layout.agreement("the operator's block product"):
                image = self.mat.matMult(block)
            Y = image.getDenseArray(readonly=True).copy(order="F")
            image.destroy()
            return Y
        finally:
            block.destroy()
