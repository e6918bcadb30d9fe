"""An assembled combination of a dictionary's matrices."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..graphs.components import Components, pinned_rows
from ..parallel.layout import Layout


@dataclass
class Combination:
    """An assembled Σ wᵢMᵢ that is not a graph."""

    layout: Layout
    matrix: sp.csr_matrix
    weights: np.ndarray
    null: Components | None = None
    whole: bool = False
    """Whether every rank has all the weights, rather than its share."""

    def rows(self) -> sp.csr_matrix:
        return self.matrix

    def definite(self) -> tuple[sp.csr_matrix, None]:
        """As `Graph.definite`."""
        return pinned_rows(self.layout, self.matrix, self.null), None

    def times(self, factor: float) -> "Combination":
        return replace(self, matrix=self.matrix * factor, weights=self.weights * factor)
