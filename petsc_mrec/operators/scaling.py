"""A diagonal scaling of an operator whose diagonal cannot be read."""

import numpy as np

from ..parallel.random import Stream
from .base import Operator
from .survey import Survey

_PROBES = 6
_SWEEPS = 8
# Rows are balanced well enough once a sweep finds their norms within this factor of each other.
_BALANCED_NORM_RATIO = 1e6


def balancing(A: Operator, survey: Survey, stream: Stream) -> np.ndarray:
    """A positive s for which the rows of diag(s) A diag(s) have norms near 1: Ruiz's iteration, on random probes."""
    layout, unit, images = A.layout, np.ones(A.layout.m), survey.images
    for sweep in range(_SWEEPS):
        if A.remaining >= 8 * _PROBES:
            fresh = A(stream.white(layout.rows, _PROBES) * unit[:, None]) * unit[:, None]
            images = fresh if sweep else np.hstack([images, fresh])
        elif sweep:
            break
        norms = np.abs(images).mean(axis=1)
        largest, least = layout.max(norms.max(initial=0.0)), layout.min(norms[norms > 0].min(initial=np.inf))
        unit = unit / np.sqrt(np.where(norms > 0, norms, largest))
        if largest < least * (100 if sweep else _BALANCED_NORM_RATIO):
            break
    return unit
