"""PETSc's solvers on a recovered matrix: one multigrid cycle, or an accurate solve."""

import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import GAMG_THRESHOLD, PETSc, default_options, has_package
from ..graphs import sparse
from ..graphs.components import Components
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns, dense_mat
from . import approximate

# Tuned on graphs recovered from finite elements. Every choice keeps the cycle symmetric, as CG needs.
MULTIGRID = {
    "hypre": {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": "4",
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
        "pc_hypre_boomeramg_no_CF": "true",
    },
    # GAMG's default Chebyshev smoother relies on an eigenvalue estimate, and is indefinite when that falls short.
    "gamg": {
        "pc_gamg_threshold": str(GAMG_THRESHOLD),
        "pc_gamg_threshold_scale": "0",
        "pc_gamg_esteig_ksp_type": "cg",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": "1",
        "mg_levels_pc_type": "sor",
    },
}
# With several modes, aggregates that are too small for them leave zero pivots, on which SOR fails.
_WITH_MODES = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": "2", "mg_levels_pc_type": "jacobi"}
# Between ranks SOR is Jacobi, which undamped does not converge on a bipartite graph that the ranks divide so.
_DAMPED = {"mg_levels_ksp_richardson_scale": "0.85"}
# Up to this order a sparse Cholesky factor of a graph is cheap even in three dimensions.
DIRECT_LIMIT = 40_000
# PETSc's factorisations test pivots against absolute tolerances, so a matrix of any other size is rescaled.
_PLAIN_SIZES = (1e-4, 1e12)
PRIVATE_PREFIX = "mrec_private_"


def can_factor(layout: Layout, limit: int) -> bool:
    return layout.n <= limit and (layout.comm.size == 1 or has_package("mumps"))


