"""Connected components of a distributed graph, and the null space that they give a Laplacian."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from . import sparse
from .layout import Halo, Layout


def component_labels(layout: Layout, rows: sp.csr_matrix) -> np.ndarray:
    """For each local vertex, the lowest vertex of its component. The pattern must be symmetric."""
    whole = layout.comm.size == 1
    inside = rows if whole else rows[:, layout.lo : layout.hi]
    # On a symmetric pattern the strong components are the components, and finding them needs no transpose.
    count, piece = connected_components(inside, connection="strong") if layout.m else (0, np.empty(0, int))
    lowest = np.empty(count, np.int64)
    lowest[piece[::-1]] = layout.rows[::-1]
    parent = lowest[piece]
    if whole:
        return parent
    i, j, _ = sparse.entries(layout, rows)
    cut = (j < layout.lo) | (j >= layout.hi)
    i, across = i[cut] - layout.lo, Halo(layout, j[cut])
    while True:  # hook each tree under its lowest neighbouring tree, then flatten the trees
        mine, theirs = parent[i], across.fetch(parent)
        lower = theirs < mine
        if not layout.count(lower):
            return parent
        roots, targets = layout.route(mine[lower], theirs[lower])
        np.minimum.at(parent, roots - layout.lo, targets)
        while layout.count((grandparent := Halo(layout, parent).fetch(parent)) != parent):
            parent = grandparent


class Components:
    """Disjoint sets of vertices, each named by its lowest member. The label -1 is in no set."""

    def __init__(self, layout: Layout, labels: np.ndarray) -> None:
        self.layout, self.labels = layout, labels
        self.members = np.flatnonzero(labels >= 0)
        self.roots = labels == layout.rows
        self.count = layout.count(self.roots)
        names, self._set = np.unique(labels[self.members], return_inverse=True)
        self._halo = Halo(layout, names)
        self._summation = sp.csr_matrix(
            (np.ones(len(self.members)), (self._set, self.members)), shape=(len(names), layout.m)
        )
        self._sizes = self._sums(np.ones(layout.m))

    def _sums(self, block: np.ndarray) -> np.ndarray:
        extended = np.zeros((self._halo.size, *block.shape[1:]))
        extended[self._halo.slots] = self._summation @ block
        return self._halo.fetch(self._halo.fold(extended))

    def sizes(self) -> np.ndarray:
        """The size of each local vertex's set."""
        return self._summation.T @ self._sizes

    def means(self, block: np.ndarray) -> np.ndarray:
        """Each row replaced by the mean over its set, or by zero outside the sets."""
        return self._summation.T @ (self._sums(block).T / self._sizes).T

    def project(self, block: np.ndarray) -> np.ndarray:
        """The part of a block that is orthogonal to the constants on every set."""
        return block - self.means(block)


def null_space(layout: Layout, labels: np.ndarray) -> Components | None:
    """The sets with these labels, or None if there are none."""
    return Components(layout, labels) if layout.count(labels >= 0) else None
