"""Whether a set of rows with tiny sums floats, or has a weak ground. Each set is judged on its own scale.

Errors have both signs and a ground is positive, so the negative sums measure the noise. The total of n rows has √n
times their noise, so it can show a ground that no row does. Equal rows have equal errors, which do not average out,
but those are no more than rounding.
"""

import numpy as np

from ..graphs.components import Components

# A total is significant at this many standard errors, and a row at this many times the worst negative sum.
_STANDARD_ERRORS = 5
_OUTLIER_RATIO = 30
# The share of its size that rounding can leave in the sum of every row alike.
_ROUNDING_BIAS = 1e-14


def weak_ground(pieces: Components, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each row its part of its set's ground, or zero if the set floats. The rows have these sums and sizes."""
    layout, is_member = pieces.layout, (pieces.labels >= 0) & (sizes > 0)
    shares = np.divide(sums, sizes, out=np.zeros(layout.m), where=is_member)
    errors = np.minimum(shares, 0)
    worst = max(-layout.min(errors.min(initial=0.0)), _ROUNDING_BIAS)
    outliers = np.where(shares > _OUTLIER_RATIO * worst, sums, 0)
    noise = np.sqrt(2 * layout.dot(errors, errors) / max(layout.count(is_member), 1))
    mean, outlying = pieces.means(np.column_stack([shares, outliers])).T
    is_significant = mean > _ROUNDING_BIAS + _STANDARD_ERRORS * noise / np.sqrt(np.maximum(pieces.sizes(), 1))
    return np.where(outlying > 0, outliers, np.where(is_significant, mean * sizes, 0))
