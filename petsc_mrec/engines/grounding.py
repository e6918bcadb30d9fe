"""The diagonal part of a graph that approximates A, which decides how well the two agree on smooth modes."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..graphs.components import null_space
from ..graphs.graph import Graph
from ..iterations.lanczos import BlockMap
from ..operators.ground import weak_ground
from ..operators.totals import ROUNDED_SUM, rounded
from ..parallel.random import uniform
from .base import Task


def grounded(task: Task, off: sp.csr_matrix, diagonal: np.ndarray, product: BlockMap) -> list[Graph]:
    """Graphs with these edges, for a trial to choose from when some row sums are negative.

    If that is noise, the ground is the sums that stand above it, scaled to total 1ᵀA1. If not, it is all the
    positive sums, as A is no softer than that on the rows around them.
    """
    layout, sums = task.layout, rounded(task.survey.ones, diagonal, task.survey.noise)
    grounds = [np.maximum(sums, 0)]
    height = np.divide(sums, np.sqrt(np.abs(diagonal)), out=np.zeros(layout.m), where=diagonal > 0)
    level = min(-1.2 * layout.min(height.min(initial=0.0)), 0.25 * layout.max(height.max(initial=0.0)))
    clear = np.where(height > level, sums, 0)
    positive, kept, total = layout.sum(np.array([grounds[0].sum(), clear.sum(), sums.sum()]))
    if kept > 0 and 0 < 1.2 * total < positive:
        grounds.append(clear * (total / kept))
    return [anchored(task, Graph(layout, off, ground), product, diagonal) for ground in grounds]


def anchored(task: Task, graph: Graph, product: BlockMap, diagonal: np.ndarray) -> Graph:
    """Sort the graph's ungrounded components: A's null space where A agrees, and otherwise grounded.

    `product` multiplies by A in the graph's scaling. A component that fell off gets the ground on which the graph
    and A agree about its indicator, roughly; without it the graph would be singular where A is not.
    """
    layout, floating = graph.layout, graph.floating
    pieces = null_space(layout, floating)
    if pieces is None:
        return graph
    if graph.x is None and layout.count(weak := weak_ground(pieces, task.survey.ones, diagonal)):
        graph = replace(graph, ground=graph.ground + weak)
        floating = np.where(pieces.means(weak) > 0, -1, floating)
        if (pieces := null_space(layout, floating)) is None:
            return graph
    if task.survey.singular and graph.x is None and not layout.count(floating != 0):
        return replace(graph, null=pieces)
    level = (1 + uniform(task.stream.key(), floating, 1)) * (floating >= 0)[:, None]
    leak = pieces.means(np.abs(product(level)[:, 0]))
    null = leak <= max(ROUNDED_SUM, 100 * task.survey.noise) * pieces.means(diagonal)
    ground = graph.ground + np.where(null, 0, np.minimum(leak, diagonal))
    return replace(graph, ground=ground, null=null_space(layout, np.where(null & (graph.x is None), floating, -1)))
