"""A level's symmetric operator as square blocks in double precision, which the stages read a few rows at a time.

Within a rank it is the diagonal and the lower triangle. A block between two ranks is listed by both. The finest
level's blocks are read from the operator's own rows each time, so that no copy of it is ever held.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.totals import Part
from ...parallel.indices import distinct
from ...parallel.jit import scalar_kernel
from ...parallel.layout import Halo, Layout
from ...parallel.nodes import Size, size_of
from ..gauss_seidel import INDEX

# So many entries are read at a time, which stay in the cache.
_CHUNK_ENTRIES = 30_000


class Cut(NamedTuple):
    """The blocks that reach other ranks."""

    ghosts: np.ndarray
    """The global numbers of those ranks' nodes, ascending."""
    rows: np.ndarray
    ends: np.ndarray
    """For each block its local node, ascending, and its place among the ghosts."""
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, names: np.ndarray, size: int) -> tuple["Cut", np.ndarray]:
        """With zeros for the pairs of a local and a global node, which may be repeated; and each pair's place."""
        ghosts, ends = distinct(names)
        pairs, places = np.unique(rows.astype(np.int64) * len(ghosts) + ends, return_inverse=True)
        rows, ends = np.divmod(pairs, max(len(ghosts), 1))
        return cls(ghosts, rows.astype(INDEX), ends.astype(INDEX), np.zeros((len(pairs), size, size))), places


class Blocks(ABC):
    layout: Layout
    """Of the nodes."""
    size: int
    """The unknowns of a node."""
    start: np.ndarray
    ends: np.ndarray
    """The pattern of the lower triangle."""
    diagonal: np.ndarray
    cut: Cut

    @cached_property
    def count(self) -> int:
        """Of the pairs of nodes that are joined, on all ranks."""
        return self.layout.sum(2 * len(self.ends) + len(self.cut.rows)) // 2

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.layout, self.cut.ghosts, are_ghosts=True)

    def chunks(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Ranges of nodes, with the flat values of their rows of the triangle. Those last until the next are read."""
        step, square = _CHUNK_ENTRIES // self.size**2 + 1, self.size**2
        cuts = np.unique(np.append(self.start.searchsorted(np.arange(0, len(self.ends), step, INDEX)), self.layout.m))
        cuts = np.union1d(0, cuts)
        values = np.zeros(int(np.diff(self.start[cuts]).max(initial=0)) * square + 1)
        for first, last in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            self._read(first, last, values)
            yield first, last, values

    @abstractmethod
    def _read(self, first: int, last: int, values: np.ndarray) -> None: ...


@scalar_kernel
def _pattern(part: Part, size: Size, scale: float, start: np.ndarray, ends: np.ndarray, diagonal: np.ndarray) -> None:
    B, count, last_row = np.uint64(len(size)), np.uint64(0), np.full(len(diagonal), -1, np.int32)
    for i in range(len(diagonal)):
        first = np.uint64(i) * B
        for a in range(B):
            for p in range(np.uint64(part.indptr[first + a]), np.uint64(part.indptr[first + a + np.uint64(1)])):
                column = np.uint64(part.columns[p])
                if column < first:
                    j = column // B
                    ends[count] = j
                    count += np.uint64(len(size) == 1 or last_row[j] != i)
                    if len(size) > 1:
                        last_row[j] = i
                elif column < first + B:
                    diagonal[i, a, column - first] = scale * part.values[p]
        start[i + 1] = count


@scalar_kernel
def _from_rows(
    first: int,
    last: int,
    part: Part,
    size: Size,
    scale: float,
    start: np.ndarray,
    ends: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
) -> None:
    B, base, count = np.uint64(len(size)), start[first], np.uint64(0)
    if len(size) > 1:
        values[: (start[last] - base) * len(size) ** 2] = 0
    for i in range(np.uint64(first), np.uint64(last)):
        for q in range(np.uint64(start[i]), np.uint64(start[i + np.uint64(1)] if len(size) > 1 else 0)):
            places[ends[q]] = q - base
        for a in range(B):
            for p in range(np.uint64(part.indptr[i * B + a]), np.uint64(part.indptr[i * B + a + np.uint64(1)])):
                column = np.uint64(part.columns[p])
                if len(size) == 1:  # every entry is written, and kept by advancing past it
                    values[count] = scale * part.values[p]
                    count += np.uint64(column < i)
                elif column < i * B:
                    values[(np.uint64(places[column // B]) * B + a) * B + column % B] = scale * part.values[p]


class OfRows(Blocks):
    """`scale` times an operator whose rows are `size` to a node, in turn."""

    def __init__(self, A: SparseOperator, size: int, scale: float) -> None:
        self.size, self.layout, self._scale = size, Layout(A.layout.comm, A.layout.m // size), scale
        self._part, m = A.parts[0], self.layout.m
        self.start, self.diagonal = np.zeros(m + 1, INDEX), np.zeros((m, size, size))
        ends = np.empty(len(self._part.values) + 1, INDEX)  # mostly untouched
        _pattern(self._part, size_of(size), scale, self.start, ends, self.diagonal)
        self.ends, self._places = ends[: self.start[-1]], np.empty(m if size > 1 else 0, INDEX)
        indptr, columns, values, offset = A.parts[-1]
        rows = places = np.empty(0, np.int64)
        if A.layout.comm.size > 1:
            rows, places = sparse.beyond(indptr, columns, 0, A.layout.m - offset)
        names = A.halo.names(columns[places].astype(np.int64) + offset)
        self.cut, blocks = Cut.of(rows // size, names // size, size)
        self.cut.values[blocks, rows % size, names % size] = scale * values[places]

    def _read(self, first: int, last: int, values: np.ndarray) -> None:
        size = size_of(self.size)
        _from_rows(first, last, self._part, size, self._scale, self.start, self.ends, self._places, values)


class Stored(Blocks):
    """The triangle's blocks are the `values` at some `places`."""

    def __init__(
        self, layout: Layout, start: np.ndarray, ends: np.ndarray, places: np.ndarray, values: np.ndarray
    ) -> None:
        self.layout, self.size, self.start, self.ends = layout, values.shape[1], start, ends
        self._places, self._values = places, values

    def _read(self, first: int, last: int, values: np.ndarray) -> None:
        places = self._places[self.start[first] : self.start[last]]
        out = values[: len(places) * self.size**2].reshape(-1, self.size, self.size)
        self._values.take(places, axis=0, out=out, mode="clip")
