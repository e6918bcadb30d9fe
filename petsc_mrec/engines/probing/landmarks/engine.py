"""The landmark engine: how many sparse probes and white probes it sends, and in what order."""

from dataclasses import replace

import numpy as np

from ....graphs import sparse
from ....graphs.bits import LANES
from ....graphs.edges import Pairs
from ....graphs.graph import Graph
from ....graphs.search import nearest
from ....operators.scaling import balancing
from ... import budgets
from ...base import Cost, Engine, Findings, Fit, Task
from . import clusters, weights
from .estimate import Estimate
from .matching import Groups
from .search import MOST_ROUNDS, ROUND_WORK, Search

# White ones: for a stencil, for narrow rows and for wide ones.
_PROBES = (48, 64, 96)
# To add if the graph is poor.
_MORE_PROBES = 160
# A system takes this many times as many, as the entries between its components are noise too.
_FOR_FIELDS = 5 / 3
# The most in a row.
_STENCIL_LARGE_ENTRIES = 6
_NARROW_LARGE_ENTRIES = 12
# The neighbours of a point that are tested.
_TESTED_NEIGHBOURS = 32
# More white probes can mend a poor graph only if this fraction of the rows were loose.
_TOO_LOOSE = 0.1
# While any row is left without an edge, the landmarks are sent again, up to so many times. Long noisy rows need that.
_MORE_LANDMARKS = 4
# The standard deviations that an entry needs if it was an edge of the last graph.
_LAST_BAR = 1.0
_NARROW_ROW_WORK = 4_000
_WIDE_ROW_WORK = 7_000
_PROBE_ROW_WORK = 10


class Landmarks(Engine):
    def applies(self, task: Task) -> bool:
        return not task.stored and task.structure == "laplacian"

    def cost(self, task: Task) -> Cost:
        products = self._probes(task) + (0 if _is_hinted(task) else clusters.products(task))
        work = _NARROW_ROW_WORK if task.evidence.large <= _NARROW_LARGE_ENTRIES else _WIDE_ROW_WORK
        if _is_full(task) and not task.evidence.inexact:  # a tail of true edges never runs out
            work = MOST_ROUNDS * ROUND_WORK
        return Cost(products, task.layout.n * (work + _PROBE_ROW_WORK * products))

    def _probes(self, task: Task) -> int:
        if _is_full(task):
            return _PROBES[1 if _is_hinted(task) else 2]
        return _PROBES[
            int(task.evidence.large > _STENCIL_LARGE_ENTRIES) + int(task.evidence.large > _NARROW_LARGE_ENTRIES)
        ]

    def fit(self, task: Task) -> Findings:
        layout, hinted, full = task.layout, _is_hinted(task), _is_full(task)
        estimate = Estimate(task, balancing(task.A, task.survey, task.stream)) if full else estimate_of(task)
        task.estimate, wanted = None, round(self._probes(task) * (1 if estimate.fields == 1 else _FOR_FIELDS))
        if not _widen(estimate, wanted):
            return
        near = [_hint(task)] if hinted else _clusters(task)
        search = Search(estimate, near).run()
        unclear = full or layout.count(search.loose) > _TOO_LOOSE * layout.n
        for _ in range(0 if unclear else _MORE_LANDMARKS):
            if not (layout.count(search.loose & (search.weight == 0)) and (more := _clusters(task))):
                break
            search = Search(estimate, near := near + more).run()
        fits = _fits(search)
        descending = task.settings.optimises  # a better use of products
        if descending:  # which also mends a graph that Jacobi would beat
            fits = [replace(fits[0], trusted=True)]
        if descending or not (unclear or hinted):
            del search, estimate, near  # before multigrid takes its memory
            yield fits
            return
        yield fits
        widened, more = unclear and _widen(estimate, _MORE_PROBES), _clusters(task) if hinted else []
        if widened or more:
            yield _fits(Search(estimate, near + more).run())


def estimate_of(task: Task) -> Estimate:
    """The one that an earlier engine has begun, if there is one."""
    task.estimate = task.estimate or Estimate(task)
    return task.estimate


def _spare(task: Task, wanted: int) -> int:
    """As many of the products wanted as the budget allows."""
    spare = max(task.A.remaining - budgets.CHECK_GRAPH, 0.8 * task.A.remaining - 1, 0)
    if spare < wanted:
        task.note_budget()
    return int(min(wanted, spare))


def _widen(estimate: Estimate, wanted: int) -> bool:
    count = _spare(estimate.task, wanted) // LANES * LANES
    if count:
        estimate.widen(count)
    return count > 0


def _clusters(task: Task) -> list[Groups]:
    return clusters.clusters(task, _spare(task, clusters.products(task)))


def refitting_cost(task: Task) -> Cost:
    return Cost(_PROBES[1], task.layout.n * (_NARROW_ROW_WORK + _PROBE_ROW_WORK * _PROBES[1]))


def refitted(task: Task, graph: Graph, _structure: str) -> Findings:
    """The edges of the last set-up's graph take the place of the landmarks."""
    estimate = Estimate(task)
    if _widen(estimate, _PROBES[1]):
        i, j, _ = sparse.entries(task.layout, graph.off)
        estimate.edges.add([(Pairs(i, j, np.zeros(len(i))), _LAST_BAR)])
        yield _fits(Search(estimate, []).run())


def _is_hinted(task: Task) -> bool:
    return task.pattern is not None or task.coordinates is not None


def _is_full(task: Task) -> bool:
    """In a full row the largest columns would drown the others, so the probes are balanced.

    In any other that would hide the edges between a soft material and a stiff one.
    """
    return task.evidence.row_length > task.layout.n / 2


def _hint(task: Task) -> Groups:
    layout = task.layout
    if task.pattern is not None:
        return Groups.paired(layout, *sparse.entries(layout, task.pattern)[:2])
    assert task.coordinates is not None
    lists = nearest(layout, layout.rows, task.coordinates, _TESTED_NEIGHBOURS)
    return Groups.paired(layout, np.repeat(layout.rows, _TESTED_NEIGHBOURS), lists.ravel())


def _fits(search: Search) -> list[Fit]:
    task, estimate = search.task, search.estimate
    graph = weights.chosen(estimate)
    if task.layout.count(torn := weights.torn(task, graph, estimate.diagonal)):
        task.report(f"probing, landmarks: the graph has fallen apart at {task.layout.count(torn)} rows")
        search.mend(torn, graph.floating >= 0)
        graph = weights.chosen(estimate)
    diagonal = estimate.diagonal
    return [Fit(each, "laplacian", "probing", diagonal=diagonal) for each in weights.finished(task, graph, diagonal)]
