"""Applying a preconditioner to the host's vectors, which may be of any type and may have a null space."""

from ..compat import PETSc
from ..parallel.vectors import by_columns
from ..preconditioner import Preconditioner


def apply_within(B: Preconditioner, null: PETSc.NullSpace | None, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
    apply = B.apply_transpose if transpose else B.apply
    if null is not None:
        null.remove(x := x.copy())
    if x.getType() == y.getType() in ("seq", "mpi"):
        apply(None, x, y)
    else:  # nested vectors, say, which the inner PC's own cannot be combined with
        image = by_columns(B.layout, lambda plain, result: apply(None, plain, result), x.array_r.copy()[:, None])
        with y as values:
            values[:] = image[:, 0]
    if null is not None:
        null.remove(y)
        x.destroy()
