"""Convert between NumPy blocks of local rows and PETSc's vectors and dense matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..compat import PETSc
from .layout import Layout


def by_columns(
    layout: Layout, apply: Callable[[PETSc.Vec, PETSc.Vec], Any], block: np.ndarray, vectors: Any = None
) -> np.ndarray:
    """Apply a function of PETSc vectors to each column of a block. It takes over a pair of `vectors`, if given one."""
    x, y = vectors or (layout.vec(), layout.vec())
    result = np.empty(block.shape, order="F")
    try:
        for column in range(block.shape[1]):
            with x as values:
                values[:] = block[:, column]
            apply(x, y)
            result[:, column] = y.array_r
    finally:
        x.destroy()
        y.destroy()
    return result


def dense_mat(layout: Layout, block: np.ndarray) -> PETSc.Mat:
    """A new dense Mat with a copy of a block."""
    mat = PETSc.Mat().createDense(((layout.m, layout.n), (PETSc.DECIDE, block.shape[1])), comm=layout.comm)
    mat.setUp()
    mat.getDenseArray()[...] = block
    mat.assemble()
    return mat
