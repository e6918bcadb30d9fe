"""Under ``preonly`` the KSP reports convergence unchecked, so the PC says if its answer is not a solution."""

import re
from contextlib import suppress

from .. import compat
from ..compat import PETSc
from . import callers

# How PETSc's own PCs end the prefixes of their inner solvers.
_INNER_PREFIX = re.compile(
    r"(^|_)(sub|sub_\d+|mg_levels|mg_levels_\d+|mg_coarse|fieldsplit_\w+|redundant|redistribute|telescope|pc_bddc_\w+)_$"
)
# No residual under this share of b is remarked on, whatever the tolerance.
_EXACT_RESIDUAL = 1e-8


def stands_in_for_solve(pc: PETSc.PC, ksp: PETSc.KSP) -> bool:
    """As far as can be told. A smoother or a block of an outer method need not be exact. Collective."""
    is_inner = compat.nest_level(ksp) > 0 or _INNER_PREFIX.search(ksp.getOptionsPrefix() or "")
    return not (is_inner or callers.is_within(pc, callers.APPLICATIONS))


def complaint(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool, route: str) -> str | None:
    """Unless x solves the system with Pmat to the KSP's tolerance. It takes one product."""
    P, prefix, residual = ksp.getOperators()[1], ksp.getOptionsPrefix() or "", b.duplicate()
    b.copy(residual)
    with suppress(PETSc.Error), compat.quiet_errors():  # a shell need have no transpose, and then nothing is said
        (P.multTranspose if transpose else P.mult)(x, residual)
    residual.axpy(-1, b)
    if null_space := P.getTransposeNullSpace() or P.getNullSpace():
        null_space.remove(residual)
    share = residual.norm() / b.norm()
    residual.destroy()
    if share <= max(ksp.getTolerances()[0], _EXACT_RESIDUAL):
        return None
    return (
        f"-{prefix}ksp_type preonly does not solve this system: the route '{route}' is inexact: it leaves a relative "
        f"residual of {share:.0e}. Unless a preconditioner is all that is wanted, give -{prefix}ksp_type gmres or cg "
        f"with a tight -{prefix}ksp_rtol, or -{prefix}pc_type lu"
    )
