"""Orthomin, a short form of GMRES: trials on an operator that is not symmetric, on which Lanczos would break down."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ..graphs.components import Components
from ..parallel.layout import Layout
from .lanczos import BlockMap, Spectrum

_KEPT_DIRECTIONS = 10


def residuals(
    layout: Layout, A: BlockMap, rivals: list[BlockMap], b: np.ndarray, weight: np.ndarray, null: Components | None
) -> Iterator[np.ndarray]:
    """After each step, the share of ‖weight·b‖ that each rival has left. A step minimises it over a few directions."""
    r, kept = np.repeat(b * weight, len(rivals), axis=1), deque[np.ndarray](maxlen=_KEPT_DIRECTIONS)
    first = layout.dot(r, r)
    while True:
        residual = r / weight if null is None else null.project(r / weight)
        image = A(np.hstack([rival(residual[:, [k]]) for k, rival in enumerate(rivals)])) * weight
        for earlier in kept:
            image -= layout.dot(earlier, image) * earlier
        size = np.sqrt(layout.dot(image, image))
        kept.append(image / np.where(size > 0, size, 1))
        r = r - layout.dot(kept[-1], r) * kept[-1]
        yield np.sqrt(layout.dot(r, r) / first)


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
    """The spectra are those on which CG would have converged at the same rate."""
    history, reached, taken = residuals(layout, A, rivals, b, weight, null), np.ones(len(rivals)), 0
    while taken < steps and reached.min() > goal:
        reached, taken = next(history), taken + 1
    rates = np.minimum(reached ** (1 / taken), 1 - 1e-6)
    return reached, [Spectrum(1.0, float((1 + rate) / (1 - rate)) ** 2, False) for rate in rates], taken
