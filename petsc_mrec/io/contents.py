"""The options that a file reader takes, and the matrix or vector with labels and notes that it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .disk import require_memory

# A solve keeps a few dozen vectors.
_BYTES_PER_ROW = 200
# A sparse entry is copied a few times on its way to a Mat.
_BYTES_PER_ENTRY = 40


@dataclass(frozen=True)
class Request:
    """What is wanted from a file, and what the user says about it where the file cannot."""

    vector: bool = False
    format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    """``point`` or ``comma``."""
    variable: str | None = None
    resistances: bool = False
    """Whether the weights of an edge list are the matrix's entries, rather than those of a graph."""
    weight: str | None = None
    """The heading or number of an edge list's column of weights, or ``none``."""
    rows: int | None = None
    """How long a vector should be."""


class Numerals(Sequence[str]):
    """Labels that are integers, kept in an array: as strings they would outweigh a sparse graph."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, k: Any) -> Any:
        return Numerals(self._numbers[k]) if isinstance(k, slice) else str(self._numbers[k])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)


@dataclass
class Contents:
    values: Any
    """An array or a SciPy matrix, or anything with a `shape` whose rows can be sliced."""
    description: str
    labels: Sequence[str] | None = None
    first: int = 0
    """The number that the format gives to the first row."""
    notes: list[str] = field(default_factory=list)
    """The guesses that were made, for the report."""
    is_graph: bool = False
    """Whether `values` was made from a graph's edges."""


def require_capacity(rows: int, columns: int, entries: int | None = None) -> None:
    """Refuse a header that promises a dense matrix, or a sparse one with `entries`, that memory cannot hold."""
    size = _BYTES_PER_ROW * max(rows, columns) + (8 * rows * columns if entries is None else _BYTES_PER_ENTRY * entries)
    stored = "" if entries is None else f" with {entries} entries"
    require_memory(size, f"the {rows} x {columns} matrix{stored} that it promises")


def is_vector(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape)


def choose(shapes: Mapping[str, tuple[int, ...]], request: Request) -> str:
    """Which of a file's named arrays is wanted: the one named, or the only one that fits, or ``A`` or ``b``."""
    listing = ", ".join(f"{name} ({' x '.join(map(str, shape)) or 'scalar'})" for name, shape in shapes.items())
    if request.variable is not None:
        if request.variable not in shapes:
            raise InputError(f"it has no array {request.variable!r}; it holds {listing or 'no numeric array'}")
        return request.variable
    fitting = [name for name, shape in shapes.items() if is_vector(shape) == request.vector and np.prod(shape) > 1]
    usual = [name for name in fitting if name.split(".")[-1] == ("b" if request.vector else "A")]
    for candidates in (fitting, usual, list(shapes)):
        if len(candidates) == 1:
            return candidates[0]
    if not shapes:
        raise InputError("it holds no numeric array")
    raise InputError(f"it holds {listing}; name the {'vector' if request.vector else 'matrix'} as FILE:NAME")


def graph_matrix(adjacency: sp.spmatrix) -> sp.csr_matrix:
    """The Laplacian of symmetric weights. A negative one is a signed edge, and a loop adds to the diagonal."""
    adjacency = sp.csr_matrix(adjacency)
    diagonal, loops = abs(adjacency) @ np.ones(adjacency.shape[0]), adjacency.diagonal()
    diagonal += 2 * loops - abs(loops)  # the subtraction takes one loop off again
    del loops
    rows = np.arange(len(diagonal) + 1, dtype=adjacency.indices.dtype)
    return sp.csr_matrix((diagonal, rows[:-1], rows), shape=adjacency.shape) - adjacency


def mirrored(stored: sp.spmatrix, sign: int) -> sp.spmatrix:
    """A symmetric matrix from one triangle. Mirroring a file that has both would double its entries."""
    upper, lower = sp.triu(stored, 1, "csr"), sp.tril(stored, -1, "csr")
    both = sp.coo_matrix((upper != 0).multiply(lower.T != 0))
    if both.nnz:
        i, j = both.row[0] + 1, both.col[0] + 1
        raise InputError(f"the header says symmetric, but both ({i}, {j}) and ({j}, {i}) are given; call it general")
    return stored + sign * (upper + lower).T


def as_graph(contents: Contents) -> Contents:
    """The Laplacian of the graph whose adjacency matrix was read. An edge may be given in one direction or both."""
    shape = contents.values.shape
    if contents.is_graph or len(shape) != 2 or shape[0] != shape[1] or contents.values.dtype.kind not in "fiub":
        return contents
    rows = contents.values if sp.issparse(contents.values) else contents.values[0 : shape[0]]
    given = sp.csr_matrix(rows if sp.issparse(rows) else np.asarray(rows, float), dtype=float)
    reverse = given.T - given.T.multiply(given != 0)
    adjacency, notes = given + reverse, list(contents.notes)
    clash = sp.coo_matrix(abs(adjacency - adjacency.T) > 1e-12 * abs(adjacency))
    if clash.nnz:
        i, j = clash.row[0] + contents.first, clash.col[0] + contents.first
        raise InputError(f"the graph is directed: ({i}, {j}) and ({j}, {i}) have different weights")
    if count := reverse.count_nonzero():
        notes.append(f"directions are ignored: {count} of the edges are given one way only")
    description = f"the Laplacian of {contents.description}"
    return Contents(graph_matrix(adjacency), description, contents.labels, contents.first, notes, is_graph=True)
