"""Propose candidate columns, round by round, for the rows of an inverse that are not yet known.

On a mesh, neighbours have similar potentials. The smoothest few components of F then serve as coordinates, and a k-d
tree finds the candidates. All pairs of open rows are compared only when few are left, or the tree has stopped helping.

In an irregular graph no two potentials are close. They scatter around their mean, the less the higher a vertex's
degree, so the mean stands in for the neighbours that a row still lacks. What is then left of the row points at their
deviations from the mean, which one product of matrices finds.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ...graphs import search
from ...parallel.layout import Layout
from ..base import Cost, Task
from ..peeling import Peeling
from ..pursuit import FittedRows

_SMOOTH_DIMENSIONS = 8
_NEAREST_CANDIDATES = 32
# For each row, by each measure.
_MATCHES = 8
# Comparing all pairs of this many rows costs about as much as fitting them.
_FEW_OPEN_ROWS = 3_000
# So does a thorough comparison of this many.
_VERY_FEW_OPEN_ROWS = 200
# Beyond this many open rows a stalled search gives up rather than compare all pairs.
_MOST_OPEN_ROWS = 60_000
# A round has stalled if it finishes less than this share of the open rows.
_STALLED_SHARE = 0.05
_MOST_STALLS = 4
# The potentials are scattered if those dimensions hold less than this fraction of their directions' variance.
_LEAST_SMOOTH_VARIANCE = 0.23
# A quick round is slow if it finishes less than this fraction. The cure is more probes, and then thoroughness.
_SLOW_ROUND_SHARE = 0.1
# In the quick search a column must reach this t-statistic, so that a long row is not filled with chance ones.
_LEAST_T_STATISTIC = 3.0
# For each probe and each pair of rows.
_THOROUGH_PAIR_WORK = 0.2
_QUICK_PAIR_WORK = 0.03


class Proposal(NamedTuple):
    lists: np.ndarray
    significance: float = 0.0
    stand_in: np.ndarray | None = None
    """Both are for `pursue`."""


class Proposer(Protocol):
    def most(self, probes: int) -> int:
        """How many of its candidates a row may choose."""

    def next(self, F: np.ndarray, peeling: Peeling, fitted: FittedRows | None) -> Proposal | None:
        """None if another round is not worth it. `fitted` has the open rows' residuals in the last round."""


class Listed:
    """The entries of a pattern, for as long as they finish rows."""

    def __init__(self, pattern: sp.csr_matrix) -> None:
        self._pattern, self._before = pattern, np.inf

    def most(self, probes: int) -> int:
        return probes - 3

    def next(self, F: np.ndarray, peeling: Peeling, fitted: FittedRows | None) -> Proposal | None:
        before, self._before = self._before, peeling.open_count
        return None if _stalled(before, self._before) else Proposal(peeling.open_lists(self._pattern, F.shape[1]))


class Searching:
    def __init__(self, task: Task, can_widen: bool) -> None:
        """If it `can_widen`, a search that starts slowly ends, so that there will be more probes."""
        self._task, self._can_widen, self._counts, self._stalls = task, can_widen, list[int](), 0
        self._centre: np.ndarray | None = None
        """Of the potentials, if the graph is irregular."""

    def most(self, probes: int) -> int:
        return probes // 2

    def next(self, F: np.ndarray, peeling: Peeling, fitted: FittedRows | None) -> Proposal | None:
        task, layout, rows, count = self._task, self._task.layout, peeling.rows, peeling.open_count
        if fitted is None and task.coordinates is None and _VERY_FEW_OPEN_ROWS < count <= _MOST_OPEN_ROWS:
            self._centre = _centre_if_scattered(layout, F)
        self._counts.append(count)
        irregular, done = self._centre is not None, -np.diff(self._counts)
        starting = irregular and (len(done) < 3 or done[-1] > 2 * done[-2])  # its first rounds only gather candidates
        self._stalls = self._stalls + 1 if len(done) and not starting and _stalled(count + done[-1], count) else 0
        slow = irregular and len(done) > 1 and done[-1] < _SLOW_ROUND_SHARE * (count + done[-1])
        if self._stalls == _MOST_STALLS or (slow and self._can_widen and len(done) == 2):
            return None
        if self._centre is not None and count > _VERY_FEW_OPEN_ROWS and (starting or not slow):
            if fitted is None:  # a fit on what the rows have, for its residuals
                return Proposal(np.empty((len(rows), 0), np.int64), _LEAST_T_STATISTIC, self._centre)
            task.spend(Cost(work=_QUICK_PAIR_WORK * F.shape[1] * count**2))
            lists = _explaining(layout, F[rows - layout.lo] - self._centre, rows, fitted)
            return Proposal(lists, _LEAST_T_STATISTIC, self._centre)
        lists = _nearest(task, F, rows)
        if count <= _FEW_OPEN_ROWS or irregular or (self._stalls and count <= _MOST_OPEN_ROWS):
            task.spend(Cost(work=_THOROUGH_PAIR_WORK * F.shape[1] * count**2))
            lists = np.hstack([lists, _matches(layout, F, rows, fitted)])
        return Proposal(lists)


