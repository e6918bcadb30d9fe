"""descent over all edges, from the best graph that another engine has found."""

from dataclasses import dataclass, replace

from ...dictionaries import AllEdges
from ..base import Cost, Engine, Findings, Fit, Task
from . import steps

# With a smaller budget not one step could be taken and measured.
_LEAST_PRODUCTS = 100
# The accuracy of a descent that is run to save time.
_QUICK_EPS = 0.5
# A dense product with a block costs about this much a column, beside one with a vector.
_DENSE_BLOCK = 0.15


@dataclass(frozen=True)
class Refine(Engine):
    on_request: bool
    """Whether this is the descent that the user asks for, or the one that is run to save time."""

    refines = True

    @property
    def eps(self) -> float:
        """Unless the user sets one."""
        return steps.ASKED_EPS if self.on_request else _QUICK_EPS

    def in_vector_products(self, task: Task) -> float:
        return self.cost(task).products * (_DENSE_BLOCK if task.A.dense else 1)

    def applies(self, task: Task) -> bool:
        settings, best, edges = task.settings, task.best, isinstance(task.dictionary, AllEdges)
        if (
            best is None
            or best.structure == "factor"
            or settings.method not in ("auto", "descent")
            or not (edges or task.dictionary is None)
        ):
            return False
        if edges or settings.method == "descent" or settings.eps is not None:
            return self.on_request
        return task.is_symmetric and not (self.on_request or best.exact or best.jacobi)

    def cost(self, task: Task) -> Cost:
        return steps.cost(task, self.eps)

    def fit(self, task: Task) -> Findings:
        settings, best = task.settings, task.best
        assert best is not None
        too_dense = settings.max_degree and 2 * best.graph.edge_count > settings.max_degree * task.layout.n
        if best.exact and not too_dense:  # descent would take no step
            yield [replace(best, method="descent" if settings.method == "descent" else best.method, trusted=True)]
        elif task.A.remaining < _LEAST_PRODUCTS:
            task.note_budget()
        else:
            signed = isinstance(task.dictionary, AllEdges) and task.dictionary.signed
            graph, found = steps.adapt(task, task.A, best.graph, best.inverse, settings.eps or self.eps, signed)
            yield [Fit(graph, best.structure, "descent", trusted=True, spectrum=found)]
