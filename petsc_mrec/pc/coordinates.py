"""The positions of the unknowns, where a host has told PETSc: by ``PCSetCoordinates`` or on the PC's DM."""

import numpy as np

from ..compat import PETSc
from ..parallel.communicators import private


def _of_dm(pc: PETSc.PC) -> np.ndarray | None:
    dm = pc.getDM()
    coordinates = dm.getCoordinates() if dm else None
    if not coordinates:
        return None
    values, dimension = coordinates.array_r, dm.getCoordinateDim()
    return values.real.reshape(-1, dimension).copy() if dimension > 0 and len(values) % dimension == 0 else None


def host_coordinates(pc: PETSc.PC, given: np.ndarray | None) -> np.ndarray | None:
    """Collective: `given`, or else the DM's coordinates, as a finite point for each row.

    The host may have one for each row or, on every rank alike, one for each node of a few interleaved rows.
    """
    comm, rows = private(pc.comm), pc.getOperators()[1].getLocalSize()[0]
    for points in (given, _of_dm(pc)):
        fits = points is not None and np.isfinite(points).all()
        shapes = comm.allgather((*points.shape, rows) if points is not None and fits else (0, 0, rows))
        counts, dimensions, all_rows = np.array(shapes).T
        each = all_rows.sum() // max(counts.sum(), 1)
        if points is not None and dimensions.min() == dimensions.max() > 0 and (each * counts == all_rows).all():
            return np.repeat(points, each, axis=0)
    return None
