"""When to run descent, and over what."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..dictionaries import AllEdges, Diagonal, Dictionary, Matrices, PatternEdges, WithConstants
from ..engines import descent
from ..engines.task import Fit, Task
from ..errors import InputError
from ..linalg.components import Components
from ..linalg.graph import Graph
from ..operators import DenseOperator, SparseOperator
from ..recovery import INVERSE_STRUCTURES
from ..settings import check_choice
from .outcome import Outcome

DICTIONARY_NAMES = ("edges", "signed", "pattern", "diagonal")
# The accuracy of a descent that the user asked for without one, and of a descent that is run to save time.
_DEFAULT_EPS, _QUICK_EPS = 0.05, 0.5
# CG takes about this many iterations for each unit of √κ, and descent usually ends near this κ.
_ITERATIONS_PER_ROOT, _REFINED_CONDITION = 9.0, 5.0
# A dense product with a block costs about this much a column, beside one with a vector.
_DENSE_BLOCK_COST = 0.15


def where_it_pays(task: Task, outcome: Outcome, signed: bool = False, asked: bool = False) -> Outcome:
    """Refine a graph over all edges if the user asked, or if the iterations saved should outweigh the products."""
    settings, fit = task.settings, outcome.fit
    too_dense = bool(settings.max_degree and 2 * fit.graph.edge_count > settings.max_degree * task.layout.n)
    asked = asked or settings.method == "descent" or (settings.method == "auto" and settings.eps is not None)
    if fit.exact and not too_dense:  # descent would take no step
        return replace(outcome, fit=replace(fit, method="descent")) if settings.method == "descent" else outcome
    if not (asked or (settings.method == "auto" and _pays(task, outcome))):
        return outcome
    if task.A.remaining < 100:
        task.note_budget()
        return outcome
    eps = settings.eps or (_DEFAULT_EPS if asked else _QUICK_EPS)
    inverse = outcome.structure in INVERSE_STRUCTURES
    if fit.decoded is not None:
        task = task.about(SparseOperator(task.layout, fit.decoded))
    graph, found = descent.adapt(task, task.A, fit.graph, inverse, eps, signed)
    return Outcome(outcome.structure, replace(fit, model=graph, method="descent", exact=False, spectrum=found))


def _pays(task: Task, outcome: Outcome) -> bool:
    if outcome.jacobi:  # no graph was seen in A
        return False
    saved = _ITERATIONS_PER_ROOT * (np.sqrt(outcome.condition) - np.sqrt(_REFINED_CONDITION))
    cost = descent.products_needed(_QUICK_EPS) * (_DENSE_BLOCK_COST if isinstance(task.A, DenseOperator) else 1)
    return saved * task.settings.solves > cost


def resolve(task: Task, dictionary: Any) -> Dictionary | AllEdges:
    """A dictionary from its name, a list of matrices, or itself."""
    layout = task.layout
    if isinstance(dictionary, str):
        check_choice("dictionary", dictionary, DICTIONARY_NAMES)
        if dictionary != "pattern":
            return Diagonal(layout) if dictionary == "diagonal" else AllEdges(signed=dictionary == "signed")
        if task.pattern is None and not isinstance(task.A, (SparseOperator, DenseOperator)):
            raise InputError("the dictionary 'pattern' needs a pattern, or an operator whose entries can be read")
        return PatternEdges(layout, task.A.rows() if task.pattern is None else task.pattern)  # type: ignore[attr-defined]
    if isinstance(dictionary, (list, tuple, np.ndarray)):
        return Matrices(layout, dictionary)  # type: ignore[arg-type]
    if not isinstance(dictionary, (Dictionary, AllEdges)):
        raise InputError(
            f"a dictionary is a Dictionary, a list of matrices or a name, not a {type(dictionary).__name__}"
        )
    if isinstance(dictionary, Dictionary) and not np.array_equal(dictionary.layout.ranges, layout.ranges):
        raise InputError(
            f"the dictionary, of order {dictionary.layout.n}, does not have the operator's size and layout"
        )
    return dictionary


def over_dictionary(task: Task, structure: str, given: Any, first_graph: Callable[[], Outcome]) -> Outcome:
    if task.settings.method not in ("auto", "descent"):
        raise InputError(f"method '{task.settings.method}' cannot fit a dictionary; use 'descent' or 'barrier'")
    dictionary = resolve(task, given)
    if isinstance(dictionary, AllEdges):
        return where_it_pays(task, first_graph(), dictionary.signed, asked=True)
    layout, inverse = task.layout, structure in INVERSE_STRUCTURES
    if isinstance(dictionary, WithConstants) and task.survey.singular:
        dictionary = dictionary.inner  # on the range, the constants have nothing to fit
    elif not isinstance(dictionary, WithConstants):
        dictionary.null = Components(layout, np.zeros(layout.m, np.int64)) if task.survey.singular else None
    w, found = _start(task, dictionary, inverse), None
    if task.A.remaining < 20:
        task.note_budget()
    else:
        w, found = descent.descend(task, task.A, dictionary, w, inverse, task.settings.eps or _DEFAULT_EPS)
    model = dictionary.combination(w)
    if not inverse:
        structure = "laplacian" if isinstance(model, Graph) else "dictionary"
    return Outcome(structure, Fit(model, "descent", spectrum=found))


def _start(task: Task, dictionary: Dictionary, inverse: bool) -> np.ndarray:
    """Weights that give every entry the same trace, under the operator's diagonal scaling where that is known."""
    layout, unit = task.layout, task.survey.unit
    X = task.stream.white(layout.rows, 16)
    if unit is not None:
        X *= np.where(unit > 0, unit, 1)[:, None] ** (-1 if inverse else 1)
    with layout.agreement("the dictionary's quadratic forms"):
        traces = np.asarray(dictionary.quadratic(X), float)
        if traces.shape != (dictionary.size,) or not (np.isfinite(traces) & (traces >= 0)).all():
            raise InputError("the dictionary's quadratic forms must be one finite, non-negative number an entry")
    w = np.divide(1, traces, out=np.zeros(len(traces)), where=traces > 0)
    if dictionary.null is not None:  # an entry that does not vanish on the null space can have no weight
        w[
            dictionary.quadratic(np.ones((layout.m, 1)))
            > 1e-9 * dictionary.quadratic(task.stream.white(layout.rows, 4))
        ] = 0
    covered = np.abs(dictionary.apply(w, X)).sum(axis=1) > 0
    if (row := layout.first(~covered & (np.abs(task.survey.images).sum(axis=1) > 0))) is not None:
        raise InputError(f"no combination of the dictionary is positive definite: every entry is zero in row {row}")
    return w
