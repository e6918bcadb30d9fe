"""Secant fits that start from a graph: the last set-up's, or the best so far where many solves make that pay."""

import numpy as np

from ...graphs.graph import Graph
from ...iterations.lanczos import Spectrum, spectrum
from ...pencil import range_product
from ...recovery import INVERSE_STRUCTURES, parts
from ...solvers import Problem, table
from ..active_edges import ActiveEdges
from ..base import Cost, Engine, Findings, Fit, Task
from .rounds import LIGHT, OverEdges, light_cost

# A fit that is made to save time takes light rounds while the misfit falls to this share: usually, and at most.
_FALLING, _USUAL, _MOST = 0.85, 4, 8
# Lanczos on the result: its most steps, and its tolerance.
_STEPS, _RTOL = 12, 0.05
# Such a fit leaves about this many entries in a row, if the graph had fewer.
_ROW = 10


def _entries(graph: Graph) -> float:
    return max(2 * graph.edge_count + graph.layout.n, _ROW * graph.layout.n)


class Reweighted(Engine):
    refines = True

    def applies(self, task: Task) -> bool:
        best, settings = task.best, task.settings
        if best is None or not isinstance(best.model, Graph) or best.exact or best.jacobi or not task.is_symmetric:
            return False
        is_unnamed = settings.method == "auto" and settings.eps is None and task.dictionary is None
        return is_unnamed and task.A.remaining >= self.cost(task).products

    def cost(self, task: Task) -> Cost:
        assert task.best is not None
        return light_cost(_entries(task.best.graph), 2 * LIGHT) * _USUAL + Cost(_STEPS)

    def fit(self, task: Task) -> Findings:
        best = task.best
        assert best is not None
        fit = OverEdges(active := ActiveEdges(task, best.graph, best.inverse))
        with task.reserving(_STEPS):
            for _ in range(_MOST):
                before = fit.secant.misfit
                is_settled = fit.round(2 * LIGHT, anywhere=active.hints is None and not best.inverse)
                if is_settled is None or (is_settled and fit.secant.misfit > _FALLING * before):
                    break
                task.spend(light_cost(_entries(best.graph), 2 * LIGHT))
        graph = active.graph()
        yield [Fit(graph, best.structure, "descent", trusted=True, spectrum=_roughly(task, graph, best.inverse))]


def _roughly(task: Task, graph: Graph, inverse: bool) -> Spectrum:
    """With a strong cycle for the graph's inverse."""
    layout, size = task.layout, graph.degrees**0.5 / (1 if graph.x is None else graph.x)
    start = task.stream.white(layout.rows, 1) * (np.where(size > 0, size, 1) ** (-1 if inverse else 1))[:, None]
    start = start if graph.null is None else graph.null.project(start)
    if inverse:
        found = spectrum(layout, task.A, range_product(graph), start, _STEPS, _RTOL, graph.null)
    else:
        with table.cycle_for(graph).build(Problem(graph)) as cycle:
            found = spectrum(layout, task.A, cycle, start, _STEPS, _RTOL, graph.null)
    return Spectrum(found.lo, found.hi, False)


class Refitted(Engine):
    """For an operator that has changed since the last set-up fitted it by descent."""

    def applies(self, task: Task) -> bool:
        start = task.start
        if start is None or start.method != "descent" or start.exact or task.asked not in ("auto", start.structure):
            return False
        (model, *_, frame), layout = parts(start), task.layout
        if not isinstance(model, Graph) or not model.edge_count or task.settings.method not in ("auto", "descent"):
            return False
        is_alike = (model.null is not None) == task.survey.singular and frame.flips(layout) == task.A.frame.flips(
            layout
        )
        return is_alike and task.is_symmetric and task.A.remaining >= 2 * LIGHT + _STEPS

    def cost(self, task: Task) -> Cost:
        assert task.start is not None
        return light_cost(2 * (task.start.edge_count or 0) + task.layout.n) * 2

    def fit(self, task: Task) -> Findings:
        assert task.start is not None
        graph, structure = parts(task.start).model, task.start.structure
        assert isinstance(graph, Graph)
        fit = OverEdges(active := ActiveEdges(task, graph, structure in INVERSE_STRUCTURES))
        if fit.round(LIGHT) is not None and fit.round(2 * LIGHT):  # or else the graph has become another
            yield [Fit(active.graph(), structure, "descent", diagonal=graph.degrees)]
