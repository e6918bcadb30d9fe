"""One recovery from start to end: survey A, get a cheap graph, and refine it if that is asked for or will pay."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..engines.task import Fit, Task
from ..errors import InputError
from ..linalg.graph import Graph
from ..linalg.random import Stream
from ..linalg.threads import limited_blas
from ..operators import BudgetSpent, DenseOperator, Operator, SparseOperator
from ..operators.hints import coordinate_rows, pattern_rows
from ..operators.survey import survey
from ..recovery import INVERSE_STRUCTURES, Recovery
from ..settings import STRUCTURES, Settings, check_choice
from . import detect, probed, refine, stored
from .outcome import Outcome, require_structure


def find_recovery(
    A: Operator,
    structure: str,
    settings: Settings,
    dictionary: Any = None,
    pattern: Any = None,
    coordinates: Any = None,
    start: Recovery | None = None,
) -> Recovery:
    check_choice("structure", structure, STRUCTURES)
    layout, stream, notes = A.layout, Stream(settings.seed), []  # type: ignore[var-annotated]
    hints = (
        None if pattern is None else pattern_rows(layout, pattern),
        None if coordinates is None else coordinate_rows(layout, coordinates),
    )
    if start is not None and not np.array_equal(start._model.layout.ranges, layout.ranges):
        start = None
    A.products, A.budget = 0, settings.max_products or np.inf
    with limited_blas():
        try:
            task = Task(A, survey(A, stream), settings, stream, *hints, notes)
            outcome = _outcome(task, structure, dictionary, start)
        except BudgetSpent:
            notes.append(f"the budget of max_products = {settings.max_products} ran out before any graph was found")
            outcome = _without_products(A, structure)
    fit = outcome.fit
    if settings.max_degree and isinstance(fit.model, Graph):
        thinned = fit.model.thinned(settings.max_degree)
        fit = fit if thinned is fit.model else replace(fit, model=thinned, exact=False, spectrum=None)
    if outcome.jacobi:
        notes.append("the fit is poor: no graph did better than the operator's diagonal, which is used instead")
    elif outcome.poor:
        notes.append(f"the fit is poor: the condition number is at least {outcome.condition:.3g}")
    extremes = None
    if fit.spectrum is not None and fit.spectrum.converged:
        lo, hi = fit.spectrum.lo, fit.spectrum.hi
        extremes = (lo, hi) if outcome.structure in INVERSE_STRUCTURES else (1 / hi, 1 / lo)
    return Recovery(
        fit.model,
        outcome.structure,
        fit.method,
        products=A.products,
        exact=fit.exact,
        notes=notes,
        operator=A,
        extremes=extremes,
        decoded=fit.decoded,
    )


def _outcome(task: Task, structure: str, dictionary: Any, start: Recovery | None) -> Outcome:
    method, has_entries = task.settings.method, isinstance(task.A, (DenseOperator, SparseOperator))
    if method == "entries" and not has_entries:
        raise InputError("method 'entries' needs a matrix whose entries can be read; use 'probing' for a shell")
    if method == "barrier":
        from . import proved

        chosen = None if dictionary is None else refine.resolve(task, dictionary)
        return proved.run(task, _structure(task, structure) if chosen is None else structure, chosen)
    if dictionary is not None:
        return refine.over_dictionary(task, structure, dictionary, lambda: _first_graph(task, structure, start))
    return refine.where_it_pays(task, _first_graph(task, structure, start))


def _structure(task: Task, structure: str) -> str:
    """The structure that was asked for, if the survey allows it, or else the one that is detected."""
    if structure != "auto":
        require_structure(task, structure, structure)
        return structure
    if isinstance(task.A, DenseOperator):
        return detect.of_dense(task, task.A)
    return detect.of_sparse(task, task.A) if isinstance(task.A, SparseOperator) else detect.by_products(task)[0]


def _first_graph(task: Task, structure: str, start: Recovery | None) -> Outcome:
    outcome = None
    if task.settings.method != "probing" and isinstance(task.A, (DenseOperator, SparseOperator)):
        outcome = stored.first_graph(task, structure)
    return outcome or probed.first_graph(task, structure, start)


def _without_products(A: Operator, structure: str) -> Outcome:
    """Jacobi if the diagonal can be read, and otherwise the identity."""
    diagonal = A.diagonal()
    diagonal = np.ones(A.layout.m) if diagonal is None else np.where(diagonal > 0, diagonal, 1)
    graph = Graph.diagonal(A.layout, 1 / diagonal if structure in INVERSE_STRUCTURES else diagonal)
    return Outcome("laplacian" if structure == "auto" else structure, Fit(graph, "probing"))
