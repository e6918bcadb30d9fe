"""A `Recovery` as an approximate inverse of A, applied to PETSc vectors."""

from functools import cached_property

import numpy as np

from .compat import PETSc, has_package
from .linalg import sparse
from .linalg.graph import Graph
from .linalg.random import Stream
from .linalg.solvers import DIRECT_LIMIT, Solver, by_columns, dense_mat
from .operators import Operator, SparseOperator
from .operators.smoother import Smoother
from .recovery import INVERSE_STRUCTURES, Recovery

# With more entries a row than this, products with A dominate CG, and smoothing saves more of them than it costs.
_LONG_ROWS = 40
# Behind a smoother, a graph with a higher mean degree than this is best coarsened aggressively.
_AGGRESSIVE_DEGREE = 6
# On a graph as thin as a 2D grid, classical coarsening stays sparse and is the quickest to set up.
_PLANAR_DEGREE = 4.2
# Richardson's iteration needs the eigenvalues of the preconditioned operator under 2. The largest is brought to this
# value, which leaves room for the error of so many steps of the power method.
_RICHARDSON_TOP, _POWER_STEPS = 1.4, 12


def _smoothing_pays(recovery: Recovery, A: SparseOperator) -> bool:
    long_rows = A.layout.sum(A.local_entries) > _LONG_ROWS * A.layout.n
    return long_rows and recovery.method in ("entries", "probing") and not recovery.exact


def _coarsening(graph: Graph, smoothed: bool) -> dict[str, str]:
    """BoomerAMG's settings for this graph, where they differ from the usual ones."""
    degree = 2 * graph.edge_count / graph.layout.n
    if smoothed:
        return {"pc_hypre_boomeramg_agg_nl": "1"} if degree > _AGGRESSIVE_DEGREE else {}
    classical = {"pc_hypre_boomeramg_coarsen_type": "Falgout", "pc_hypre_boomeramg_interp_type": "classical"}
    return classical if degree <= _PLANAR_DEGREE else {}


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
        self._operator = A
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
        if isinstance(model, Graph) and model.edge_count:
            if isinstance(A, SparseOperator) and model.x is None:
                if smooth is None:
                    smooth = "pc_type" not in options and _smoothing_pays(recovery, A)
                self.smoother = Smoother(A) if smooth else None
            if options.get("pc_type", "hypre") == "hypre" and has_package("hypre"):
                options = {**_coarsening(model, self.smoother is not None), **options}
        try:
            if isinstance(model, Graph) or "pc_type" in options or not self.inner.can_factor(DIRECT_LIMIT):
                self.inner.cycle(prefix, options)
            else:  # multigrid is not known to suit a user's dictionary
                self.inner.accurate().pc.setOptionsPrefix(prefix)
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
            return self._product(X)
        return self._projection.project(self._product(self._projection.project(X)))

    def _product(self, X: np.ndarray) -> np.ndarray:
        if X.shape[1] == 1:
            return by_columns(self.layout, self.mat.mult, X)
        block = dense_mat(self.layout, X)
        image = self.mat.matMult(block)
        result = image.getDenseArray(readonly=True).copy()
        image.destroy()
        block.destroy()
        return result

    @cached_property
    def richardson_scale(self) -> float:
        """A factor s for which x ← x + s·B(b - A x) converges, where B is this preconditioner. Collective."""
        if self._operator is None:
            return 1.0
        X, top = Stream(0).white(self.layout.rows, 1), 1.0
        for _ in range(_POWER_STEPS):
            image = self._operator.uncounted(X)
            energy = self.layout.dot(X, image)[0]
            if not energy > 0:
                return 1.0
            image /= np.sqrt(energy)
            X = self.apply_block(image)
            top = float(self.layout.dot(X, image)[0])
        return 1.0 if 1 / _RICHARDSON_TOP <= top <= _RICHARDSON_TOP else _RICHARDSON_TOP / top

    def destroy(self) -> None:
        (self.inner or self.mat).destroy()
