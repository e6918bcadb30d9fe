"""As much of a matrix-free Jacobian as a preconditioner needs: its pattern once, and its values when they are asked for.

A first guess is level, so it sits on every kink and half of the entries vanish there. The pattern is therefore sought
at a perturbed state, unless the host or the last set-up has one. Values are always measured at the true state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...errors import BadValues
from ...graphs import sparse
from ...operators import BudgetSpent
from ...operators.copy import Coloured, Copy, Gauge
from ...operators.residual import ScaledJacobian, scaled_jacobian
from ...parallel.layout import Layout
from ..base import Task
from . import assembly, compressed, decoder, low_rank, stencil
from .compressed import FAINT, Measurement
from .engine import NotSparse, gauge_of, require_linear, require_sparse
from .places import Places
from .sparsity import sparsity

HostPattern = Callable[[Layout], tuple[sp.csr_matrix, np.ndarray | None] | None]
"""Gives this rank's rows of a pattern that the host already has, with its columns' colours if it has those too."""

# So many unexplained rows cost a Krylov method about as many iterations, which is less than a search.
_FEW_ROWS = 4
# A search is repeated, up to so many times, while it leaves less than this share of the unexplained rows.
_MOST_SEARCHES = 4
_PROGRESS = 0.5
# With more than this share of its rows far from the truth, the matrix is no preconditioner.
_MOST_WRONG = 0.2
# What is left to find in a row that has been measured: the entry that it lacks, and the one that that was added to.
_LACKING_ENTRIES = 3
# An answer is heard above this many times its row's error.
_AUDIBLE = 5
# A dense part of less than this share of a row is taken for noise, and so is one in less than this share of the rows.
_SMALL_DENSE_PART = 1e-4
_DENSE_ROWS = 0.003
# If it has no low rank, it is taken for noise up to this share.
_LARGE_DENSE_PART = 1e-2
# With more noise than this, steps that are shorter and longer by this factor are tried.
_QUIET = 3e-7
_STEP_RATIO = 16
# Up to this order every column is a colour.
_SMALL_ORDER = 60


@dataclass
class Jacobian(Copy):
    """What the next set-up needs, too."""

    step: float
    """That of `scaled_jacobian`."""
    roundoff: float
    """The error that rounding the state leaves in the host's product with a vector of norm 1."""
    coloured: Coloured
    has_low_rank: bool
    is_seen: np.ndarray
    """The pattern's places that have held an entry. Only those are stored, as the others would fill a factor."""
    gauge: Gauge | None
    """Of the host's products, where nothing else would show that they have not changed."""


class _Search:
    """Every method is collective."""

    def __init__(self, task: Task, J: ScaledJacobian, perturbation: float, has_low_rank: bool) -> None:
        self._task, self._J, self._perturbation, self.has_low_rank = task, J, perturbation, has_low_rank

    def measured(self, coloured: Coloured) -> Measurement:
        task, J = self._task, self._J
        if coloured.total + 2 > J.remaining:
            raise BudgetSpent
        A = low_rank.sparse_part(J, task.stream, Gauge(J, task.stream.key()).errors()) if self.has_low_rank else J
        found = compressed.measured(A, coloured, task.stream.key())
        task.report(f"decoding: {coloured.total} colours leave {found.unexplained} rows unexplained")
        return found

    def _quietest(self, J: ScaledJacobian) -> tuple[ScaledJacobian, Gauge]:
        """A long step is spoilt by curvature, and a short one by rounding."""
        key = self._task.stream.key()
        best = J, Gauge(J, key)
        for factor in (1 / _STEP_RATIO, _STEP_RATIO) if J.step else ():
            if best[0] is J and best[1].noise > _QUIET:
                best = min(best, (other := J.with_step(factor), Gauge(other, key)), key=lambda each: each[1].noise)
        return best

    def grown(self, known: Coloured | None = None, is_open: np.ndarray | None = None) -> Coloured | None:
        """With the entries that a perturbed state shows. None if that shows nothing new."""
        perturbed = self._J.perturbed(self._task.stream.key(), self._perturbation)
        try:
            return self._grown_at(perturbed, known, is_open)
        except BadValues as error:  # the state may be at the very edge of the residual's domain
            if perturbed is self._J or isinstance(error, NotSparse):
                raise
            self._perturbation = 0
            return self._grown_at(self._J, known, is_open)

    def _grown_at(self, J: ScaledJacobian, known: Coloured | None, is_open: np.ndarray | None) -> Coloured | None:
        task, layout = self._task, J.layout
        J, gauge = self._quietest(J)
        require_linear(gauge)
        A, dense = J, low_rank.background(J, task.stream)
        if self.has_low_rank or layout.count(dense > _SMALL_DENSE_PART * gauge.sizes) > _DENSE_ROWS * layout.n:
            A = low_rank.sparse_part(J, task.stream, gauge.errors())
        if A is not J:
            task.report("decoding: a dense term of low rank is set apart")
            was_known, self.has_low_rank = self.has_low_rank, True
            if known is not None and not was_known:
                return known
            gauge, dense = Gauge(A, task.stream.key()), low_rank.background(A, task.stream)
        floor = np.maximum(_AUDIBLE * gauge.errors(), np.minimum(dense, _LARGE_DENSE_PART * gauge.sizes))
        places = Places(task, gauge.noise, _FEW_ROWS)
        if known is None or is_open is None:
            if (pattern := stencil.guessed(A, task.stream, floor)) is None:
                require_sparse(estimate := sparsity(A, task.stream, gauge), gauge, may_fade=True)
                if (pattern := places.of(A, floor, estimate.entries)) is None:
                    search = decoder.Decoder(task, A, gauge, faint=FAINT)
                    pattern = assembly.assembled(gauge, search.run(estimate.entries, _FEW_ROWS), search.sizes)
            return compressed.coloured(layout, pattern)
        is_full = known.colours >= known.shared
        if (count := layout.count(is_open)) < _MOST_WRONG * layout.n:
            grown = sparse.ones_at(known.pattern) + places.among(A, floor, known.pattern, is_open)
            if layout.count(np.diff(grown.indptr) > np.diff(known.pattern.indptr)) > _PROGRESS * count:
                return compressed.coloured(layout, grown, is_full)
        values, _, is_open, count, _ = compressed.measured(A, known, task.stream.key())
        if count <= _FEW_ROWS:
            return None
        if count > _MOST_WRONG * layout.n:
            require_sparse(sparsity(A, task.stream, gauge), gauge)
        search = decoder.Decoder(task, A, gauge, hints=known.pattern, faint=FAINT)
        search.start_from(sparse.csr(values, known.pattern.indices, known.pattern.indptr, layout.n), is_open)
        found = assembly.assembled(gauge, search.run(_LACKING_ENTRIES, open_rows=_FEW_ROWS), search.sizes)
        return compressed.coloured(layout, known.pattern + sparse.ones_at(found), is_full)


