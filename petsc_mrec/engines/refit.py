"""New weights on the last set-up's graph, by the method that had found it."""

from types import ModuleType

from ..graphs.graph import Graph
from ..recovery import INVERSE_STRUCTURES, parts
from .base import Cost, Engine, Findings, Task
from .probing import landmarks, points, potentials
from .secant import reweight


class Refit(Engine):
    """A graph that was read off entries is simply read again, and so is not refitted."""

    def starts_from_inverse(self, task: Task) -> bool:
        return task.start is not None and task.start.structure in INVERSE_STRUCTURES

    def applies(self, task: Task) -> bool:
        start, layout = task.start, task.layout
        if start is None or not start.edge_count or task.asked not in ("auto", start.structure):
            return False
        if parts(start).frame.flips(layout) != task.A.frame.flips(layout):
            return False
        if _by_descent(task):
            return (_graph(task).null is not None) == task.survey.singular
        if task.stored or parts(start).decoded is not None or parts(start).is_poor:
            return False
        if parts(start).is_guess and not task.may_guess:
            return False
        is_positive = task.survey.singular or not layout.count(task.survey.ones <= 0)
        structure = "pinv" if task.survey.singular else "inverse"
        return start.structure == "laplacian" or (start.structure == structure and is_positive)

    def cost(self, task: Task) -> Cost:
        if _by_descent(task):
            return reweight.refitting_cost(_graph(task))
        return self._probing(task).refitting_cost(task)

    def fit(self, task: Task) -> Findings:
        assert task.start is not None
        method = reweight if _by_descent(task) else self._probing(task)
        return method.refitted(task, _graph(task), task.start.structure)

    def _probing(self, task: Task) -> ModuleType:
        assert task.start is not None
        return potentials if self.starts_from_inverse(task) else points if parts(task.start).is_guess else landmarks


def _by_descent(task: Task) -> bool:
    start = task.start
    assert start is not None
    return start.method == "descent" and not start.exact and task.settings.method in ("auto", "descent")


def _graph(task: Task) -> Graph:
    assert task.start is not None and isinstance(graph := parts(task.start).model, Graph)
    return graph
