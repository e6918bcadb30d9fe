"""A `Recovery` as an approximate inverse of A, applied to PETSc vectors."""

from functools import cached_property
from typing import Any

import numpy as np

from .compat import PETSc
from .graphs import sparse
from .graphs.components import Components
from .graphs.factor import Factor
from .graphs.graph import Graph
from .iterations.lanczos import BlockMap
from .operators import Operator
from .operators.frame import Frame
from .parallel.layout import Layout
from .parallel.random import Stream
from .parallel.vectors import by_columns, dense_mat
from .recovery import INVERSE_STRUCTURES, Recovery, parts
from .solvers.smoother import Smoother
from .solvers.solvers import Solver

# Richardson's iteration needs the eigenvalues of the preconditioned operator under 2. The largest is brought to this
# value, which leaves room for the error of so many steps of the power method.
_RICHARDSON_TOP, _POWER_STEPS = 1.4, 12


class _Door:
    """From a residual of the operator as given to one of the reduced operator, and from its solution back."""

    def __init__(self, layout: Layout, frame: Frame) -> None:
        left, right = frame.sides(layout)
        rows = sparse.csr(1 / left, layout.rows, np.arange(layout.m + 1), layout.n)
        if frame.coupling is not None:  # the Dirichlet rows are solved first
            rows = rows - sparse.scaled(layout, frame.coupling, 1 / left, np.ones(layout.m))
        self.entering, self.leaving, self.work = sparse.to_mat(layout, rows), layout.vec(), layout.vec()
        self.leaving.array_w[:] = 1 / right

    @staticmethod
    def is_needed(frame: Frame) -> bool:
        return frame.left is not None or frame.coupling is not None

    def destroy(self) -> None:
        for petsc_object in (self.entering, self.leaving, self.work):
            petsc_object.destroy()


class Preconditioner:
    """A product if the recovery approximates A⁻¹, or a `direct` solve with A; otherwise an inner PC.

    It takes over the solver `inner`, which is one multigrid cycle by default. A `smoother` goes around that.
    All of those, and `A`, are about the reduced operator; `apply` goes through the frame to the one that was given.
    """

    def __init__(
        self,
        recovery: Recovery,
        A: Operator | None = None,
        inner: Solver | None = None,
        smoother: Smoother | None = None,
        direct: BlockMap | None = None,
    ) -> None:
        model = parts(recovery).model
        self._operator, self.inner, self.smoother = A, inner, smoother
        self.layout, self._null = model.layout, model.null
        self.frame = parts(recovery).frame if A is None else A.frame
        self._door = _Door(self.layout, self.frame) if _Door.is_needed(self.frame) else None
        self.mat: Any = None
        self._direct = model if isinstance(model, Factor) else direct
        self.applied_as = (
            "applied by dense Cholesky" if direct else "applied by products with its factors" if self._direct else None
        )
        """If not by an inner PC."""
        if self._direct is not None:
            return
        if recovery.structure in INVERSE_STRUCTURES:
            self.applied_as = "applied as one sparse product"
            self.mat = sparse.to_mat(self.layout, model.rows())
            # A Laplacian keeps to the range by itself; one that had to be pinned does not.
            on_range = isinstance(model, Graph) and not self.layout.count(model.ground)
            self._projection = None if on_range else self._null
        elif inner is None:
            self.inner = Solver.of(model).cycle()

    @cached_property
    def null(self) -> Components | None:
        """What a right-hand side must be orthogonal to."""
        return self.frame.null(self._null)

    def apply(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y ≈ A⁻¹x, in the signature of a PCPYTHON context."""
        if self._door is None:
            return self._reduced(x, y)
        self._door.entering.mult(x, self._door.work)
        self._reduced(self._door.work, y)
        return y.pointwiseMult(y, self._door.leaving)

    def apply_transpose(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._door is None:
            return self._reduced(x, y)
        y.pointwiseMult(x, self._door.leaving)
        self._reduced(y, self._door.work)
        return self._door.entering.multTranspose(self._door.work, y)

    def apply_block(self, X: np.ndarray) -> np.ndarray:
        if self._door is None:
            return self.reduced_block(X)
        return by_columns(self.layout, lambda x, y: self.apply(None, x, y), X)

    def _reduced(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.inner is not None and self.smoother is None:
            self.inner.apply(x, y)
        elif self.mat is not None and self._projection is None:
            self.mat.mult(x, y)
        else:
            y.array_w[:] = self.reduced_block(x.array_r[:, None])[:, 0]

    def reduced_block(self, X: np.ndarray) -> np.ndarray:
        if self._direct is not None:
            return self._direct(X)
        if self.inner is not None:
            if self.smoother is None:
                return self.inner(X)
            if self._null is None:
                return self.smoother.around(self.inner, X)
            return self._null.project(self.smoother.around(self.inner, self._null.project(X)))
        if self._projection is None:
            return self._product(X)
        return self._projection.project(self._product(self._projection.project(X)))

    def _product(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] == 1:
            return by_columns(self.layout, self.mat.mult, X)
        block = dense_mat(self.layout, X)
        image = self.mat.matMult(block)
        result = image.getDenseArray(readonly=True).copy()
        image.destroy()
        block.destroy()
        return result

    @cached_property
    def richardson_scale(self) -> float:
        """A factor s for which x ← x + s·B(b - A x) converges, where B is this preconditioner. Collective."""
        if self._operator is None:
            return 1.0
        X, top = Stream(0).white(self.layout.rows, 1), 1.0
        for _ in range(_POWER_STEPS):
            image = self._operator.uncounted(X)
            energy = self.layout.dot(X, image)[0]
            if not energy > 0:
                return 1.0
            image /= np.sqrt(energy)
            X = self.reduced_block(image)
            top = float(self.layout.dot(X, image)[0])
        return 1.0 if 1 / _RICHARDSON_TOP <= top <= _RICHARDSON_TOP else _RICHARDSON_TOP / top

    def destroy(self) -> None:
        for part in (self.inner, self.mat, self._door):
            if part is not None:
                part.destroy()
        self._direct = None
