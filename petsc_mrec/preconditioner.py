"""Apply a solver for the scaled and reduced operator as a preconditioner for the operator that the user gave."""

import copy
import math
from functools import cached_property

import numpy as np

from .compat import PETSc
from .graphs import sparse
from .graphs.components import Components
from .graphs.graph import Graph
from .operators import Operator
from .operators.frame import Frame
from .parallel.layout import Layout
from .parallel.random import Stream
from .parallel.vectors import by_columns
from .recovery import Recovery, parts
from .solvers import Inverse, floating

# Richardson's iteration needs the preconditioned operator's eigenvalues under 2. The largest is brought to this
# value, which leaves a margin for the power method's error.
_RICHARDSON_TOP = 1.4
_POWER_STEPS = 12


class _FrameMap:
    """From a residual of the operator as given to one of the reduced operator, and from its solution back."""

    def __init__(self, layout: Layout, frame: Frame) -> None:
        left, right = frame.sides(layout)
        self.work, self._rows, self._coupling = layout.vec(), layout.vec(), None
        self._rows.array_w[:] = 1 / left
        if frame.coupling is not None:  # the Dirichlet rows are solved first
            self._coupling = sparse.to_mat(layout, sparse.scaled(layout, frame.coupling, -1 / left, np.ones(layout.m)))
        self.leaving = 1 / right if layout.count(right != 1) else None

    @staticmethod
    def is_needed(frame: Frame) -> bool:
        return frame.left is not None or frame.coupling is not None

    def enter(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool = False) -> None:
        y.pointwiseMult(x, self._rows)
        if self._coupling is not None:
            (self._coupling.multTransposeAdd if transpose else self._coupling.multAdd)(x, y, y)

    def leave(self, x: PETSc.Vec) -> None:
        if self.leaving is not None:
            with x as values:
                values *= self.leaving

    def destroy(self) -> None:
        for petsc_object in (self.work, self._rows, self._coupling):
            if petsc_object is not None:
                petsc_object.destroy()


class Preconditioner:
    """It takes over the `inverse`. That and `A` are about the reduced operator; `apply` goes through the frame."""

    def __init__(self, recovery: Recovery, A: Operator | None, inverse: Inverse) -> None:
        model = parts(recovery).model
        self._operator, self.inverse, self.layout, self._null = A, inverse, model.layout, model.null
        self.frame = parts(recovery).frame if A is None else A.frame
        self._frame_map = _FrameMap(self.layout, self.frame) if _FrameMap.is_needed(self.frame) else None
        self._graph = model if isinstance(model, Graph) and recovery.structure == "laplacian" else None
        self._views: dict[tuple[bool, float], Preconditioner] = {}

    @cached_property
    def null(self) -> Components | None:
        """What a right-hand side must be orthogonal to."""
        return self.frame.null(self._null)

    def for_solve(self, drops_null: bool, tolerated_gain: float) -> "Preconditioner":
        """A view that shares all that this one has. See `solvers.floating`. Collective."""
        if (key := (drops_null, tolerated_gain)) not in self._views:
            inverse = self.inverse
            if self._graph is not None and tolerated_gain < math.inf:
                inverse = floating.capped(inverse, self._graph, tolerated_gain)
            if self._null is not None and not drops_null:
                inverse = floating.definite(inverse, self._null)
            view = self._views[key] = copy.copy(self)
            view.inverse, view._views = inverse, {}
        return self._views[key]

    def apply(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y ≈ A⁻¹x, in the signature of a PCPYTHON context."""
        if self._frame_map is None:
            return self.inverse.apply(x, y)
        self._frame_map.enter(x, self._frame_map.work)
        self.inverse.apply(self._frame_map.work, y)
        return self._frame_map.leave(y)

    def apply_transpose(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._frame_map is None:
            return self.inverse.apply_transpose(x, y)
        self._frame_map.leave(x.copy(y))
        self.inverse.apply(y, self._frame_map.work)
        return self._frame_map.enter(self._frame_map.work, y, transpose=True)

    def apply_block(self, X: np.ndarray) -> np.ndarray:
        if self._frame_map is None:
            return self.inverse(X)
        image = self.inverse(by_columns(self.layout, self._frame_map.enter, X))
        return image if self._frame_map.leaving is None else image * self._frame_map.leaving[:, None]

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
            X = self.inverse(image)
            top = float(self.layout.dot(X, image)[0])
        return 1.0 if 1 / _RICHARDSON_TOP <= top <= _RICHARDSON_TOP else _RICHARDSON_TOP / top

    def without_inverse(self) -> Inverse:
        """Destroy all else, and hand the inverse on."""
        if self._frame_map is not None:
            self._frame_map.destroy()
        return self.inverse

    def destroy(self) -> None:
        self.without_inverse().destroy()
