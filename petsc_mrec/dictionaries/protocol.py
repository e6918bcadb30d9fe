"""The paper's oracles for a dictionary {Mᵢ}, and a weighted sum L = Σ wᵢMᵢ of one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import MPI, PETSc
from ..graphs.components import Components
from ..graphs.graph import Graph
from ..operators import FunctionOperator
from ..operators.columns import read_columns
from ..parallel.layout import Layout
from ..solvers import Inverse, accurate
from .combination import Combination
from .square_root import root_product


def as_layout(like: Any) -> Layout:
    """The division of rows of a Mat. An integer, or anything else with a shape, is whole on each rank."""
    if isinstance(like, Layout):
        return like
    if isinstance(like, PETSc.Mat):
        return Layout(like.comm, like.getLocalSize()[0])
    return Layout(MPI.COMM_SELF, like.shape[0] if getattr(like, "shape", ()) else like)


class Dictionary(ABC):
    """Symmetric positive semidefinite n×n matrices Mᵢ, divided over the ranks. Subclass it to add your own.

    A block X is an (m, k) array of this rank's rows of k vectors. A weight vector w has an element for each of this
    rank's `size` entries. Every method is collective. `apply` and `quadratic` are required; the others have defaults.
    """

    def __init__(self, like: Any, size: int) -> None:
        """`like` is the operator, which gives the division of rows; `size` counts this rank's entries."""
        self.layout = as_layout(like)
        self.size = size
        self.root_size = self.layout.m
        """This rank's rows of the blocks that `root` takes."""
        self.null: Components | None = None
        """Set by the engine for a singular target: solves are then in the range."""
        self._solver: tuple[np.ndarray, Inverse] | None = None

    @abstractmethod
    def apply(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        """(Σ wᵢMᵢ) X."""

    @abstractmethod
    def quadratic(self, X: np.ndarray) -> np.ndarray:
        """trace(Xᵀ Mᵢ X) for each of this rank's entries."""

    def solve(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        """(Σ wᵢMᵢ)⁻¹ X. By default PETSc solves with `matrix`, set up once for each w."""
        if self._solver is None or self.layout.count(not np.array_equal(self._solver[0], w)):
            self.release()
            self._solver = w.copy(), accurate(self.combination(w))
        return self._solver[1](X)

    def root(self, w: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """C Z for a matrix C with C Cᵀ = Σ wᵢMᵢ. By default a rational function of `matrix`."""
        return root_product(self.layout, self.matrix(w), Z)

    def matrix(self, w: np.ndarray) -> sp.csr_matrix:
        """This rank's rows of Σ wᵢMᵢ, as an (m, n) SciPy matrix. By default they are read through `apply`."""
        return read_columns(FunctionOperator(self.layout, lambda X: self.apply(w, X)))

    def combination(self, w: np.ndarray) -> Combination | Graph:
        """Σ wᵢMᵢ as the result of a recovery."""
        return Combination(self.layout, self.matrix(w), w, self.null)

    def release(self) -> None:
        """Destroy the PETSc objects of the default `solve`."""
        if self._solver is not None:
            self._solver[1].destroy()
            self._solver = None
