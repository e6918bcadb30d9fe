"""Whether the user's coordinates say which unknowns are the most correlated."""

import numpy as np

from ...operators.neighbourhoods import Neighbourhoods
from ..base import Task

# They must name this share of the sampled rows' most correlated neighbours, and are stretched for any below the second.
_AGREEMENT, _FULL_AGREEMENT = 0.6, 0.9


def agreeing_points(task: Task, sample: Neighbourhoods | None) -> np.ndarray | None:
    """All of them, in a unit box, and stretched if the kernel is anisotropic. None if they are of something else."""
    if task.coordinates is None or sample is None:
        return None
    points = task.layout.gather(task.coordinates)
    points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    if (share := _agreement(points, sample.sets)) < _FULL_AGREEMENT:
        stretched = points @ _rounding(points, sample.sets)
        share, points = max((share, points), (_agreement(stretched, sample.sets), stretched), key=lambda each: each[0])
    return points if share >= _AGREEMENT else None


def _agreement(points: np.ndarray, sets: np.ndarray) -> float:
    k, agreeing = sets.shape[1], 0
    for members in sets:
        offsets = points - points[members[-1]]
        distances = np.einsum("ik,ik->i", offsets, offsets)
        agreeing += np.count_nonzero(distances[members] <= np.partition(distances, k - 1)[k - 1])
    return agreeing / sets.size


def _rounding(points: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The linear map under which the sampled neighbourhoods are round."""
    offsets = points[sets] - points[sets[:, -1:]]
    offsets = (offsets / (np.linalg.norm(offsets, axis=(1, 2), keepdims=True) + 1e-300)).reshape(sets.size, -1)
    values, axes = np.linalg.eigh(offsets.T @ offsets)
    return axes / np.sqrt(np.maximum(values, 1e-12))
