"""PETSc's own preconditioners for a sparse matrix that need be neither symmetric nor definite."""

from collections.abc import Iterator
from typing import NamedTuple

from ..compat import GAMG_THRESHOLD, PETSc, has_package
from ..graphs import sparse
from ..operators import SparseOperator
from . import boomeramg
from .cholesky import can_factor
from .cholesky.counts import widest_separator
from .inner_pc import InnerPC

# Up to this order, or with separators of so few rows, a complete factor is the quickest.
_SMALL, _NARROW = 3_000, 30
# A factor's bytes, for each entry of the dense block of its widest separator and for each of A. Rough.
_BLOCK_BYTES, _ENTRY_BYTES = 72, 240


class Method(NamedTuple):
    route: str
    options: dict[str, str]
    steps: int
    """Of its trial."""
    rate: float
    """The most of the residual that each of those may leave, if it is to be taken before dearer methods are tried."""


def _lu(needs_pivots: bool, is_small: bool) -> Method:
    """PETSc's own does not exchange rows, and MUMPS is the quicker on large blocks."""
    if has_package("mumps") and (needs_pivots or not is_small):
        options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": "100", "mat_mumps_icntl_24": "1"}
    else:
        options = {"pc_factor_shift_type": "nonzero"} | (
            {"pc_factor_nonzeros_along_diagonal": "0"} if needs_pivots else {}
        )
    return Method("lu", {"pc_type": "lu"} | options, 3, 0.1)


def _ilu(A: SparseOperator) -> Method:
    sub = "sub_" * (A.layout.comm.size > 1)
    return Method("ilu", {"pc_type": "asm", f"{sub}pc_type": "ilu", f"{sub}pc_factor_shift_type": "nonzero"}, 4, 0.45)


def _multigrid() -> Method:
    if has_package("hypre"):
        return Method("multigrid", boomeramg.TUNED, 8, 0.6)
    # Smoothing the aggregates, and Chebyshev's iteration, both count on a real spectrum.
    levels = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
    return Method("multigrid", {"pc_type": "gamg", "pc_gamg_threshold": str(GAMG_THRESHOLD)} | levels, 8, 0.7)


def methods(A: SparseOperator, memory: float, is_strong: bool, transposes: bool) -> Iterator[Method]:
    """The cheapest first. One that `is_strong` must take few iterations, and multigrid has no exact transpose."""
    has_zeros = bool(A.layout.count((A.diagonal() == 0) & (A.totals.negative + A.totals.positive > 0)))
    layout, width = A.layout, A.layout.sum(widest_separator(A.parts[0], A.layout.n))
    fits = can_factor(layout) and _BLOCK_BYTES * width**2 + _ENTRY_BYTES * A.entries <= memory * layout.comm.size
    is_small = layout.n <= _SMALL or width <= _NARROW
    is_direct = (is_small or has_zeros) and fits
    if is_direct:
        yield _lu(has_zeros, is_small and layout.comm.size == 1)
    if not is_strong:
        yield _ilu(A)
    if not (has_zeros or transposes):
        yield _multigrid()
    if not is_direct and fits:
        yield _lu(has_zeros, is_small and layout.comm.size == 1)
    if is_strong:
        yield _ilu(A)


class GeneralPC(InnerPC):
    """On a Mat of its own, with A's block size and near-null space."""

    def __init__(self, A: SparseOperator, dm: PETSc.DM | None = None) -> None:
        rows = A.rows()
        if A.layout.count(A.diagonal() == 0):  # a factorisation needs the place
            rows = sparse.with_whole_diagonal(A.layout, rows)
        super().__init__(A.layout, rows.copy(), A.block_size, symmetric=False)
        if A.host and (modes := A.host.getNearNullSpace()):
            self.mat.setNearNullSpace(modes)
        if dm:
            self.pc.setDM(dm)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.pc.applyTranspose(b, x)
        x.scale(self._factor)