def _first_pattern(layout: Layout, host_pattern: HostPattern | None) -> Coloured | None:
    if host_pattern and (found := host_pattern(layout)) is not None:
        return compressed.coloured(layout, found[0], offered=found[1])
    is_small = layout.n <= _SMALL_ORDER
    return compressed.coloured(layout, sp.csr_matrix(np.ones((layout.m, layout.n)))) if is_small else None


def approximated(
    task: Task, last: Copy | None, host_pattern: HostPattern | None, perturbation: float, compares: bool
) -> Copy:
    """A copy of the MFFD that was given, which keeps it too. Raises `NotSparse` with the reason.

    If it `compares`, an operator that has not changed gets the `last` copy itself.
    """
    A, layout = task.given, task.layout
    last = last if isinstance(last, Jacobian) and np.array_equal(last.layout.ranges, layout.ranges) else None
    try:
        gauge = gauge_of(task) if compares else None
        is_same = gauge and last and last.gauge and not gauge.differs_from(last.gauge)
        A.copy = copy = (
            last if is_same and last else replace(_found(task, last, host_pattern, perturbation), gauge=gauge)
        )
    except BudgetSpent:
        raise NotSparse(f"that takes more than max_products = {A.tally.budget:.0f}") from None
    return copy


def _found(task: Task, last: Jacobian | None, host_pattern: HostPattern | None, perturbation: float) -> Jacobian:
    layout, J = task.layout, scaled_jacobian(task.given, task.stream.key(), last.step if last else None)
    search = _Search(task, J, perturbation, bool(last and last.has_low_rank))
    coloured = last.coloured if last else _first_pattern(layout, host_pattern) or search.grown()
    assert coloured is not None
    best = search.measured(coloured)
    for _ in range(_MOST_SEARCHES if best.poor > (2 * last.unfinished if last else 0) + _FEW_ROWS else 0):
        try:
            if (grown := search.grown(coloured, best.is_unexplained)) is None:
                break
            found = search.measured(grown)
        except (NotSparse, BudgetSpent):
            if best.wrong > _MOST_WRONG * layout.n:
                raise
            break
        is_done = found.poor <= _FEW_ROWS or found.poor > _PROGRESS * best.poor
        coloured, best = (grown, found) if found.poor <= best.poor else (coloured, best)
        if is_done:
            break
    if best.wrong > _MOST_WRONG * layout.n + _FEW_ROWS:
        raise NotSparse(f"{best.wrong} of its {layout.n} rows have large entries that no search has found")
    pattern, lengths = coloured.pattern, np.diff(coloured.pattern.indptr)
    is_seen = np.abs(best.values) > (np.repeat(FAINT**1.5 * best.sizes, lengths) if search.has_low_rank else 0)
    is_seen |= (
        last.is_seen if last and last.coloured is coloured else pattern.indices == np.repeat(layout.rows, lengths)
    )
    rows = sparse.csr(best.values / coloured.halo.fetch(J.scale), pattern.indices, pattern.indptr, layout.n)
    roundoff = J.rounding * layout.norm(best.sizes / J.scale) / math.sqrt(layout.n)
    facts = J.block_size, True, best.poor, J.step, roundoff, coloured, search.has_low_rank, is_seen, None
    return Jacobian(layout, sparse.only(rows, is_seen), *facts, scale=np.abs(J.scale))
