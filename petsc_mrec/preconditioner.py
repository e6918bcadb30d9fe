"""A `Recovery` as an approximate inverse of A, applied to PETSc vectors."""

import numpy as np

from .compat import PETSc
from .linalg import sparse
from .linalg.graph import Graph
from .linalg.solvers import DIRECT_LIMIT, Solver, by_columns
from .recovery import INVERSE_STRUCTURES, Recovery


class Preconditioner:
    """One sparse product if the recovery approximates A⁻¹; otherwise an inner PC on the recovered matrix.

    The inner PC has the options `prefix`, with `options` (named without it) standing in for absent ones.
    """

    def __init__(self, recovery: Recovery, prefix: str = "mrec_", options: dict[str, str] | None = None) -> None:
        model = recovery._model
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
        try:
            if isinstance(model, Graph) or "pc_type" in (options or {}) or self.layout.n > DIRECT_LIMIT:
                self.inner.cycle(prefix, options)
            else:  # multigrid is not known to suit a user's dictionary
                self.inner.accurate()
        except Exception:
            self.destroy()
            raise

    def apply(self, _pc: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y ≈ A⁻¹x, in the signature of a PCPYTHON context."""
        if self.inner is not None:
            self.inner.apply(x, y)
        elif self._projection is None:
            self.mat.mult(x, y)
        else:
            y.array_w[:] = self.apply_block(x.array_r[:, None])[:, 0]

    def apply_block(self, X: np.ndarray) -> np.ndarray:
        if self.inner is not None:
            return self.inner(X)
        if self._projection is None:
            return by_columns(self.layout, self.mat.mult, X)
        return self._projection.project(by_columns(self.layout, self.mat.mult, self._projection.project(X)))

    def destroy(self) -> None:
        (self.inner or self.mat).destroy()
