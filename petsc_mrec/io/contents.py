"""What a reader is asked for, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .disk import require_memory

# A solve keeps a few dozen vectors, and a sparse entry is copied a few times on its way to a Mat.
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 200, 40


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


@dataclass
class Contents:
    values: Any
    """An array or a SciPy matrix, or anything with a `shape` whose rows can be sliced."""
    description: str
    labels: list[str] | None = None
    first: int = 0
    """The number that the format gives to the first row."""


def require_room(rows: int, columns: int, entries: int | None = None) -> None:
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
    loops = adjacency.diagonal()
    edges = sp.csr_matrix(adjacency - sp.diags(loops))
    return sp.csr_matrix(sp.diags(np.asarray(abs(edges).sum(axis=1)).ravel() + loops) - edges)
