"""Smoothers: Gauss-Seidel within a rank and Jacobi between ranks, on a copy of the level, often in single precision.

Each node's unknowns are first turned to a basis T in which its diagonal block is the identity. That is done in double
precision, so a group's rotations about a distant origin lose nothing by rounding. A sweep then needs no inverse.

Let M be a forward sweep. A cycle is symmetric and positive if M + Mᵀ exceeds the rounded operator, which holds within a
rank whatever the blocks are. A node with heavy blocks C to other ranks is damped until it holds for those too, by
2 xᵀC y ≤ xᵀ(CCᵀ/s) x + s yᵀy.
"""

from typing import Protocol

import numpy as np

from ...parallel.ghosts import Ghosts
from ...parallel.jit import bare_kernel, scalar_kernel
from ...parallel.nodes import (
    Size,
    added,
    product,
    put_tight,
    put_wide,
    row_product,
    scaled,
    size_of,
    tight,
    transposed_product,
    wide,
    width,
)
from ..base import aligned
from ..gauss_seidel import Adjacency, GaussSeidel
from .blocks import Blocks

ROUNDED_PIVOT = 1e-12
"""A pivot under this share of its unknown's size is what rounding leaves of a direction that floats or is absent."""
# A pivot is at least this share of one plus the bound on its blocks to other ranks. One half would just converge.
_LEAST_PIVOT_SHARE = 0.55


class Smoother(Protocol):
    """See `GaussSeidel`. Its iterate, its residual and its copies have `width` places for each node."""

    width: int
    copies: Ghosts | None
    copy_count: int

    def iterate(self, x: np.ndarray) -> np.ndarray:
        """Where it keeps the values that end in x."""

    def forward(self, r: np.ndarray, x: np.ndarray, t: np.ndarray, tau: float) -> None: ...

    def add_copies(self, copies: np.ndarray, t: np.ndarray) -> None: ...

    def backward(self, r: np.ndarray, x: np.ndarray, copies: np.ndarray, t: np.ndarray) -> None: ...

    def destroy(self) -> None: ...


def for_scalars(A: Blocks, sizes: np.ndarray) -> GaussSeidel:
    """`sizes` are those of the unknowns, which stand in for pivots that are lost."""
    weights, diagonal, (ghosts, rows, ends, values) = np.empty(len(A.ends), np.float32), A.diagonal[:, 0, 0], A.cut
    for first, last, chunk in A.chunks():
        out = weights[A.start[first] : A.start[last]]
        np.negative(chunk[: len(out)], out=out, casting="same_kind")
    pivots = np.where(diagonal > ROUNDED_PIVOT * sizes[:, 0], diagonal, np.where(sizes[:, 0] > 0, sizes[:, 0], 1))
    return GaussSeidel(A.layout, Adjacency(A.start, A.ends, weights), pivots, ghosts, (rows, ends, -values[:, 0, 0]))


@bare_kernel
def _factor(diagonal: np.ndarray, sizes: np.ndarray, is_definite: bool, roots: np.ndarray, bases: np.ndarray) -> None:
    """Upper triangular R with RᵀR = D, and T = R⁻¹. A direction whose pivot is lost gets its size, or is left out."""
    B = diagonal.shape[1]
    for i in range(len(diagonal)):
        R, T = roots[i], bases[i]
        for a in range(B):
            for b in range(a, B):
                value = diagonal[i, a, b]
                for c in range(a):
                    value -= R[c, a] * R[c, b]
                R[a, b] = value
            if R[a, a] > ROUNDED_PIVOT * sizes[i, a]:
                T[a, a] = 1 / np.sqrt(R[a, a])
                for b in range(a, B):
                    R[a, b] *= T[a, a]
            else:
                for b in range(a, B):
                    R[a, b] = 0
                if is_definite:
                    R[a, a] = np.sqrt(sizes[i, a]) if sizes[i, a] > 0 else 1.0
                    T[a, a] = 1 / R[a, a]
            for b in range(a):
                value = 0.0
                for c in range(b, a):
                    value -= T[b, c] * R[c, a]
                T[b, a] = value * T[a, a]


@scalar_kernel
def _turn(
    first: int,
    last: int,
    start: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    size: Size,
    bases: np.ndarray,
    out: np.ndarray,
) -> None:
    """-T[i]ᵀ A[i, j] T[j]."""
    B, base = np.uint64(len(size)), np.uint64(start[first])
    half, own = np.zeros(len(size) ** 2 + 1), np.zeros(len(size) ** 2)
    for i in range(np.uint64(first), np.uint64(last)):
        for a in range(B):
            for b in range(B):
                own[a * B + b] = -bases[(i * B + b) * B + a]
        for p in range(np.uint64(start[i]), np.uint64(start[i + np.uint64(1)])):
            for a in range(B):
                put_tight(half, a, transposed_product(bases, ends[p], tight(values, (p - base) * B + a, size), size))
            for a in range(B):
                put_tight(out, p * B + a, transposed_product(half, 0, tight(own, a, size), size))


@scalar_kernel
def _forward(
    W: Adjacency,
    bases: np.ndarray,
    damping: np.ndarray,
    size: Size,
    r: np.ndarray,
    y: np.ndarray,
    t: np.ndarray,
    tau: float,
) -> None:
    """From τy, and the residual t that it leaves. On entry t is as `_backward` left it, unless τ is zero."""
    for i in range(len(damping)):
        first, last = np.uint64(W.start[i]), np.uint64(W.start[i + 1])
        known = transposed_product(bases, i, tight(r, i, size), size)
        known = added(known, 1.0, row_product(W.weights, W.ends, first, last, y, size))
        value = scaled(damping[i], known)
        if tau:
            value = added(added(value, tau * damping[i], wide(t, i, size)), tau * (1.0 - damping[i]), wide(y, i, size))
        put_wide(y, i, value)
        put_wide(t, i, added(known, -1.0, value))
        for p in range(first, last):
            put_wide(t, W.ends[p], added(wide(t, W.ends[p], size), 1.0, transposed_product(W.weights, p, value, size)))


