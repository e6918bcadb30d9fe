"""PETSc's Cholesky factorisations of a sparse operator itself, scaled to a unit diagonal and shifted."""

import numpy as np
import scipy.sparse as sp

from ..compat import least_pivot
from ..graphs import sparse
from ..graphs.components import Components
from ..parallel.layout import Layout
from .solvers import Solver

# Without fill, the factor of a matrix that is no M-matrix can be unstable. These shifts are tried in turn.
_SHIFTS = (0.003, 0.02, 0.1, 0.3, 1.0, 4.0)
# An exact factor's pivots would be above the shift. An incomplete one is kept if they reach this fraction of it.
_PIVOT = 0.9
# Keeps a complete factor definite on a null space that is not known.
_ROUNDING = 1e-12


def _unit(layout: Layout, rows: sp.csr_matrix) -> tuple[sp.csr_matrix, np.ndarray, sp.csr_matrix]:
    """The scaled rows, the scaling, and the rows of the identity."""
    diagonal = sparse.diagonal(layout, rows)
    x, identity = np.where(diagonal > 0, diagonal, 1) ** -0.5, sp.eye(layout.m, layout.n, layout.lo, format="csr")
    return sparse.scaled(layout, rows, x) + identity.multiply(diagonal[:, None] <= 0), x, identity


def complete(layout: Layout, rows: sp.csr_matrix, null: Components | None) -> Solver:
    scaled, x, identity = _unit(layout, rows)
    return Solver(layout, scaled + _ROUNDING * identity, x, null).accurate()


def incomplete(layout: Layout, rows: sp.csr_matrix, null: Components | None, prefix: str) -> Solver:
    """ICC(0), on each rank's diagonal block."""
    scaled, x, identity = _unit(layout, rows)
    solver, last = Solver(layout, scaled + _SHIFTS[0] * identity, x, null), _SHIFTS[0]
    sub = "" if layout.comm.size == 1 else "sub_"
    options = {"pc_type": "bjacobi", f"{sub}pc_type": "icc", f"{sub}pc_factor_shift_type": "none"}
    solver.cycle(prefix, options)
    for shift in _SHIFTS[1:]:
        if not layout.count(not least_pivot(solver.pc) >= _PIVOT * last):
            break
        solver.shift(shift - last)
        last = shift
    return solver
