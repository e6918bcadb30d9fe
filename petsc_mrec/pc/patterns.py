"""The sparsity pattern that a host with a matrix-free Jacobian may have all the same. Every function is collective."""

import copy
import ctypes
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from ..compat import Index, PETSc, call, quiet_errors, view_of
from ..graphs import sparse
from ..parallel.layout import Layout

# These make a matrix from their own connectivity, and run none of the host's code for it.
_MESHES = ("da", "stag", "plex")
_USE_POINTER = 2


class HostPatterns:
    def __init__(self) -> None:
        self._stored: PETSc.Mat | None = None

    def note_operator(self, P: PETSc.Mat | None) -> None:
        """``-snes_mf`` replaces the matrix that the host has given, but the PC sees that when it reads its options."""
        if P and P.getType() in ("seqaij", "mpiaij", "seqbaij", "mpibaij"):
            self.release()
            self._stored = copy.copy(P)

    def of(self, dm: PETSc.DM | None, layout: Layout) -> tuple[sp.csr_matrix, np.ndarray | None] | None:
        """This rank's rows, and their columns' colours where the DM has them."""
        if self._stored is not None and (rows := _rows(self._stored, layout)) is not None:
            return rows, _colours(dm, layout)
        if dm is None or dm.getType() not in _MESHES:
            return None
        mat = None
        with suppress(PETSc.Error), quiet_errors():
            mat = dm.createMat()
        if layout.count(mat is None) or mat is None:
            return None
        rows = _rows(mat, layout)
        mat.destroy()
        return None if rows is None else (rows, _colours(dm, layout))

    def release(self) -> None:
        if self._stored is not None:
            self._stored.destroy()
        self._stored = None


def _rows(mat: PETSc.Mat, layout: Layout) -> sp.csr_matrix | None:
    """None for a matrix that has only room for its entries, or none at all."""
    fits = "aij" in mat.getType() and "sbaij" not in mat.getType() and mat.isAssembled()
    if layout.count(not (fits and mat.getSizes() == layout.sizes)):
        return None
    rows = sparse.from_mat(mat)
    return rows if layout.sum(rows.nnz) > layout.n else None


def _colours(dm: PETSc.DM | None, layout: Layout) -> np.ndarray | None:
    """A DMDA has the fewest for a star, unless it is periodic with a size that they do not divide."""
    if dm is None or dm.getType() != "da" or dm.getDof() * np.prod(dm.getSizes()) != layout.n:
        return None
    colouring, count, sets = ctypes.c_void_p(), Index(), ctypes.POINTER(ctypes.c_void_p)()
    clone = dm.clone()  # a colouring that is refused can leave its DM changed
    clone.setMatType("aij")  # or else it would be of the nodes, and not of their unknowns
    with suppress(PETSc.Error), quiet_errors():
        call("DMCreateColoring", clone, 0, ctypes.byref(colouring))
    clone.destroy()
    if layout.count(not colouring or dm.getDof() * np.prod(dm.getCorners()[1]) != layout.m):
        return None
    call("ISColoringGetIS", colouring, _USE_POINTER, ctypes.byref(count), ctypes.byref(sets))
    colours, size, indices = np.zeros(layout.m, np.int32), Index(), ctypes.c_void_p()
    for colour in range(count.value):
        call("ISGetLocalSize", members := ctypes.c_void_p(sets[colour]), ctypes.byref(size))
        call("ISGetIndices", members, ctypes.byref(indices))
        colours[view_of(indices, size.value, PETSc.IntType) - layout.lo] = colour
        call("ISRestoreIndices", members, ctypes.byref(indices))
    call("ISColoringRestoreIS", colouring, _USE_POINTER, ctypes.byref(sets))
    call("ISColoringDestroy", ctypes.byref(colouring))
    return colours
