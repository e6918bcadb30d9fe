"""Test whether the aggregates of one graph are still good for the same graph with new weights. Heuristic."""

from typing import NamedTuple

import numpy as np

from ...parallel.jit import scalar_kernel
from ..gauss_seidel import Adjacency
from .aggregate import GROUNDED
from .groups import Groups
from .triangle import Triangle

# An edge has held if it still has this share of the strength that it had when its group was made.
_LEAST_HELD_EDGE_SHARE = 1 / 3
# Likewise for a group. A crack across a line of four leaves two thirds.
_LEAST_HELD_GROUP_SHARE = 0.72
_MOST_FAILED_GROUPS = 4


@scalar_kernel
def _weigh(
    slots: np.ndarray,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    inverse: np.ndarray,
    new_start: np.ndarray,
    new_ends: np.ndarray,
    new_weights: np.ndarray,
    new_inverse: np.ndarray,
    margins: np.ndarray,
) -> None:
    """By how much each group's strength has held. An edge's is its weight over each of its ends' degrees."""
    for i in range(len(start) - 1):
        p, q, margin = np.uint64(start[i]), np.uint64(new_start[i]), 0.0
        while p < start[i + 1]:
            j = ends[p]
            if q < new_start[i + 1] and new_ends[q] == j:
                w = new_weights[q]
            else:  # the row has gained or lost an edge
                w = np.float32(0)
                for other in range(new_start[i], new_start[i + 1]):
                    w, q = (new_weights[other], np.uint64(other)) if new_ends[other] == j else (w, q)
            before, now = max(weights[p], 0) * (inverse[i] + inverse[j]), max(w, 0) * (new_inverse[i] + new_inverse[j])
            margin += (min(before, now * (1 / _LEAST_HELD_EDGE_SHARE)) - _LEAST_HELD_GROUP_SHARE * before) * (
                slots[i] == slots[j]
            )
            p, q = p + np.uint64(1), q + np.uint64(w != 0)
        margins[slots[i]] += margin


class Origin(NamedTuple):
    """Groups, and the graph for which they were made. Every later graph is compared with that one."""

    groups: Groups
    rows: Adjacency
    inverse: np.ndarray
    ghosts: np.ndarray

    def suits(self, graph: Triangle) -> bool:
        layout, groups = graph.layout, self.groups
        if layout.count(len(groups.slots) != graph.size or not np.array_equal(self.ghosts, graph.ghosts)):
            return False
        margins, grounded = np.zeros(groups.size), np.flatnonzero(groups.slots[: layout.m] == groups.layout.m)
        _weigh(groups.slots, *self.rows, self.inverse, *graph.rows, graph.inverse, margins)
        margins[groups.layout.m] = 0
        loose = np.count_nonzero(graph.ground[grounded] < GROUNDED / 2 * graph.tally.degrees[grounded])
        return layout.sum(loose + np.count_nonzero(margins < 0)) <= _MOST_FAILED_GROUPS
