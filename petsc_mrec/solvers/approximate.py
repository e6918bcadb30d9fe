"""Approximate Cholesky (Gao, Kyng and Spielman), from the optional package ``approx-chol``."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import InputError
from ..graphs.graph import Graph
from ..parallel.layout import Layout
from .base import Inverse, Price, Problem, Solver, say, scaled
from .traits import CYCLE_ITERATIONS, Traits

NAME = "approx_chol"
# Row sums this far below zero, beside the diagonal, are rounding.
_ROUNDED_ROW_SUM = 1e-6
# Every row gets this much ground, so that the package takes no component for singular.
_ADDED_GROUND = 1e-13
_SETUP_ENTRY_WORK = 380
_USE_ENTRY_WORK = 6.5
# Its iterations over those of a strong cycle.
_ITERATION_RATIO = 2.5


@cache
def is_installed() -> bool:
    return find_spec(NAME) is not None


def entries_to_eliminate(graph: Graph, entries: float) -> float:
    """Zero if the package cannot be used, or only by blocks."""
    if graph.layout.comm.size > 1 or not is_installed():
        return 0
    if graph.ground.min(initial=0.0) < 0 and (graph.ground < -_ROUNDED_ROW_SUM * graph.degrees).any():
        return 0
    return entries * (1 + (graph.extremes[1] > 0))


@dataclass(frozen=True)
class ApproximateCholesky(Solver):
    """For an SDD matrix. The package is serial, so on several ranks this is block Jacobi."""

    name = "approximate Cholesky"

    def applies(self, traits: Traits) -> bool:
        return traits.has_graph and traits.eliminated > 0

    def price(self, traits: Traits) -> Price:
        iterations = _ITERATION_RATIO * CYCLE_ITERATIONS * traits.root_condition
        return Price(_SETUP_ENTRY_WORK * traits.eliminated, _USE_ENTRY_WORK * traits.eliminated, iterations)

    def build(self, problem: Problem) -> Inverse:
        layout, (rows, x) = problem.model.layout, problem.model.definite()
        return scaled(_Factor(layout, rows[:, layout.lo : layout.hi]), x, problem.model.null)


class _Factor(Inverse):
    def __init__(self, layout: Layout, S: sp.csr_matrix) -> None:
        self.layout, self._size = layout, layout.max(S.data.max(initial=0.0))
        with layout.agreement("approximate Cholesky"):
            if not is_installed():
                raise InputError(f"the inner PC {NAME} needs a package: pip install approx-chol")
            import approx_chol

            half = S / (2 * self._size)
            block = _with_negative_entries(half + half.T)  # the package allows less rounding than probing leaves
            self._factor = approx_chol.factorize(block) if layout.m else None
            self._both = np.empty((2, block.shape[0])) if block.shape[0] > layout.m else None

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        if b.ndim > 1:
            x[...] = self(b)
        elif self._factor is not None and self._both is None:
            self._factor.solve_into(b, x)
            x /= self._size
        elif self._factor is not None and self._both is not None:
            self._both[0] = np.concatenate((b, -b))
            self._factor.solve_into(*self._both)
            x[:] = (self._both[1, : len(b)] - self._both[1, len(b) :]) / (2 * self._size)

    def view(self, viewer: PETSc.Viewer) -> None:
        say(viewer, "  approximate Cholesky, by the package approx-chol")

    def destroy(self) -> None:
        self._factor = None


def _with_negative_entries(S: sp.csr_matrix) -> sp.csr_matrix:
    """S if it is SDDM, and otherwise Gremban's matrix of twice its order, which acts on (x, -x) as S does on x."""
    own = S.indices == np.repeat(np.arange(S.shape[0]), np.diff(S.indptr))
    diagonal, others = S.data[own], abs(S) @ np.ones(S.shape[0]) - S.data[own]
    if (others > (1 + 2 * _ROUNDED_ROW_SUM) * diagonal).any():
        raise InputError(f"the inner PC {NAME} needs a diagonally dominant matrix, and this one is not")
    S.data[own] = np.maximum(diagonal, others * (1 + _ADDED_GROUND))
    if not (positive := (S.data > 0) & ~own).any():
        return S
    across = sp.csr_matrix((-S.data * positive, S.indices, S.indptr), S.shape, copy=True)
    across.eliminate_zeros()
    return sp.bmat([[S + across, across], [across, S + across]], format="csr")