class Solver:
    """A PETSc solver for a positive definite sparse matrix S. It applies P X S⁻¹ X P, where P removes the null
    space and X = diag(x); for a `Graph` that is its pseudoinverse. Call `destroy` when done."""

    def __init__(
        self,
        layout: Layout,
        S: sp.csr_matrix | PETSc.Mat,
        x: np.ndarray | None = None,
        null: Components | None = None,
        block_size: int = 1,
        symmetric: bool = True,
    ) -> None:
        """S is this rank's rows, or else a Mat whose diagonal it `suits`, which is shared and never changed."""
        if isinstance(S, PETSc.Mat):
            self.mat, self._diagonal_only = copy.copy(S), False
        else:
            if not self.suits(layout, S.data):
                size = layout.max(S.data.max(initial=0.0))
                S, x = S / size, (np.ones(layout.m) if x is None else x) / np.sqrt(size)
            self.mat, self._diagonal_only = sparse.to_mat(layout, S, block_size), layout.sum(S.nnz) == layout.n
            if symmetric:
                self.mat.setOption(PETSc.Mat.Option.SPD, True)
        self.layout, self.x, self.null = layout, x, null
        self.ksp = PETSc.KSP().create(layout.comm)
        self.ksp.setOptionsPrefix(PRIVATE_PREFIX)
        self.ksp.setOperators(self.mat)
        self.ksp.setType("preonly")
        self.pc = self.ksp.getPC()
        self.pc.setReusePreconditioner(True)  # a shared Mat's owner may change it and keep the preconditioner
        self.direct = False
        self._work = layout.vec()

    @staticmethod
    def suits(layout: Layout, values: np.ndarray) -> bool:
        """Whether a matrix with these entries needs no rescaling."""
        size = layout.max(values.max(initial=0.0))
        return not size or _PLAIN_SIZES[0] < size < _PLAIN_SIZES[1]

    @classmethod
    def of(cls, model: Any, block_size: int = 1, symmetric: bool = True) -> "Solver":
        """For a `Graph` or a `Combination`."""
        rows, x = model.definite()
        return cls(model.layout, rows, x, model.null, block_size, symmetric)

    def near(self, modes: np.ndarray | None) -> "Solver":
        """Give a matrix of its own a near-null space, from an orthonormal block."""
        if modes is not None:
            vectors = [self.mat.createVecRight() for _ in modes.T]
            for vector, mode in zip(vectors, modes.T, strict=True):
                vector.array_w[:] = mode
            space = PETSc.NullSpace().create(vectors=vectors, comm=self.layout.comm)
            self.mat.setNearNullSpace(space)
            for petsc_object in (space, *vectors):
                petsc_object.destroy()
        return self

    def cycle(self, prefix: str = PRIVATE_PREFIX, options: dict[str, str] | None = None) -> "Solver":
        """Become one application of a PC: the best multigrid of this build, unless `options` say otherwise."""
        options = options or {}
        best = "jacobi" if self._diagonal_only else "hypre" if has_package("hypre") else "gamg"
        kind = options.get("pc_type", best)
        self.pc.setOptionsPrefix(prefix)
        if kind == approximate.NAME:
            PETSc.Options().getString(prefix + "pc_type", "")  # so that it counts as used
            self.pc.setType("python")
            self.pc.setPythonContext(context := approximate.ApproximateCholesky())
            context.factorise(self.layout, self.mat)
            return self
        tuned = MULTIGRID.get(kind, {})
        if kind == "gamg":
            tuned = tuned | (
                _WITH_MODES if self.mat.getNearNullSpace() else _DAMPED if self.layout.comm.size > 1 else {}
            )
        with default_options(prefix, {"pc_type": kind, **tuned, **options}):
            self.pc.setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        return self

    def shift(self, amount: float) -> None:
        """Add to the diagonal of a matrix of its own, and set the PC up again."""
        self.mat.shift(amount)
        self.pc.setReusePreconditioner(False)
        self.pc.setUp()
        self.ksp.setUpOnBlocks()
        self.pc.setReusePreconditioner(True)

    def accurate(self, rtol: float = 1e-10) -> "Solver":
        """Become a solve: by Cholesky where that is cheap and PETSc has one, otherwise by multigrid in CG."""
        serial = self.layout.comm.size == 1
        if self._diagonal_only:
            return self.cycle()
        if can_factor(self.layout, DIRECT_LIMIT):
            self.pc.setType("cholesky")
            if serial and not has_package("suitesparse"):
                self.pc.setFactorOrdering("nd")
            else:
                self.pc.setFactorSolverType("cholmod" if serial else "mumps")
            self.pc.setUp()
            self.direct = True
            return self
        self.ksp.setType("cg")
        self.ksp.setTolerances(rtol=rtol, atol=0, max_it=500)
        return self.cycle()

    def once(self) -> "Solver":
        """Apply the PC once from now on, even if this was an accurate solve by CG."""
        self.ksp.setType("preonly")
        return self

    def _outer(self, block: np.ndarray, entering: bool) -> np.ndarray:
        if self.null is not None and entering:
            block = self.null.project(block)
        if self.x is not None:
            block = (block.T * self.x).T
        return block if self.null is None or entering else self.null.project(block)

    def apply(self, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """One application of the PC to a vector."""
        if self.null is None and self.x is None:
            self.pc.apply(b, y)
            return
        self._work.array_w[:] = self._outer(b.array_r, entering=True)
        self.pc.apply(self._work, y)
        y.array_w[:] = self._outer(y.array_r, entering=False)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        block = self._outer(block, entering=True)
        if self.direct and block.shape[1] > 1:
            B, Y = dense_mat(self.layout, block), dense_mat(self.layout, block)
            factor = self.pc.getFactorMatrix()
            factor.matSolve(B, Y)
            result = Y.getDenseArray(readonly=True).copy()
            for mat in (B, Y, factor):
                mat.destroy()
        else:
            result = by_columns(self.layout, self.ksp.solve, block)
        return self._outer(result, entering=False)

    def destroy(self) -> None:
        for petsc_object in (self.pc, self.ksp, self.mat, self._work):
            petsc_object.destroy()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
