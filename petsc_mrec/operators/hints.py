"""Check the coordinates, patterns and vectors that the user gives, and cut them to this rank's rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import InputError
from ..graphs import sparse
from ..parallel.layout import Layout


def local_rows(layout: Layout, array: Any, what: str) -> np.ndarray:
    """This rank's rows of a real array that has all the rows, or just this rank's."""
    with layout.agreement(f"reading the {what}"):
        array = np.atleast_1d(np.asarray(array))
        if array.dtype.kind not in "fiub":
            raise InputError(f"the {what} must be real, not {array.dtype}")
        if len(array) not in (layout.m, layout.n):
            raise InputError(f"wrong size: the {what} has {len(array)} rows, but the operator has {layout.n}")
        if not np.isfinite(array).all():
            raise InputError(f"the {what} holds NaN or Inf")
    return np.asarray(array if len(array) == layout.m else array[layout.lo : layout.hi], np.float64)


def coordinate_rows(layout: Layout, coordinates: Any) -> np.ndarray:
    """An (m, d) array from an array with a row for each unknown, or a Vec that has them interlaced."""
    if isinstance(coordinates, PETSc.Vec):
        dimension = max(coordinates.getSize() // layout.n, 1)
        coordinates = coordinates.array_r[: coordinates.getLocalSize() // dimension * dimension].reshape(-1, dimension)
    points = local_rows(layout, coordinates, "array of coordinates")
    return np.array(points[:, None] if points.ndim == 1 else points)


def pattern_rows(layout: Layout, pattern: Any) -> sp.csr_matrix:
    """This rank's rows of the symmetrised off-diagonal pattern of a Mat, an array or a SciPy matrix."""
    with layout.agreement("reading the pattern"):
        rows = sparse.from_mat(pattern) if isinstance(pattern, PETSc.Mat) else sp.csr_matrix(pattern)
        if rows.shape[1] != layout.n or rows.shape[0] not in (layout.m, layout.n):
            raise InputError(f"the pattern has shape {rows.shape}, but the operator has order {layout.n}")
    i, j, _ = sparse.entries(layout, rows if rows.shape[0] == layout.m else rows[layout.lo : layout.hi])
    half = sparse.from_entries(layout, i[i != j], j[i != j], np.ones(np.count_nonzero(i != j)))
    return (half + sparse.transpose(layout, half)).sign()
