"""Row sums and counts of a sparse operator's entries, by sign, from one pass over them."""

from typing import NamedTuple

import numpy as np

from ..parallel.jit import kernel, scalar_kernel
from ..parallel.layout import Layout
from ..parallel.threads import in_parallel

ROUNDED_SUM = 1e-11
"""Row sums this small beside the diagonal are rounding."""


class Part(NamedTuple):
    """CSR arrays for some of the local rows' entries. Column c is row ``offset + c`` of a halo-extended block."""

    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    offset: int


class RowTotals(NamedTuple):
    """For each local row: its diagonal entry, and magnitudes of the others."""

    diagonal: np.ndarray
    negative: np.ndarray
    positive: np.ndarray
    strongest: np.ndarray
    """The largest magnitude among the negative entries."""

    @property
    def sums(self) -> np.ndarray:
        return self.diagonal + self.positive - self.negative


class Census(NamedTuple):
    """Sums over the rows of all ranks. Most count rows."""

    odd: float
    """Whose diagonal entry is zero or not finite."""
    negative: float
    """Whose diagonal entry is negative."""
    lone: float
    """That have a diagonal entry and no other."""
    any_positive: float
    positive: float
    """That have a positive entry off the diagonal; and that have more than rounding accounts for."""
    not_dominant: float
    shortfall: float
    """By how much a row's sum falls below zero, beside its diagonal."""
    strong: float
    """About how many negative entries are comparable to their row's strongest."""


@scalar_kernel
def _add_totals(start: int, stop: int, part: Part, totals: np.ndarray) -> None:
    """The first part sets them."""
    step, is_first = np.uint64(part.indptr[0] + 1), part.offset == 0
    for i in range(np.uint64(start), np.uint64(stop)):
        p, end, own = np.uint64(part.indptr[i]), np.uint64(part.indptr[i + np.uint64(1)]), np.int64(i) - part.offset
        if is_first:
            diagonal = negative = positive = lowest = 0.0
        elif p < end:
            diagonal, negative, positive, lowest = totals[0, i], totals[1, i], totals[2, i], -totals[3, i]
        else:
            continue
        while p < end:
            value = part.values[p]
            mine, other = (value, 0.0) if part.columns[p] == own else (0.0, value)
            below = other if other < 0 else 0.0
            diagonal, negative, positive = diagonal + mine, negative - below, positive + (other - below)
            lowest, p = below if below < lowest else lowest, p + step
        totals[0, i], totals[1, i], totals[2, i], totals[3, i] = diagonal, negative, positive, 0.0 - lowest


def row_totals(layout: Layout, parts: list[Part]) -> RowTotals:
    totals = np.empty((4, layout.m))
    for part in parts:
        in_parallel(_add_totals, layout.m, len(part.values), part, totals)
    return RowTotals(*totals)


@kernel
def _census(diagonals: np.ndarray, negatives: np.ndarray, positives: np.ndarray, strongest: np.ndarray) -> tuple:
    odd = negative = lone = any_positive = positive = not_dominant = shortfall = strong = 0.0
    for i in range(len(diagonals)):
        d, below, above = diagonals[i], negatives[i], positives[i]
        odd += 0.0 if 0 < abs(d) < np.inf else 1.0
        negative += 1.0 if d < 0 else 0.0
        lone += 1.0 if (below + above == 0) & (d != 0) else 0.0
        any_positive += 1.0 if above > 0 else 0.0
        positive += 1.0 if above > ROUNDED_SUM * d else 0.0
        not_dominant += 1.0 if below + above > (1 + ROUNDED_SUM) * d else 0.0
        shortfall += (below - above - d) / d if (d > 0) & (below - above > d) else 0.0
        strong += below / strongest[i] if below > 0 else 0.0
    return odd, negative, lone, any_positive, positive, not_dominant, shortfall, strong


def census(layout: Layout, totals: RowTotals) -> Census:
    return Census(*layout.sum(_census(*totals)).tolist())


@kernel
def _round(sums: np.ndarray, diagonal: np.ndarray, level: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = sums[i] if abs(sums[i]) > level * diagonal[i] else 0.0


def rounded(sums: np.ndarray, diagonal: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Row sums, with zeros for those that are rounding or noise."""
    given = (np.require(array, float, ["C", "W"]) for array in (sums, diagonal))
    _round(*given, max(ROUNDED_SUM, 30 * noise), out := np.empty(len(sums)))
    return out
