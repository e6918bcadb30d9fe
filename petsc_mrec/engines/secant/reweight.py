"""Secant fits that start from a known graph: the last set-up's, or the best so far if many solves will follow."""

import numpy as np

from ...graphs.graph import Graph
from ...iterations.lanczos import Spectrum, spectrum
from ...pencil import range_product
from ...recovery import INVERSE_STRUCTURES
from ...solvers import Problem, table
from ..active_edges import ActiveEdges
from ..base import Cost, Findings, Fit, Task
from .rounds import LIGHT, OverEdges, light_cost

# A fit that is made to save time takes light rounds while the misfit falls to this share.
_FALLING_MISFIT_SHARE = 0.85
_USUAL_ROUNDS = 4
_MOST_ROUNDS = 8
_MOST_LANCZOS_STEPS = 12
_LANCZOS_RTOL = 0.05
# Such a fit leaves about this many entries in a row, if the graph had fewer.
_FITTED_ROW_ENTRIES = 10


def _entries(graph: Graph) -> float:
    return max(2 * graph.edge_count + graph.layout.n, _FITTED_ROW_ENTRIES * graph.layout.n)


def reweighting_cost(graph: Graph) -> Cost:
    return light_cost(_entries(graph), 2 * LIGHT) * _USUAL_ROUNDS + Cost(_MOST_LANCZOS_STEPS)


def reweighted(task: Task, best: Fit) -> Fit:
    """Light rounds from the best graph so far, for as long as they gain."""
    fit = OverEdges(active := ActiveEdges(task, best.graph, best.inverse))
    with task.reserving(_MOST_LANCZOS_STEPS):
        for _ in range(_MOST_ROUNDS):
            before = fit.secant.misfit
            is_settled = fit.round(2 * LIGHT, anywhere=active.hints is None and not best.inverse)
            if is_settled is None or (is_settled and fit.secant.misfit > _FALLING_MISFIT_SHARE * before):
                break
            task.spend(light_cost(_entries(best.graph), 2 * LIGHT))
    graph = active.graph()
    return Fit(graph, best.structure, "descent", trusted=True, spectrum=_roughly(task, graph, best.inverse))


def _roughly(task: Task, graph: Graph, inverse: bool) -> Spectrum:
    """With a strong cycle for the graph's inverse."""
    layout, size = task.layout, graph.degrees**0.5 / (1 if graph.x is None else graph.x)
    start = task.stream.white(layout.rows, 1) * (np.where(size > 0, size, 1) ** (-1 if inverse else 1))[:, None]
    start = start if graph.null is None else graph.null.project(start)
    if inverse:
        found = spectrum(layout, task.A, range_product(graph), start, _MOST_LANCZOS_STEPS, _LANCZOS_RTOL, graph.null)
    else:
        with table.cycle_for(graph).build(Problem(graph)) as cycle:
            found = spectrum(layout, task.A, cycle, start, _MOST_LANCZOS_STEPS, _LANCZOS_RTOL, graph.null)
    return Spectrum(found.lo, found.hi, False)


def refitting_cost(graph: Graph) -> Cost:
    return light_cost(2 * graph.edge_count + graph.layout.n) * 2


def refitted(task: Task, graph: Graph, structure: str) -> Findings:
    """Two light rounds from the graph of a similar operator. There is no fit if the edges do not settle."""
    if task.is_symmetric and task.A.remaining >= 2 * LIGHT + _MOST_LANCZOS_STEPS:
        fit = OverEdges(active := ActiveEdges(task, graph, structure in INVERSE_STRUCTURES))
        if fit.round(LIGHT) is not None and fit.round(2 * LIGHT):
            yield [Fit(active.graph(), structure, "descent", diagonal=graph.degrees)]
