"""Minimise the condition number over the weights of a dictionary whose matrices are listed."""

import numpy as np

from ...dictionaries import Dictionary, WithConstants
from ...errors import InputError, row_name
from ...graphs.components import Components
from ...graphs.graph import Graph
from ...recovery import INVERSE_STRUCTURES
from ..base import Fit, Task
from . import steps

# With a smaller budget the start could not even be measured.
_LEAST_PRODUCTS = 20


def over_dictionary(task: Task) -> Fit:
    layout, dictionary, inverse = task.layout, task.dictionary, task.asked in INVERSE_STRUCTURES
    assert isinstance(dictionary, Dictionary)
    if isinstance(dictionary, WithConstants) and task.survey.singular:
        dictionary = dictionary.inner  # on the range, the constants have nothing to fit
    elif not isinstance(dictionary, WithConstants):
        dictionary.null = Components(layout, np.zeros(layout.m, np.int64)) if task.survey.singular else None
    w, found = _start(task, dictionary, inverse), None
    if task.A.remaining < _LEAST_PRODUCTS:
        task.note_budget()
    else:
        w, found = steps.descend(task, task.A, dictionary, w, inverse, task.settings.eps or steps.ASKED_EPS)
    model = dictionary.combination(w)
    structure = task.asked if inverse else "laplacian" if isinstance(model, Graph) else "dictionary"
    return Fit(model, structure, "descent", trusted=True, spectrum=found)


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
    if (row := layout.first(~covered & (task.survey.sizes > 0))) is not None:
        raise InputError(
            f"no combination of the dictionary is positive definite: every entry is zero in row {row_name(row)}"
        )
    return w
