"""Connected components of a distributed graph, and the null space that they give a Laplacian."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..parallel.indices import distinct
from ..parallel.jit import kernel, scalar_kernel
from ..parallel.layout import Halo, Layout
from . import sparse


@scalar_kernel
def _trees(indptr: np.ndarray, columns: np.ndarray, lo: int, ground: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The lowest vertex of each one's component within this rank's rows. Returns which of those have a ground.

    It is a union-find. SciPy's search takes several times as long, which would double what a stencil costs to read.
    """
    for i in range(np.uint64(len(roots))):
        mine, p = np.uint64(i), np.uint64(indptr[i])
        while p < indptr[i + np.uint64(1)]:
            root, p = np.uint64(columns[p] - lo), p + np.uint64(1)
            if root >= i or roots[root] == mine:
                continue
            while roots[root] != root:
                roots[root] = roots[roots[root]]
                root = np.uint64(roots[root])
            roots[np.maximum(root, mine)] = np.minimum(root, mine)
            mine = np.minimum(root, mine)
        roots[i] = mine
    grounded = np.zeros(len(roots), np.bool_)
    for i in range(len(roots)):  # every parent comes before its child
        roots[i] = root = np.uint64(roots[roots[i]])
        if ground[i] != 0:
            grounded[root] = True
    return grounded


@scalar_kernel
def _label(roots: np.ndarray, grounded: np.ndarray, lo: int, labels: np.ndarray) -> None:
    """A root may have been given a label from another rank, plus one."""
    for i in range(len(roots)):
        if roots[i] != i:
            labels[i] = labels[roots[i]]
        elif labels[i] == 0:
            labels[i] = -1 if grounded[i] else lo + i
        else:
            labels[i] = -1 if grounded[i] else labels[i] - 1


def floating_labels(
    layout: Layout, rows: sp.csr_matrix, ground: np.ndarray, cut: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """For each local vertex, the lowest of its component, or -1 if that has a ground. See `Graph`."""
    roots, labels = np.empty(layout.m, np.uint32), np.zeros(layout.m, np.int64)
    grounded = _trees(rows.indptr, rows.indices, layout.lo, np.require(ground, float, ["C", "W"]), roots)
    if layout.comm.size > 1:  # the local components that reach other ranks are the vertices of a smaller graph
        t, places = cut
        border, i = distinct(roots[t])
        pieces, numbers = Layout(layout.comm, len(border)), np.full(layout.m, -1, np.int32)
        numbers[border] = np.arange(len(border))
        across = Halo(layout, rows.indices[places])
        j = across.remote(roots, numbers)[across.slots - layout.m]
        j = np.where(j < 0, pieces.lo + i, j + pieces.ranges[layout.owner(rows.indices[places])])
        is_new = (np.diff(i, prepend=-1) != 0) | (np.diff(j, prepend=-1) != 0)
        lowest = Halo(pieces, _lowest(pieces, i[is_new], j[is_new]))
        anchors = np.zeros(lowest.size, np.uint8)
        anchors[lowest.slots[grounded[border]]] = 1
        grounded[border] = lowest.fetch(lowest.fold(anchors, np.maximum))
        labels[border] = lowest.fetch(layout.lo + border.astype(np.int64)) + 1
    _label(roots, grounded, layout.lo, labels)
    return labels


def _lowest(layout: Layout, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The lowest vertex of each one's component, from edges with a local and a global end."""
    parent, across = layout.rows.copy(), Halo(layout, j)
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
        heads = np.flatnonzero(np.append(layout.m > 0, labels[1:] != labels[:-1]))
        names, sets = distinct(np.append(-1, labels[heads]))
        self._runs, self._halo = (np.append(heads, layout.m), sets[1:]), Halo(layout, names[1:])
        self.count = layout.count(names >= layout.lo)
        self._sizes = self._sums(np.ones(layout.m) if weights is None else weights)

    @cached_property
    def roots(self) -> np.ndarray:
        return self.labels == self.layout.rows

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

    def leaks(self, vector: np.ndarray, errors: np.ndarray) -> bool:
        """Whether its sum over any set is more than these errors in its rows add up to."""
        signs = 1 if self._weights is None else np.sign(self._weights)
        sums = self._sums(np.column_stack([vector, signs * errors]))
        return self.layout.count(np.abs(sums[:, 0]) > sums[:, 1]) > 0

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


def over_sets(layout: Layout, labels: np.ndarray, values: np.ndarray, op: np.ufunc) -> np.ndarray:
    """For each local vertex, the sum or an extreme of the `values` of all that have its label, which is a vertex."""
    names, sets = distinct(labels)
    order, halo = np.argsort(sets, kind="stable"), Halo(layout, names)
    limits = np.finfo(values.dtype) if values.dtype.kind == "f" else np.iinfo(values.dtype)
    neutral = {np.add: 0, np.minimum: limits.max, np.maximum: limits.min}[op]
    extended = np.full((halo.size, *values.shape[1:]), neutral, values.dtype)
    if len(names):
        extended[halo.slots] = op.reduceat(values[order], np.searchsorted(sets[order], np.arange(len(names))))
    return halo.fetch(halo.fold(extended, op))[sets]


def null_space(layout: Layout, labels: np.ndarray) -> Components | None:
    """The sets with these labels, or None if there are none."""
    return Components(layout, labels) if layout.max(labels.max(initial=-1)) >= 0 else None


def pinned_rows(layout: Layout, rows: sp.csr_matrix, null: Components | None) -> sp.csr_matrix:
    """A definite matrix with the same inverse on the range: one row of each set, and each zero row, is grounded."""
    diagonal = sparse.diagonal(layout, rows)
    pins = np.where(diagonal == 0, 1.0, 0 if null is None else diagonal * null.roots)
    return sparse.plus_diagonal(layout, rows, pins)
