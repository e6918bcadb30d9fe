"""PETSc itself: its start-up, the C functions that petsc4py lacks, and all that differs between versions."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import petsc4py

from .errors import MrecError

petsc4py.init(getattr(sys, "argv", None))  # does nothing if the program has initialised PETSc already

from mpi4py import MPI as MPI  # noqa: E402
from petsc4py import PETSc as PETSc  # noqa: E402

VERSION: tuple[int, int, int] = PETSc.Sys.getVersion()

# petsc4py's extension module resolves every symbol of the libpetsc it was linked to. PyDLL keeps the GIL, so a
# Python callback underneath can raise.
libpetsc = ctypes.PyDLL(PETSc.__file__)


def call(name: str, *args: Any) -> None:
    """Call a C function of PETSc. PETSc objects are passed by handle."""
    code = getattr(libpetsc, name)(*(ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in args))
    if code:
        raise PETSc.Error(code)


def require_real_scalars() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise MrecError(
            f"this PETSc was built for {np.dtype(PETSc.ScalarType).name} scalars; "
            "petsc_mrec needs a real, double-precision build"
        )


def has_package(name: str) -> bool:
    """Whether PETSc was configured with an external package, such as ``hypre``."""
    return bool(PETSc.Sys.hasExternalPackage(name))


def _view(pointer: ctypes.c_void_p, count: int, dtype: Any) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    array = np.frombuffer((ctypes.c_char * size).from_address(pointer.value) if pointer.value else b"", dtype)
    array.flags.writeable = False
    return array


def _seqaij_arrays(handle: ctypes.c_void_p, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    count, done = index(), ctypes.c_int()
    indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    pattern = (handle, index(0), 0, 0, *map(ctypes.byref, (count, indptr, indices, done)))
    call("MatGetRowIJ", *pattern)
    call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    starts = _view(indptr, rows + 1, PETSc.IntType)
    arrays = starts, _view(indices, starts[-1], PETSc.IntType), _view(values, starts[-1], np.float64)
    call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
    call("MatRestoreRowIJ", *pattern)
    return arrays


def aij_arrays(mat: PETSc.Mat) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
    """The storage of a seqaij or mpiaij Mat, read-only and not copied; valid until the Mat next changes.

    Returns the CSR arrays of the diagonal block and, on several ranks, of the off-diagonal block, with the global
    numbers of the latter's columns.
    """
    rows = mat.getLocalSize()[0]
    if mat.getType() == "seqaij":
        return [_seqaij_arrays(ctypes.c_void_p(mat.handle), rows)], np.empty(0, np.int64)
    diagonal, off, columns = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    call("MatMPIAIJGetSeqAIJ", mat, *map(ctypes.byref, (diagonal, off, columns)))
    ghosts = np.ctypeslib.as_ctypes_type(PETSc.IntType)()
    call("MatGetSize", off, None, ctypes.byref(ghosts))
    blocks = [_seqaij_arrays(diagonal, rows), _seqaij_arrays(off, rows)]
    return blocks, _view(columns, ghosts.value, PETSc.IntType).astype(np.int64)


@contextmanager
def default_options(prefix: str, values: dict[str, str]) -> Iterator[None]:
    """Put options in the database for the length of a block, except those that are there already."""
    database = PETSc.Options()
    added = [prefix + name for name in values if not database.hasName(prefix + name)]
    for name in added:
        database.setValue(name, values[name[len(prefix) :]])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@contextmanager
def event(name: str) -> Iterator[None]:
    """Time a block as an event of ``-log_view``."""
    logged = PETSc.Log.Event(name)
    logged.begin()
    try:
        yield
    finally:
        logged.end()
