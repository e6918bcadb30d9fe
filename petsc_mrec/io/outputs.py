"""Results in the format that a file's name asks for. Collective: the first rank collects, and writes atomically."""

import csv
import gzip
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..compat import MPI, PETSc, default_options
from ..errors import InputError
from ..graphs import sparse
from ..parallel.layout import Layout
from .columns import HEADER
from .disk import FilePath, replacing, require_memory, require_writable
from .formats import EDGE_SUFFIXES, suffix
from .inputs import MatrixFile
from .ranks import collect, collect_rows, on_first
from .text import COMMENTS

ARCHIVE_SUFFIX = ".mrec"
_SHEET_SUFFIXES = (".csv", ".tsv")
_TEXT_SUFFIXES = (".txt", "")
_PETSC_SUFFIXES = (".petsc", ".bin", ".dat")
VECTOR_SUFFIXES = (".mtx", ".npy", ".npz", *_PETSC_SUFFIXES, *_SHEET_SUFFIXES, *_TEXT_SUFFIXES)
GRAPH_SUFFIXES = (*VECTOR_SUFFIXES, *EDGE_SUFFIXES, ARCHIVE_SUFFIX)

# A spreadsheet leaves a short integer alone, and text that starts with a letter unless it is a date or a truth value.
_SAFE = re.compile(r"0|[1-9]\d{0,10}|[^\W\d_].*")
_CONVERTED = re.compile(r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]*\d", re.I)
# What is left of a diagonal entry after its edges is not a ground if it is below this fraction.
_ROUNDING = 1e-11


def check_output(path: FilePath, suffixes: Sequence[str]) -> None:
    """Refuse a name whose format is unknown, or that cannot be written. Not collective."""
    kind = suffix(path)
    if kind not in suffixes:
        raise InputError(f"cannot write {path}: its name should end in one of {' '.join(filter(None, suffixes))}")
    if _gzipped(path) and kind in (".npy", ".npz", ARCHIVE_SUFFIX, *_PETSC_SUFFIXES):
        raise InputError(f"cannot write {path}: only the text formats can be gzipped")
    require_writable(path)


def _gzipped(path: FilePath) -> bool:
    return str(path).lower().endswith(".gz")


@contextmanager
def _created(path: FilePath) -> Iterator[Any]:
    with replacing(path) as temporary, (gzip.open if _gzipped(path) else open)(temporary, "wb") as file:
        yield file


def _write_petsc(path: FilePath, values: Any) -> None:
    layout = Layout(MPI.COMM_SELF, values.shape[0])
    if sp.issparse(values):
        stored = sparse.to_mat(layout, values)
    else:
        stored = PETSc.Vec().createWithArray(values, comm=layout.comm)
    with replacing(path) as temporary, default_options("", {"viewer_binary_skip_info": "1"}):
        try:
            viewer = PETSc.Viewer().createBinary(str(temporary), "w", comm=layout.comm)
            stored.view(viewer)
            viewer.destroy()
        except PETSc.Error as error:
            raise OSError("PETSc's binary viewer failed; is the disk full?") from error
        finally:
            stored.destroy()
            Path(f"{temporary}.info").unlink(missing_ok=True)


def _write_array(path: FilePath, values: Any) -> None:
    """A vector or a sparse matrix, in a format that has no labels."""
    kind, is_sparse = suffix(path), sp.issparse(values)
    if kind in _PETSC_SUFFIXES:
        _write_petsc(path, values)
        return
    if kind == ".npy" and is_sparse:
        require_memory(8 * values.shape[0] ** 2, f"the dense matrix for {path}")
    with _created(path) as file:
        if kind == ".mtx":
            symmetry = "symmetric" if is_sparse else "general"
            scipy.io.mmwrite(file, sp.tril(values) if is_sparse else values[:, None], precision=17, symmetry=symmetry)
        elif kind == ".npy":
            np.save(file, values.toarray() if is_sparse else values)
        elif is_sparse:
            sp.save_npz(file, values)
        else:
            np.savez(file, x=values)


def _names(path: FilePath, source: MatrixFile) -> list[str]:
    """The rows' labels or numbers. In a spreadsheet's format, ``="007"`` is neither a number nor a formula."""
    names = list(source.labels or (str(source.first + k) for k in range(source.layout.n)))
    if suffix(path) not in _SHEET_SUFFIXES:
        return names
    return [
        name if _SAFE.fullmatch(name) and not _CONVERTED.fullmatch(name) else '="' + name.replace('"', '""') + '"'
        for name in names
    ]


def _write_table(path: FilePath, rows: Iterable[Sequence[Any]], names: list[str]) -> None:
    kind = suffix(path)
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "utf-8-sig" if kind in _SHEET_SUFFIXES and not all(map(str.isascii, names)) else "utf-8"
    awkward = any(name.startswith(COMMENTS) or re.search(r"[;|]|\s#", name) for name in names)
    with _created(path) as file, io.TextIOWrapper(file, encoding, newline="") as text:
        quoting: Any = csv.QUOTE_NONNUMERIC if awkward else csv.QUOTE_MINIMAL
        csv.writer(text, delimiter="," if kind == ".csv" else "\t", lineterminator="\n", quoting=quoting).writerows(
            rows
        )


def _edge_rows(matrix: sp.csr_matrix, names: list[str]) -> Iterator[Sequence[Any]]:
    """The inverse of `graph_matrix`. An isolated vertex gets a loop, so that the list names every vertex."""
    upper, diagonal = sp.triu(matrix, 1, "csr").sorted_indices().tocoo(), matrix.diagonal()
    degrees = np.asarray(abs(upper + upper.T).sum(axis=1)).ravel()
    ground = diagonal - degrees
    yield HEADER
    for i, j, weight in zip(upper.row.tolist(), upper.col.tolist(), (-upper.data).tolist(), strict=True):
        yield names[i], names[j], weight
    for i in np.flatnonzero((np.abs(ground) > _ROUNDING * diagonal) | (degrees == 0)):
        yield names[i], names[i], float(ground[i])


def _write(path: FilePath, source: MatrixFile, values: Any, rows: Callable[[list[str]], Iterable[Any]]) -> None:
    def write() -> None:
        if suffix(path) in (*_SHEET_SUFFIXES, *_TEXT_SUFFIXES, *EDGE_SUFFIXES):
            names = _names(path, source)
            _write_table(path, rows(names), names)
        else:
            _write_array(path, values)

    on_first(source.layout.comm, f"writing {path}", write)


def write_vector(path: FilePath, x: np.ndarray, source: MatrixFile) -> None:
    """A solution, from each rank's rows. As text it has the labels of the matrix, if that had any."""
    whole = collect(source.layout, x)

    def rows(names: list[str]) -> Iterable[Sequence[Any]]:
        return [("label", "x"), *zip(names, whole.tolist(), strict=True)] if source.labels else whole[:, None].tolist()

    _write(path, source, whole, rows)


class Recovered(Protocol):
    """As much of a `Recovery` as writing it needs."""

    @property
    def matrix(self) -> PETSc.Mat: ...

    def save(self, path: FilePath) -> None: ...


def write_graph(path: FilePath, recovery: Recovered, source: MatrixFile) -> None:
    """The recovered matrix, its edge list, or the whole recovery."""
    if suffix(path) == ARCHIVE_SUFFIX:
        recovery.save(path)
        return
    matrix = collect_rows(source.layout, sparse.from_mat(recovery.matrix))
    matrix.eliminate_zeros()
    _write(path, source, matrix, lambda names: _edge_rows(matrix, names))
