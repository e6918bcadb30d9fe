"""A file as a distributed Mat or Vec. Every function here is collective, and fails alike on all ranks."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc
from ..errors import InputError
from ..graphs import sparse
from ..parallel.communicators import private
from ..parallel.layout import Layout
from . import formats
from .contents import Contents, Request, is_vector
from .dense_text import is_numbering
from .disk import FilePath, reading, require_memory
from .ranks import on_first, spread
from .text import whole_numbers

# Rows copied at once into a dense Mat, which is stored by columns.
_PANEL_ROWS = 128


@dataclass
class MatrixFile:
    mat: PETSc.Mat
    """Dense if the file stores every entry, and otherwise AIJ. The caller destroys it."""
    layout: Layout
    description: str
    labels: Sequence[str] | None
    """The names of all the rows, on the first rank, if the file has any."""
    first: int
    """The number that the file's format gives to the first row."""
    notes: list[str] = field(default_factory=list)
    """The guesses that were made in reading it and its right-hand side, on the first rank."""


def _require_real(values: Any, what: str) -> None:
    if values.dtype.kind not in "fiub":
        raise InputError(f"the {what} must have real entries, not {values.dtype} ones")


def _square(path: FilePath, request: Request) -> Contents:
    contents = formats.read(path, request)
    values, shape = contents.values, tuple(contents.values.shape)
    with reading(path):
        _require_real(values, "matrix")
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError(f"the matrix is {'not square' if all(shape) else 'empty'}: its shape is {shape}")
        if sp.issparse(values):
            contents.values = sp.csr_matrix(values, dtype=float)
            contents.values.sum_duplicates()
    return contents


def _dense_mat(layout: Layout, rows: Any, start: int = 0) -> PETSc.Mat:
    """A dense Mat whose local rows are those of `rows` from `start` on, read a panel at a time."""
    mat = PETSc.Mat().createDense(layout.sizes, comm=layout.comm)
    mat.setUp()
    try:
        with layout.agreement("reading the matrix"):
            array = mat.getDenseArray()
            for low in range(0, layout.m, _PANEL_ROWS):
                high = min(low + _PANEL_ROWS, layout.m)
                panel = rows[start + low : start + high]
                array[low:high] = panel.toarray() if sp.issparse(panel) else panel
    except InputError:
        mat.destroy()
        raise
    mat.assemble()
    return mat


def distribute(comm: Any, whole: Any) -> PETSc.Mat:
    """A dense or AIJ Mat from the first rank's array or CSR matrix. The other ranks' argument is ignored."""
    layout = Layout.even(comm, private(comm).bcast(None if whole is None else whole.shape[0]))
    rows = spread(layout, whole)
    return sparse.to_mat(layout, rows) if sp.issparse(rows) else _dense_mat(layout, rows)


def read_matrix(path: FilePath, comm: Any, request: Request | None = None) -> MatrixFile:
    """Each rank reads its own rows of a ``.npy`` or PETSc file. The first reads any other, and sends the rows."""
    comm, request, doing = private(comm), request or Request(), f"reading {path}"
    mapped = comm.bcast(on_first(comm, doing, lambda: formats.is_mapped(path, request)))
    contents, facts = Contents(None, ""), None
    with Layout(comm, 0).agreement(doing):
        if mapped or comm.rank == 0:
            contents = _square(path, request)
            n = contents.values.shape[0]
            facts = n, getattr(contents.values, "nnz", n * n), contents.description, contents.first
    n, entries, description, first = comm.bcast(facts)
    layout, dense = Layout.even(comm, n), entries == n * n
    here = socket.gethostname()
    rows_here = sum(m for host, m in comm.allgather((here, layout.m)) if host == here)
    with layout.agreement(doing), reading(path):
        require_memory((8 if dense else 24) * entries * rows_here // n, f"the {n} x {n} matrix")
        rows = contents.values[layout.lo : layout.hi] if mapped and not dense else contents.values
    rows = rows if mapped else spread(layout, rows)
    mat = _dense_mat(layout, rows, layout.lo * mapped) if dense else sparse.to_mat(layout, sp.csr_matrix(rows))
    return MatrixFile(mat, layout, description, contents.labels, first, contents.notes)


def _in_order(contents: Contents, values: np.ndarray, like: MatrixFile) -> np.ndarray:
    """A labelled vector in the order of the matrix's rows."""
    if contents.labels is None:
        return values
    given = whole_numbers(contents.labels)
    place = {name: k for k, name in enumerate(given)}
    numbered = all(name.isdecimal() for name in given)
    wanted = whole_numbers(like.labels) if like.labels else sorted(given, key=int) if numbered else given
    if like.labels is None and numbered and not is_numbering(wanted):
        raise InputError("it has two columns, and the first does not number the rows")
    missing = next((name for name in wanted if name not in place), None)
    if missing is None:
        return values[[place[name] for name in wanted]]
    if not is_numbering(given):
        raise InputError(f"the right-hand side has no value for the matrix's row {missing!r}")
    like.notes.append("the right-hand side's labels only count its rows, so it is taken in order")
    return values


def read_vector(path: FilePath, like: MatrixFile, request: Request | None = None) -> PETSc.Vec:
    """A right-hand side for a matrix. If both files have labels, they are matched. The caller destroys it."""
    layout = like.layout

    def whole() -> np.ndarray:
        contents = formats.read(path, replace(request or Request(), vector=True, format=None, rows=layout.n))
        like.notes += [f"{path}: {note}" for note in contents.notes]
        values, shape = contents.values, tuple(contents.values.shape)
        with reading(path):
            _require_real(values, "right-hand side")
            if not is_vector(shape):
                raise InputError(f"the right-hand side must be one vector, but its shape is {shape}")
            if max(shape) != layout.n or not all(shape):
                count = int(np.prod(shape))
                raise InputError(f"wrong size: the right-hand side has {count} rows, but the matrix has {layout.n}")
            values = np.array(values.toarray() if sp.issparse(values) else values, float).ravel()
            if not np.isfinite(values).all():
                raise InputError(f"the right-hand side holds NaN or Inf (entry {np.isfinite(values).argmin() + 1})")
            return _in_order(contents, values, like)

    mine = spread(layout, on_first(layout.comm, f"reading {path}", whole))
    vec = layout.vec()
    vec.array_w[:] = mine
    return vec
