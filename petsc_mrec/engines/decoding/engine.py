"""Find all the entries of a matrix-free operator, or measure them again on the last set-up's pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...errors import NotSparse
from ...graphs import sparse
from ...operators.columns import read_columns
from ...operators.copy import Calibration, CheckedCopy, Copy, Misses
from ...parallel.random import Stream
from ...recovery import INVERSE_STRUCTURES
from ...solvers.traits import GRID_ROW
from .. import budgets
from ..base import FREE, Cost, Engine, Findings, Task
from . import assembly, colouring, decoder
from .sparsity import Sparsity, sparsity

# More leaves too few digits.
_MOST_NOISE = 3e-4
_MOST_UNFINISHED_SHARE = 0.05
# With more noise than this, landmarks are the cheaper way to a graph.
_NOISE_FOR_LANDMARKS = 3e-6
# The products of the calibration, and of the estimate of the rows' lengths.
CALIBRATION_PRODUCTS = 3
_ESTIMATING_PRODUCTS = CALIBRATION_PRODUCTS + 2
# A faint entry is below this many times its row's noise, and is small beside the row too.
_FAINT_ENTRY_IN_NOISE = 1e5
_FAINT_ENTRY_SHARE = 1e-4
# With more than this share of them, all are measured again.
_MOST_FAINT_ENTRIES = 0.05
# The share of the rows that may miss slightly before the pattern is taken to have grown.
_MOST_MISSING_ROW_SHARE = 1e-4
# Of a row.
_MOST_MEAN_ENTRIES = 400
# With longer rows, landmarks find a graph with far less work.
_NARROW_ROW_ENTRIES = 40
# The mean row is taken for this fraction of the longest in a small sample.
_MEAN_SHARE = 0.8


def calibration_of(task: Task) -> Calibration:
    """With the same probes at every set-up, which no other part of it draws."""
    return Calibration(task.given, Stream(task.settings.seed ^ 1).key())


def require_linear(calibration: Calibration) -> None:
    if calibration.noise > _MOST_NOISE * 10:
        raise NotSparse(f"it is not linear, as A(x + y) and Ax + Ay differ by a relative {calibration.noise:.0e}")


def require_sparse(estimate: Sparsity, calibration: Calibration, may_fade: bool = False) -> None:
    if estimate.large > _MOST_MEAN_ENTRIES:
        raise NotSparse("its rows are full", is_lasting=True)
    if estimate.entries > _MOST_MEAN_ENTRIES or (estimate.has_tail and not may_fade):
        raise NotSparse(
            "its rows are full, though their entries fade"
            + f" into noise of {calibration.noise:.0e}" * (calibration.noise > 1e-12),
            is_lasting=True,
        )


def copied(
    task: Task,
    calibration: Calibration | None = None,
    hints: sp.csr_matrix | None = None,
    is_symmetric: bool = False,
    is_worth: Callable[[Sparsity, Cost], bool] = lambda *_: True,
    persists: bool = False,
) -> CheckedCopy:
    """Of the shell as it was given, which keeps it too. Raises `NotSparse` with the reason.

    If it `persists`, it goes on for as long as it gains and ``max_products`` allows.
    """
    A, layout = task.given, task.layout
    if calibration is None and A.remaining < _ESTIMATING_PRODUCTS + 1:
        raise NotSparse(f"max_products leaves only {A.remaining:.0f}")
    calibration = calibration or calibration_of(task)
    colours = None
    if layout.n <= min(budgets.PROBING / 2, A.remaining):
        rows = sparse.with_whole_diagonal(layout, read_columns(A))
    else:
        require_linear(calibration)
        estimate = sparsity(A, task.stream, calibration)
        first = decoder.cost(layout.n, estimate.entries, calibration.noise)
        if not is_worth(estimate, first):
            raise NotSparse("that would not pay")
        if layout.n <= min(first.products / 0.8, budgets.COLUMNS, A.remaining):
            rows = sparse.with_whole_diagonal(layout, read_columns(A))
        else:
            require_sparse(estimate, calibration, may_fade=persists and not calibration.is_noisy)
            if first.products > A.remaining:
                task.note_budget()
                raise NotSparse(
                    f"its rows have about {estimate.entries:.0f} entries, which take {first.products:.0f} products"
                )
            task.spend(FREE, ahead=first)
            search = decoder.Decoder(task, A, calibration, hints, is_symmetric)
            found = search.run(estimate.entries, persists=persists)
            rows = assembly.assembled(calibration, found, search.sizes)
            rows = assembly.mirrored(calibration, rows) if is_symmetric and calibration.is_noisy else rows
            if _has_faint_entries(calibration, rows, is_symmetric):
                colours = colouring.coloured(layout, rows)
                rows = colouring.measured(A, colours) if colours and colours.total <= A.remaining else rows
    copy = replace(assembly.checked(calibration, rows), colouring=colours)
    if copy.misses.serious > _MOST_UNFINISHED_SHARE * layout.n:
        raise NotSparse(f"{copy.misses.serious} of its {layout.n} rows fail a check, so it is not sparse or not linear")
    A.copy = copy
    return copy


def _has_faint_entries(calibration: Calibration, rows: sp.csr_matrix, is_symmetric: bool) -> bool:
    """As where one field dominates another. They show well only in products that meet nothing else in their row."""
    layout = calibration.layout
    faint = np.minimum(_FAINT_ENTRY_IN_NOISE * calibration.errors(), _FAINT_ENTRY_SHARE * calibration.sizes)
    count = 0 if is_symmetric else layout.count(np.abs(rows.data) < np.repeat(faint, np.diff(rows.indptr)))
    return (
        count > _MOST_FAINT_ENTRIES * layout.sum(rows.nnz)
        or layout.count(np.abs(sparse.diagonal(layout, rows)) < faint) > 0
    )


def followed(task: Task, last: Copy) -> Copy | None:
    """The `last` copy itself if the shell has not changed. None if it has no copy now, or none by so few products."""
    A, layout = task.given, task.layout
    if not (isinstance(last, CheckedCopy) and np.array_equal(last.layout.ranges, layout.ranges)):
        return None
    if A.remaining < _ESTIMATING_PRODUCTS:
        return None
    calibration = calibration_of(task)
    calibration.sizes = last.calibration.sizes
    if not calibration.differs_from(last.calibration):
        task.report("decoding: nothing has changed")
        A.copy = last
        return last
    colours = last.colouring or colouring.coloured(layout, last.rows)
    if colours is None or colours.total > A.remaining:
        return None
    copy = assembly.checked(calibration, colouring.measured(A, colours))
    few = _MOST_MISSING_ROW_SHARE * layout.n  # with noise, the faintest entries were never in the pattern
    spare = Misses(round(few), round(few) * calibration.is_noisy, 0)
    if all(now <= 2 * before + more for now, before, more in zip(copy.misses, last.misses, spare, strict=True)):
        task.report(f"decoding: the pattern holds, in {colours.total} colours")
        A.copy, copy.colouring = copy, colours
        return copy
    task.report(f"decoding: the pattern has grown in {copy.misses.slight} rows")
    try:
        copy = copied(task, calibration, colours.pattern)
    except NotSparse:
        return None
    # Entries that come and go stay in the pattern, unless it has become another.
    union = sparse.ones_at(copy.rows) + colours.pattern
    if layout.sum(union.nnz) < 1.5 * layout.sum(copy.rows.nnz):
        copy.colouring = colouring.coloured(layout, union.sorted_indices())
    return copy


@dataclass(frozen=True)
class Decoded(Engine):
    wide: bool = False
    """Whether it is for wider rows, whose graph has turned out poor: with the entries, multigrid can work on A."""

    def applies(self, task: Task) -> bool:
        is_noisy = task.survey.noise > (_NOISE_FOR_LANDMARKS if task.is_symmetric else _MOST_NOISE)
        if task.stored or task.asked in INVERSE_STRUCTURES or is_noisy or task.A.remaining <= _ESTIMATING_PRODUCTS:
            return False
        if self.wide and not (task.meter is not None and task.evidence.inexact):
            return False
        # An operator that looks like an inverse may still be sparse, in blocks.
        return task.evidence.structure == "laplacian" or task.evidence.row_length <= budgets.PROBING

    def cost(self, task: Task) -> Cost:
        return decoder.cost(task.layout.n, _MEAN_SHARE * task.evidence.row_length, task.survey.noise) + Cost(
            _ESTIMATING_PRODUCTS
        )

    def fit(self, task: Task) -> Findings:
        frame = task.A.frame

        def is_worth(estimate: Sparsity, first: Cost) -> bool:
            is_cheap = first.products <= budgets.PROBING and estimate.entries <= _NARROW_ROW_ENTRIES
            is_narrow = is_cheap or not (task.evidence.inexact and task.is_symmetric)
            return is_narrow != self.wide and first.products <= budgets.EXACT

        if self.cost(task).products > 2 * budgets.EXACT:
            return
        try:
            copy = copied(task, is_symmetric=frame.fixed is None and not frame.asymmetry, is_worth=is_worth)
        except NotSparse as reason:
            task.report(f"decoding: {reason}")
            return
        stored = copy.operator(task.given)
        has_gaps = task.layout.count((stored.diagonal() == 0) & (copy.calibration.sizes > 0))
        is_wrong = copy.misses.broken if copy.calibration.is_noisy else copy.misses.serious
        if not (is_wrong or has_gaps) or not task.is_symmetric:
            yield stored
        else:  # its graph would be wrong in those rows
            task.given.copy = None


class AllEntries(Engine):
    """For a shell that can have no graph, whose entries a stock method needs."""

    def applies(self, task: Task) -> bool:
        return not task.A.stored and task.not_sparse is None

    def cost(self, task: Task) -> Cost:
        first = decoder.cost(task.layout.n, GRID_ROW, _NOISE_FOR_LANDMARKS) + Cost(_ESTIMATING_PRODUCTS)
        return Cost(task.layout.n) if task.layout.n <= budgets.PROBING / 2 else first

    def fit(self, task: Task) -> Findings:
        try:
            yield copied(task).operator(task.given)
        except NotSparse as reason:
            task.not_sparse = reason.with_traceback(None)
