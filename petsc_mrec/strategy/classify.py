"""Classify an operator by its first products or entries: symmetric or not, and near a graph or an inverse."""

import math
from typing import NamedTuple

import numpy as np

from ..dictionaries import Dictionary
from ..engines import decoding, detect
from ..engines.base import Task
from ..errors import Indefinite, NotDefinite, indefinite
from ..measures.limits import SMALL
from ..operators import BudgetSpent
from ..operators.symmetry import asymmetry_of, not_symmetric
from .request import Request
from .usage import Experience, Usage

# Several ranks factor only their blocks of a dense matrix. That will do if GMRES must end before its first restart.
_ONE_CYCLE = 30


class Classification(NamedTuple):
    task: Task
    """Its operator is the reduced one."""
    kind: str
    """A key of `kinds.KINDS`."""
    defect: str | None = None
    """Why the operator can have no graph, if that is known."""


def classify(task: Task, request: Request, known: Experience, is_general: bool) -> Classification:
    """If it `is_general` until shown otherwise, a sparse or small operator is surveyed only for a symmetric method."""
    usage = known.usage
    if request.host.is_sparse_type and request.host.names_stock_pc:
        return Classification(task.as_general(), "named")
    is_cheap = task.A.dense and task.layout.n <= (SMALL if task.layout.comm.size == 1 else _ONE_CYCLE)
    if is_general and request.is_free and not usage.needs_symmetry and (task.A.sparse or task.A.copy or is_cheap):
        (general := task.as_general()).A.uncounted(np.ones((task.layout.m, 1)))  # which raises for NaN
        kind = kind_of(general) if known.defect or is_cheap else "sparse"
        return Classification(general, "named" if request.host.names_stock_pc else kind, known.defect)
    surveyed = task if task.A.stored or task.A.copy is None else task.about(task.A.copy.operator(task.A))
    try:
        surveyed.run_survey(hastily=request.is_free and not usage.needs_symmetry and task.layout.n > SMALL)
        if usage.needs_positive and request.is_free and surveyed.A.frame.has_negative_rows(task.layout):
            raise indefinite("it is negative")
    except NotDefinite as defect:
        return without_graph(task, request, usage, defect)
    except BudgetSpent:
        return Classification(surveyed, "unknown")
    return Classification(surveyed, kind_of(surveyed))


def kind_of(task: Task) -> str:
    """A definite shell's own kind takes products, and so is left until they may pay."""
    if task.is_general:
        return "general sparse" if task.A.sparse else "general dense" if task.A.dense else "general shell"
    if task.settings.method == "barrier" or isinstance(task.dictionary, Dictionary):
        return "barrier" if task.settings.method == "barrier" else "dictionary"
    if task.asked == "factor" or task.entries or (task.dense and task.factors == "first" and task.evidence.graphless):
        return "covariance"
    if task.dense is not None:
        return "dense laplacian" if task.structure == "laplacian" else "dense inverse"
    if task.sparse is None:
        return detect.kind_of_shell(task) if task.settled else "shell"
    return (
        "sparse inverse"
        if task.structure != "laplacian"
        else "sparse graph"
        if task.sparse.is_graph
        else "sparse definite"
    )


def without_graph(task: Task, request: Request, usage: Usage, defect: NotDefinite) -> Classification:
    """For an operator with a `defect`, which is raised unless the user has left the choice to us."""
    A, host = task.given, request.host
    if not request.is_free:
        raise defect
    A.tally.budget = request.settings.max_products or math.inf
    try:
        asymmetry = asymmetry_of(task.as_general().A, task.stream)
    except BudgetSpent:
        raise defect from None
    if host.on_failure and (A.dense or task.not_sparse or not (asymmetry or request.seeks_entries)):
        raise NotDefinite(f"{defect}; and {task.not_sparse}") if task.not_sparse else defect
    if host.options and not (A.stored or A.copy):
        decoding.copied(task)
    general, needs_definite = task.as_general(asymmetry), usage.needs_symmetry and not request.seeks_entries
    if host.names_stock_pc and general.A.sparse:
        return Classification(general, "named", str(defect))
    if not asymmetry and (usage.needs_positive or needs_definite):
        return Classification(general, "indefinite", str(defect))
    is_misnamed = asymmetry and isinstance(defect, Indefinite)
    return Classification(general, kind_of(general), str(not_symmetric(asymmetry) if is_misnamed else defect))
