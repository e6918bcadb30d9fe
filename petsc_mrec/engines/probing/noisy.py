"""probing, forward: the large entries of a nearly sparse operator, from white probes.

With C = S A S for S ≈ diag(A)^(-1/2), each row of C Z is regressed on the rows of Z, where the small entries and the
errors of the products act as noise of size σᵢ. Candidates are the rows of Z that best match the residual, over all
pairs or over those that a hint allows. The best of n matches is large by chance, so an entry is believed only on the
joint evidence of its two rows.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...linalg import search, sparse
from ...linalg.layout import Halo
from ...operators import SparseOperator
from ...operators.hints import pattern_rows
from ...operators.scaling import balancing
from ..base import Cost, Engine, Findings, Fit, Task
from ..candidates import column_lists, distinct, two_steps_away
from ..entries.strong import THETA
from ..grounding import grounded
from .again import last_edges
from .pursuit import ROUNDING, Rows, Rule, pursue, work

_MATCHES = 12
_NEAREST = 48
# Rounds of fitting, and how many of them search for candidates far away.
_ROUNDS, _SEARCHES = 3, 2
# A candidate from a short list is worth keeping at this t-statistic.
_SIGNIFICANT = 3.0
# For each row and probe, and for each pair of rows and probe when all pairs are compared.
_ROW_WORK, _PAIR_WORK = 400, 0.07


@dataclass(frozen=True)
class White(Engine):
    probes: tuple[int, ...]
    """The first block, and each later one. A hint halves the first."""
    reserve: int
    """Products kept back for judging a graph."""
    again: bool = False
    """Whether the edges of the last set-up are the pattern."""

    def applies(self, task: Task) -> bool:
        if self.again:
            return last_edges(task, "laplacian") is not None
        return not task.stored and task.structure == "laplacian"

    def _hinted(self, task: Task) -> bool:
        return self.again or task.pattern is not None or task.coordinates is not None

    def _first(self, task: Task) -> int:
        return self.probes[0] // (2 if self._hinted(task) else 1)

    def cost(self, task: Task) -> Cost:
        n, count = task.layout.n, self._first(task)
        return Cost(count, count * n * (_ROW_WORK + (0 if self._hinted(task) else _PAIR_WORK * n)))

    def fit(self, task: Task) -> Findings:
        A, settings = task.A, task.settings
        pattern = pattern_rows(task.layout, last_edges(task, "laplacian")) if self.again else task.pattern
        descending = settings.eps is not None or settings.method == "descent"  # which makes better use of products
        estimate = Estimate(task, balancing(A, task.survey, task.stream), pattern)
        for number, wanted in enumerate((self._first(task), *(() if descending else self.probes[1:]))):
            count = int(min(wanted, max(A.remaining - self.reserve, 0.8 * A.remaining - 1)))
            if count < wanted:
                task.note_budget()
            if number and count < 16:
                return
            estimate.widen(max(count, 3))
            estimate.refit()
            yield estimate.graphs()
            estimate.pattern = None  # it may be what is wrong


class Estimate:
    """The probes so far, and the entries of C that they support."""

    def __init__(self, task: Task, unit: np.ndarray, pattern: sp.csr_matrix | None) -> None:
        self.task, self.layout, self.unit, self.pattern = task, task.layout, unit, pattern
        self.Z = self.Y = np.empty((self.layout.m, 0))
        self.off = sp.csr_matrix((self.layout.m, self.layout.n))
        self.diagonal = 1 / unit**2
        """Of A."""
        self._work = 0.0
        """Since it was last reported."""

    def widen(self, count: int) -> None:
        Z = self.task.stream.white(self.layout.rows, count)
        Y = self.task.A(Z * self.unit[:, None]) * self.unit[:, None]
        self.Z, self.Y = np.hstack([self.Z, Z]), np.hstack([self.Y, Y])

    def _fit(self, pools: np.ndarray, significance: float) -> Rows:
        layout, rule = self.layout, Rule(False, self.Z.shape[1] // 3, significance, 1e-12, ROUNDING)
        fitted = pursue(layout, self.Z, self.Y, layout.rows, pools, sp.csr_matrix((layout.m, layout.n)), rule)
        self._work += work(layout, pools, np.count_nonzero(fitted.values, axis=1), self.Z.shape[1])
        return fitted

    def _pools(self, *candidates: sp.csr_matrix | np.ndarray) -> np.ndarray:
        width = self.Z.shape[1] // 3
        lists = [c if isinstance(c, np.ndarray) else column_lists(self.layout, c, width) for c in candidates]
        return distinct(self.layout, self.layout.rows, np.hstack(lists))

    def _candidates(self, residuals: np.ndarray) -> np.ndarray:
        layout, task = self.layout, self.task
        if self.pattern is not None:
            return column_lists(layout, self.pattern, layout.n)
        if task.coordinates is not None:
            return search.nearest(layout, layout.rows, task.coordinates, _NEAREST)
        R = (residuals / np.maximum(np.abs(residuals).max(axis=1, initial=0.0), 1e-300)[:, None]).astype(np.float32)
        self._work += _PAIR_WORK * self.Z.shape[1] * layout.n**2 / _SEARCHES
        block = (-self.Z.astype(np.float32),)  # edges are negative entries
        return search.best_pairs(layout, layout.m, layout.rows, block, lambda t, _, Z: R[t] @ Z.T, _MATCHES)[0]

    def _as_rows(self, pools: np.ndarray, values: np.ndarray) -> sp.csr_matrix:
        t, place = np.nonzero(values)
        return sparse.from_entries(self.layout, self.layout.rows[t], pools[t, place], values[t, place])

    def refit(self) -> None:
        layout, k = self.layout, self.Z.shape[1]
        hinted = self.pattern is not None or self.task.coordinates is not None
        fitted = self._fit(self._pools(self.off), 0.0)
        for step in range(_ROUNDS):
            far = self._candidates(fitted.residuals) if step != 1 else np.empty((layout.m, 0), np.int64)
            local = self._pools(self.off, two_steps_away(layout, self.off))
            pools = self._pools(local, far)
            named = abs(self._as_rows(pools, self._fit(pools, _SIGNIFICANT).values))
            pools = self._pools(named + sparse.transpose(layout, named))
            fitted = self._fit(pools, 0.0)
            # Combine the two ends' estimates by their precisions.
            spare = np.maximum(k - 1 - np.count_nonzero(fitted.values, axis=1), 1)
            precision = spare**2 / np.maximum(np.einsum("ik,ik->i", *[fitted.residuals] * 2), 1e-24 * k)
            weighted = self._as_rows(pools, fitted.values * precision[:, None])
            i, j, total = sparse.entries(layout, weighted + sparse.transpose(layout, weighted))
            joint = precision[i - layout.lo] + Halo(layout, j).fetch(precision)
            close = self._as_rows(local, (local >= 0) * 1.0)
            near_i, near_j, _ = sparse.entries(layout, close + sparse.transpose(layout, close))
            nearby = np.isin(sparse.keys(layout, i, j), sparse.keys(layout, near_i, near_j))
            level = np.where(nearby | hinted, _SIGNIFICANT + 1, np.sqrt(2 * np.log(layout.n)) + 1.7)
            keep = np.abs(total) > level * np.sqrt(joint)
            self.off = sparse.from_entries(layout, i[keep], j[keep], (total / joint)[keep])
            fitted = self._fit(self._pools(self.off), 0.0)
            self.task.report(f"probing, white, {k} probes: {layout.sum(self.off.nnz) / layout.n:.1f} entries a row")
            if step < _ROUNDS - 1:
                cost, self._work = Cost(work=self._work), 0.0
                self.task.spend(cost, ahead=cost * (_ROUNDS - 1 - step))
        self.diagonal = np.where(fitted.diagonal > 0, fitted.diagonal, 1) / self.unit**2

    def graphs(self) -> list[Fit]:
        layout = self.layout
        entries = SparseOperator(layout, sparse.scaled(layout, self.off, 1 / self.unit))
        # Without positive entries to cancel them, the weak edges are real.
        cut = np.minimum(THETA * entries.totals.strongest, 2 * entries.totals.positive)
        graphs = grounded(self.task, entries.entries_above(cut, signed=False), self.diagonal, self.task.A)
        return [Fit(graph, "laplacian", "probing", diagonal=self.diagonal) for graph in graphs]
