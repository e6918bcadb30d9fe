"""The search for a Jacobian's pattern, or for what a known one lacks. Heuristic.

A first guess is level, so it sits on every kink and half of the entries vanish there. The search is therefore made at a
perturbed state. It tries a stencil, then a symmetric pattern, and then the decoder, which needs neither.
"""

import numpy as np
import scipy.sparse as sp

from ...errors import BadValues
from ...graphs import sparse
from ...operators import Operator
from ...operators.copy import Calibration
from ...operators.residual import ScaledJacobian
from ..base import Task
from . import assembly, compressed, low_rank, stencil
from .compressed import FAINT, FEW_ROWS, Coloured
from .decoder import Decoder
from .engine import require_linear, require_sparse
from .places import Places
from .sparsity import sparsity

# An answer is heard above this many times its row's error, and always above this share of the row.
_LEAST_ANSWER_IN_ERRORS = 5
_SURE_ANSWER_SHARE = 1e-2
# A dense part is taken for noise if it is less than this share of a row, or is in less than this share of the rows.
_SMALL_DENSE_PART = 1e-4
_DENSE_ROWS = 0.003
# With more noise than this, steps that are shorter and longer by this factor are tried.
_NOISE_FOR_OTHER_STEPS = 3e-7
_STEP_RATIO = 16
# Up to this share of the rows are first taken to lack only each other's columns, and more a part of a stencil.
_SOME_ROWS = 0.2
# A cheap search has succeeded if it adds places to this share of the open rows.
_LEAST_MENDED_SHARE = 0.5
# What is left to find in a row that has been measured: the entry that it lacks, and the one that that was added to.
_LACKING_ENTRIES = 3


class Search:
    """Every method is collective, and raises `NotSparse` with the reason."""

    def __init__(self, task: Task, J: ScaledJacobian, has_low_rank: bool) -> None:
        self._task, self._J, self._perturbation, self.has_low_rank = task, J, task.settings.perturbation, has_low_rank

    def first(self) -> Coloured:
        task, (A, calibration, floor) = self._task, self._perturbed()
        if guess := stencil.guessed(A, task.stream, floor, calibration.sizes):
            return compressed.coloured(A.layout, *guess)
        require_linear(calibration)
        require_sparse(estimate := sparsity(A, task.stream, calibration), calibration, may_fade=True)
        if (pattern := Places(task, calibration.noise).of(A, floor, estimate.entries)) is None:
            decoder = Decoder(task, A, calibration, faint=FAINT)
            pattern = assembly.assembled(calibration, decoder.run(estimate.entries, FEW_ROWS), decoder.sizes)
        return compressed.coloured(A.layout, pattern, A.block_size)

    def grown(self, known: Coloured, is_open: np.ndarray) -> Coloured | None:
        """For the rows that it does not explain. None if there is nothing to learn."""
        task, layout, had_low_rank = self._task, self._J.layout, self.has_low_rank
        (A, calibration, floor), pattern = self._perturbed(), known.pattern
        if self.has_low_rank != had_low_rank:
            return known
        count = layout.count(is_open)

        def mends(grown: sp.csr_matrix) -> bool:
            return (
                layout.count(is_open & (np.diff(grown.indptr) > np.diff(pattern.indptr))) > _LEAST_MENDED_SHARE * count
            )

        guess = stencil.guessed(A, task.stream, floor, calibration.sizes) if count > _SOME_ROWS * layout.n else None
        if guess and mends(grown := pattern + guess[0]):
            return known._replace(node_size=max(known.node_size, guess[1])).with_pattern(layout, grown)
        places = Places(task, calibration.noise)
        if count < _SOME_ROWS * layout.n and mends(grown := pattern + places.among(A, floor, pattern, is_open)):
            return known.with_pattern(layout, grown)
        values, _, is_open, count, _ = compressed.measured(A, known, task.stream.key())
        if count <= FEW_ROWS:
            return None
        require_linear(calibration)
        if count > _SOME_ROWS * layout.n:
            require_sparse(sparsity(A, task.stream, calibration), calibration, may_fade=True)
        decoder = Decoder(task, A, calibration, hints=pattern, faint=FAINT)
        decoder.start_from(sparse.csr(values, pattern.indices, pattern.indptr, layout.n), is_open)
        found = assembly.assembled(calibration, decoder.run(_LACKING_ENTRIES, FEW_ROWS), decoder.sizes)
        return known.with_pattern(layout, pattern + sparse.ones_at(found))

    def _perturbed(self) -> tuple[Operator, Calibration, np.ndarray]:
        """The sparse part at a new state, its calibration, and the level above which each row's answers are its own."""
        stream, layout = self._task.stream, self._J.layout
        try:
            J, calibration = _quietest(self._J.perturbed(stream.key(), self._perturbation), stream.key())
        except BadValues:
            if not self._perturbation:
                raise
            self._perturbation = 0  # that state was at the very edge of the residual's domain
            return self._perturbed()
        A: Operator = J
        dense = low_rank.background(J, stream)
        if self.has_low_rank or layout.count(dense > _SMALL_DENSE_PART * calibration.sizes) > _DENSE_ROWS * layout.n:
            A = low_rank.sparse_part(J, stream, calibration.errors())
        if A is not J:
            self._task.report("decoding: a dense term of low rank is set apart")
            self.has_low_rank, calibration, dense = True, Calibration(A, stream.key()), low_rank.background(A, stream)
        return (
            A,
            calibration,
            np.minimum(
                np.maximum(_LEAST_ANSWER_IN_ERRORS * calibration.errors(), dense),
                _SURE_ANSWER_SHARE * calibration.sizes,
            ),
        )


def _quietest(J: ScaledJacobian, key: int) -> tuple[ScaledJacobian, Calibration]:
    """A long step is spoilt by curvature, and a short one by rounding."""
    best = J, Calibration(J, key)
    for factor in (1 / _STEP_RATIO, _STEP_RATIO) if J.step else ():
        if best[0] is J and best[1].noise > _NOISE_FOR_OTHER_STEPS:
            best = min(best, (other := J.with_step(factor), Calibration(other, key)), key=lambda each: each[1].noise)
    return best
