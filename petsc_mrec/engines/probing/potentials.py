"""Recover a sparse M-matrix M from products with its inverse or pseudoinverse A.

Y = A Z gives M Y = Z. With x = A·1, the potentials F = X⁻¹Y satisfy Lap(w) F = X (Z - F), so each row of w is a
sparse non-negative regression on one block of probes; for a pseudoinverse, Lap(w) Y is Z less its means. The
candidates for each row come from `neighbours`.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...graphs.components import Components
from ...graphs.graph import Graph
from ...operators.hints import pattern_rows
from ...operators.samples import FEW
from ...parallel.layout import Halo, Layout
from ..base import FREE, Cost, Engine, Findings, Fit, Task
from ..exactness import is_promising
from ..peeling import Peeling
from ..pursuit import ROUNDING, FittedRows, Rule, pursue, work
from ..structure import pseudoinverse_graph, require_positive, require_row_sums, require_signs
from .neighbours import Listed, Proposer, Searching

# The numbers of probes that are tried in turn.
_PROBES = (64, 112, 176, 240)
# Relative to a row's right-hand side.
_FINISHED_RESIDUAL = 1e-9
# Relative to its probes.
_ZERO_RIGHT_HAND_SIDE = 1e-12
# The most rounds that a slow search is expected to go on for.
_ROUNDS_AHEAD = 8
# For a row of a plane mesh, over all its rounds.
_ROW_WORK = 70_000
# For one row in one round.
_SEARCH_WORK = 20_000
# The fraction of the usual cost that is left when the pattern is known.
_ON_PATTERN = 0.2
# Probes beyond a row's unknowns. They show whether the fit holds.
_SPARE_PROBES = 4


@dataclass(frozen=True)
class Potentials(Engine):
    if_promising: bool = False
    """Whether it first looks at a few rows, and leaves an inverse that is evidently no exact graph to other engines.

    Otherwise it follows those: where their fit shows that it may be one after all, or a graph is still owed.
    """

    def applies(self, task: Task) -> bool:
        is_wanted = self.if_promising or (task.best.may_be_exact if task.best else task.meter is None)
        return is_wanted and task.dense is None and task.structure != "laplacian"

    def cost(self, task: Task) -> Cost:
        if self.if_promising and _can_sample(task):  # a cheaper engine can take over the probes of that sample
            return Cost(_PROBES[0], _ON_PATTERN * _ROW_WORK * task.layout.n)
        return _usual_cost(task) * (_ON_PATTERN if task.stored else 1)

    def fit(self, task: Task) -> Findings:
        require_row_sums(task)
        if task.sparse is not None:  # a block-separable inverse, whose M lies within its own pattern
            require_signs(task)
        may_leave = self.if_promising and _can_sample(task)
        if may_leave and task.pattern is None:
            if not is_promising(task):
                return
            task.spend(FREE, ahead=_usual_cost(task) + Cost(-FEW))
        pattern = task.pattern if task.sparse is None else pattern_rows(task.layout, task.sparse.rows())
        fit = _recover(task, task.structure, pattern, search=not may_leave or pattern is None)
        if may_leave and pattern is not None and not fit.trusted:
            if not is_promising(task):
                return
            fit = _recover(task, task.structure, pattern)
        if not fit.trusted:
            require_signs(task)
        yield [fit]


def refitting_cost(task: Task) -> Cost:
    return _usual_cost(task) * _ON_PATTERN


def refitted(task: Task, graph: Graph, structure: str) -> Findings:
    """The same, starting from the edges of the last set-up."""
    yield [_recover(task, structure, pattern_rows(task.layout, graph.off))]


def _can_sample(task: Task) -> bool:
    return not task.stored and task.settings.method != "probing" and task.A.remaining >= FEW


def _pattern_probes(layout: Layout, pattern: sp.csr_matrix) -> int:
    """Enough for all but the longest tenth of the rows, which get their entries from the others."""
    lengths = 1.0 + np.diff(pattern.indptr)
    return int(max(layout.cutoff(lengths, 0.1 * layout.n), 1)) + _SPARE_PROBES


def _usual_cost(task: Task) -> Cost:
    return Cost(_PROBES[0], _ROW_WORK * task.layout.n)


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
        samples, x, old = self.task.samples, self.x[:, None], self.F.shape[1]
        if (most := samples.count + self.task.A.remaining) < count:
            self.task.note_budget()
        if (count := int(min(count, most))) < old + 4:
            return False
        self.task.spend(Cost(samples.missing(count)))
        F, Z = samples.widen(count).images[:, old:count] / (self.unit * x), samples.probes[:, old:count]
        G = x * (Z - F) if self.null is None else self.null.project(Z)
        has_no_edges = np.linalg.norm(G, axis=1) < _ZERO_RIGHT_HAND_SIDE * np.linalg.norm(x * Z, axis=1)
        G[has_no_edges] = 0
        self.F, self.G = np.hstack([self.F, F]), np.hstack([self.G, G])
        return True


def _recover(task: Task, structure: str, pattern: sp.csr_matrix | None, search: bool = True) -> Fit:
    """The fit is trusted if every row was finished. A `pattern` is tried before any `search`."""
    layout, survey = task.layout, task.survey
    x, active = np.ones(layout.m), np.ones(layout.m, bool)
    if (null := task.blocks) is not None:
        active, unit = null.sizes() > 1, layout.max(np.abs(survey.images).max(initial=0.0))
    else:
        require_positive(task, survey.ones)
        unit = layout.max(survey.ones.max(initial=0.0))
        x = survey.ones / unit
    probes = _Probes(task, x, unit, null, np.empty((layout.m, 0)), np.empty((layout.m, 0)))
    peeling = Peeling(layout, active)
    if pattern is not None and probes.widen(_pattern_probes(layout, pattern)):
        _peel(task, probes, peeling, Listed(pattern))
    for count in _PROBES if search else ():
        if peeling.open_count and count > probes.F.shape[1] and probes.widen(count):
            _peel(
                task, probes, peeling, Searching(task, count == _PROBES[0] and task.A.remaining >= _PROBES[1] - count)
            )
            if peeling.open_count == layout.count(active) and count > _PROBES[0]:
                break  # M is dense
    off = peeling.off_diagonal() / unit
    graph = Graph(layout, off, x / unit, x) if null is None else pseudoinverse_graph(task, off, null)
    finished = peeling.open_count == 0
    return Fit(graph, structure, "probing", exact=finished and survey.noise < 1e-11, trusted=finished)


def _peel(task: Task, probes: _Probes, peeling: Peeling, proposer: Proposer) -> None:
    """Rounds on the present probes, until they stop making progress."""
    layout, k = task.layout, probes.F.shape[1]
    rule, fitted = Rule(True, proposer.most(k), 0.0, _FINISHED_RESIDUAL, ROUNDING), None
    while peeling.open_count and (proposal := proposer.next(probes.F, peeling, fitted)):
        before, (proposed, significance, stand_in) = peeling.open_count, proposal
        if probes.null is not None and probes.null.count > 1:  # other components could stand in for an edge
            labels = probes.null.labels
            theirs = Halo(layout, np.maximum(proposed, 0).ravel()).fetch(labels).reshape(proposed.shape)
            proposed = np.where(theirs == labels[peeling.rows - layout.lo, None], proposed, -1)
        pools, rule = peeling.sets(proposed, k // 2), rule._replace(significance=significance)
        fitted = pursue(layout, probes.F, probes.G, peeling.rows, pools, peeling.known, rule, stand_in)
        if task.survey.noise > ROUNDING and (floor := _noise_floor(layout, fitted, probes.G, peeling.rows)):
            rule = rule._replace(tolerance=max(rule.tolerance, floor))
            fitted = pursue(layout, probes.F, probes.G, peeling.rows, pools, peeling.known, rule, stand_in)
        cost = _round_cost(layout, pools, fitted, rule)
        peeling.settle(pools, fitted.values, fitted.done)
        task.spend(cost, ahead=cost * min(peeling.open_count / (before - peeling.open_count + 1), _ROUNDS_AHEAD))
        fitted = fitted._replace(residuals=fitted.residuals[~fitted.done])
        task.report(f"probing, inverse, round {peeling.round}: {peeling.open_count} of {layout.n} rows open")


def _round_cost(layout: Layout, pools: np.ndarray, fitted: FittedRows, rule: Rule) -> Cost:
    """Without a test of significance, a row that does not finish goes on choosing for as long as it may."""
    candidates = np.count_nonzero(pools >= 0, axis=1)
    chosen = np.where(
        fitted.done | (rule.significance > 0),
        np.count_nonzero(fitted.values, axis=1),
        np.minimum(candidates, rule.most),
    )
    return Cost(work=work(layout, pools, chosen, fitted.residuals.shape[1]) + _SEARCH_WORK * layout.sum(len(pools)))


def _noise_floor(layout: Layout, fitted: FittedRows, G: np.ndarray, rows: np.ndarray) -> float:
    """Products that hide an iterative solve leave a residual in every row. The best rows show how much."""
    if layout.count(fitted.done) > 0.02 * layout.sum(len(rows)):
        return 0.0
    quality = np.linalg.norm(G[rows - layout.lo], axis=1) / np.maximum(np.linalg.norm(fitted.residuals, axis=1), 1e-200)
    best = layout.cutoff(quality, 0.02 * layout.sum(len(rows)))
    return 20 / best if best > 1e4 else 0.0
