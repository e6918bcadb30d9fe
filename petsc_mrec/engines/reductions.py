"""From each structure to a positive definite operator B and a dictionary of edges that can fit B or its inverse.

    laplacian   B = A + σΠ      over edges, the diagonal, and Π
    inverse     B = X⁻¹A X⁻¹    whose inverse X M X is SDDM for x = A·1; over edges and the diagonal
    pinv        B = A + σΠ      whose inverse is a Laplacian plus Π/σ; over edges and Π

Π projects onto the constants of the components on which A is singular. It is one more entry of the dictionary, and is
dropped from the result. No edge joins two components, so one run does the work of the paper's one run for each.
"""

from dataclasses import dataclass

import numpy as np

from ..dictionaries import AllEdges, Dictionary, Edges
from ..graphs.components import Components, null_space
from ..iterations.lanczos import BlockMap
from ..parallel.layout import Halo
from ..parallel.random import uniform
from .base import Task
from .structure import require_positive

# An entry of a product this far below the largest is a rounded zero.
_ROUNDED_ENTRY = 1e-11
# Row sums above this fraction of a typical product are not rounding, even when they cancel.
_ROW_SUM = 1e-4


@dataclass
class Reduction:
    B: BlockMap
    labels: np.ndarray
    """The component of each local vertex."""
    null: Components | None = None
    x: np.ndarray | None = None


def _rounding(task: Task) -> float:
    return max(_ROUNDED_ENTRY, 100 * task.survey.noise)


def reduced(task: Task, A: BlockMap, structure: str, kind: Dictionary | AllEdges) -> Reduction:
    if isinstance(kind, AllEdges) and structure == "inverse":
        return scaled_inverse(task, A)
    if isinstance(kind, AllEdges) or task.survey.singular:
        return deflated(task, A, all_singular=structure == "pinv")
    return Reduction(A, np.zeros(task.layout.m, np.int64))


def components(task: Task, A: BlockMap) -> np.ndarray:
    """For each local vertex, the lowest vertex of its diagonal block of A.

    A search that takes one product for each layer: two for a dense block, as those of a pseudoinverse are.
    """
    layout, key = task.layout, task.stream.key()
    levels = 1 + uniform(key, layout.rows, 1)
    rounding = _rounding(task) if task.survey.singular else 0.0  # a penalty on the diagonal dwarfs true entries

    def support(X: np.ndarray) -> np.ndarray:
        size = np.abs(A(X)[:, 0])
        return size > rounding * layout.max(size.max(initial=0.0))

    labels = np.where(support(levels), -1, layout.rows)  # a zero row is a component
    while (first := layout.first(labels < 0)) is not None:
        layer = layout.rows == first
        while layout.count(layer):
            labels[layer] = first
            if not layout.count(labels < 0):
                break
            reached = support(levels * layer[:, None])
            # A weak link can pass for rounding from one end only, and so join two blocks late.
            joined = [first, *layout.gather(np.unique(labels[reached & (labels >= 0)]))]
            labels[np.isin(labels, joined)] = min(joined)
            first = int(min(joined))
            layer = reached & (labels < 0)
    return labels


def scaled_inverse(task: Task, A: BlockMap) -> Reduction:
    x = task.survey.ones
    require_positive(task, x)
    return Reduction(lambda X: A(X / x[:, None]) / x[:, None], np.zeros(task.layout.m, np.int64), x=x)


def deflated(task: Task, A: BlockMap, all_singular: bool = False) -> Reduction:
    """A made definite on the components where it vanishes on the constants, or on all of them."""
    layout, labels = task.layout, components(task, A)
    noise = task.stream.white(layout.rows, 1)
    image = A(noise)
    blocks, ones = Components(layout, labels), task.survey.ones
    typical = blocks.means(np.abs(image[:, 0]))
    zero = typical <= _ROUNDED_ENTRY * task.survey.singular * layout.max(typical.max(initial=0.0))
    singular = (blocks.means(ones) <= _rounding(task) * typical) & (blocks.means(np.abs(ones)) <= _ROW_SUM * typical)
    null = null_space(layout, np.where(singular | all_singular | zero, labels, -1))
    if null is None:
        return Reduction(A, labels)
    inside = null.project(noise)
    sigma = float(layout.dot(noise, image)[0] / layout.dot(inside, inside)[0])  # within the spectrum of A
    return Reduction(filled(A, null, sigma), labels, null)


def filled(A: BlockMap, null: Components, sigma: float) -> BlockMap:
    """A off the constants, and σ on them."""

    def product(X: np.ndarray) -> np.ndarray:
        constants = null.means(X)
        return null.project(A(X - constants)) + sigma * constants

    return product


def edges_within(every: Edges, reduction: Reduction) -> Edges:
    """The entries that stay inside a component and vanish on the null space."""
    layout, null = every.layout, reduction.null
    keep = reduction.labels[every.i - layout.lo] == Halo(layout, every.j).fetch(reduction.labels)
    if null is not None:
        keep &= (every.sign < 0) | (null.labels[every.i - layout.lo] < 0)
    return Edges(layout, every.i[keep], every.j[keep], every.sign[keep])


def identity_weights(edges: Edges, reduction: Reduction) -> np.ndarray:
    """Weights that give I - Π: the diagonal, and the complete graph on each singular component, over its order."""
    layout, null = edges.layout, reduction.null
    if null is None:
        return (edges.sign == 0).astype(float)
    orders = Components(layout, reduction.labels).sizes()
    return np.where(null.labels >= 0, 1 / orders, 0)[edges.i - layout.lo] + (edges.sign == 0)
