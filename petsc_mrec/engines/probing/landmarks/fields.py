"""The components of a vector-valued shell, such as elasticity. Each gets a graph of its own, as a stored one's do."""

import copy
from dataclasses import replace

import numpy as np

from ....operators.fields import GUESSES
from ....operators.labels import COUPLED
from ...base import Task

# The other components cancel in a row if they leave less than this share of it, or a few times the noise.
_CANCELLED_SHARE = 1e-4
# This share of the rows must show that. Those beside a Dirichlet boundary do not.
_LEAST_CANCELLING_ROWS = 0.5


def _may_share_nodes(task: Task, count: int) -> bool:
    """False if the coordinates show that so many rows in a run are not at one point."""
    layout, points = task.layout, task.coordinates
    if points is None:
        return True
    return not layout.count((points[1:] != points[:-1]).any(axis=1) & (layout.rows[1:] % count > 0))


def by_fields(task: Task) -> tuple[Task, int]:
    """How many components are interleaved, and the task with each row's sum taken within its own.

    A component is known by its constants, on which the rows of the others vanish. A wrong guess takes one product.
    """
    layout, survey, given = task.layout, task.survey, task.A.block_size
    for count in ([given] if given > 1 else GUESSES) if task.evidence.inexact else ():
        if layout.n % count or task.A.remaining < 10 * count or (given == 1 and not _may_share_nodes(task, count)):
            continue
        labels, sums, linked = layout.rows % count, survey.ones.copy(), ~survey.lone
        for field in range(count):
            own, others = (labels == field)[:, None], linked & (labels != field)
            image = task.A(own.astype(float))[:, 0]
            shows = others & (np.abs(image) <= max(_CANCELLED_SHARE, 30 * survey.noise) * survey.sizes)
            if layout.count(shows) <= _LEAST_CANCELLING_ROWS * layout.count(others):
                break
            if not field:  # a numbering can also keep most neighbours within one label
                is_coupled = np.abs(task.A(own * survey.probes[:, :1])[:, 0]) > COUPLED * survey.sizes
                if layout.count(shows & is_coupled) <= _LEAST_CANCELLING_ROWS * layout.count(others):
                    break
            sums[own[:, 0]] = image[own[:, 0]]
        else:
            task.report(f"probing, landmarks: {count} components")
            within = copy.copy(task)
            within.survey = replace(survey, ones=sums)
            return within, count
    return task, 1
