"""The `Fit` that stands for a stock method, which recovers nothing: A's diagonal, with A's null space."""

import numpy as np

from ..graphs.components import Components
from ..graphs.graph import Graph
from ..operators.totals import rounded
from .base import Fit, Task
from .entries import strong

METHOD = "stock"


def usable_diagonal(task: Task) -> np.ndarray | None:
    """For Jacobi; None for no preconditioner, which alone keeps CG in the range when the null space is not known."""
    diagonal = None if task.survey.singular and task.A.sparse is None else task.A.offered_diagonal()
    if diagonal is None or (not task.A.stored and task.layout.count(diagonal < 0)):
        return None
    return np.where(diagonal > 0, diagonal, 1)


def null_of(task: Task) -> Components | None:
    """A's null space, for a model that is no graph."""
    layout, A = task.layout, task.A.sparse
    if task.best is not None and not task.best.jacobi:
        return task.best.model.null
    if A is None:
        return Components(layout, np.zeros(layout.m, np.int64)) if task.survey.singular else None
    return strong.recover(task, A).model.null if layout.count(rounded(task.survey.ones, A.diagonal()) == 0) else None


def diagonal_fit(task: Task) -> Fit:
    """Without a diagonal it is the identity, scaled as A is, for the sake of any PC around this one."""
    if task.is_general:
        return Fit(Graph.diagonal(task.layout, np.ones(task.layout.m)), "laplacian", METHOD, trusted=True, jacobi=True)
    layout, probes, diagonal = task.layout, task.survey.probes, usable_diagonal(task)
    if diagonal is None:
        diagonal = np.full(layout.m, layout.dot(probes, task.survey.images).sum() / layout.dot(probes, probes).sum())
    return Fit(Graph.diagonal(layout, diagonal, null_of(task)), "laplacian", METHOD, trusted=True, jacobi=True)
