"""The positions of the unknowns, where a host has told PETSc: by ``PCSetCoordinates`` or on the PC's DM."""

from collections.abc import Iterator

import numpy as np

from ..compat import PETSc, object_id
from ..operators.wrap import is_shell
from ..parallel.communicators import private
from .dm_points import points_of


def _of_dm(pc: PETSc.PC) -> np.ndarray | None:
    dm = pc.getDM()
    coordinates = dm.getCoordinates() if dm else None
    if not coordinates:
        return None
    values, dimension = coordinates.array_r, dm.getCoordinateDim()
    return values.real.reshape(-1, dimension).copy() if dimension > 0 and len(values) % dimension == 0 else None


class Coordinates:
    def __init__(self) -> None:
        self._given: np.ndarray | None = None
        self._of_unknowns: tuple[int, np.ndarray | None] = 0, None
        """With the DM's id. They may be dear to find, and a mesh that moves keeps its neighbours."""

    def keep(self, points: np.ndarray) -> None:
        self._given = points

    def _candidates(self, pc: PETSc.PC) -> Iterator[np.ndarray | None]:
        yield self._given
        dm, P = pc.getDM(), pc.getOperators()[1]
        if dm and dm.getType() == "da":  # its coordinates, if it has any, are those of its unknowns
            yield _of_dm(pc)
        if dm and is_shell(P) and P.getType() != PETSc.Mat.Type.MFFD:  # whose entries are always sought
            if self._of_unknowns[0] != (key := object_id(dm)):
                self._of_unknowns = key, points_of(dm)
            yield self._of_unknowns[1]
        yield _of_dm(pc)

    def of_rows(self, pc: PETSc.PC) -> np.ndarray | None:
        """Collective: those that were given, or else the DM's, as a finite point for each row.

        The host may have one for each row or, on every rank alike, one for each node of a few interleaved rows.
        """
        comm, rows = private(pc.comm), pc.getOperators()[1].getLocalSize()[0]
        for points in self._candidates(pc):
            fits = points is not None and np.isfinite(points).all()
            shapes = comm.allgather((*points.shape, rows) if points is not None and fits else (0, 0, rows))
            counts, dimensions, all_rows = np.array(shapes).T
            each = all_rows.sum() // max(counts.sum(), 1)
            if points is not None and dimensions.min() == dimensions.max() > 0 and (each * counts == all_rows).all():
                return np.repeat(points, each, axis=0)
        return None
