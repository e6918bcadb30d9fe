"""Whether A⁻¹ or A⁺ may be exactly a graph, from a few of its rows."""

import numpy as np
import scipy.sparse as sp

from ..graphs import search
from ..operators.samples import FEW
from .base import Task
from .candidates import distinct
from .pursuit import ROUNDING, Rule, pursue

_ROWS = 64
# The equations that a row must have to spare.
_SPARE = 4
# What is left of a finished row, if the products are exact and if not; and how many times that is a true entry.
_EXACT, _NOISY, _TRUE_ENTRY = 1e-8, 1e-4, 100
# The unknowns are scattered if the nearest is this share as far as a typical one.
_SCATTERED = 0.45


def _nearest(task: Task, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's sampled rows, and for each the others that are nearest, with their cosines."""
    layout, places = task.layout, task.samples.directions()[0]
    local = layout.sample(_ROWS)
    local = local[~task.survey.lone[local]]
    own = places[local]
    index, cosines = search.best_pairs(
        layout, len(own), layout.rows, (places,), lambda t, _, P: own[t] @ P.T, count + 1
    )
    return layout.rows[local], index, cosines


def is_scattered(task: Task) -> bool:
    """Whether the white probes place no unknown near another, as in a graph with hubs."""
    layout, (rows, _, cosines) = task.layout, _nearest(task, 1)
    sampled, nearest = layout.gather(task.samples.directions()[0][rows - layout.lo]), layout.gather(1 - cosines[:, 1])
    return not len(nearest) or np.median(nearest) > _SCATTERED**2 * np.median(1 - sampled @ sampled.T)


def looks_exact(task: Task, U: np.ndarray, V: np.ndarray) -> bool:
    """From pairs V = T U: whether some rows of T have all their entries nearby, and none of those is positive."""
    layout, most = task.layout, U.shape[1] - _SPARE - 1
    rows, pools, _ = _nearest(task, most if most < 32 else 3 * most // 2)
    tolerance = _EXACT if task.survey.noise <= ROUNDING else _NOISY
    rule, nothing = Rule(False, most, 0.0, tolerance, ROUNDING), sp.csr_matrix((layout.m, layout.n))
    fitted = pursue(layout, U, V, rows, distinct(layout, rows, pools), nothing, rule)
    is_signed = fitted.values.max(axis=1, initial=0.0) > _TRUE_ENTRY * tolerance * np.abs(fitted.diagonal)
    return layout.count(fitted.done) > 0 and not layout.count(fitted.done & is_signed)


def is_promising(task: Task) -> bool:
    """From a few white probes. They show nothing of a graph with hubs, so that has the benefit of the doubt."""
    samples, null = task.samples.widen(FEW), task.blocks
    currents = samples.probes if null is None else null.project(samples.probes)
    return looks_exact(task, samples.images, currents) or (not task.signs.smooth and is_scattered(task))
