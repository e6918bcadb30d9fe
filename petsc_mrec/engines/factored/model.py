"""A covariance that stands in for one whose entries cannot be read: a function of the distance between samples.

It is a non-negative sum of white noise and of Wendland's three functions, which near zero are like Matérn's with the
smoothness 1/2, 3/2 and 5/2. They are positive definite in up to a hundred dimensions.
"""

import numpy as np

from ...parallel.jit import kernel
from ...parallel.layout import Sets
from ...parallel.threads import in_parallel

TERMS = 4
"""The noise, and then the smoother and smoother functions."""
# Each has the factor (1 - t)⁶⁴, which is nearly exp(-r) for r = 64 t. On the unit sphere r is this times the distance.
_DECAY_RATE = 4.0
_POLYNOMIALS = np.array([[1.0, 0, 0], [1, 64, 0], [1, 64, 1365]])


@kernel
def _fill(
    start: int, stop: int, points: np.ndarray, sets: np.ndarray, noise: float, polynomial: np.ndarray, out: np.ndarray
) -> None:
    (p0, p1, p2), axes = polynomial, np.zeros((points.shape[1], sets.shape[1]))
    for t in range(start, stop):
        size = np.count_nonzero(sets[t] >= 0)
        for b in range(size):
            for c in range(len(axes)):
                axes[c, b] = points[sets[t, b], c]
        for b in range(size):
            row = out[t, b, : min((b | 7) + 1, sets.shape[1])]
            row[:] = 0.0
            for c in range(len(axes)):
                axis, own = axes[c], axes[c, b]
                for a in range(len(row)):
                    row[a] += (axis[a] - own) ** 2
            for a in range(len(row)):
                r = np.sqrt(row[a]) * (_DECAY_RATE / 64)
                row[a] = max(1 - r, 0.0) ** 64 * (p0 + r * (p1 + r * p2))
            row[b] += noise


def submatrices(points: np.ndarray, mixture: np.ndarray, sets: Sets) -> np.ndarray:
    """Lower triangles, for the local `points`. The `mixture` has a weight for each of the `TERMS`. Collective."""
    out, terms = np.empty((*sets.slots.shape, sets.slots.shape[1])), (float(mixture[0]), mixture[1:] @ _POLYNOMIALS)
    in_parallel(_fill, len(out), 4 * out.size, sets.of(points), sets.slots, *terms, out)
    return out
