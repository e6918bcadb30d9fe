"""Whether A has the structure that is being fitted, and what makes a fitted inverse positive whatever its errors."""

import numpy as np
import scipy.sparse as sp

from ..errors import BadValues, row_name
from ..graphs.components import Components
from ..graphs.graph import Graph
from .base import Task

_DESCRIPTIONS = {
    "laplacian": "close to a Laplacian",
    "inverse": "the inverse of an M-matrix",
    "pinv": "the pseudoinverse of a Laplacian",
}


class StructureError(BadValues):
    """The operator does not have the structure that the engine needs."""

    def __init__(self, structure: str, evidence: str) -> None:
        super().__init__(f"the operator is not {_DESCRIPTIONS[structure]}: {evidence}; try structure 'auto' (mrec)")


def require_row_sums(task: Task) -> None:
    """A pseudoinverse vanishes on the constants, and an inverse does not."""
    if task.structure == "inverse" and task.survey.singular:
        raise StructureError("inverse", "its rows sum to zero, so it is singular")
    if task.structure == "pinv" and not task.survey.singular:
        raise StructureError("pinv", "its rows do not sum to zero")


def require_signs(task: Task) -> None:
    """For a fit that has failed: blame the structure that the user named, if A's entries are those of another."""
    if task.asked not in ("auto", found := task.evidence.structure):
        evidence = f"its large off-diagonal entries are those of a matrix that is {_DESCRIPTIONS[found]}"
        raise StructureError(task.asked, evidence)


def require_positive(task: Task, x: np.ndarray) -> None:
    """For x = A u with u > 0, X A⁻¹ X is SDDM (the paper's first M-matrix lemma). So is X H X for any H with
    non-positive off-diagonal entries and H x = u, which is how `Graph.from_matrix` completes a fit."""
    if (row := task.layout.first(x <= 0)) is not None:
        raise StructureError("inverse", f"its product with a positive vector is not positive in row {row_name(row)}")


def pseudoinverse_graph(task: Task, off: sp.csr_matrix, null: Components) -> Graph:
    """The Laplacian with these entries, pinned wherever it has more components than A."""
    return Graph(task.layout, off, np.zeros(task.layout.m), null=null).pinned()
