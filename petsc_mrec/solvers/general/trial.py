"""A few steps with a preconditioner on a general matrix, which forecast the iterations of GMRES. Heuristic."""

import math
from collections.abc import Iterator

import numpy as np

from ...errors import BadValues
from ...iterations import orthomin
from ...iterations.forecast import FEWEST_STEPS, extrapolated
from ...iterations.lanczos import BlockMap
from ...operators import Operator
from ...operators.totals import ROUNDED_SUM
from ...parallel.random import white
from ..traits import DIGITS


def row_sizes(A: Operator) -> np.ndarray:
    """One for a row whose size is zero or cannot be read."""
    if A.sparse is None:
        return np.ones(A.layout.m)
    sizes = np.abs(A.sparse.diagonal()) + A.sparse.totals.negative + A.sparse.totals.positive
    return np.where(sizes > 0, sizes, 1)


def is_singular(A: Operator) -> bool:
    """Evidently: the host says so, or its rows sum to zero."""
    if A.host is not None and A.host.getNullSpace():
        return True
    return A.sparse is not None and not A.layout.count(np.abs(A.sparse.totals.sums) > ROUNDED_SUM * row_sizes(A))


def growth(A: Operator, inverse: BlockMap) -> float:
    """By how much the inverse and then A magnify white noise, with the rows brought to one size."""
    layout, sizes = A.layout, row_sizes(A)[:, None]
    noise = white(0, layout.rows, 1)
    try:
        with np.errstate(all="ignore"):
            return layout.norm((A.uncounted(inverse(noise * sizes)) / sizes)[:, 0]) / layout.norm(noise[:, 0])
    except BadValues:
        return math.inf


def forecasts(A: Operator, inverse: BlockMap) -> Iterator[float]:
    """One after each step, from the third on. They end once that has converged, or has overflowed.

    The right-hand side is white noise. If A is evidently singular it is A times that, which hides the smooth modes, so
    that the forecast is too low for a weak preconditioner.
    """
    layout, sizes = A.layout, row_sizes(A)[:, None]
    noise, digits = white(0, layout.rows, 1), [0.0]
    b = A(noise) if is_singular(A) else noise * sizes
    history = orthomin.residuals(layout, A, [inverse], b, 1 / sizes, None)
    while digits[-1] < DIGITS:
        try:
            with np.errstate(all="ignore"):
                left = float(next(history)[0])
        except BadValues:
            left = math.nan
        if math.isnan(left):
            yield math.inf
            return
        digits.append(-math.log10(max(left, 1e-99)))
        if len(digits) > FEWEST_STEPS or digits[-1] >= DIGITS:
            yield extrapolated(digits, layout.n, DIGITS)
