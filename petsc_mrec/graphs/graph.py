"""A weighted graph as a matrix: X⁻¹ (Σ wₑ bₑbₑᵀ + diag(ground)) X⁻¹, with bₑ = eᵢ ∓ eⱼ and X = diag(x)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..parallel.layout import Halo, Layout
from . import sparse
from .components import Components, floating_labels

# Relative diagonal shift for a matrix that may be singular in a way that its components do not show.
_SINGULAR_SHIFT = 1e-13


@dataclass
class Graph:
    layout: Layout
    off: sp.csr_matrix
    """The local rows' off-diagonal entries before scaling: -w for an edge, +w for a signed one. Symmetric."""
    ground: np.ndarray
    x: np.ndarray | None = None
    """The scaling; None for all ones."""
    null: Components | None = None
    """The components on which the matrix, and its target, vanish on the constants."""

    @classmethod
    def diagonal(cls, layout: Layout, values: np.ndarray, null: Components | None = None) -> "Graph":
        """The graph with no edges."""
        return cls(layout, sp.csr_matrix((layout.m, layout.n)), values, null=null)

    @classmethod
    def from_matrix(cls, layout: Layout, off: sp.csr_matrix, x: np.ndarray, image: np.ndarray) -> "Graph":
        """The Z-matrix M with these off-diagonal entries for which M x = `image`."""
        return cls(layout, sparse.scaled(layout, off, x), x * image, x)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The diagonal before scaling."""
        return sparse.row_sums(self.off, np.abs(self.off.data)) + self.ground

    @cached_property
    def edge_count(self) -> int:
        return self.layout.sum(self.off.nnz) // 2

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest entry of `off`, on all ranks."""
        return sparse.extremes(self.layout, self.off.data)

    def cut(self) -> tuple[np.ndarray, np.ndarray]:
        """The local row, and the place in `off`, of each edge to another rank. SciPy may sort `off` and move those."""
        if self.layout.comm.size == 1:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        return sparse.beyond(self.off.indptr, self.off.indices, self.layout.lo, self.layout.hi)

    @cached_property
    def floating(self) -> np.ndarray:
        """The labels of the components that have no ground, and -1 elsewhere."""
        return floating_labels(self.layout, self.off, self.ground, self.cut())

    def rows(self) -> sp.csr_matrix:
        """This rank's rows of the matrix."""
        rows = sparse.with_diagonal(self.layout, self.off, self.degrees)
        return rows if self.x is None else sparse.scaled(self.layout, rows, 1 / self.x)

    def definite(self) -> tuple[sp.csr_matrix, np.ndarray | None]:
        """The rows of a positive definite S, and x, such that X S⁻¹ X is the matrix's inverse on its range.

        One vertex of each null component is grounded, which changes nothing there.
        """
        diagonal = self.degrees.copy()
        if self.null is not None and self.edge_count:
            diagonal[self.null.roots] *= 2
        if self.layout.count(self.ground < 0) or self.extremes[1] > 0:
            diagonal *= 1 + _SINGULAR_SHIFT
        diagonal[diagonal == 0] = 1
        return sparse.with_diagonal(self.layout, self.off, diagonal), self.x

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's edges (i, j) with i < j, then its grounded vertices as (i, i); and their weights."""
        layout = self.layout
        i, j, values = sparse.entries(layout, self.off if self.x is None else self.rows())
        upper, grounded = i < j, self.ground > 0
        ground = self.ground if self.x is None else self.ground / self.x / self.x
        ends = [np.concatenate((end[upper], layout.rows[grounded])) for end in (i, j)]
        return np.stack(ends, axis=1), np.concatenate((np.abs(values[upper]), ground[grounded]))

    def times(self, factor: float) -> "Graph":
        return replace(self, off=self.off * factor, ground=self.ground * factor)

    def doubled(self) -> "Graph":
        """Gremban's graph on the vertices 2i and 2i + 1, without the scaling. It has no signed edges, and acts on the
        pairs (v, -v) as this one does on v."""
        layout, (i, j, values) = Layout(self.layout.comm, 2 * self.layout.m), sparse.entries(self.layout, self.off)
        i, j = np.append(2 * i, 2 * i + 1), np.append(2 * j + (values > 0), 2 * j + (values <= 0))
        return Graph(layout, sparse.from_distinct(layout, i, j, -np.abs(np.tile(values, 2))), self.ground.repeat(2))

    def pinned(self) -> "Graph":
        """Positive definite off `null`: one vertex of every other ungrounded component gets a ground."""
        layout = self.layout
        loose = self.floating == layout.rows
        if self.null is not None:
            loose &= ~self.null.roots
        if not layout.count(loose):
            return self
        typical = layout.sum(self.degrees.sum()) / layout.n or 1.0
        return replace(self, ground=self.ground + loose * np.where(self.degrees > 0, self.degrees, typical))

    def thinned(self, max_degree: float) -> "Graph":
        """At most `max_degree` on average: drop the edges that are the least part of their ends' degrees."""
        layout = self.layout
        if 2 * self.edge_count <= max_degree * layout.n:
            return self
        i, j, values = sparse.entries(layout, self.off)
        share = np.abs(values) * (1 / self.degrees[i - layout.lo] + 1 / Halo(layout, j).fetch(self.degrees))
        share *= 1 + 1e-9 * np.cos(i + j + 0.5 * np.abs(i - j))  # breaks ties alike at both ends
        keep = share > layout.cutoff(share, max_degree * layout.n)
        return replace(self, off=sparse.from_entries(layout, i[keep], j[keep], values[keep])).pinned()
