"""Whether the user's coordinates say which unknowns are the most correlated."""

import numpy as np

from ...graphs.select import largest
from ...operators.neighbourhoods import Neighbourhoods
from ...parallel.layout import Layout
from ..base import Task

# The coordinates must name this share of the sampled rows' most correlated neighbours.
_LEAST_AGREEMENT = 0.6


def agreeing_points(task: Task, sample: Neighbourhoods | None) -> np.ndarray | None:
    """This rank's, in a unit box, and stretched if the kernel is anisotropic. None if they are of something else."""
    if task.coordinates is None or sample is None:
        return None
    layout, (least, most) = task.layout, task.box
    points = (task.coordinates - least) / ((most - least).max() or 1)
    members = layout.rows_at(points, sample.sets.ravel()).reshape(*sample.sets.shape, -1)
    share, stretch = _agreement(layout, points, members), _rounding(members)
    if share < 1 and (other := _agreement(layout, stretched := points @ stretch, members @ stretch)) > share:
        share, points = other, stretched
    return points if share >= _LEAST_AGREEMENT else None


def _agreement(layout: Layout, points: np.ndarray, members: np.ndarray) -> float:
    """The share of the sampled sets' `members` that are among as many points that are nearest to the last."""

    def squares(offsets: np.ndarray) -> np.ndarray:
        return np.einsum("...k,...k->...", offsets, offsets)

    nearest = largest(layout, np.array([-squares(points - each[-1]) for each in members]), members.shape[1])[1]
    return float(np.mean(squares(members - members[:, -1:]) <= -nearest[:, -1:] * (1 + 1e-12)))


def _rounding(members: np.ndarray) -> np.ndarray:
    """The linear map under which the sampled neighbourhoods are round."""
    offsets = members - members[:, -1:]
    offsets = (offsets / (np.linalg.norm(offsets, axis=(1, 2), keepdims=True) + 1e-300)).reshape(-1, members.shape[2])
    values, axes = np.linalg.eigh(offsets.T @ offsets)
    return axes / np.sqrt(np.maximum(values, 1e-12))
