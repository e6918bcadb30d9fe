"""One factor in its two steps, analysis and factorisation, by CHOLMOD, MUMPS or PETSc's own loops."""

import numpy as np

from ... import compat
from ...compat import PETSc, default_options
from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.totals import Part
from ...parallel.vectors import dense_mat
from ..base import PRIVATE_PREFIX, Failed, say
from ..inner_pc import OnVectors
from ..matrices import unit_diagonal
from .counts import Counts, for_ordering, minimum_degree

# The ordering is given to CHOLMOD, and a negative pivot is to stop it. MUMPS takes a minimum degree ordering too: a
# dissection would take longer than most of the factorisations that are chosen.
_OPTIONS = {
    "cholmod": {"mat_cholmod_nmethods": "1", "mat_cholmod_final_asis": "false", "mat_cholmod_final_ll": "true"},
    "mumps": {"mat_mumps_icntl_7": "6"},
    "petsc": {},
}
NAMES = {"cholmod": "CHOLMOD", "mumps": "MUMPS", "petsc": "PETSc"}


class Factor(OnVectors):
    """Of X S X plus a `shift`, where X = diag(`x`) gives the sparse matrix S a unit diagonal."""

    is_direct = True

    def __init__(self, S: SparseOperator, shift: float, package: str) -> None:
        super().__init__(S.layout)
        self.package, self.entries, (rows, self.x) = package, S.entries, unit_diagonal(S, shift)
        self._shift = shift
        self._mat, self._ordering, self._is_analysed = sparse.to_mat(S.layout, rows), None, False
        self._mat.setOption(PETSc.Mat.Option.SPD, True)
        self._mat.setOptionsPrefix(PRIVATE_PREFIX)
        with default_options(PRIVATE_PREFIX, _OPTIONS[package]):
            self._factor = compat.empty_factor(self._mat, package)
        if package != "mumps":
            self._ordering = minimum_degree(self._mat)

    def counts(self, most: float) -> Counts:
        """Infinite if there are more than `most` entries. Nothing of the factor's size is allocated."""
        if self._ordering is not None:
            return for_ordering(Part(*compat.aij_arrays(self._mat)[0][0], 0), self._ordering.indices.copy(), most)
        self._analyse()
        entries = self._factor.getMumpsInfog(20)  # in millions, if it is negative
        return Counts(entries if entries >= 0 else -1e6 * entries, self._factor.getMumpsRinfog(1))

    def own_memory(self) -> float:
        """The bytes on the fullest rank, if the package has said."""
        return 1e6 * self._factor.getMumpsInfog(16) if self.package == "mumps" and self._is_analysed else 0.0

    def _analyse(self) -> None:
        if not self._is_analysed:
            with default_options(PRIVATE_PREFIX, _OPTIONS[self.package]):
                compat.factor_symbolically(self._factor, self._mat, self._ordering)
            self._is_analysed = True

    def factorise(self) -> "Factor":
        """Raises `Failed`, and destroys itself, unless every pivot is positive."""
        self._analyse()
        is_done = compat.factor_numerically(self._factor, self._mat)
        if is_done and self.package != "cholmod":
            is_done = not (self._factor.getMumpsInfog(12) if self.package == "mumps" else self._least_pivot() <= 0)
        if self.layout.count(not is_done):
            self.destroy()
            raise Failed(f"the Cholesky factorisation by {NAMES[self.package]} failed")
        return self

    def refill(self, S: SparseOperator) -> bool:
        """Take the values of another matrix, if it has the same pattern. The ordering and the analysis stay."""
        rows, x = unit_diagonal(S, self._shift)
        if is_refilled := sparse.refill(self.layout, self._mat, rows):
            self.x = x
        return is_refilled

    def _least_pivot(self) -> float:
        return float(self._factor.getDiagonal(self.vectors[0]).array_r.min())

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._factor.solve(b, x)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] == 1:
            return super().__call__(block)
        B, X = dense_mat(self.layout, block), dense_mat(self.layout, block)
        self._factor.matSolve(B, X)
        result = X.getDenseArray(readonly=True).copy(order="F")
        for mat in (B, X):
            mat.destroy()
        return result

    def view(self, viewer: PETSc.Viewer) -> None:
        say(viewer, f"  sparse Cholesky, by {NAMES[self.package]}")

    def destroy(self) -> None:
        super().destroy()
        for petsc_object in (self._factor, self._mat, self._ordering):
            if petsc_object is not None:
                petsc_object.destroy()
