"""The preconditioner as one solve applies it: within the null spaces that hold for that solve, and at its scale.

A PC that drops a direction hides that part of the residual from the KSP's test for ever. So a null space is dropped
only if it is known to be one of the operator that is being solved. Any other is kept out of the inner solver, which
may be singular there, and passed on at a typical scale.
"""

import math
from functools import cached_property

import numpy as np

from ..compat import PETSc
from ..operators.totals import ROUNDED_SUM
from ..parallel.random import white
from ..parallel.vectors import by_columns
from ..solvers.floating import MOST_GAIN
from ..strategy import Usage
from ..strategy.outcome import Outcome

# An operator's range is orthogonal to its null space if a random image has at most this share in it.
_ORTHOGONAL_SHARE = 1e-10


class Application:
    def __init__(self, pc: PETSc.PC, outcome: Outcome, usage: Usage, is_current: bool) -> None:
        """The outcome `is_current` unless the host is reusing it for a Pmat that has changed."""
        (A, P), B = pc.getOperators(), outcome.preconditioner
        self._drops_own_null = B.null is None or (usage.iterates and A == P and is_current and outcome.is_null_certain)
        """That which the recovery has found, if any."""
        # With few iterations to spare, only a gain at the level of rounding is worth the ones that a cap adds.
        gain = math.inf if not usage.tests_image else MOST_GAIN if usage.forgives else 1 / ROUNDED_SUM
        self.outcome, self._B, self.frame = outcome, B.for_solve(self._drops_own_null, gain), B.frame
        self._scale = B.richardson_scale if usage.needs_scale else 1.0
        self.right = P.getNullSpace() or A.getNullSpace() or None
        self.left = P.getTransposeNullSpace() or A.getTransposeNullSpace() or None
        """The host's null spaces, of the operator and of its transpose."""
        self._drops_attached = A == P or bool(A.getNullSpace())
        if self.right is None:
            self.left = None
        elif self.left is None and (usage.needs_symmetry or self._has_one_null_space()):
            self.left = self.right

    def _has_one_null_space(self) -> bool:
        """Whether the left one is the right one."""
        assert self.right is not None
        given, layout = self.outcome.given, self._B.layout
        if not self.outcome.may_be_unsymmetric:
            return True
        x, image = given.vectors()
        with x as values:
            values[:] = white(0, layout.rows, 1)[:, 0]
        assert given.host is not None
        given.host.mult(x, image)
        self.right.remove(image.copy(x))
        x.axpy(-1, image)
        is_orthogonal = x.norm() <= _ORTHOGONAL_SHARE * image.norm()
        for vector in (x, image):
            vector.destroy()
        return bool(is_orthogonal)

    def least_squares_part(self, b: PETSc.Vec) -> float:
        """The share of b in a null space that is dropped, and of which the host has not said that it knows."""
        if (
            self._B.null is None
            or not self._drops_own_null
            or self.right is not None
            or self.outcome.may_be_unsymmetric
        ):
            return 0.0
        return self._B.layout.norm(self._B.null.means(b.array_r)) / (b.norm() or 1)

    @property
    def takes_blocks(self) -> bool:
        return self.right is None

    def apply_block(self, X: np.ndarray) -> np.ndarray:
        return self._scale * self._B.apply_block(X)

    @cached_property
    def _mean_diagonal(self) -> float:
        layout, noise = self._B.layout, self._B.layout.vec()
        noise.array_w[:] = white(0, layout.rows, 1)[:, 0]
        assert self.right is not None
        (self.left or self.right).remove(noise)
        self._B.apply(None, noise, image := noise.duplicate())
        self.right.remove(image)
        mean = noise.dot(image) / layout.n
        for vector in (noise, image):
            vector.destroy()
        return float(mean)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        entering, leaving = (self.right, self.left) if transpose else (self.left, self.right)
        within = x if entering is None else x.copy()
        if entering is not None:
            entering.remove(within)
        self._precondition(within, y, transpose)
        if leaving is not None:
            leaving.remove(y)
        if self.right is not None and not self._drops_attached:
            self.right.remove(outside := x.copy())
            outside.aypx(-1, x)
            y.axpy(self._mean_diagonal, outside)
            outside.destroy()
        if entering is not None:
            within.destroy()
        if self._scale != 1:
            y.scale(self._scale)

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        B = self._B
        apply = B.apply_transpose if transpose else B.apply
        if x.getType() == y.getType() in ("seq", "mpi"):
            apply(None, x, y)
        else:  # nested vectors, say, which the inner PC's own cannot be combined with
            image = by_columns(B.layout, lambda plain, result: apply(None, plain, result), x.array_r.copy()[:, None])
            with y as values:
                values[:] = image[:, 0]
