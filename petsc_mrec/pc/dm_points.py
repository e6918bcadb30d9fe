"""Where a DM's unknowns are: on a DMDA, a DMStag, a DMPlex with one ``PetscFE``, or a function space of Firedrake's.

A structured grid's points are its indices, as a stretched one is still a lattice. Every function is collective.
"""

import ctypes
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from ..compat import Index, PETSc, call, quiet_errors

_Reals = ctypes.POINTER(ctypes.c_double)
_PointFunction = ctypes.CFUNCTYPE(ctypes.c_int, Index, ctypes.c_double, _Reals, Index, _Reals, ctypes.c_void_p)


def points_of(dm: PETSc.DM) -> np.ndarray | None:
    """One for each of this rank's unknowns, or for each of its nodes. None for any other DM, and for a
    space that cannot interpolate the coordinates: its host has not asked for that, and must not suffer by it."""
    finder = {"da": _of_grid, "stag": _of_staggered_grid, "plex": _of_plex, "shell": _of_firedrake}.get(dm.getType())
    with suppress(Exception), quiet_errors():
        return finder(dm) if finder else None
    return None


def _lattice(starts: tuple[int, ...], counts: tuple[int, ...]) -> np.ndarray:
    """With the first axis changing fastest."""
    return np.indices(counts[::-1], float).reshape(len(counts), -1)[::-1].T + starts


def _of_grid(dm: PETSc.DMDA) -> np.ndarray:
    return _lattice(*dm.getCorners())


def _of_staggered_grid(dm: PETSc.DMStag) -> np.ndarray:
    """An element holds its first vertex, edges and faces and itself, in the binary order of the axes that they span."""
    dimension, unknowns = dm.getDimension(), dm.getDof()
    spans = _lattice((0,) * dimension, (2,) * dimension)
    offsets = np.repeat(spans / 2, [unknowns[int(span.sum())] for span in spans], axis=0)
    points = (_lattice(*dm.getGhostCorners())[:, None] + offsets).reshape(-1, dimension)
    ghosted, owned, columns = dm.createLocalVec(), dm.createGlobalVec(), []
    for column in points.T:
        ghosted.array_w[:] = column
        dm.localToGlobal(ghosted, owned)
        columns.append(owned.array_r.copy())
    ghosted.destroy()
    owned.destroy()
    return np.column_stack(columns)


@_PointFunction
def _coordinate(_dimension: int, _time: float, point: Any, count: int, values: Any, axis: int | None) -> int:
    for component in range(count):
        values[component] = point[axis or 0]
    return 0


def _of_plex(dm: PETSc.DMPlex) -> np.ndarray | None:
    """Each coordinate is interpolated, which gives the nodes of a Lagrange element."""
    if dm.getNumFields() != 1 or not (field := dm.getField(0)[0]) or field.getClassName() != "PetscFE":
        return None
    vector, columns = dm.createGlobalVec(), []
    for axis in range(dm.getCoordinateDim()):
        functions, contexts = ctypes.byref(_coordinate), ctypes.byref(ctypes.c_void_p(axis))
        call("DMProjectFunction", dm, ctypes.c_double(0), functions, contexts, PETSc.InsertMode.INSERT_VALUES, vector)
        columns.append(vector.array_r.copy())
    vector.destroy()
    return np.column_stack(columns)


def _of_firedrake(dm: PETSc.DM) -> np.ndarray | None:
    if (fd := sys.modules.get("firedrake")) is None or dm.getAttr("__fs_info__") is None:
        return None
    space = fd.dmhooks.get_function_space(dm)
    element = space.ufl_element()
    element = element.sub_elements[0] if len(space) == 1 and element.sub_elements else element
    if len(space) > 1 or element.family() not in ("Lagrange", "Q"):
        return None
    nodes = fd.Function(fd.VectorFunctionSpace(space.mesh(), element)).interpolate(fd.SpatialCoordinate(space.mesh()))
    return nodes.dat.data_ro.reshape(len(nodes.dat.data_ro), *nodes.ufl_shape).copy()
