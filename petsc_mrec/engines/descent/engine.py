"""The engine that optimises a graph's weights: the graph that it starts from, and when it stops.

It always begins with a secant fit. If an accuracy was asked for, the multiplicative `steps` go on from there.
"""

import math
from dataclasses import dataclass, replace

from ...dictionaries import AllEdges, Dictionary
from ...graphs.graph import Graph
from ...solvers.traits import EXACT_ITERATIONS
from ..base import Cost, Engine, Findings, Fit, Task
from ..secant import inverse, reweight
from . import steps
from .dictionary import over_dictionary

REFINED_CONDITION = 5.0
"""What a secant fit is expected to reach."""
# With a smaller budget not one round could be taken and measured.
_LEAST_PRODUCTS = 32
# A dense product with a block costs about this much a column, beside one with a vector.
_DENSE_BLOCK = 0.15


@dataclass(frozen=True)
class Descent(Engine):
    improves: bool = False
    """Whether it starts from the best graph so far. Otherwise it starts from the user's dictionary or, for an inverse,
    from each unknown's nearest neighbours."""

    def starts_from_inverse(self, task: Task) -> bool:
        return self.improves and task.best is not None and task.best.inverse

    def applies(self, task: Task) -> bool:
        if not self.improves:
            return isinstance(task.dictionary, Dictionary) or inverse.applies(task)
        if task.best is None or not isinstance(task.best.model, Graph) or isinstance(task.dictionary, Dictionary):
            return False
        if _is_asked_for(task):
            return task.settings.method in ("auto", "descent")
        return task.settings.method == "auto" and _may_pay(task, task.best)

    def cost(self, task: Task) -> Cost:
        if not self.improves:
            return steps.cost(task) if isinstance(task.dictionary, Dictionary) else inverse.cost(task)
        assert task.best is not None
        return steps.cost(task) if _is_asked_for(task) else reweight.reweighting_cost(task.best.graph)

    def fit(self, task: Task) -> Findings:
        if not self.improves:
            yield [over_dictionary(task) if isinstance(task.dictionary, Dictionary) else inverse.fit(task)]
            return
        assert task.best is not None
        yield from _optimised(task, task.best) if _is_asked_for(task) else [[reweight.reweighted(task, task.best)]]


def _is_asked_for(task: Task) -> bool:
    return isinstance(task.dictionary, AllEdges) or task.settings.optimises


def _may_pay(task: Task, best: Fit) -> bool:
    """Where costs are weighed, the planner sees to the rest. Otherwise it must save more products than it takes."""
    cost, A = reweight.reweighting_cost(best.graph), task.A
    if best.exact or best.jacobi or not task.is_symmetric or A.remaining < cost.products:
        return False
    saved = EXACT_ITERATIONS * (math.sqrt(best.condition) - math.sqrt(REFINED_CONDITION)) * task.settings.solves
    products = cost.products * (_DENSE_BLOCK if A.dense else 1) + (cost.work / A.entries if A.stored else 0)
    return task.meter is not None or saved > products


def _optimised(task: Task, best: Fit) -> Findings:
    settings = task.settings
    too_dense = settings.max_degree and 2 * best.graph.edge_count > settings.max_degree * task.layout.n
    if best.exact and not too_dense:  # descent would take no step
        yield [replace(best, method="descent" if settings.method == "descent" else best.method, trusted=True)]
    elif task.A.remaining < _LEAST_PRODUCTS:
        task.note_budget()
    else:
        is_near = task.start is not None and task.start.method == best.method == "descent"
        graph, found = steps.adapt(task, best.graph, best.inverse, settings.eps or steps.ASKED_EPS, is_near)
        yield [Fit(graph, best.structure, "descent", trusted=True, spectrum=found)]
