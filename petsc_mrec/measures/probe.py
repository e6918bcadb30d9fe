"""Whether an operator has changed too much for its old preconditioner B, from one product and one application.

For a fixed vector p the change is ‖B(A - A₀)p‖ / ‖B A₀ p‖, which is about how far the eigenvalues of BA have moved.
White noise shows the oscillatory modes, and a constant the smooth ones. Heuristic.
"""

import math

import numpy as np

from ..compat import PETSc
from ..operators import Operator
from ..parallel.random import white
from ..preconditioner import Preconditioner

# A singular operator's image has a mean of at most this share of its size.
_ROUNDED_MEAN = 1e-12


class Probe:
    def __init__(self, A: Operator, scale: np.ndarray | None) -> None:
        """For the operator as it was given, while it is still that of the preconditioner; and its unknowns' sizes."""
        assert A.host is not None
        self._layout, (self._x, self._y), self._size = A.layout, A.vectors(), 0.0
        self._change, self._result = A.layout.vec(), A.layout.vec()
        self._scale = scale
        with self._x as values:
            values[:] = (1 + white(1, A.layout.rows, 1)[:, 0]) * (1 if scale is None else scale)
        self._image = self._product(A.host).copy()

    def _product(self, P: PETSc.Mat) -> np.ndarray:
        with self._layout.agreement("the operator's product"):
            P.mult(self._x, self._y)
        return self._y.array_r

    def _preconditioned(self, values: np.ndarray, B: Preconditioner) -> float:
        self._change.array_w[:] = values
        B.apply(None, self._change, self._result)
        return self._result.norm() if self._scale is None else self._layout.norm(self._result.array_r / self._scale)

    def change(self, P: PETSc.Mat, B: Preconditioner) -> float:
        """Infinite if P is not finite, or has another null space. Collective.

        PETSc keeps a PC's layout fixed, so P has that of the old operator.
        """
        self._size = self._size or self._preconditioned(self._image, B)
        with np.errstate(invalid="ignore"):
            change = self._product(P) - self._image
        if not np.isfinite(self._layout.dot(change, change)):
            return math.inf
        if B.null is not None:  # B would hide whatever has left the range
            means = self._layout.norm(B.null.means(change))
            if means > _ROUNDED_MEAN * self._layout.norm(self._image):
                return math.inf
        share = self._preconditioned(change, B) / self._size if self._size else math.inf
        return math.inf if math.isnan(share) else share

    def destroy(self) -> None:
        for vector in (self._x, self._y, self._change, self._result):
            vector.destroy()