def _stalled(before: float, after: int) -> bool:
    return after > (1 - _STALLED_SHARE) * before - 1


def _centre_if_scattered(layout: Layout, F: np.ndarray) -> np.ndarray | None:
    """Nearly their geometric median, which weights vertices by degree; None if the potentials have coordinates."""
    centre = layout.sum(F.sum(axis=0)) / layout.n
    for _ in range(2):
        weights = 1 / np.maximum(np.linalg.norm(F - centre, axis=1), 1e-100)
        centre = layout.sum(weights @ F) / layout.sum(weights.sum())
    directions = _normalised(F - centre)
    variances = np.linalg.eigvalsh(layout.sum(directions.T @ directions))
    return (
        centre
        if layout.comm.bcast(variances[-_SMOOTH_DIMENSIONS:].sum() < _LEAST_SMOOTH_VARIANCE * variances.sum())
        else None
    )


def _normalised(X: np.ndarray) -> np.ndarray:
    return X / np.maximum(np.linalg.norm(X, axis=1), 1e-300)[:, None]


def _explaining(layout: Layout, deviations: np.ndarray, rows: np.ndarray, fitted: FittedRows) -> np.ndarray:
    """Over all pairs of open rows: the deviations that are the most opposed to each residual."""
    R, U = (_normalised(X).astype(np.float32) for X in (fitted.residuals, -deviations))
    return search.best_pairs(layout, len(U), rows, (U,), lambda t, _, theirs: R[t] @ theirs.T, _MATCHES)[0]


def _nearest(task: Task, F: np.ndarray, rows: np.ndarray) -> np.ndarray:
    layout, local = task.layout, rows - task.layout.lo
    if task.coordinates is not None:
        return search.nearest(layout, rows, task.coordinates[local], _NEAREST_CANDIDATES)
    centred = F - layout.sum(F.sum(axis=0)) / layout.n
    axes = layout.comm.bcast(np.linalg.eigh(layout.sum(centred.T @ centred))[1][:, -_SMOOTH_DIMENSIONS:])
    return search.nearest(layout, rows, centred[local] @ axes, _NEAREST_CANDIDATES)


def _matches(layout: Layout, F: np.ndarray, rows: np.ndarray, fitted: FittedRows | None) -> np.ndarray:
    """Over all pairs of open rows: the closest potentials and, after a fit, the best explanations of its residuals.

    A missing edge (i, j) leaves a residual along Fᵢ - Fⱼ in row i, and the opposite in row j.
    """
    Y = F[rows - layout.lo]
    Y = Y - layout.sum(Y.sum(axis=0)) / layout.sum(len(Y))
    norms = np.einsum("ik,ik->i", Y, Y)

    def closeness(t: slice, _: np.ndarray, theirs: np.ndarray, their_norms: np.ndarray) -> np.ndarray:
        return 2 * Y[t] @ theirs.T - their_norms - norms[t, None]

    lists = [search.best_pairs(layout, len(Y), rows, (Y, norms), closeness, 2 * _MATCHES)[0]]
    if fitted is not None:
        R = _normalised(fitted.residuals)
        own = np.einsum("ik,ik->i", R, Y)

        def alignment(t: slice, names: np.ndarray, theirs: np.ndarray, their_norms: np.ndarray) -> np.ndarray:
            squared = np.maximum(-closeness(t, names, theirs, their_norms), 1e-14 * norms[t, None] + 1e-300)
            return (own[t, None] - R[t] @ theirs.T) / np.sqrt(squared)

        lists.append(search.best_pairs(layout, len(Y), rows, (Y, norms), alignment, _MATCHES)[0])
        lists.append(search.best_pairs(layout, len(Y), rows, (-R,), lambda t, _, r: R[t] @ r.T, _MATCHES)[0])
    return np.hstack(lists)
