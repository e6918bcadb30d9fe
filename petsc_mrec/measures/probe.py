"""Whether an operator has changed too much for its old preconditioner B, as a rule from one product. Heuristic.

For a fixed vector p the change is ‖B(A - A₀)p‖ / ‖B A₀ p‖, which is about how far the eigenvalues of BA have moved.
White noise shows the oscillatory modes, and a constant the smooth ones.

A few rows are lost in that norm. Yet B shrinks the residual of a row that has become softer, as when a penalty is
released, and so hides it from the KSP's test. So each row is also compared with its own size, and each floating
component with the size of its rows.
"""

import math

import numpy as np

from ..compat import PETSc, shell_diagonal
from ..operators import Operator
from ..parallel.random import white
from ..preconditioner import Preconditioner

# A row has moved far if it has grown or shrunk by this factor.
_FAR = 4.0
# A row of a product can be small by chance. It is taken for a small row only if it is so in as many more products.
_CONFIRMING_PRODUCTS = 3
# A floating component's image has a mean of at most this share of its rows' sizes.
_ROUNDED_MEAN = 1e-14


class Probe:
    def __init__(self, A: Operator, known_sizes: np.ndarray | None) -> None:
        """For the operator as it was given, while it is still that of the preconditioner.

        A shell whose entries were not found comes with what its survey has shown of its rows' sizes, if it had one.
        """
        assert A.host is not None
        self._layout, (self._x, self._y), self._norm = A.layout, A.vectors(), 0.0
        self._change, self._result = A.layout.vec(), A.layout.vec()
        self._scale = A.copy.scale if A.copy else None
        self._vector = 1 + self._noise(0)[:, 0] if self._scale is None else self._scale + self._noise(0)[:, 0]
        self._image, self._diagonal = self._product(A.host, self._vector).copy(), A.diagonal()
        self._latest = self._image
        if (entries := A.copy.operator(A) if A.copy else A.sparse) is not None:
            known_sizes = np.abs(entries.uncounted(self._noise(1, 2))).max(axis=1)
        sizes = [np.abs(each) for each in (known_sizes, self._diagonal) if each is not None]
        self._sizes = np.maximum.reduce([np.abs(self._image), *sizes]) if sizes else None
        """Of the rows. None for an operator of which nothing is known, and which B therefore leaves as it is."""

    def _noise(self, number: int, columns: int = 1) -> np.ndarray:
        """In the sizes of the unknowns."""
        noise = white(1 + number, self._layout.rows, columns)
        return noise if self._scale is None else noise * self._scale[:, None]

    def _product(self, P: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
        with self._x as values:
            values[:] = vector
        with self._layout.agreement("the operator's product"):
            P.mult(self._x, self._y)
        return self._y.array_r

    def _preconditioned(self, values: np.ndarray, B: Preconditioner) -> float:
        self._change.array_w[:] = values
        B.apply(None, self._change, self._result)
        return self._result.norm() if self._scale is None else self._layout.norm(self._result.array_r / self._scale)

    @np.errstate(invalid="ignore", over="ignore")
    def change(self, P: PETSc.Mat, B: Preconditioner) -> float:
        """Infinite if P is not finite, has a row that has moved far, or has lost a null vector. Collective.

        PETSc keeps a PC's layout fixed, so P has that of the old operator.
        """
        image = self._latest = self._product(P, self._vector).copy()
        change = image - self._image
        if not np.isfinite(self._layout.dot(change, change)):
            return math.inf
        if self._sizes is not None:
            if B.null is not None and B.null.leaks(change, _ROUNDED_MEAN * self._sizes):
                return math.inf
            if self._has_far_row(P, np.abs(image), np.abs(change), self._sizes):
                return math.inf
        self._norm = self._norm or self._preconditioned(self._image, B)
        share = self._preconditioned(change, B) / self._norm if self._norm else math.inf
        return math.inf if math.isnan(share) else share

    def is_rescaled(self) -> bool:
        """Whether the last `change` was, in every row, by about one common factor. Collective."""
        if self._sizes is None:
            return False
        old, new = (image / np.where(self._sizes > 0, self._sizes, np.inf) for image in (self._image, self._latest))
        with np.errstate(all="ignore"):
            factor = np.divide(self._layout.dot(old, new), self._layout.dot(old, old))
            return not self._layout.count(~(np.abs(new - factor * old) < factor / _FAR))

    def _has_far_row(self, P: PETSc.Mat, seen: np.ndarray, moved: np.ndarray, sizes: np.ndarray) -> bool:
        """Each row's new size is at least what is `seen` of it, and it has `moved` by at least so much."""
        layout, is_suspect, least = self._layout, _FAR * seen < np.abs(self._image), sizes / _FAR**2
        if self._diagonal is not None and (diagonal := shell_diagonal(P, self._y)) is not None:
            moved = np.maximum(moved, np.abs(diagonal - self._diagonal))
            is_suspect |= _FAR * np.abs(diagonal) < np.abs(self._diagonal)
            seen, least = np.maximum(seen, np.abs(diagonal)), sizes / _FAR  # a diagonal is never small by chance
        is_suspect &= seen < least
        stiffer, softer = layout.sum([np.count_nonzero(moved > _FAR * sizes), np.count_nonzero(is_suspect)])
        for number in range(0 if stiffer else _CONFIRMING_PRODUCTS):
            if not softer:
                break
            is_suspect &= np.abs(self._product(P, self._noise(2 + number)[:, 0])) < least
            softer = layout.count(is_suspect)
        return bool(stiffer or softer)

    def destroy(self) -> None:
        for vector in (self._x, self._y, self._change, self._result):
            vector.destroy()