@scalar_kernel
def _backward(
    W: Adjacency,
    bases: np.ndarray,
    damping: np.ndarray,
    size: Size,
    r: np.ndarray,
    y: np.ndarray,
    t: np.ndarray,
    x: np.ndarray,
) -> None:
    """Improve y, from the last node up, and turn it back into x. t gathers the terms of the later nodes."""
    for i in range(len(damping) - 1, -1, -1):
        first, last = np.uint64(W.start[i]), np.uint64(W.start[i + 1])
        load = added(transposed_product(bases, i, tight(r, i, size), size), 1.0, wide(t, i, size))
        load = added(load, 1.0, row_product(W.weights, W.ends, first, last, y, size))
        value = added(scaled(damping[i], load), 1.0 - damping[i], wide(y, i, size))
        put_wide(y, i, value)
        put_tight(x, i, product(bases, i, value, size))
        for p in range(first, last):
            put_wide(t, W.ends[p], added(wide(t, W.ends[p], size), 1.0, transposed_product(W.weights, p, value, size)))


@scalar_kernel
def _add_across(rows: np.ndarray, ends: np.ndarray, C: np.ndarray, size: Size, x: np.ndarray, y: np.ndarray) -> None:
    """y += Cᵀx, for a list of C's blocks."""
    for p in range(len(rows)):
        put_wide(y, ends[p], added(wide(y, ends[p], size), 1.0, transposed_product(C, p, wide(x, rows[p], size), size)))


def flattened(matrices: np.ndarray, precision: type) -> np.ndarray:
    """As the kernels take them."""
    flat: np.ndarray = np.zeros(matrices.size + 1, precision)
    flat[:-1].reshape(matrices.shape)[...] = matrices
    return flat


def _damping(m: int, rows: np.ndarray, C: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.einsum("pab,pab->p", C, C) / C.shape[1]) + np.finfo(float).tiny
    border, places = np.unique(rows, return_inverse=True)
    bounds = np.zeros((len(border), *C.shape[1:]))
    np.add.at(
        bounds,
        places,
        (C @ C.transpose(0, 2, 1) / sizes[:, None, None] + sizes[:, None, None] * np.eye(C.shape[1])) / 2,
    )
    damping = np.ones(m, np.float32)
    damping[border] = 1 / np.maximum(_LEAST_PIVOT_SHARE * (1 + np.abs(bounds).sum(axis=2).max(axis=1)), 1)
    return damping


class BlockGaussSeidel:
    def __init__(self, A: Blocks, sizes: np.ndarray, precision: type, is_definite: bool) -> None:
        """`sizes` are those of the unknowns. Unless it `is_definite`, it passes over directions that have no pivot."""
        m, B, (ghosts, rows, ends, blocks) = A.layout.m, A.size, A.cut
        self.width, self.copy_count, self._size = width(B), len(ghosts), size_of(B)
        self._iterates: dict[int, np.ndarray] = {}
        flat, self.roots = np.zeros(m * B * B + 1), np.zeros((m, B, B))
        """Each node's T⁻¹, until the transfer has taken them."""
        _factor(A.diagonal, sizes, is_definite, self.roots, bases := flat[:-1].reshape(m, B, B))
        self._bases = flattened(bases, precision)
        self._W = Adjacency(A.start, A.ends, np.zeros(len(A.ends) * B * B + 1, precision))
        for first, last, values in A.chunks():
            _turn(first, last, A.start, A.ends, values, self._size, flat, self._W.weights)
        C = -bases[rows].transpose(0, 2, 1) @ blocks @ A.halo.remote(bases)[ends]
        self._damping = _damping(m, rows, C)
        self._outwards = rows, ends, flattened(C, precision)
        self._inwards = ends, rows, flattened(C.transpose(0, 2, 1), precision)
        self.copies = Ghosts(A.layout, ghosts) if A.layout.comm.size > 1 else None

    def iterate(self, x: np.ndarray) -> np.ndarray:
        if x.ndim not in self._iterates:
            self._iterates[x.ndim] = aligned(len(self._damping) * self.width, *x.shape[1:])
        return self._iterates[x.ndim]

    def forward(self, r: np.ndarray, x: np.ndarray, t: np.ndarray, tau: float) -> None:
        _forward(self._W, self._bases, self._damping, self._size, r, y := self.iterate(x), t, tau)
        if self.copy_count:
            t[len(y) :] = 0
            _add_across(*self._outwards, self._size, y, t[len(y) :])

    def add_copies(self, copies: np.ndarray, t: np.ndarray) -> None:
        _add_across(*self._inwards, self._size, copies, t)

    def backward(self, r: np.ndarray, x: np.ndarray, copies: np.ndarray, t: np.ndarray) -> None:
        t.fill(0)
        self.add_copies(copies, t)
        _backward(self._W, self._bases, self._damping, self._size, r, self.iterate(x), t, x)

    def destroy(self) -> None:
        self._W = Adjacency(*(np.empty(0),) * 3)
        self._iterates.clear()
        if self.copies is not None:
            self.copies.destroy()
