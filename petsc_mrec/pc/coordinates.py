"""The positions of the unknowns, where a host has told PETSc: by ``PCSetCoordinates`` or on the PC's DM."""

import numpy as np

from ..compat import PETSc


def _of_dm(pc: PETSc.PC) -> np.ndarray | None:
    dm = pc.getDM()
    coordinates = dm.getCoordinates() if dm else None
    if not coordinates:
        return None
    values, dimension = coordinates.array_r, dm.getCoordinateDim()
    return values.real.reshape(-1, dimension).copy() if dimension > 0 and len(values) % dimension == 0 else None


def host_coordinates(pc: PETSc.PC, given: np.ndarray | None) -> np.ndarray | None:
    """Collective: `given`, or else the DM's coordinates, if every rank has a finite point for each of its rows."""
    comm, rows = pc.comm.tompi4py(), pc.getOperators()[1].getLocalSize()[0]
    for points in (given, _of_dm(pc)):
        fits = points is not None and len(points) == rows and np.isfinite(points).all()
        dimensions = set(comm.allgather(points.shape[1] if points is not None and fits else 0))
        if len(dimensions) == 1 and 0 not in dimensions:
            return points
    return None
