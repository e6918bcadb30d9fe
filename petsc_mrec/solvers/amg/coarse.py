"""The levels that end a hierarchy, or its distributed part."""

import numpy as np

from ...compat import MPI
from ...parallel.layout import Layout
from ..base import Inverse, Problem
from ..boomeramg import general_multigrid
from ..cholesky import Cholesky
from .blocks import Blocks
from .level import Extent, Level
from .triangle import Triangle

SHIFT = 1e-14
"""The share of its size that is added to each unknown's diagonal, which is more than rounding takes from any mode."""
# A mode floats if its energy is under this many shifts.
_FLOATING_SHIFTS = 10


class Gathered(Level):
    """Every rank takes the whole of a small graph, and goes on alone. That costs one collective a visit."""

    only_moves = True

    def coarsen(self, graph: Triangle) -> Triangle:
        return graph.gathered(Layout(MPI.COMM_SELF, self.layout.n))

    def describe(self) -> str:
        return "copied to every rank"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        layout = self.layout
        e, whole, coarse = self.space(r, layout.n, layout.n)
        layout.comm.Allgatherv(r, (whole, np.diff(layout.ranges) * (whole.size // layout.n)))
        self.below.solve(coarse, e, twice, boost)
        x[...] = e[layout.lo : layout.hi]


class Bottom(Level):
    """PETSc's Cholesky factor on one rank, and one cycle of its multigrid on several."""

    def __init__(self, graph: Triangle) -> None:
        super().__init__(graph.extent)
        self.inverse: Inverse | None = None
        if graph.layout.n:
            solver = Cholesky(is_small=True) if self._is_factored else general_multigrid()
            self.inverse = solver.build(Problem(graph.pinned()))

    @property
    def _is_factored(self) -> bool:
        return self.layout.comm.size == 1

    def describe(self) -> str:
        return "Cholesky" if self._is_factored else "PETSc's multigrid"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        if self.inverse is not None:
            self.inverse.solve(r, x)

    def destroy(self) -> None:
        if self.inverse is not None:
            self.inverse.destroy()


class Dense(Level):
    """A Cholesky factor with pivoting, on the one rank that has the level. Directions that float are held still."""

    def __init__(self, A: Blocks, sizes: np.ndarray) -> None:
        """`sizes` are those of the unknowns."""
        from scipy.linalg import lapack  # which is slow to load

        super().__init__(Extent(A.layout, A.count, A.size))
        m, B = A.layout.m, A.size
        matrix, rows = np.zeros((m, B, m, B)), np.repeat(np.arange(m), np.diff(A.start))
        matrix[np.arange(m), :, np.arange(m)] = A.diagonal
        for first, last, values in A.chunks():
            places = slice(A.start[first], A.start[last])
            matrix[rows[places], :, A.ends[places]] = values[: len(rows[places]) * B * B].reshape(-1, B, B)
        units, matrix = 1 / np.sqrt(np.where(sizes > 0, sizes, 1).ravel()), matrix.reshape(m * B, m * B)
        matrix *= units
        matrix *= units[:, None]
        self._factor, order, rank = matrix, np.empty(0, int), 0
        if m:
            self._factor, order, rank, _ = lapack.dpstrf(matrix.T, _FLOATING_SHIFTS * SHIFT * m, overwrite_a=True)
            self._factor[rank:, rank:] = np.eye(m * B - rank)
        self._order = order - 1
        self._units = units[self._order, None]

    def describe(self) -> str:
        return "dense Cholesky" if self.layout.n else "nothing is left"

    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        from scipy.linalg import blas, lapack

        if len(r):
            loads = r.reshape(len(r), -1)[self._order] * self._units
            if r.ndim == 1:  # LAPACK's routine for a block takes several times as long
                found = blas.dtrsv(self._factor, blas.dtrsv(self._factor, loads[:, 0], trans=1))[:, None]
            else:
                found = lapack.dpotrs(self._factor, loads)[0]
            x.reshape(len(r), -1)[self._order] = found * self._units

    def destroy(self) -> None:
        self._factor = np.empty((0, 0))
