"""Dictionaries of rank-one matrices bₑbₑᵀ: edges eᵢ - eⱼ, signed edges eᵢ + eⱼ, and diagonal entries eᵢ."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..graphs.components import Components
from ..graphs.graph import Graph
from ..operators.hints import pattern_rows
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel
from .protocol import Dictionary, as_layout


@kernel
def _squares(start: int, stop: int, ends: np.ndarray, sign: np.ndarray, X: np.ndarray, out: np.ndarray) -> None:
    for e in range(start, stop):
        i, j, s, total = np.uint64(ends[0, e]), np.uint64(ends[1, e]), sign[e], 0.0
        for k in range(X.shape[1]):
            total += (X[i, k] + s * X[j, k]) ** 2
        out[e] = total


@kernel
def _flow(ends: np.ndarray, sign: np.ndarray, w: np.ndarray, X: np.ndarray, Y: np.ndarray) -> None:
    current = np.empty(X.shape[1])
    for e in range(len(w)):
        i, j, s, weight = np.uint64(ends[0, e]), np.uint64(ends[1, e]), sign[e], w[e]
        for k in range(len(current)):
            current[k] = weight * (X[i, k] + s * X[j, k])
        for k in range(len(current)):
            Y[i, k] += current[k]
        for k in range(len(current)):
            Y[j, k] += s * current[k]


@kernel
def _spread(ends: np.ndarray, sign: np.ndarray, w: np.ndarray, Z: np.ndarray, Y: np.ndarray) -> None:
    for e in range(len(w)):
        i, j, root = np.uint64(ends[0, e]), np.uint64(ends[1, e]), np.sqrt(w[e])
        for k in range(Z.shape[1]):
            Y[i, k] += root * Z[e, k]
        for k in range(Z.shape[1]):
            Y[j, k] += sign[e] * root * Z[e, k]


def _plain(array: np.ndarray) -> np.ndarray:
    return np.require(array, float, ["C", "W"])


class Edges(Dictionary):
    """Listed entries with bₑ = eᵢ + sign·eⱼ. A rank lists entries whose vertex i it owns.

    `sign` is -1 for an edge and +1 for a signed edge. An entry with i = j is the diagonal entry eᵢeᵢᵀ. None is listed
    twice.
    """

    def __init__(self, like: Any, i: np.ndarray, j: np.ndarray, sign: np.ndarray | float = -1.0) -> None:
        super().__init__(like, len(i))
        self.i, self.j = np.asarray(i, np.int64), np.asarray(j, np.int64)
        self.sign = np.where(self.i == self.j, 0.0, sign)
        self.root_size = self.size
        self._halo = Halo(self.layout, np.concatenate((self.i, self.j)))
        self._ends = self._halo.slots.reshape(2, self.size)

    def apply(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        Y = np.zeros((self._halo.size, X.shape[1]))
        _flow(self._ends, self.sign, _plain(w), _plain(self._halo.extend(X)), Y)
        return self._halo.fold(Y)

    def quadratic(self, X: np.ndarray) -> np.ndarray:
        out, extended = np.empty(self.size), _plain(self._halo.extend(X))
        in_parallel(_squares, self.size, self.size * X.shape[1], self._ends, self.sign, extended, out)
        return out

    def root(self, w: np.ndarray, Z: np.ndarray) -> np.ndarray:
        Y = np.zeros((self._halo.size, Z.shape[1]))
        _spread(self._ends, self.sign, _plain(w), _plain(Z), Y)
        return self._halo.fold(Y)

    def matrix(self, w: np.ndarray) -> sp.csr_matrix:
        return self.combination(w).rows()

    @cached_property
    def _places(self) -> tuple[sp.csr_matrix, np.ndarray, Halo]:
        """The rows' pattern; for each of its places, the entry; and how those of other ranks are fetched."""
        layout, numbers = self.layout, Layout(self.layout.comm, self.size)
        edge = np.flatnonzero(self.sign)
        i, j, names = self.i[edge], self.j[edge], edge + float(numbers.lo)
        both = map(np.concatenate, zip((i, j, names), layout.route(j, i, names), strict=True))
        pattern = sparse.from_distinct(layout, *both)
        halo = Halo(numbers, pattern.data.astype(np.int64))
        return pattern, halo.slots, halo

    def combination(self, w: np.ndarray) -> Graph:
        layout, loop, (pattern, slots, halo) = self.layout, self.sign == 0, self._places
        ground = np.bincount(self.i[loop] - layout.lo, w[loop], layout.m).astype(float)
        off = sparse.csr(halo.extend(self.sign * w)[slots], pattern.indices.copy(), pattern.indptr.copy(), layout.n)
        if is_signed := layout.count(self.sign > 0):
            degrees = sparse.row_sums(off, np.abs(off.data))
            off.sum_duplicates()
        off.eliminate_zeros()
        if is_signed:  # where both signs join one pair, what cancels is left on the diagonal
            ground += np.maximum(degrees - sparse.row_sums(off, np.abs(off.data)), 0)
        return Graph(layout, off, ground, null=self.null)


