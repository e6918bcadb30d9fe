"""The levels that end a hierarchy, or its distributed part."""

import numpy as np

from ...compat import MPI
from ...parallel.layout import Layout
from ..base import Inverse, Problem
from ..boomeramg import general_multigrid
from ..cholesky import Cholesky
from .level import Level
from .triangle import Triangle


class Gathered(Level):
    """Every rank takes the whole of a small graph, and goes on alone. That costs one collective a visit."""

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
        super().__init__(graph)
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
