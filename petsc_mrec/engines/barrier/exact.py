"""The identity case by dense algebra, for small n: F is a Cholesky factor, and every A is diagonalised.

The target is read once, by n products. F keeps its rows divided; only n×n eigenproblems are repeated on every rank.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...dictionaries import Dictionary
from ...errors import InputError
from ...iterations.lanczos import BlockMap

# Columns handed to the dictionary at once. Its work space can be a row for each entry, of which there may be n²/2.
_PANEL_COLUMNS = 64


@dataclass
class Eigenpairs:
    case: "ExactCase"
    values: np.ndarray
    vectors: np.ndarray
    masses: np.ndarray

    def forms(self, f: np.ndarray) -> np.ndarray:
        return self.case.dictionary.quadratic(self.case.frame @ (self.vectors * np.sqrt(f)))


class ExactCase:
    exact = True

    def __init__(self, dictionary: Dictionary, A: BlockMap, inverse: bool = False) -> None:
        """The target B is the positive definite A, or its `inverse`."""
        self.dictionary, layout = dictionary, dictionary.layout
        identity = np.eye(layout.n)
        whole = layout.gather(A(identity[layout.lo : layout.hi].copy()))
        with layout.agreement("factoring the operator"):
            try:
                factor = scipy.linalg.cholesky((whole + whole.T) / 2, lower=True)
            except scipy.linalg.LinAlgError:
                raise InputError(
                    "the operator is indefinite, or singular on more than the constants of its components"
                ) from None
        frame = factor if inverse else scipy.linalg.solve_triangular(factor, identity, lower=True).T
        self.frame = np.ascontiguousarray(frame[layout.lo : layout.hi])
        self._panels = [self.frame[:, j : j + _PANEL_COLUMNS].copy() for j in range(0, layout.n, _PANEL_COLUMNS)]
        self._masses = np.ones(layout.n)

    def decompose(self, w: np.ndarray) -> Eigenpairs:
        image = np.hstack([self.dictionary.apply(w, panel) for panel in self._panels])
        values, vectors = np.linalg.eigh(self.dictionary.layout.sum(self.frame.T @ image))
        return Eigenpairs(self, values, vectors, self._masses)

    def redraw(self, gamma: float) -> None:
        """Nothing here is random."""
