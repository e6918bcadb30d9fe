"""A graph from all its pairwise effective resistances.

Rᵢⱼ = (eᵢ - eⱼ)ᵀ L⁺ (eᵢ - eⱼ), so on each connected component L⁺ = -½ J R J, where J subtracts the mean. That is
the structure ``pinv``. Between components the resistance is infinite and L⁺ is zero.
"""

from typing import Any

import numpy as np

from .api import recover
from .errors import InputError, row_name
from .operators import DenseOperator, as_operator
from .parallel.layout import Layout
from .recovery import Recovery

# A diagonal entry this far below its column's mean is a rounded zero.
_ROUNDING = 1e-6
# Entries handled at once, which bounds the temporary arrays.
_PANEL_ENTRIES = 1 << 20


def recover_from_resistances(R: Any, *, comm: Any = None, **options: Any) -> Recovery:
    """The weighted graph whose effective resistances are R: `matrix` is its Laplacian, `weights` its conductances.

    R is a Mat, an array or a SciPy matrix with every pair, a zero diagonal, and ``inf`` between components. It is not
    modified; each rank makes one copy of its own rows. `comm` and the `options` are those of `recover`. Distances
    that no graph has as its resistances give an approximation, whose `exact` is False, or else an `InputError`.

    >>> recover_from_resistances([[0, 1, 3], [1, 0, 2], [3, 2, 0]]).weights.round(6).tolist()
    [1.0, 0.5]
    """
    operator = as_operator(R, comm)
    if (stored := operator.sparse or operator.dense) is None:
        raise InputError("the resistances must be a matrix whose entries can be read, not a matrix-free operator")
    layout = operator.layout
    slices = np.array(operator.dense.slices, order="C") if operator.dense else stored.rows().T.toarray("C")
    _centre(layout, slices)
    try:
        return recover(DenseOperator(layout, slices), "pinv", **options)
    except InputError as error:
        if not str(error).startswith("the operator"):
            raise
        evidence = str(error).split("; try ")[0]
        raise InputError(
            f"these are not the resistances of a graph; with -JRJ/2 as the operator, {evidence}"
        ) from error


def _refuse(layout: Layout, first: int, wrong: np.ndarray, what: str) -> None:
    """Name the first entry that a mask marks, among this rank's columns of the rows from `first` on."""
    if wrong.any():
        column, row = np.argwhere(wrong.T)[0]
        raise InputError(
            f"the resistance between vertices {row_name(layout.lo + column)} and {row_name(first + row)} is {what}"
        )


def _centre(layout: Layout, slices: np.ndarray) -> None:
    """Check this rank's columns of R, and overwrite them with those of L⁺."""
    step = max(1, _PANEL_ENTRIES // max(layout.m, 1))
    panels = [slice(start, min(start + step, layout.n)) for start in range(0, layout.n, step)]
    own = layout.rows, np.arange(layout.m)
    diagonal, slices[own] = slices[own], 0
    labels, sizes, sums = np.full(layout.m, layout.n), np.zeros(layout.m), np.zeros(layout.m)
    with layout.agreement("reading the resistances"):
        for panel in panels:
            block, rows = slices[panel], np.arange(panel.start, panel.stop)[:, None]
            _refuse(layout, panel.start, np.isnan(block), "NaN")
            _refuse(layout, panel.start, block < 0, "negative")
            _refuse(layout, panel.start, (block == 0) & (rows != layout.rows), "zero or missing; every pair is needed")
            joined = np.isfinite(block)
            labels = np.minimum(labels, np.where(joined, rows, layout.n).min(axis=0))
            sizes += joined.sum(axis=0)
            sums += block.sum(axis=0, where=joined)
    means = sums / sizes
    if (row := layout.first(~(np.abs(diagonal) <= _ROUNDING * layout.max(means.max(initial=0.0))))) is not None:
        raise InputError(f"resistances have a zero diagonal, but that of vertex {row_name(row)} is not zero")
    all_labels, all_means = layout.gather(labels), layout.gather(means)
    shift = means - np.bincount(all_labels, all_means)[labels] / sizes
    with layout.agreement("reading the resistances"):
        for panel in panels:
            block, joined = slices[panel], all_labels[panel, None] == labels
            _refuse(layout, panel.start, joined != np.isfinite(block), "inconsistent: inf must separate components")
            block[...] = np.where(joined, (all_means[panel, None] + shift - block) / 2, 0)
