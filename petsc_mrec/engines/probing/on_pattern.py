"""probing, forward: the entries of an operator on a known pattern, from a few more probes than a row has entries."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.copy import EPS
from ...operators.hints import pattern_rows
from ...parallel.layout import Layout
from ...recovery import INVERSE_STRUCTURES, parts
from ..base import Cost, Engine, Findings, Task
from ..peeling import Peeling
from ..pursuit import ROUNDING, Rule, pursue

# Probes beyond a row's unknowns. They show whether the fit holds.
_SPARE = 4


@dataclass(frozen=True)
class OnPattern(Engine):
    again: bool = False
    """Whether the pattern is that of the entries that the last set-up found, rather than the user's."""

    def _pattern(self, task: Task) -> sp.csr_matrix | None:
        return task.pattern if not self.again else None if task.start is None else parts(task.start).decoded

    def applies(self, task: Task) -> bool:
        return not task.stored and task.asked not in INVERSE_STRUCTURES and self._pattern(task) is not None

    def cost(self, task: Task) -> Cost:
        pattern = self._pattern(task)
        assert pattern is not None
        length = task.layout.sum(pattern.nnz) / task.layout.n
        return Cost(length + _SPARE, (1_000 + length**3) * task.layout.n)

    def fit(self, task: Task) -> Findings:
        rows = _decode(task, pattern_rows(task.layout, self._pattern(task)))
        if rows is not None and (decoded := _completed(task, rows)):
            yield decoded


def pattern_probes(layout: Layout, pattern: sp.csr_matrix) -> int:
    """Enough for all but the longest tenth of the rows, which get their entries from the others."""
    lengths = 1.0 + np.diff(pattern.indptr)
    return int(max(layout.cutoff(lengths, 0.1 * layout.n), 1)) + _SPARE


def _decode(task: Task, pattern: sp.csr_matrix) -> sp.csr_matrix | None:
    """This rank's rows of A, or None if A has entries off the (off-diagonal) pattern."""
    layout, k = task.layout, pattern_probes(task.layout, pattern)
    if k > min(task.A.remaining, layout.n):
        return None
    Z = task.stream.white(layout.rows, k)
    Y, rule = task.A(Z), Rule(False, k - 3, 0.0, 1e-13, max(ROUNDING, 30 * task.survey.noise))
    peeling, diagonal, before = Peeling(layout, np.ones(layout.m, bool)), np.zeros(layout.m), layout.n + 1
    while 0 < peeling.open_count < before:
        before, pools = peeling.open_count, peeling.sets(peeling.open_lists(pattern, k), 0)
        fitted = pursue(layout, Z, Y, peeling.rows, pools, peeling.known, rule)
        diagonal[peeling.rows - layout.lo] = fitted.diagonal
        peeling.settle(pools, fitted.values * fitted.done[:, None], fitted.done)
        task.report(f"probing, on the pattern: {peeling.open_count} of {layout.n} rows open")
    return None if peeling.open_count else sparse.with_diagonal(layout, peeling.off_diagonal(), diagonal)


def _completed(task: Task, rows: sp.csr_matrix) -> SparseOperator | None:
    """The operator with these entries if it passes the held-out probes.

    Its diagonal is reset from A·1, whose rounding is local to a row, so that zero row sums stay zero.
    """
    layout, survey = task.layout, task.survey
    size = sparse.row_sums(rows, np.abs(rows.data))
    defect = np.where(size > 0, survey.ones - sparse.row_sums(rows, rows.data), 0)
    diagonal = sparse.diagonal(layout, rows)
    defect[np.abs(defect) + EPS * size > 1e-6 * diagonal] = 0
    decoded = SparseOperator(layout, rows + sparse.from_entries(layout, layout.rows, layout.rows, defect))
    miss = np.maximum(*np.abs(decoded.uncounted(survey.probes) - survey.images).T)
    scale = np.maximum(*SparseOperator(layout, abs(rows)).uncounted(np.abs(survey.probes)).T)
    return None if layout.count(miss > 1e-5 * scale) else decoded
