"""Preconditioned CG to a tolerance on the true residual."""

from dataclasses import dataclass

import numpy as np

from .compat import PETSc
from .errors import InputError, indefinite
from .linalg.components import Components
from .operators import Operator
from .preconditioner import Preconditioner

# CG's recurred residual drifts from the true one; each restart begins again from the true one.
_RESTARTS = 4
# The part of a right-hand side in the null space that is put down to rounding.
_ROUNDING = 1e-10


@dataclass
class Solution:
    x: np.ndarray
    residual: float = 0.0
    """‖b - A x‖ / ‖b‖, from a product with the final x."""
    iterations: int = 0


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


def conjugate_gradients(
    A: Operator, preconditioner: Preconditioner, b: np.ndarray, rtol: float, max_it: int
) -> Solution:
    """Solve A x = b for this rank's rows of one vector. The caller judges `residual`."""
    layout = A.layout
    size = layout.max(np.abs(b).max(initial=0.0))
    solution = Solution(np.zeros(layout.m))
    if size == 0:
        return solution
    b = b / size
    norm = np.sqrt(layout.dot(b, b))
    null = preconditioner.null
    require_in_range(null, b, rtol)
    mat = PETSc.Mat().createPython(layout.sizes, _Product(A), comm=layout.comm)
    mat.setUp()
    ksp, rhs, step = PETSc.KSP().create(layout.comm), layout.vec(), layout.vec()
    pc = ksp.getPC()
    try:
        ksp.setOperators(mat)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        pc.setType("python")
        pc.setPythonContext(_Inverse(preconditioner))
        residual, solution.residual = b, 1.0
        for _ in range(_RESTARTS):
            rhs.array_w[:] = residual if null is None else null.project(residual)
            ksp.setTolerances(rtol=0, atol=0.9 * rtol * norm, divtol=1e100, max_it=max_it - solution.iterations)
            _solve(ksp, rhs, step)
            solution.x += step.array_r
            solution.iterations += ksp.getIterationNumber()
            # CG ignores the columns of Dirichlet rows; this residual has them, and the restart carries them in.
            residual = b - A.as_given(solution.x[:, None].copy())[:, 0]
            solution.residual = float(np.sqrt(layout.dot(residual, residual)) / norm)
            if solution.residual <= rtol or solution.iterations >= max_it:
                break
            if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
                raise indefinite("CG met a direction x with xᵀAx ≤ 0")
    finally:
        for petsc_object in (pc, ksp, mat, rhs, step):
            petsc_object.destroy()
    solution.x *= size
    return solution


def _solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    try:
        ksp.solve(b, x)
    except PETSc.Error as error:
        raise error.__cause__ or error from None
