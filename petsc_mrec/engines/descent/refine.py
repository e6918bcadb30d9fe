"""descent over all edges, from the best graph that another engine has found."""

from dataclasses import replace

from ...dictionaries import AllEdges
from ..base import Cost, Engine, Findings, Fit, Task
from . import steps

# With a smaller budget not one round could be taken and measured.
_LEAST_PRODUCTS = 32


class Refine(Engine):
    """On request."""

    refines = True

    def applies(self, task: Task) -> bool:
        best, method = task.best, task.settings.method
        if best is None or best.structure == "factor" or method not in ("auto", "descent"):
            return False
        return isinstance(task.dictionary, AllEdges) or (task.dictionary is None and task.settings.optimises)

    def cost(self, task: Task) -> Cost:
        return steps.cost(task)

    def fit(self, task: Task) -> Findings:
        settings, best = task.settings, task.best
        assert best is not None
        too_dense = settings.max_degree and 2 * best.graph.edge_count > settings.max_degree * task.layout.n
        eps = settings.eps or steps.ASKED_EPS
        if best.exact and not too_dense:  # descent would take no step
            yield [replace(best, method="descent" if settings.method == "descent" else best.method, trusted=True)]
        elif task.A.remaining < _LEAST_PRODUCTS:
            task.note_budget()
        else:
            is_near = task.start is not None and task.start.method == best.method == "descent"
            graph, found = steps.adapt(task, best.graph, best.inverse, eps, is_near)
            yield [Fit(graph, best.structure, "descent", trusted=True, spectrum=found)]
