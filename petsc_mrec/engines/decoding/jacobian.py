"""As much of a matrix-free Jacobian as a preconditioner needs: its pattern once, and its values at the true state."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...errors import NotSparse
from ...graphs import sparse
from ...operators import BudgetSpent, Operator
from ...operators.copy import Calibration, Copy
from ...operators.residual import ScaledJacobian, scaled_jacobian
from ...parallel.layout import Layout
from .. import budgets
from ..base import Task
from . import compressed, low_rank
from .compressed import FEW_ROWS, Coloured, Measurement
from .engine import calibration_of
from .search import Search

HostPattern = Callable[[Layout], tuple[sp.csr_matrix, np.ndarray | None] | None]
"""Gives this rank's rows of a pattern that the host already has, with its columns' colours if it has those too."""

# A search is repeated, up to so many times, while it leaves less than this share of the poor rows.
_MOST_SEARCHES = 4
_MOST_POOR_ROWS_LEFT = 0.5
# With more than this share of its rows far from the truth, the matrix is no preconditioner.
_MOST_WRONG = 0.2
# Where a dense term has been subtracted, an entry of less than this share of its row is what that has left.
_REMNANT_ENTRY_SHARE = 1e-7


@dataclass
class Jacobian(Copy):
    """With what the next set-up needs."""

    step: float
    """That of `scaled_jacobian`."""
    roundoff: float
    """The error that rounding the state leaves in the host's product with a vector of norm 1."""
    coloured: Coloured
    has_low_rank: bool
    is_seen: np.ndarray
    """The pattern's places whose nodes have met. Only those are stored, as the others would fill a factor."""
    calibration: Calibration | None = None
    """Of the host's products, where nothing else would show that they have not changed."""

    @property
    def is_rough(self) -> bool:
        """Whether enough rows are wrong to make a solve fail."""
        return self.unfinished > FEW_ROWS


def approximated(task: Task, last: Copy | None, host_pattern: HostPattern | None, compares: bool) -> Copy:
    """A copy of the MFFD that was given, which keeps it too. Raises `NotSparse` with the reason.

    If it `compares`, an operator that has not changed gets the `last` copy itself.
    """
    A = task.given
    last = last if isinstance(last, Jacobian) and np.array_equal(last.layout.ranges, A.layout.ranges) else None
    try:
        calibration = calibration_of(task) if compares else None
        if not (calibration and last and last.calibration) or calibration.differs_from(last.calibration):
            last = _found(task, last, host_pattern)
            last.calibration = calibration
    except BudgetSpent:
        raise NotSparse(f"that takes more than max_products = {A.tally.budget:.0f}") from None
    A.copy = last
    return last


def _found(task: Task, last: Jacobian | None, host_pattern: HostPattern | None) -> Jacobian:
    layout, J = task.layout, scaled_jacobian(task.given, task.stream.key(), last.step if last else None)
    search = Search(task, J, bool(last and last.has_low_rank))
    try:
        coloured = last.coloured if last else _without_search(J, host_pattern) or search.first()
        coloured, found = _improved(task, J, search, coloured, 2 * last.unfinished if last else 0)
    except NotSparse:
        if layout.n > budgets.COLUMNS:
            raise
        coloured, search.has_low_rank = _dense(layout), False
        found = _measured(task, J, search, coloured)
    pattern, is_seen = coloured.pattern, _seen(layout, coloured, found, search.has_low_rank)
    is_seen |= last.is_seen if last and last.coloured is coloured else False
    rows = sparse.csr(found.values / coloured.halo.fetch(J.scale), pattern.indices, pattern.indptr, layout.n)
    roundoff = J.rounding * layout.norm(found.sizes / J.scale) / math.sqrt(layout.n)
    facts = J.block_size, True, found.poor, J.step, roundoff, coloured, search.has_low_rank, is_seen
    return Jacobian(layout, sparse.only(rows, is_seen), *facts, scale=np.abs(J.scale))


def _dense(layout: Layout) -> Coloured:
    return compressed.coloured(layout, sp.csr_matrix(np.ones((layout.m, layout.n))))


def _without_search(J: Operator, host_pattern: HostPattern | None) -> Coloured | None:
    if host_pattern and (found := host_pattern(J.layout)) is not None:
        return compressed.coloured(J.layout, found[0], J.block_size, offered=found[1])
    return _dense(J.layout) if J.layout.n <= budgets.PROBING / 2 else None


def _measured(task: Task, J: ScaledJacobian, search: Search, coloured: Coloured) -> Measurement:
    if coloured.total + compressed.CHECKS > J.remaining:
        raise BudgetSpent
    A = low_rank.sparse_part(J, task.stream, Calibration(J, task.stream.key()).errors()) if search.has_low_rank else J
    found = compressed.measured(A, coloured, task.stream.key())
    task.report(f"decoding: {coloured.total} colours leave {found.unexplained} rows unexplained")
    return found


def _improved(
    task: Task, J: ScaledJacobian, search: Search, coloured: Coloured, tolerated: int
) -> tuple[Coloured, Measurement]:
    """The pattern, grown for as long as that gains if more rows are poor than are `tolerated`; and its values."""
    best, most_wrong = _measured(task, J, search, coloured), _MOST_WRONG * task.layout.n + FEW_ROWS
    for _ in range(_MOST_SEARCHES if best.poor > tolerated + FEW_ROWS else 0):
        try:
            if (grown := search.grown(coloured, best.is_unexplained)) is None:
                break
            found = _measured(task, J, search, grown)
        except (NotSparse, BudgetSpent):
            if best.wrong > most_wrong:
                raise
            break
        is_done = found.poor <= FEW_ROWS or (found.poor > _MOST_POOR_ROWS_LEFT * best.poor and grown is not coloured)
        coloured, best = (grown, found) if found.poor <= best.poor else (coloured, best)
        if is_done:
            break
    if best.wrong > most_wrong:
        raise NotSparse(f"{best.wrong} of its {task.layout.n} rows have large entries that no search has found")
    return coloured, best


def _seen(layout: Layout, coloured: Coloured, found: Measurement, has_low_rank: bool) -> np.ndarray:
    """An incomplete factor needs all the places between two nodes, though some hold nothing."""
    pattern, lengths = coloured.pattern, np.diff(coloured.pattern.indptr)
    is_seen = np.abs(found.values) > (np.repeat(_REMNANT_ENTRY_SHARE * found.sizes, lengths) if has_low_rank else 0)
    is_seen |= pattern.indices == np.repeat(layout.rows, lengths)
    if coloured.node_size == 1 or not pattern.nnz:
        return is_seen
    is_first = np.diff(pattern.indices // coloured.node_size, prepend=-1) != 0
    is_first[pattern.indptr[:-1]] = True
    return np.logical_or.reduceat(is_seen, np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
