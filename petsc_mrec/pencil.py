"""The generalised eigenvalues of a recovered matrix and its target, whose spread is the condition number."""

from typing import Any

import numpy as np

from .graphs import sparse
from .graphs.factor import Factor
from .iterations.lanczos import BlockMap, Spectrum, spectrum
from .operators import SparseOperator
from .parallel.random import Stream
from .solvers import accurate


def range_product(model: Any) -> BlockMap:
    """The product with a `Graph`, `Combination` or `Factor`, confined to the range of its target."""
    if isinstance(model, Factor):
        return model
    product, null = SparseOperator(model.layout, model.rows()).uncounted, model.null
    return product if null is None else lambda X: null.project(product(null.project(X)))


def pencil_spectrum(A: BlockMap, model: Any, inverse: bool, stream: Stream, steps: int, rtol: float) -> Spectrum:
    """The extreme eigenvalues of A preconditioned by the model: H·A if it fits the `inverse`, otherwise L⁻¹A."""
    layout = model.layout
    size = np.ones(layout.m)
    if not isinstance(model, Factor):
        rows = model.rows()
        size = sparse.row_sums(rows, abs(rows.data)) ** 0.5
        size[size == 0] = 1
    start = stream.white(layout.rows, 1) * (1 / size if inverse else size)[:, None]
    if model.null is not None:
        start = model.null.project(start)
    if inverse:
        return spectrum(layout, A, range_product(model), start, steps, rtol, model.null)
    with accurate(model) as solve:
        return spectrum(layout, A, solve, start, steps, rtol, model.null)
