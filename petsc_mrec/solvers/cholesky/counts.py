"""The size of a Cholesky factor: guessed from a graph's size, bounded by its widths, and counted for an ordering."""

import math
from typing import NamedTuple

import numpy as np

from ...compat import PETSc, has_package
from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.totals import Part
from ...parallel.jit import scalar_kernel

# A mesh's factor has as many entries and operations as about so many dense blocks of its widest separator.
_SEPARATOR_BLOCKS = 9


class Counts(NamedTuple):
    entries: float
    operations: float
    """The sum of the squares of the columns' lengths."""


def as_if_planar(n: float, entries: float) -> Counts:
    """For a matrix with so many entries. A plane mesh comes within a third of this, and few graphs do much better."""
    edges = (entries - n) / 2
    filled = n + edges + 2 * min(n, max(edges - n, 0)) * math.log2(n)
    return Counts(filled, 4 * filled**2 / n)


def by_separator(planar: Counts, n: float, width: float) -> Counts:
    """For a mesh whose widest separator has so many vertices. Nested dissection leaves some such dense blocks.

    A factor that is no wider than a band is no larger than one.
    """
    band = n * (width + 1)
    entries, operations = max(planar.entries, _SEPARATOR_BLOCKS * width**2), _SEPARATOR_BLOCKS * width**3
    return Counts(min(entries, band), min(max(planar.operations, operations), band * (width + 1)))


@scalar_kernel
def widest_separator(part: Part, most: float) -> int:
    """Of a breadth-first search in this rank's rows: the most vertices of one level that have a neighbour in the next.

    Those end as a dense block of the factor. It stops as soon as there are more than `most`.
    """
    m = len(part.indptr) - 1
    levels, queue, widest = np.zeros(m, np.int32), np.empty(m, np.uint32), 0
    for root in range(m):
        if levels[root]:
            continue
        levels[root], queue[0], head, tail, level, width = 1, root, 0, 1, 1, 0
        while head < tail:
            i, head, is_separating = queue[head], head + 1, False
            if levels[i] > level:
                level, width = level + 1, 0
            for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
                j = np.uint64(part.columns[p])
                if j < m:
                    if not levels[j]:
                        levels[j], queue[tail], tail = level + 1, j, tail + 1
                    is_separating |= levels[j] > level
            width += is_separating
            widest = max(widest, width)
            if widest > most:
                return widest
    return widest


@scalar_kernel
def _column_lengths(part: Part, order: np.ndarray, most: float) -> np.ndarray:
    """Row k of the factor is the union of the paths in the elimination tree from its entries up to k."""
    n, total = len(order), 0
    place, parent, seen, lengths = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.uint32), np.ones(n)
    for k in range(n):
        place[order[k]] = k
    for k in range(n):
        parent[k] = seen[k] = k
        for p in range(np.uint64(part.indptr[order[k]]), np.uint64(part.indptr[order[k] + 1])):
            j = min(place[np.uint64(part.columns[p])], np.uint32(k))
            while seen[j] != k:
                seen[j], lengths[j], total = k, lengths[j] + 1, total + 1
                parent[j] = k if parent[j] == j else parent[j]
                j = parent[j]
        if total > most:
            lengths[0] = np.inf
            break
    return lengths


def for_ordering(part: Part, order: np.ndarray, most: float) -> Counts:
    """Exactly, or infinite if there would be more than `most` entries."""
    lengths = _column_lengths(part, order, float(most))
    return Counts(lengths.sum(), lengths @ lengths)


def minimum_degree_name() -> str:
    """PETSc's for a fill-reducing ordering. A build without SuiteSparse has a dissection instead."""
    return "amd" if has_package("suitesparse") else "nd"


def minimum_degree(mat: PETSc.Mat) -> PETSc.IS:
    rows, columns = mat.getOrdering(minimum_degree_name())
    columns.destroy()
    return rows


def by_minimum_degree(S: SparseOperator, most: float) -> Counts:
    """As `for_ordering`, for a symmetric pattern on one rank."""
    ordering = minimum_degree(mat := sparse.to_mat(S.layout, S.rows()))
    counts = for_ordering(S.parts[0], ordering.indices.copy(), most)
    for petsc_object in (ordering, mat):
        petsc_object.destroy()
    return counts
