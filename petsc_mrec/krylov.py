"""Preconditioned CG to a tolerance on the true residual, both as it stands and with every row brought to one size.

The first alone is met at once if a few rows dominate b, as a penalty's do. No scaling of the rows changes the second.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .compat import PETSc
from .errors import InputError, indefinite
from .graphs.components import Components
from .iterations.lanczos import BlockMap
from .operators import Operator
from .parallel.layout import Layout
from .parallel.random import white
from .preconditioner import Preconditioner

# CG's recurred residual drifts from the true one; each pass begins again from the true one.
_PASSES = 6
# The evened residual is pursued while it is above this many times the tolerance.
_PURSUED_RESIDUAL_RATIO = 10
_TOLERATED_RESIDUAL_RATIO = 1e3
# The share of x that rounding leaves in an evened residual.
_ATTAINABLE_RESIDUAL = 1e-14
# The part of a right-hand side in the null space that is put down to rounding.
_ROUNDING = 1e-10


@dataclass
class Solution:
    x: np.ndarray
    residual: float = 0.0
    """‖b - A x‖ / ‖b‖, from a product with the final x."""
    evened: float = 0.0
    """The same, with each row of both divided by its size in A."""
    iterations: int = 0
    converged: bool = False
    reason: int = 0
    """The KSP's, for its last pass."""

    def shortfall(self) -> str:
        """For a message."""
        is_hidden = bool(self.evened > _TOLERATED_RESIDUAL_RATIO * self.residual)
        return f"{self.residual:.1e}" + f", and {self.evened:.1e} with the rows brought to one size" * is_hidden


class _Product:
    def __init__(self, A: Operator) -> None:
        self.A = A

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.A.uncounted(x.array_r[:, None].copy())[:, 0]


class _Inverse:
    """The preconditioner without its `destroy`, which PCPYTHON would call."""

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.apply = preconditioner.apply


def require_in_range(null: Components | None, b: np.ndarray, rtol: float) -> None:
    if null is None:
        return
    part, size = (np.sqrt(null.layout.dot(vector, vector)) for vector in (null.means(b), b))
    if part > max(rtol, _ROUNDING) * size:
        raise InputError(
            f"the right-hand side is outside the range of the singular operator: a relative {part / size:.1e} of it "
            "is in the null space. Subtract its mean on each connected component"
        )


def row_weights(A: Operator) -> np.ndarray:
    """One over the size of each row. A shell's take two products."""
    sizes = A.diagonal()
    if sizes is None or A.layout.count(sizes == 0):
        sizes = np.abs(A.uncounted(white(0, A.layout.rows, 2))).max(axis=1)
    return 1 / np.where(sizes != 0, np.abs(sizes), np.inf)


def _norm(layout: Layout, x: np.ndarray) -> float:
    """Whatever its size."""
    size = layout.max(np.abs(x).max(initial=0.0))
    return size * layout.norm(x / size) if 0 < size < np.inf else size


def to_true_residual(
    ksp: PETSc.KSP,
    A: BlockMap,
    layout: Layout,
    weights: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    null: Components | None = None,
    after_pass: Callable[[], None] = lambda: None,
) -> Solution:
    """Improve x until b - A x meets the KSP's tolerances, or its iterations run out. See `row_weights`."""
    rtol, atol, _, max_it = ksp.getTolerances()
    norm, evened_norm = float(np.sqrt(layout.dot(b, b))) or 1.0, _norm(layout, weights * b) or 1.0
    solution, goal = Solution(x), max(rtol * norm, atol)
    rhs, step = layout.vec(), layout.vec()
    try:
        for passes in range(_PASSES + 1):
            residual = b - A(x[:, None].copy())[:, 0] if layout.count(x) else b
            left, evened = float(np.sqrt(layout.dot(residual, residual))), weights * residual / evened_norm
            solution.residual, solution.evened = left / norm, _norm(layout, evened)
            fine = max(goal / norm, _ATTAINABLE_RESIDUAL * _norm(layout, x) / evened_norm)
            solution.converged = left <= goal and solution.evened <= _TOLERATED_RESIDUAL_RATIO * fine
            is_done = not left > goal and not solution.evened > _PURSUED_RESIDUAL_RATIO * fine
            if is_done or passes == _PASSES or solution.reason < 0 or solution.iterations >= max_it:
                break
            if left > goal:
                gain = goal / left
            else:  # the rounding of the large rows, which are done, would hide the others again
                residual = np.where(np.abs(evened) > 0.1 * fine / np.sqrt(layout.n), residual, 0)
                gain = fine / solution.evened
            rhs.array_w[:] = residual if null is None else null.project(residual)
            ksp.setTolerances(rtol=0.9 * gain, max_it=max_it - solution.iterations)
            _solve(ksp, rhs, step)
            x += step.array_r
            solution.iterations += ksp.getIterationNumber()
            solution.reason = ksp.getConvergedReason()
            after_pass()
    finally:
        rhs.destroy()
        step.destroy()
    return solution


def require_definite(solution: Solution) -> None:
    if not solution.converged and solution.reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
        raise indefinite("CG met a direction x with xᵀAx ≤ 0")


def conjugate_gradients(
    A: Operator, preconditioner: Preconditioner, weights: np.ndarray, b: np.ndarray, rtol: float, max_it: int
) -> Solution:
    """Solve A x = b, for the operator as it was given and this rank's rows of one vector."""
    layout = A.layout
    size = layout.max(np.abs(b).max(initial=0.0)) or 1.0
    require_in_range(preconditioner.null, b / size, rtol)
    mat = PETSc.Mat().createPython(layout.sizes, _Product(A), comm=layout.comm)
    mat.setUp()
    ksp = PETSc.KSP().create(layout.comm)
    pc = ksp.getPC()
    try:
        ksp.setOperators(mat)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e100, max_it=max_it)
        pc.setType("python")
        pc.setPythonContext(_Inverse(preconditioner))
        x = preconditioner.frame.boundary_values(b / size, np.zeros(layout.m))
        solution = to_true_residual(ksp, A.uncounted, layout, weights, b / size, x, preconditioner.null)
    finally:
        for petsc_object in (pc, ksp, mat):
            petsc_object.destroy()
    require_definite(solution)
    solution.x *= size
    return solution


def _solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    try:
        ksp.solve(b, x)
    except PETSc.Error as error:
        raise error.__cause__ or error from None
