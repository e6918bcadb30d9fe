"""Start a Krylov method from the solution on the Dirichlet rows.

Its residuals then vanish there, so that it never meets those rows' columns, and CG sees a symmetric operator.

A KSP with a zero guess has to be told of this one. An error would skip PCPostSolve, so that flag is put back at the
PC's first application, by when every method has formed its first residual.
"""

import copy

from .. import compat
from ..compat import PETSc
from ..parallel.communicators import private
from . import own_solve
from .application import Application

_Type = PETSc.KSP.Type
_STATIONARY_METHODS = (_Type.PREONLY, "none", _Type.RICHARDSON, _Type.CHEBYSHEV)
# A residual may grow by this factor on the way to convergence, and must stay clear of the test for divergence.
_TRANSIENT_GROWTH = 100


class Guess:
    def __init__(self) -> None:
        self._told: PETSc.KSP | None = None
        """The KSP whose flag is ours to put back."""
        self._told_id = 0
        """Its id, until the end of the solve, as PETSc then restores the flag that it has begun with."""

    def start(self, ksp: PETSc.KSP, B: Application, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if B.frame.fixed is None or ksp.getType() in _STATIONARY_METHODS:
            return
        if not ksp.getInitialGuessNonzero():
            if _remembers_guesses(ksp) or not private(ksp.comm).allreduce(b.array_r[B.frame.fixed != 0].any()):
                return
            x.zeroEntries()
        with x as values:
            B.frame.boundary_values(b.array_r, values)
        if ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED:
            _keep_from_divergence(ksp, B, b, x)
        if not ksp.getInitialGuessNonzero():
            ksp.setInitialGuessNonzero(True)
            self._told, self._told_id = copy.copy(ksp), compat.object_id(ksp)

    def put_back(self) -> None:
        if self._told is not None:
            told, self._told = self._told, None
            told.setInitialGuessNonzero(False)
            told.destroy()

    def end(self, ksp: PETSc.KSP) -> None:
        """In PCPostSolve."""
        self.put_back()
        if self._told_id and self._told_id == compat.object_id(ksp):
            ksp.setInitialGuessNonzero(False)
        self._told_id = 0

    def forget(self) -> None:
        """A solve that has raised has had no end."""
        self.put_back()
        self._told_id = 0


def _remembers_guesses(ksp: PETSc.KSP) -> bool:
    """BiCGStab on the right adds its last guess to the solution of every later solve that has none."""
    return "bcgs" in ksp.getType() and ksp.getPCSide() == PETSc.PC.Side.RIGHT


def _keep_from_divergence(ksp: PETSc.KSP, B: Application, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Divergence is measured from b, and this guess's residual is as large as the stiffness.

    If that is too large, a solve of our own takes the first steps.
    """
    _, _, divergence, max_it = ksp.getTolerances()
    size, residual = b.norm(), compat.initial_residual(ksp, b, x)
    if _TRANSIENT_GROWTH * residual > divergence * size > 0:
        better = x.duplicate()
        own_solve.solve(ksp, B, b, better, 0.5, max_it)
        if compat.initial_residual(ksp, b, better) < residual:
            better.copy(x)
        better.destroy()
