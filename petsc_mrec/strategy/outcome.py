"""A fit together with what is known of its quality, and the check that A has the structure that was asked for."""

from dataclasses import dataclass

import numpy as np

from ..engines.inverse_graph import StructureError, not_an_inverse
from ..engines.task import Fit, Task
from . import judge

_DESCRIPTIONS = {
    "laplacian": "close to a Laplacian",
    "inverse": "the inverse of an M-matrix",
    "pinv": "the pseudoinverse of a Laplacian",
}


@dataclass
class Outcome:
    structure: str
    fit: Fit
    jacobi: bool = False
    """Whether the fit is the diagonal of A, because no graph did better."""

    @property
    def condition(self) -> float:
        """As far as it was measured."""
        return 1.0 if self.fit.spectrum is None else self.fit.spectrum.condition

    @property
    def poor(self) -> bool:
        return self.jacobi or self.condition > judge.POOR


def judged(task: Task, structure: str, fits: list[Fit], diagonal: np.ndarray, jacobi_only: bool = False) -> Outcome:
    fit, is_graph = judge.trial(task, fits, diagonal, structure != "laplacian", jacobi_only)
    return Outcome(structure, fit, jacobi=not is_graph)


def require_structure(task: Task, wanted: str, found: str) -> None:
    if wanted == "inverse" and task.survey.singular:
        raise not_an_inverse("its rows sum to zero, so it is singular")
    if wanted == "pinv" and not task.survey.singular:
        evidence = "its rows do not sum to zero"
    elif wanted != found:
        evidence = f"its large off-diagonal entries are those of a matrix that is {_DESCRIPTIONS[found]}"
    else:
        return
    raise StructureError(f"the operator is not {_DESCRIPTIONS[wanted]}: {evidence}; try structure 'auto' (mrec)")