class Diagonal(Edges):
    """The diagonal alone: recovery over it is optimal diagonal scaling."""

    def __init__(self, like: Any) -> None:
        layout = as_layout(like)
        super().__init__(layout, layout.rows, layout.rows)


def _with_options(rows: np.ndarray, i: np.ndarray, j: np.ndarray, signed: bool, diagonal: bool) -> tuple[Any, ...]:
    parts = [(i, j, -1.0), *[(i, j, 1.0)] * signed, *[(rows, rows, 0.0)] * diagonal]
    return (
        np.concatenate([part[0] for part in parts]),
        np.concatenate([part[1] for part in parts]),
        np.concatenate([np.full(len(part[0]), part[2]) for part in parts]),
    )


class PatternEdges(Edges):
    """The edges on the non-zero pattern of a matrix, with their signed twins if `signed`, and the diagonal."""

    def __init__(self, like: Any, pattern: Any, *, signed: bool = False, diagonal: bool = True) -> None:
        layout = as_layout(like)
        i, j, _ = sparse.entries(layout, pattern_rows(layout, pattern))
        super().__init__(layout, *_with_options(layout.rows, i[i < j], j[i < j], signed, diagonal))


class AllEdges:
    """Every pair of vertices, with the signed twins if `signed`, and the diagonal.

    Descent keeps weights only for the pairs in use, and prices the rest. Over a singular Laplacian the diagonal gives
    way to the constants: see `WithConstants`.
    """

    def __init__(self, *, signed: bool = False, diagonal: bool = True) -> None:
        self.signed, self.diagonal = signed, diagonal

    def listed(self, like: Any) -> Edges:
        """The same dictionary with all n²/2 entries listed, which is for small n only."""
        layout = as_layout(like)
        i, j = np.nonzero(layout.rows[:, None] < np.arange(layout.n))
        return Edges(layout, *_with_options(layout.rows, i + layout.lo, j, self.signed, self.diagonal))


class WithConstants(Dictionary):
    """A dictionary that vanishes on the constants, and one more entry: the projection 11ᵀ/n onto them.

    With several `components` it projects onto the constants of each. The entry is the first rank's last.
    """

    def __init__(self, inner: Dictionary, components: Components | None = None) -> None:
        layout = inner.layout
        super().__init__(layout, inner.size + (layout.comm.rank == 0))
        self.inner = inner
        self.components = inner.null = components or Components(layout, np.zeros(layout.m, np.int64))
        self.root_size = inner.root_size + layout.m

    def _split(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        return w[: self.inner.size], self.layout.sum(w[self.inner.size :].sum())

    def apply(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        w, constant = self._split(w)
        return self.inner.apply(w, X) + constant * self.components.means(X)

    def quadratic(self, X: np.ndarray) -> np.ndarray:
        constant = self.layout.sum(np.square(self.components.means(X)).sum())
        return np.append(self.inner.quadratic(X), constant)[: self.size]

    def solve(self, w: np.ndarray, X: np.ndarray) -> np.ndarray:
        w, constant = self._split(w)
        return self.inner.solve(w, X) + self.components.means(X) / constant

    def root(self, w: np.ndarray, Z: np.ndarray) -> np.ndarray:
        (w, constant), cut = self._split(w), self.inner.root_size
        return self.inner.root(w, Z[:cut]) + np.sqrt(constant) * self.components.means(Z[cut:])

    def combination(self, w: np.ndarray) -> Any:
        """The singular part, without the dense projection."""
        return self.inner.combination(self._split(w)[0])

    def release(self) -> None:
        self.inner.release()
