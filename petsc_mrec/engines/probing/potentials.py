"""probing, inverse: M from products with A = M⁻¹ or M⁺.

Y = A Z gives M Y = Z. With x = A·1, the potentials F = X⁻¹Y satisfy Lap(w) F = X (Z - F), so each row of w is a
sparse non-negative regression on one block of probes; for a pseudoinverse, Lap(w) Y is Z less its means. Neighbours
have similar potentials. On a mesh the smoothest few components of F serve as coordinates, and a k-d tree finds the
candidates. All pairs of open rows are compared only when few are left, or when the tree has stopped helping.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...linalg import search
from ...linalg.components import Components
from ...linalg.graph import Graph
from ...linalg.layout import Halo, Layout
from ...operators.blocks import separate_blocks
from ...operators.hints import pattern_rows
from ..base import Cost, Engine, Findings, Fit, Task
from ..peeling import Peeling
from ..structure import pseudoinverse_graph, require_positive, require_row_sums, require_signs
from .again import last_edges
from .on_pattern import pattern_probes
from .pursuit import ROUNDING, Rows, Rule, pursue, work

# The numbers of probes that are tried in turn.
_PROBES = (64, 112, 176, 240)
_DIMENSIONS = 8
_NEAREST = 32
_MATCHES = 8
# Comparing all pairs of this many rows costs about as much as fitting them.
_FEW = 3_000
# Beyond this many open rows a stalled search gives up rather than compare all pairs.
_TOO_MANY = 60_000
_TOLERANCE = 1e-9
# Rounds in a row that may each finish hardly any rows.
_STALLS = 4
# Work for a row of a plane mesh over all its rounds, and for the search of one row in one round.
_ROW_WORK, _SEARCH_WORK = 70_000, 20_000
# For each probe and each pair of rows that is compared.
_PAIR_WORK = 0.2


@dataclass(frozen=True)
class Potentials(Engine):
    again: bool = False
    """Whether to start from the edges of the last set-up."""

    def applies(self, task: Task) -> bool:
        if not self.again:
            return task.dense is None and task.structure != "laplacian"
        structure = "pinv" if task.survey.singular else "inverse"
        return last_edges(task, structure) is not None and (
            task.survey.singular or not task.layout.count(task.survey.ones <= 0)
        )

    def cost(self, task: Task) -> Cost:
        share = 0.2 if self.again or task.stored else 1.0
        return Cost(_PROBES[0], _ROW_WORK * task.layout.n) * share

    def fit(self, task: Task) -> Findings:
        if self.again:
            structure = "pinv" if task.survey.singular else "inverse"
            yield [_recover(task, structure, pattern_rows(task.layout, last_edges(task, structure)))]
            return
        require_row_sums(task)
        if task.sparse is not None:  # a block-separable inverse, whose M lies within its own pattern
            require_signs(task)
        pattern = task.pattern if task.sparse is None else pattern_rows(task.layout, task.sparse.rows())
        fit = _recover(task, task.structure, pattern)
        if not fit.trusted:
            require_signs(task)
        yield [fit]


@dataclass
class _Probes:
    task: Task
    x: np.ndarray
    unit: float
    """The size of A, which is divided out."""
    null: Components | None
    F: np.ndarray
    G: np.ndarray

    def widen(self, count: int) -> bool:
        """Have `count` probes, or as many as the budget allows. False if that is hardly more than now."""
        A, x = self.task.A, self.x[:, None]
        extra = int(min(count - self.F.shape[1], A.remaining))
        if extra < count - self.F.shape[1]:
            self.task.note_budget()
        if extra < 4:
            return False
        self.task.spend(Cost(extra))
        Z = self.task.stream.white(A.layout.rows, extra)
        F = A(Z) / (self.unit * x)
        G = x * (Z - F) if self.null is None else self.null.project(Z)
        self.F, self.G = np.hstack([self.F, F]), np.hstack([self.G, G])
        return True


def _recover(task: Task, structure: str, pattern: sp.csr_matrix | None) -> Fit:
    """The fit is trusted if every row was finished. A `pattern` is tried before any search."""
    layout, survey = task.layout, task.survey
    x, null, active = np.ones(layout.m), None, np.ones(layout.m, bool)
    if structure == "pinv":
        null = Components(layout, separate_blocks(task.A, survey, task.stream))
        active, unit = null.sizes() > 1, layout.max(np.abs(survey.images).max(initial=0.0))
    else:
        require_positive(task, survey.ones)
        unit = layout.max(survey.ones.max(initial=0.0))
        x = survey.ones / unit
    probes = _Probes(task, x, unit, null, np.empty((layout.m, 0)), np.empty((layout.m, 0)))
    peeling = Peeling(layout, active)
    if pattern is not None and probes.widen(pattern_probes(layout, pattern)):
        _peel(task, probes, peeling, pattern)
    for count in _PROBES:
        if peeling.open_count and count > probes.F.shape[1] and probes.widen(count):
            _peel(task, probes, peeling, None)
            if peeling.open_count == layout.count(active) and count > _PROBES[0]:
                break  # M is dense
    off = peeling.off_diagonal() / unit
    graph = Graph(layout, off, x / unit, x) if null is None else pseudoinverse_graph(task, off, null)
    finished = peeling.open_count == 0
    return Fit(graph, structure, "probing", exact=finished and survey.noise < 1e-11, trusted=finished)


def _peel(task: Task, probes: _Probes, peeling: Peeling, pattern: sp.csr_matrix | None) -> None:
    """Rounds on the present probes, until they stop making progress."""
    layout, k = task.layout, probes.F.shape[1]
    rule = Rule(True, k - 3 if pattern is not None else k // 2, 0.0, _TOLERANCE, ROUNDING)
    fitted, stalls = None, 0
    while peeling.open_count and stalls < (1 if pattern is not None else _STALLS):
        before = peeling.open_count
        if pattern is not None:
            proposed = peeling.open_lists(pattern, k)
        else:
            proposed = _nearest(task, probes.F, peeling.rows)
            if before <= _FEW or (stalls and before <= _TOO_MANY):
                task.spend(Cost(work=_PAIR_WORK * k * before**2))
                proposed = np.hstack([proposed, _matches(layout, probes.F, peeling.rows, fitted)])
        if probes.null is not None and probes.null.count > 1:  # other components could stand in for an edge
            labels = probes.null.labels
            theirs = Halo(layout, np.maximum(proposed, 0).ravel()).fetch(labels).reshape(proposed.shape)
            proposed = np.where(theirs == labels[peeling.rows - layout.lo, None], proposed, -1)
        pools = peeling.sets(proposed, k // 2)
        fitted = pursue(layout, probes.F, probes.G, peeling.rows, pools, peeling.known, rule)
        if task.survey.noise > ROUNDING and (floor := _noise_floor(layout, fitted, probes.G, peeling.rows)):
            rule = rule._replace(tolerance=max(rule.tolerance, floor))
            fitted = pursue(layout, probes.F, probes.G, peeling.rows, pools, peeling.known, rule)
        cost = _round_cost(layout, pools, fitted, rule)
        peeling.settle(pools, fitted.values, fitted.done)
        task.spend(cost, ahead=cost * min(peeling.open_count / (before - peeling.open_count + 1), 2 * _STALLS))
        fitted = fitted._replace(residuals=fitted.residuals[~fitted.done])
        task.report(f"probing, inverse, round {peeling.round}: {peeling.open_count} of {layout.n} rows open")
        stalls = stalls + 1 if peeling.open_count > 0.95 * before - 1 else 0


def _round_cost(layout: Layout, pools: np.ndarray, fitted: Rows, rule: Rule) -> Cost:
    """A row that does not finish goes on choosing for as long as it may."""
    candidates = np.count_nonzero(pools >= 0, axis=1)
    chosen = np.where(fitted.done, np.count_nonzero(fitted.values, axis=1), np.minimum(candidates, rule.most))
    return Cost(work=work(layout, pools, chosen, fitted.residuals.shape[1]) + _SEARCH_WORK * layout.sum(len(pools)))


def _noise_floor(layout: Layout, fitted: Rows, G: np.ndarray, rows: np.ndarray) -> float:
    """Products that hide an iterative solve leave a residual in every row. The best rows show how much."""
    if layout.count(fitted.done) > 0.02 * layout.sum(len(rows)):
        return 0.0
    quality = np.linalg.norm(G[rows - layout.lo], axis=1) / np.maximum(np.linalg.norm(fitted.residuals, axis=1), 1e-200)
    best = layout.cutoff(quality, 0.02 * layout.sum(len(rows)))
    return 20 / best if best > 1e4 else 0.0


def _nearest(task: Task, F: np.ndarray, rows: np.ndarray) -> np.ndarray:
    layout, local = task.layout, rows - task.layout.lo
    if task.coordinates is not None:
        return search.nearest(layout, rows, task.coordinates[local], _NEAREST)
    centred = F - layout.sum(F.sum(axis=0)) / layout.n
    axes = layout.comm.bcast(np.linalg.eigh(layout.sum(centred.T @ centred))[1][:, -_DIMENSIONS:])
    return search.nearest(layout, rows, centred[local] @ axes, _NEAREST)


def _matches(layout: Layout, F: np.ndarray, rows: np.ndarray, fitted: Rows | None) -> np.ndarray:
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
        R = fitted.residuals / np.maximum(np.linalg.norm(fitted.residuals, axis=1), 1e-300)[:, None]
        own = np.einsum("ik,ik->i", R, Y)

        def alignment(t: slice, names: np.ndarray, theirs: np.ndarray, their_norms: np.ndarray) -> np.ndarray:
            squared = np.maximum(-closeness(t, names, theirs, their_norms), 1e-14 * norms[t, None] + 1e-300)
            return (own[t, None] - R[t] @ theirs.T) / np.sqrt(squared)

        lists.append(search.best_pairs(layout, len(Y), rows, (Y, norms), alignment, _MATCHES)[0])
        lists.append(search.best_pairs(layout, len(Y), rows, (-R,), lambda t, _, r: R[t] @ r.T, _MATCHES)[0])
    return np.hstack(lists)
