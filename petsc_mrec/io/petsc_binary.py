"""PETSc's binary files, mapped so that each rank reads its own rows.

MatLoad is not used: it reads only the index width of its own build, and trusts the column numbers that it finds.
A file is a run of big-endian objects. A Mat is (class, rows, columns, entries), the row lengths, the columns and the
values; a dense one has -1 entries and then only its values, by rows. A Vec or an IS is (class, length) and its items.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .contents import Contents, Request, require_capacity
from .disk import FilePath

_MAT_CLASS_ID = 1211216
_VEC_CLASS_ID = 1211214
_IS_CLASS_ID = 1211218
# The other classes, such as a DM or a bag, do not state their lengths, so nothing after one can be found.
_CLASSES = range(1211211, 1211230)
_REAL = np.dtype(">f8")
# Stands for a count that is too large to write.
_UNCOUNTED_ENTRIES = 2**31 - 1
# So many are searched at once for mirror images.
_PANEL_ROWS = 1 << 18


def index_type(start: bytes) -> np.dtype | None:
    """The integers of a file that starts with these bytes, or None if it is not PETSc's."""
    for width in (4, 8):
        if int.from_bytes(start[:width], "big") in (_MAT_CLASS_ID, _VEC_CLASS_ID, _IS_CLASS_ID):
            return np.dtype(f">i{width}")
    return None


class _SparseRows:
    """A stored AIJ matrix, of which only the rows that are sliced are read."""

    dtype = _REAL

    def __init__(self, shape: tuple[int, int], lengths: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self.shape, self.nnz, self._columns, self._values = shape, len(values), columns, values
        self._starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
        if self._starts[-1] != self.nnz or (lengths < 0).any():
            raise ValueError("its row lengths do not add up to its entries")
        self.block = self._block_of_triangle()

    def _block_of_triangle(self) -> int:
        """MatView writes only the upper blocks of an SBAIJ matrix. Their size if this looks like that; otherwise 0."""
        rows = np.flatnonzero(np.diff(self._starts))
        if self.shape[0] != self.shape[1] or not len(rows):
            return 0
        first, last = self._columns[self._starts[rows]], self._columns[self._starts[rows + 1] - 1]
        block = 1 + max(int((rows - first).max()), 0)
        corners = rows - rows % block
        return block * bool(not self.shape[0] % block and (first >= corners).all() and (last >= corners + block).any())

    def __getitem__(self, rows: slice) -> sp.csr_matrix:
        found = self._stored(rows)
        for start in range(0, rows.stop if self.block else 0, _PANEL_ROWS):
            above = self._stored(slice(start, min(start + _PANEL_ROWS, rows.stop)))[:, rows].tocoo()
            i, j = above.col, above.row + start
            beyond = (i + rows.start) // self.block > j // self.block
            found = found + sp.csr_matrix((above.data[beyond], (i[beyond], j[beyond])), shape=found.shape)
        return found

    def _stored(self, rows: slice) -> sp.csr_matrix:
        starts = self._starts[rows.start : rows.stop + 1]
        mine = slice(starts[0], starts[-1])
        columns = self._columns[mine].astype(np.int64)
        if ((columns < 0) | (columns >= self.shape[1])).any():
            raise ValueError("a column number is outside the matrix")
        arrays = self._values[mine].astype(float), columns, starts - starts[0]
        return sp.csr_matrix(arrays, shape=(len(starts) - 1, self.shape[1]))


def _objects(path: FilePath) -> Iterator[Any]:
    """The Mats and Vecs of a file, in order."""
    data, at = np.memmap(path, mode="r"), 0
    index = index_type(bytes(data[:8]))
    if index is None:
        raise InputError("it does not start as a PETSc binary file does")

    def take(count: int, dtype: np.dtype) -> np.ndarray:
        nonlocal at
        start, at = at, at + count * dtype.itemsize
        if count < 0 or at > len(data):
            raise InputError(f"the file is truncated: its headers promise at least {at} bytes, but it has {len(data)}")
        return data[start:at].view(dtype)

    while at < len(data):
        kind, rows = map(int, take(2, index))
        found: Any = None
        if kind == _MAT_CLASS_ID:
            columns, entries = map(int, take(2, index))
            if entries == -1:
                found = take(rows * columns, _REAL).reshape(rows, columns)
            else:
                require_capacity(rows, columns, 0)
                lengths = take(rows, index)
                entries = int(lengths.sum(dtype=np.int64)) if entries == _UNCOUNTED_ENTRIES else entries
                found = _SparseRows((rows, columns), lengths, take(entries, index), take(entries, _REAL))
        elif kind == _VEC_CLASS_ID:
            found = take(rows, _REAL)
        else:
            take(rows, index)
        following = bytes(data[at : at + 8])
        opaque = bool(following) and index_type(following) is None
        if opaque and int.from_bytes(following[: index.itemsize], "big") not in _CLASSES:
            raise InputError("it is damaged, or was written by a PETSc whose scalars are not real doubles")
        if found is not None:
            yield found
        if opaque:
            raise InputError("what is wanted does not come before a DM or other object, which cannot be skipped")


def read_petsc(path: FilePath, request: Request) -> Contents:
    """The first Mat, or the first Vec."""
    for found in _objects(path):
        if (len(found.shape) == 1) == request.vector:
            note = "it holds one triangle, as an SBAIJ matrix is saved, and the other is taken to mirror it"
            return Contents(found, "PETSc binary", notes=[note] * bool(getattr(found, "block", 0)))
    raise InputError(f"it holds no {'Vec' if request.vector else 'Mat'}")
