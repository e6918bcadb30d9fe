"""A KSP of our own on the host's system, for what the host's must not be made to do: a trial, or a second attempt.

It measures its residual as the host's does, but has none of its monitors, hooks or options.
"""

import sys
from typing import NamedTuple

from .. import compat
from ..compat import PETSc
from ..solvers.base import PRIVATE_PREFIX
from .application import Application
from .solves import usage_of

_Norm = PETSc.KSP.NormType
_Reason = PETSc.KSP.ConvergedReason


class Result(NamedTuple):
    reason: int
    iterations: int
    residual: float

    @classmethod
    def of(cls, ksp: PETSc.KSP) -> "Result":
        return cls(ksp.getConvergedReason(), ksp.getIterationNumber(), ksp.getResidualNorm())

    @property
    def may_be_our_fault(self) -> bool:
        """Whether it is a failure, and not for a right-hand side that is not finite or for an inner PC that has."""
        is_given = self.reason == _Reason.DIVERGED_NANORINF and not self.iterations
        return self.reason < 0 and not is_given and self.reason != _Reason.DIVERGED_PCSETUP_FAILED

    def report_to(self, ksp: PETSc.KSP) -> None:
        ksp.setConvergedReason(self.reason)
        ksp.setIterationNumber(self.iterations)
        ksp.setResidualNorm(self.residual)


class _Context:
    def __init__(self, application: Application) -> None:
        self._application = application

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._application.apply(x, y)

    def applyTranspose(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._application.apply(x, y, transpose=True)


def _like(host: PETSc.KSP) -> PETSc.KSP:
    """The plain method of the host's family."""
    ksp, usage, norm = PETSc.KSP().create(host.comm), usage_of(host), host.getNormType()
    ksp.setOptionsPrefix(PRIVATE_PREFIX)  # some options are read in every solve
    if usage.needs_positive:
        ksp.setType("minres")
    elif usage.needs_symmetry:
        ksp.setType("cg")
        ksp.setNormType(norm)
    else:
        is_left = norm == _Norm.PRECONDITIONED
        ksp.setType("bcgs" if "bcgs" in host.getType() else "gmres" if is_left else "fgmres")
        ksp.setNormType(_Norm.PRECONDITIONED if is_left else _Norm.UNPRECONDITIONED)
        ksp.setPCSide(PETSc.PC.Side.LEFT if is_left else PETSc.PC.Side.RIGHT)
        if restart := compat.gmres_restart(host):
            ksp.setGMRESRestart(restart)
    return ksp


def solve(
    host: PETSc.KSP, B: Application, b: PETSc.Vec, x: PETSc.Vec, rtol: float, max_it: int, transpose: bool = False
) -> Result:
    """Into x, from the solution on the Dirichlet rows. The tolerance is relative to b."""
    x.zeroEntries()
    with x as values:
        B.frame.boundary_values(b.array_r, values)
    ksp = _like(host)
    pc = ksp.getPC()
    try:
        ksp.setOperators(*host.getOperators())
        ksp.setInitialGuessNonzero(B.frame.fixed is not None)
        divergence = host.getTolerances()[2] if B.frame.fixed is None else sys.float_info.max
        ksp.setTolerances(rtol, host.getTolerances()[1], divergence, max_it)
        pc.setType("python")
        pc.setPythonContext(_Context(B))
        (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        return Result.of(ksp)
    finally:
        pc.destroy()
        ksp.destroy()
