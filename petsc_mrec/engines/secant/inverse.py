"""A graph near A⁻¹ or A⁺ from a few dozen products, where that is not exactly a graph. Heuristic.

White probes place the unknowns, and each starts with edges to its nearest few. With x = A·1 the graph is sought for
X A⁻¹ X, whose ground is then known to be x.
"""

from dataclasses import replace

import numpy as np

from ...dictionaries import Edges
from ...graphs import search, sparse
from ...graphs.graph import Graph
from ...operators.samples import FEW
from ...parallel.layout import Halo
from .. import budgets
from ..active_edges import ActiveEdges
from ..base import Cost, Fit, Task
from ..exactness import is_coarse, is_promising
from ..structure import require_row_sums
from .rounds import LIGHT, LIGHT_STEPS, OverEdges, light_cost, step_work
from .steps import Secant

# That a vertex starts with.
_FIRST_NEIGHBOURS = 8
_PRICED_NEIGHBOURS = 16
# Potentials are rough, so that an exact search for those would cost more than the fit.
_SEARCH_DISTANCE_RATIO = 2.0
# That round only sets the weights.
_FIRST_ROUND_PAIRS = 8
_MOST_LIGHT_ROUNDS = 5
_GRAPH_ROW_ENTRIES = 10
_SEARCH_ROW_WORK = 4_000
# The work is this many times as much where the probes place the unknowns poorly, as they do around hubs.
_HUB_WORK = 2.5


def applies(task: Task) -> bool:
    enough = task.A.remaining >= task.samples.missing(FEW) + _FIRST_ROUND_PAIRS + budgets.CHECK_FACTOR
    if task.stored or task.settings.method not in ("auto", "descent") or not (task.is_symmetric and enough):
        return False
    return task.structure == task.evidence.structure != "laplacian"


def cost(task: Task) -> Cost:
    entries = _GRAPH_ROW_ENTRIES * task.layout.n
    cost = Cost(
        _FIRST_ROUND_PAIRS, _SEARCH_ROW_WORK * task.layout.n + LIGHT_STEPS * step_work(entries, _FIRST_ROUND_PAIRS)
    ) + light_cost(entries)
    has_hubs = task.samples.count >= FEW and is_coarse(task)
    return Cost(cost.products + task.samples.missing(FEW), cost.work * (_HUB_WORK if has_hubs else 1))


def fit(task: Task) -> Fit:
    require_row_sums(task)
    layout, places = task.layout, task.samples.widen(FEW).directions
    near = search.nearest(layout, layout.rows, places, _PRICED_NEIGHBOURS + 1, _SEARCH_DISTANCE_RATIO)[:, 1:]
    fit = OverEdges(active := ActiveEdges(task, _start(task, near[:, :_FIRST_NEIGHBOURS]), inverse=True))
    with task.reserving(budgets.CHECK_FACTOR):
        if fit.draw(_FIRST_ROUND_PAIRS, _FIRST_ROUND_PAIRS, smooth=False):
            fit.descend(LIGHT_STEPS)
            _share(task, active.start, fit.secant)
        for number in range(_MOST_LIGHT_ROUNDS):
            if (is_settled := fit.round(LIGHT, near)) is not None and not number:
                _share(task, active.start, fit.secant)
            if is_settled is not False:
                break
            task.spend(light_cost(_GRAPH_ROW_ENTRIES * layout.n))
    return Fit(active.graph(), task.structure, "descent", may_be_exact=is_promising(task))


def _share(task: Task, graph: Graph, secant: Secant) -> None:
    """The latest pairs are as good as white ones for finding an exact graph."""
    x = 1.0 if graph.x is None else graph.x[:, None]
    probes = secant.V / x
    sizes = np.sqrt(task.layout.dot(probes, probes) / task.layout.n)
    task.samples.add(probes / sizes, secant.U * x / sizes)


def _start(task: Task, near: np.ndarray) -> Graph:
    """The weights fall with the rank of a neighbour, and are scaled to the energy of the white probes."""
    layout, null, image = task.layout, task.blocks, task.survey.ones
    t, rank = np.nonzero((near >= 0) & (near != layout.rows[:, None]))
    i, j, weights = layout.rows[t], near[t, rank], 1 / (2.0 + rank)
    if null is not None:
        weights *= null.labels[t] == Halo(layout, j).fetch(null.labels)
    half = sparse.from_distinct(layout, i[weights > 0], j[weights > 0], -weights[weights > 0])
    graph = Graph(layout, sparse.added(half, sparse.transpose(layout, half)), np.zeros(layout.m), null=null)
    if null is None and not layout.count(image <= 0):
        x = image / layout.max(image.max(initial=0.0))
        graph = replace(graph, off=sparse.scaled(layout, graph.off, x), ground=x * x / image, x=x)
    scale = 1.0 if graph.x is None else graph.x[:, None]
    U, V = task.samples.images[:, :_FIRST_ROUND_PAIRS] / scale, task.samples.probes[:, :_FIRST_ROUND_PAIRS] * scale
    i, j, values = sparse.entries(layout, graph.off)
    stored = -layout.dot(values, Edges(layout, i, j).quadratic(U)) / 2
    energy, grounded = layout.dot(U, V).sum(), layout.dot(U, graph.ground[:, None] * U).sum()
    if graph.x is None and null is None:
        graph = replace(graph, ground=np.full(layout.m, energy / layout.dot(U, U).sum() / 2))
    factor = max(energy - grounded, energy / 10) / stored if stored else 1.0
    return replace(graph, off=graph.off * factor).pinned()
