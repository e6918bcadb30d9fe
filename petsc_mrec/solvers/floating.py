"""An inverse B with a gain of our choosing on the components that float, or nearly do.

A KSP as a rule tests ‖B r‖ against ‖B b‖. If B drops a direction, that part of r is never seen. If B magnifies one
enormously, all the others are lost beside it: b's part ends the solve too early, and rounding's part never lets it end.
"""

import numpy as np

from ..graphs.components import Components, floating_labels, null_space
from ..graphs.graph import Graph
from ..parallel.random import white
from .base import Around, Inverse, read_only

MOST_GAIN = 1e6
"""Beside that of the diagonal. It leaves a weakly grounded component one small eigenvalue, which costs a few steps."""
# A component with such a gain is singular to rounding. It gets the diagonal's, as there is only noise to magnify.
_SINGULAR_GAIN = 2e13


class _Apart(Around):
    """P B P + G (1 - P), where P removes one vector on each of some sets, and G is constant on each."""

    def __init__(self, inner: Inverse, sets: Components, gains: np.ndarray) -> None:
        super().__init__(inner)
        self._sets, self._gains, self.in_lanes = sets, gains, False

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        part = self._sets.means(b)
        self.inner.solve(read_only(b - part), x)
        x += self._gains * part - self._sets.means(x)


def definite(inverse: Inverse, null: Components) -> Inverse:
    """For one that drops this null space. That gets about the mean of its diagonal, or 1 on a zero row."""
    noise = white(0, inverse.layout.rows, 1)
    means = null.means(noise * inverse(noise))[:, 0]
    return _Apart(inverse, null, np.where(means > 0, means, 1))


def capped(inverse: Inverse, graph: Graph, tolerated: float) -> Inverse:
    """With `MOST_GAIN` on each component of its graph where it has more than is `tolerated`.

    That takes a weak ground; or a negative one or a scaling, with which a null vector need not be constant. The vector
    is the inverse's own dominant one, from two steps of the power method.
    """
    layout, is_weak = graph.layout, graph.ground * tolerated < graph.degrees
    if graph.x is None and not layout.count(is_weak & (graph.ground != 0)):
        return inverse
    x = np.ones(layout.m) if graph.x is None else graph.x
    diagonal = graph.degrees / x**2
    first = inverse((diagonal * x)[:, None])[:, 0]
    if not layout.count(np.abs(first) > tolerated * x):
        return inverse
    labels = floating_labels(layout, graph.off, np.zeros(layout.m), graph.cut())
    components = Components(layout, labels)
    gains = components.means(diagonal * x * first) / np.maximum(components.means(diagonal * x**2), np.finfo(float).tiny)
    if null_space(layout, labels := np.where(gains > tolerated, labels, -1)) is None:
        return inverse
    vector = inverse(np.where(labels >= 0, first / np.maximum(gains, 1), 0)[:, None])[:, 0]
    vector /= np.where(labels >= 0, components.means(np.abs(vector)), 1)
    sizes = components.means(diagonal * vector**2) / np.where(labels >= 0, components.means(vector**2), 1)
    kept = np.where(gains > _SINGULAR_GAIN, 1, MOST_GAIN) / np.where(labels >= 0, sizes, 1)
    return _Apart(inverse, Components(layout, labels, vector), kept)
