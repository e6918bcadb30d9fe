"""Secant fits that start from a graph: the last set-up's, or the best so far where many solves make that pay."""

from dataclasses import replace

from ...graphs.graph import Graph
from ...pencil import pencil_spectrum
from ...recovery import INVERSE_STRUCTURES, parts
from ..active_edges import ActiveEdges
from ..base import Cost, Engine, Findings, Fit, Task
from .rounds import Effort, OverEdges, step_work

# The accuracy of a fit that is made to save time.
_QUICK = Effort.of(0.5)
# Lanczos on the result: its most steps, and its tolerance.
_STEPS, _RTOL = 20, 0.05
# The steps of a refit. The graph is another if this share of the vertices then have serious offers.
_REFIT_STEPS, _CHANGED = 5, 0.05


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
        return _QUICK.cost(2 * task.best.graph.edge_count + task.layout.n) + Cost(_STEPS)

    def fit(self, task: Task) -> Findings:
        best = task.best
        assert best is not None
        with task.reserving(_STEPS):
            OverEdges(active := ActiveEdges(task, best.graph, best.inverse)).run(_QUICK, best.method == "descent")
        graph = active.graph()
        found = pencil_spectrum(task.A, graph, best.inverse, task.stream, _STEPS, _RTOL)
        yield [Fit(graph, best.structure, "descent", trusted=True, spectrum=replace(found, converged=False))]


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
        return is_alike and task.is_symmetric and task.A.remaining >= 2 * _QUICK.width + _STEPS

    def cost(self, task: Task) -> Cost:
        assert task.start is not None
        entries = 2 * (task.start.edge_count or 0) + task.layout.n
        return Cost(_QUICK.width, 2 * _REFIT_STEPS * step_work(_QUICK.width) * entries)

    def fit(self, task: Task) -> Findings:
        assert task.start is not None
        graph, structure = parts(task.start).model, task.start.structure
        assert isinstance(graph, Graph)
        fit = OverEdges(active := ActiveEdges(task, graph, structure in INVERSE_STRUCTURES))
        is_drawn = fit.draw(_QUICK.width, _QUICK.width, smooth=not active.inverse)
        if is_drawn and fit.round(_REFIT_STEPS) < _CHANGED * task.layout.n:
            yield [Fit(active.graph(), structure, "descent", diagonal=graph.degrees)]
