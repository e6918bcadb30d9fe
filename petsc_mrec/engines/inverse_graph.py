"""From fitted off-diagonal entries to a matrix that is positive on the range of A, whatever the fit's errors."""

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.components import Components
from ..linalg.graph import Graph
from .task import Task


class StructureError(InputError):
    """The operator does not have the structure that the engine needs."""


def require_positive(task: Task, x: np.ndarray) -> None:
    """For x = A u with u > 0, X A⁻¹ X is SDDM (the paper's first M-matrix lemma). So is X H X for any H with
    non-positive off-diagonal entries and H x = u, which is how `Graph.from_matrix` completes a fit."""
    if (row := task.layout.first(x <= 0)) is not None:
        raise not_an_inverse(f"its product with a positive vector is not positive in row {row}")


def pseudoinverse_graph(task: Task, off: sp.csr_matrix, null: Components) -> Graph:
    """The Laplacian with these entries, pinned wherever it has more components than A."""
    return Graph(task.layout, off, np.zeros(task.layout.m), null=null).pinned()


def not_an_inverse(evidence: str) -> StructureError:
    return StructureError(f"the operator is not the inverse of an M-matrix: {evidence}; try structure 'auto' (mrec)")
