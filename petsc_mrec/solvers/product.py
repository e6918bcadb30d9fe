"""Apply a recovered approximation of A⁻¹, which needs no solve: a product with a sparse matrix or with a factor."""

import math

import numpy as np

from ..compat import PETSc
from ..graphs import sparse
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..iterations.lanczos import BlockMap
from ..parallel.layout import Layout
from ..parallel.vectors import by_columns, dense_mat
from .base import Inverse, Price, Problem, Solver, say, scaled
from .traits import EXACT_ITERATIONS, Traits

DENSE_ENTRY = 0.4
"""A dense entry is read without an index."""
# The entries that a factor is expected to hold for each row.
_FACTOR_ROW = 400


class Function(Inverse):
    """A function of blocks."""

    def __init__(self, layout: Layout, function: BlockMap, description: str) -> None:
        self.layout, self._function, self._description = layout, function, description

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return self._function(block)

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        x[...] = self(b[:, None])[:, 0] if b.ndim == 1 else self(b)

    def view(self, viewer: PETSc.Viewer) -> None:
        say(viewer, f"applied {self._description}")

    def destroy(self) -> None:
        self._function = np.copy  # what it held may be as large as the operator


class _Matrix(Function):
    def __init__(self, layout: Layout, mat: PETSc.Mat) -> None:
        super().__init__(layout, np.copy, "as one sparse product")
        self._mat = mat

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._mat.mult(b, x)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] == 1:
            return by_columns(self.layout, self._mat.mult, block)
        image = self._mat.matMult(given := dense_mat(self.layout, block))
        result = image.getDenseArray(readonly=True).copy()
        for mat in (image, given):
            mat.destroy()
        return result

    def destroy(self) -> None:
        self._mat.destroy()


class Product(Solver):
    name = "one sparse product"

    def price(self, traits: Traits) -> Price:
        return Price(0, traits.entries, traits.exact_iterations)

    def build(self, problem: Problem) -> Inverse:
        model, layout = problem.model, problem.model.layout
        # A Laplacian keeps to the range by itself; one that had to be pinned does not.
        on_range = isinstance(model, Graph) and not layout.count(model.ground)
        return scaled(_Matrix(layout, sparse.to_mat(layout, model.rows())), None, None if on_range else model.null)


class FactorProducts(Solver):
    name, route = "its products", "factor"

    def price(self, traits: Traits) -> Price:
        return Price(0, _FACTOR_ROW * traits.n, EXACT_ITERATIONS * math.sqrt(traits.condition))

    def build(self, problem: Problem) -> Inverse:
        return Function(problem.model.layout, problem.model, "by products with its factors")


def factor_work(factor: Factor) -> float:
    return 2 * (factor.sparse_entries + DENSE_ENTRY * factor.dense_entries)
