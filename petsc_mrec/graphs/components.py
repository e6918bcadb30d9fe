"""Connected components of a distributed graph, and the null space that they give a Laplacian."""

import numpy as np
import scipy.sparse as sp

from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from . import sparse


@kernel
def _local_labels(indptr: np.ndarray, columns: np.ndarray, lo: int) -> np.ndarray:
    """Union-find within this rank's rows. SciPy's search takes four times as long, a twentieth of a stencil's solve."""
    parent = np.arange(len(indptr) - 1)
    for i in range(len(parent)):
        mine = i
        for p in range(indptr[i], indptr[i + 1]):
            root = int(columns[p]) - lo
            if 0 <= root < i:
                while parent[root] != root:
                    parent[root] = parent[parent[root]]
                    root = parent[root]
                parent[max(root, mine)] = min(root, mine)
                mine = min(root, mine)
    for i in range(len(parent)):  # every parent comes before its child
        parent[i] = parent[parent[i]]
    return parent + lo


def component_labels(layout: Layout, rows: sp.csr_matrix) -> np.ndarray:
    """For each local vertex, the lowest vertex of its component. The pattern must be symmetric."""
    parent = _local_labels(rows.indptr, rows.indices, layout.lo)
    if layout.comm.size == 1:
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
    """Disjoint sets of vertices, each named by its lowest member. The label -1 is in no set.

    With `weights`, those stand in for the constants on each set.
    """

    def __init__(self, layout: Layout, labels: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.layout, self.labels = layout, labels
        self.members = np.flatnonzero(labels >= 0)
        self.roots = labels == layout.rows
        self.count = layout.count(self.roots)
        names, self._set = np.unique(labels[self.members], return_inverse=True)
        self._halo = Halo(layout, names)
        self._is_everything = self.count == 1 and weights is None and not layout.count(labels < 0)
        weights = np.ones(layout.m) if weights is None else weights
        self._summation = sp.csr_matrix((weights[self.members], (self._set, self.members)), (len(names), layout.m))
        self._sizes = self._sums(weights)

    def _sums(self, block: np.ndarray) -> np.ndarray:
        extended = np.zeros((self._halo.size, *block.shape[1:]))
        extended[self._halo.slots] = self._summation @ block
        return self._halo.fetch(self._halo.fold(extended))

    def sizes(self) -> np.ndarray:
        """The size of each local vertex's set."""
        return self._summation.T @ self._sizes

    def means(self, block: np.ndarray) -> np.ndarray:
        """Each row replaced by the mean over its set, or by zero outside the sets."""
        if self._is_everything:
            return np.full(block.shape, self.layout.sum(block.sum(axis=0)) / self.layout.n)
        return self._summation.T @ (self._sums(block).T / self._sizes).T

    def project(self, block: np.ndarray) -> np.ndarray:
        """The part of a block that is orthogonal to the constants on every set."""
        return block - self.means(block)


def null_space(layout: Layout, labels: np.ndarray) -> Components | None:
    """The sets with these labels, or None if there are none."""
    return Components(layout, labels) if layout.count(labels >= 0) else None
