"""`lanczos.race` for an operator that is slightly unsymmetric, on which Lanczos would break down."""

from collections import deque

import numpy as np

from ..graphs.components import Components
from ..parallel.layout import Layout
from .lanczos import BlockMap, Spectrum

_KEPT = 10


def race(
    layout: Layout,
    A: BlockMap,
    rivals: list[BlockMap],
    b: np.ndarray,
    weight: np.ndarray,
    steps: int,
    goal: float,
    null: Components | None,
) -> tuple[np.ndarray, list[Spectrum], int]:
    """Each step minimises ‖weight·residual‖ over the last few directions.

    The spectra are those on which CG would have converged at the same rate.
    """
    r, kept, taken = np.repeat(b * weight, len(rivals), axis=1), deque[np.ndarray](maxlen=_KEPT), 0
    first, reached = layout.dot(r, r), np.ones(len(rivals))
    while taken < steps and reached.min() > goal:
        residual = r / weight if null is None else null.project(r / weight)
        image = A(np.hstack([rival(residual[:, [k]]) for k, rival in enumerate(rivals)])) * weight
        for earlier in kept:
            image -= layout.dot(earlier, image) * earlier
        size = np.sqrt(layout.dot(image, image))
        kept.append(image / np.where(size > 0, size, 1))
        r = r - layout.dot(kept[-1], r) * kept[-1]
        reached, taken = np.sqrt(layout.dot(r, r) / first), taken + 1
    rates = np.minimum(reached ** (1 / taken), 1 - 1e-6)
    return reached, [Spectrum(1.0, float((1 + rate) / (1 - rate)) ** 2, False) for rate in rates], taken
