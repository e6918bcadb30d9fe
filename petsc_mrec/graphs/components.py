"""Connected components of a distributed graph, and the null space that they give a Laplacian."""

from functools import cached_property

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


@kernel
def _add_runs(starts: np.ndarray, sets: np.ndarray, columns: np.ndarray, sums: np.ndarray) -> None:
    for k in range(len(columns)):
        for run in range(len(sets)):
            total = 0.0
            for i in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
                total += columns[k, i]
            sums[sets[run], k] += total


@kernel
def _lower_runs(starts: np.ndarray, sets: np.ndarray, levels: np.ndarray, columns: np.ndarray) -> None:
    for k in range(len(columns)):
        for run in range(len(sets)):
            level = levels[sets[run], k]
            for i in range(np.uint64(starts[run]), np.uint64(starts[run + 1])):
                columns[k, i] -= level


class Components:
    """Disjoint sets of vertices, each named by its lowest member. The label -1 is in no set.

    With `weights`, those stand in for the constants on each set. Sums go by runs of vertices with one label.
    """

    def __init__(self, layout: Layout, labels: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.layout, self.labels, self._weights = layout, labels, weights
        self.roots = labels == layout.rows
        self.count = layout.count(self.roots)
        heads = np.flatnonzero(np.append(layout.m > 0, labels[1:] != labels[:-1]))
        names, sets = np.unique(np.append(-1, labels[heads]), return_inverse=True)
        self._runs, self._halo = (np.append(heads, layout.m), sets[1:]), Halo(layout, names[1:])
        self._sizes = self._sums(np.ones(layout.m) if weights is None else weights)

    @cached_property
    def members(self) -> np.ndarray:
        return np.flatnonzero(self.labels >= 0)

    def _columns(self, block: np.ndarray) -> np.ndarray:
        return block.T.reshape(int(np.prod(block.shape[1:])), self.layout.m)

    def _sums(self, block: np.ndarray) -> np.ndarray:
        """Over each set that this rank has a member of, after a row of zeros for the vertices in none."""
        columns = self._columns(block) if self._weights is None else self._columns(block) * self._weights
        sums, halo = np.zeros((1 + len(self._halo.slots), len(columns))), self._halo
        _add_runs(*self._runs, np.require(columns, float, ["C", "W"]), sums)
        if self.layout.comm.size > 1:
            extended = np.zeros((halo.size, len(columns)))
            extended[halo.slots] = sums[1:]
            sums[1:] = halo.fetch(halo.fold(extended))
        sums[0] = 0
        return sums

    def _levels(self, block: np.ndarray) -> np.ndarray:
        levels = self._sums(block)
        levels[1:] /= self._sizes[1:]
        return levels

    def _spread(self, levels: np.ndarray) -> np.ndarray:
        spread = np.repeat(levels[self._runs[1]], np.diff(self._runs[0]), axis=0)
        return spread if self._weights is None else spread * self._weights[:, None]

    def sizes(self) -> np.ndarray:
        """The size of each local vertex's set."""
        return self._spread(self._sizes)[:, 0]

    def means(self, block: np.ndarray) -> np.ndarray:
        """Each row replaced by the mean over its set, or by zero outside the sets."""
        return self._spread(self._levels(block)).reshape(block.shape)

    def project(self, block: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The part of a block that is orthogonal to the constants on every set. `out` may be the block itself."""
        if out is None:
            out = np.array(block, float, order="F")
        elif out is not block:
            out[...] = block
        if self._weights is None and out.flags.f_contiguous:
            _lower_runs(*self._runs, self._levels(out), self._columns(out))
        else:
            out -= self.means(out)
        return out


def null_space(layout: Layout, labels: np.ndarray) -> Components | None:
    """The sets with these labels, or None if there are none."""
    return Components(layout, labels) if layout.count(labels >= 0) else None


def pinned_rows(layout: Layout, rows: sp.csr_matrix, null: Components | None) -> sp.csr_matrix:
    """A definite matrix with the same inverse on the range: one row of each set, and each zero row, is grounded."""
    diagonal = sparse.diagonal(layout, rows)
    pins = np.where(diagonal == 0, 1.0, 0 if null is None else diagonal * null.roots)
    return sparse.plus_diagonal(layout, rows, pins)
