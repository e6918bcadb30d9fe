"""A shell's entries on a pattern that the user has given, or that an earlier recovery has found."""

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators.hints import pattern_rows
from ...recovery import INVERSE_STRUCTURES, parts
from ..base import Cost, Engine, Findings, Task
from . import assembly, colouring
from .engine import CALIBRATION_PRODUCTS, calibration_of

# The colours for each entry of a row, and the work for each entry.
_COLOURS_AN_ENTRY = 1.5
_ENTRY_WORK = 150


def _pattern(task: Task) -> sp.csr_matrix | None:
    """That of a shell's copy has been tried already, by `followed`."""
    last = parts(task.start) if task.start else None
    return task.pattern if task.pattern is not None or last is None or last.copy else last.decoded


class OnPattern(Engine):
    def applies(self, task: Task) -> bool:
        return not task.stored and task.asked not in INVERSE_STRUCTURES and _pattern(task) is not None

    def cost(self, task: Task) -> Cost:
        pattern = _pattern(task)
        assert pattern is not None
        entries = task.layout.sum(pattern.nnz)
        return Cost(CALIBRATION_PRODUCTS + _COLOURS_AN_ENTRY * entries / task.layout.n, _ENTRY_WORK * entries)

    def fit(self, task: Task) -> Findings:
        A, layout = task.given, task.layout
        colours = colouring.coloured(
            layout, sparse.with_diagonal(layout, pattern_rows(layout, _pattern(task)), np.ones(layout.m))
        )
        if colours is None or CALIBRATION_PRODUCTS + colours.total > A.remaining:
            return
        copy = assembly.checked(calibration_of(task), colouring.measured(A, colours))
        if not (copy.misses.serious if copy.calibration.is_noisy else copy.misses.slight):
            A.copy, copy.colouring = copy, colours
            yield copy.operator(A)
