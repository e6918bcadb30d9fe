"""Whether A⁻¹ or A⁺ may be exactly a graph, from a few of its rows."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..graphs import search
from ..operators.samples import FEW
from ..parallel.layout import Halo, Layout
from .base import Task
from .candidates import distinct
from .pursuit import ROUNDING, Rule, pursue

_SAMPLED_ROWS = 48
# Once there are more than a few samples.
_CANDIDATES_A_ROW = 72
# The equations that a row must have to spare.
_SPARE_EQUATIONS = 4
# What is left of a finished row.
_EXACT_RESIDUAL = 1e-8
_NOISY_RESIDUAL = 1e-4
_TRUE_ENTRY_IN_RESIDUALS = 100
# Above this `spacing`, a row's neighbours need not be among the nearest.
_MOST_SPACING = 0.25


def _nearest(task: Task, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """This rank's sampled rows, and for each the others that are nearest, with their cosines."""
    layout, places = task.layout, task.samples.directions
    local = layout.sample(_SAMPLED_ROWS)
    local = local[~task.survey.lone[local]]
    sampled, mine = layout.gather(places[local]), Layout(layout.comm, len(local)).rows
    index, cosines = search.best_for_few(layout, len(sampled), (places,), lambda t, _, P: sampled[t] @ P.T, count + 1)
    return layout.rows[local], index[mine], cosines[mine]


def spacing(task: Task) -> float:
    """How far the white probes place the nearest unknown, beside a typical one. With hubs it is over a half."""
    layout, (rows, _, cosines) = task.layout, _nearest(task, 1)
    sampled, nearest = layout.gather(task.samples.directions[rows - layout.lo]), layout.gather(1 - cosines[:, 1])
    if len(nearest) < 2:
        return 1.0
    return float(np.sqrt(max(np.median(nearest), 0) / max(np.median(1 - sampled @ sampled.T), 1e-300)))


def is_coarse(task: Task) -> bool:
    """Whether a row's neighbours need not be among those that the probes place nearest."""
    return spacing(task) > _MOST_SPACING


def is_promising(task: Task) -> bool:
    """Whether some rows of the inverse have all their entries nearby, and none has a positive one.

    The samples show nothing of a graph with hubs or a small one in space, so those have the benefit of the doubt.
    """
    layout, samples, null = task.layout, task.samples.widen(FEW), task.blocks
    U, V = samples.images, samples.probes if null is None else null.project(samples.probes)
    tolerance = _EXACT_RESIDUAL if task.survey.noise <= ROUNDING else _NOISY_RESIDUAL
    most = samples.count - _SPARE_EQUATIONS
    rows, pools, _ = _nearest(task, _CANDIDATES_A_ROW if samples.count > FEW else most - 1)
    pools = distinct(layout, rows, pools)
    rule, nothing = Rule(False, most - 1, 0.0, tolerance, ROUNDING), sp.csr_matrix((layout.m, layout.n))
    fitted = pursue(layout, U, V, rows, pools[:, : min(most, FEW + _SPARE_EQUATIONS) - 1], nothing, rule)
    is_signed = fitted.values.max(axis=1, initial=0.0) > _TRUE_ENTRY_IN_RESIDUALS * tolerance * np.abs(fitted.diagonal)
    if layout.count(fitted.done):
        return not layout.count(fitted.done & is_signed)
    if samples.count > FEW:  # non-negative least squares can pick a long row from more candidates than equations
        members = np.column_stack([rows, np.where(pools >= 0, pools, rows[:, None])])
        systems = Halo(layout, members.ravel()).fetch(U).reshape(*members.shape, samples.count)
        if layout.count([_is_graph_row(*row, tolerance) for row in zip(systems, V[rows - layout.lo], strict=True)]):
            return True
    return not (task.factors == "first" and task.evidence.smooth) and is_coarse(task)


def _is_graph_row(potentials: np.ndarray, currents: np.ndarray, tolerance: float) -> bool:
    from scipy.optimize import nnls

    system = np.vstack([potentials[0], potentials[0] - potentials[1:]]).T
    system /= np.linalg.norm(system, axis=0) + 1e-300
    with suppress(RuntimeError):  # too many iterations
        weights, left = nnls(np.column_stack([system, -system[:, 0]]), currents)
        return (
            left <= tolerance * np.linalg.norm(currents)
            and np.count_nonzero(weights) <= len(currents) - _SPARE_EQUATIONS
        )
    return False
