"""A `Recovery` as an approximate inverse of A, applied to PETSc vectors."""

import numpy as np

from .compat import PETSc, has_package
from .linalg import sparse
from .linalg.graph import Graph
from .linalg.solvers import DIRECT_LIMIT, Solver, by_columns
from .operators import Operator, SparseOperator
from .operators.smoother import Smoother
from .recovery import INVERSE_STRUCTURES, Recovery

# With more entries a row than this, products with A dominate CG, and smoothing saves more of them than it costs.
_LONG_ROWS = 40
# Behind a smoother, a graph with a higher mean degree than this is best coarsened aggressively.
_AGGRESSIVE_DEGREE = 6


class Preconditioner:
    """One sparse product if the recovery approximates A⁻¹; otherwise an inner PC on the recovered matrix.

    The inner PC has the options `prefix`, with `options` (named without it) standing in for absent ones. Given the
    operator `A`, the default inner PC is wrapped in a `Smoother` where that pays; `smooth` overrides the choice.
    """

    def __init__(
        self,
        recovery: Recovery,
        A: Operator | None = None,
        prefix: str = "mrec_",
        options: dict[str, str] | None = None,
        smooth: bool | None = None,
    ) -> None:
        model, options = recovery._model, options or {}
        self.smoother: Smoother | None = None
        self.layout, self.null = model.layout, model.null
        self.inner: Solver | None = None
        if recovery.structure in INVERSE_STRUCTURES:
            self.mat = sparse.to_mat(self.layout, model.rows())
            # A Laplacian keeps to the range by itself; one that had to be pinned does not.
            on_range = isinstance(model, Graph) and not self.layout.count(model.ground)
            self._projection = None if on_range else self.null
            return
        self.inner = Solver.of(model)
        self.mat = self.inner.mat
        if recovery._decoded is not None:
            A = SparseOperator(self.layout, recovery._decoded)
        if isinstance(A, SparseOperator) and isinstance(model, Graph) and model.x is None and model.edge_count:
            if smooth is None:
                long_rows = self.layout.sum(A.local_entries) > _LONG_ROWS * self.layout.n
                smooth = long_rows and recovery.method in ("entries", "probing") and not recovery.exact
                smooth = smooth and "pc_type" not in options
            if smooth:
                self.smoother = Smoother(A)
                if 2 * model.edge_count > _AGGRESSIVE_DEGREE * self.layout.n and has_package("hypre"):
                    options = {"pc_hypre_boomeramg_agg_nl": "1", **options}
        try:
            if isinstance(model, Graph) or "pc_type" in options or self.layout.n > DIRECT_LIMIT:
                self.inner.cycle(prefix, options)
            else:  # multigrid is not known to suit a user's dictionary
                self.inner.accurate()
        except Exception:
            self.destroy()
            raise

    def apply(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y ≈ A⁻¹x, in the signature of a PCPYTHON context."""
        if self.inner is not None and self.smoother is None:
            self.inner.apply(x, y)
        elif self.inner is None and self._projection is None:
            self.mat.mult(x, y)
        else:
            y.array_w[:] = self.apply_block(x.array_r[:, None])[:, 0]

    def apply_block(self, X: np.ndarray) -> np.ndarray:
        if self.inner is not None:
            if self.smoother is None:
                return self.inner(X)
            if self.null is None:
                return self.smoother.around(self.inner, X)
            return self.null.project(self.smoother.around(self.inner, self.null.project(X)))
        if self._projection is None:
            return by_columns(self.layout, self.mat.mult, X)
        return self._projection.project(by_columns(self.layout, self.mat.mult, self._projection.project(X)))

    def destroy(self) -> None:
        (self.inner or self.mat).destroy()
