"""The check that decoded entries are all of A."""

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators import SparseOperator
from ..base import Task

_EPS = float(np.finfo(float).eps)


def completed(task: Task, rows: sp.csr_matrix) -> SparseOperator | None:
    """The operator with these entries if it passes the held-out probes.

    Its diagonal is reset from A·1, whose rounding is local to a row, so that zero row sums stay zero.
    """
    layout, survey = task.layout, task.survey
    size = sparse.row_sums(rows, np.abs(rows.data))
    defect = np.where(size > 0, survey.ones - sparse.row_sums(rows, rows.data), 0)
    diagonal = sparse.diagonal(layout, rows)
    defect[np.abs(defect) + _EPS * size > 1e-6 * diagonal] = 0
    decoded = SparseOperator(layout, rows + sparse.from_entries(layout, layout.rows, layout.rows, defect))
    miss = np.maximum(*np.abs(decoded.uncounted(survey.probes) - survey.images).T)
    scale = np.maximum(*SparseOperator(layout, abs(rows)).uncounted(np.abs(survey.probes)).T)
    return None if layout.count(miss > 1e-5 * scale) else decoded
