"""An operator known by its products, which are counted, budgeted and checked."""

import math

import numpy as np

from ..compat import PETSc
from ..errors import InputError
from ..linalg.lanczos import BlockMap
from ..linalg.layout import Layout
from ..linalg.solvers import by_columns, dense_mat


class BudgetSpent(Exception):
    """A product was asked for that `max_products` does not allow. Users never see this."""


@np.errstate(invalid="ignore", over="ignore")
def _total(Y: np.ndarray) -> float:
    return Y.sum()


class Operator:
    """A symmetric matrix A with its rows divided by `layout`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.products = 0
        self.budget: float = math.inf
        self.fixed: np.ndarray | None = None
        """The diagonal entries of rows that were replaced for a boundary condition, and zero elsewhere."""

    @property
    def remaining(self) -> float:
        return self.budget - self.products

    def diagonal(self) -> np.ndarray | None:
        """The diagonal, where it can be read without products."""
        return None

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
        return self.as_given(X * (self.fixed == 0)[:, None]) + X * self.fixed[:, None]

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
