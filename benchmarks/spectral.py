"""Spectral elements for Poisson's equation on a warped cube, applied cell by cell by sum factorisation.

Quadrature is at the Gauss-Lobatto nodes. The rows and columns of the boundary are those of the identity.
"""

import numba
import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre


@numba.njit(fastmath=True)
def _apply(D, metric, nodes, x, y):
    q = len(D)
    u, flux = np.empty((q, q, q)), np.empty((3, q, q, q))
    for cell in range(len(nodes)):
        for i, j, k in np.ndindex(q, q, q):
            u[i, j, k] = x[nodes[cell, i, j, k]]
        for i, j, k in np.ndindex(q, q, q):
            r = s = t = 0.0
            for p in range(q):
                r, s, t = r + D[i, p] * u[p, j, k], s + D[j, p] * u[i, p, k], t + D[k, p] * u[i, j, p]
            g = metric[cell, i, j, k]
            flux[0, i, j, k] = g[0] * r + g[3] * s + g[4] * t
            flux[1, i, j, k] = g[3] * r + g[1] * s + g[5] * t
            flux[2, i, j, k] = g[4] * r + g[5] * s + g[2] * t
        for i, j, k in np.ndindex(q, q, q):
            total = 0.0
            for p in range(q):
                total += D[p, i] * flux[0, p, j, k] + D[p, j] * flux[1, i, p, k] + D[p, k] * flux[2, i, j, p]
            y[nodes[cell, i, j, k]] += total


class SpectralElements:
    def __init__(self, degree, cells):
        top, side = legendre.Legendre.basis(degree), degree * cells + 1
        self._line = line = np.concatenate(([-1], np.sort(top.deriv().roots().real), [1]))
        self._weights = weights = 2 / (degree * (degree + 1) * top(line) ** 2)
        self._D = D = legendre.legval(line, legendre.legder(np.linalg.inv(legendre.legvander(line, degree)))).T.copy()
        ticks = np.append((np.arange(cells)[:, None] + (line[:-1] + 1) / 2).ravel(), cells) / cells
        plain = np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 3)
        self.points = plain + 0.1 * np.sin(np.pi * plain).prod(axis=1, keepdims=True) * [1, -0.7, 0.4]
        self._free = ((plain > 0) & (plain < 1)).all(axis=1)
        corners, within = degree * np.indices((cells,) * 3).reshape(3, -1, 1, 1, 1), np.indices((degree + 1,) * 3)
        self._nodes = np.ravel_multi_index(tuple(corners + within[:, None]), (side,) * 3)
        x = self.points[self._nodes]
        rows = np.stack([np.moveaxis(np.tensordot(D, x, (1, axis)), 0, axis) for axis in (1, 2, 3)])
        normals = np.cross(rows[[1, 2, 0]], rows[[2, 0, 1]])
        scale = np.einsum("i,j,k->ijk", *[weights] * 3) / (rows[0] * normals[0]).sum(axis=-1)
        pairs = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)
        self._metric = np.stack([scale * (normals[a] * normals[b]).sum(axis=-1) for a, b in pairs], axis=-1)
        _apply(D, self._metric, self._nodes, np.zeros(len(plain)), np.zeros(len(plain)))  # compiles it

    def mult(self, x, y):
        _apply(self._D, self._metric, self._nodes, x.array_r * self._free, image := np.zeros(len(self._free)))
        y.array_w[:] = np.where(self._free, image, x.array_r)

    def diagonal(self):
        D, g, own = self._D, np.moveaxis(self._metric, -1, 0), self._D.diagonal()
        parts = sum(np.moveaxis(np.tensordot(D**2, g[a], (0, a + 1)), 0, a + 1) for a in range(3))
        i, j, k = own[:, None, None], own[:, None], own
        parts += 2 * (g[3] * i * j + g[4] * i * k + g[5] * j * k)
        return np.where(self._free, np.bincount(self._nodes.ravel(), parts.ravel()), 1)

    def low_order(self):
        """Finite volumes around the same nodes, as a code would write them by hand."""
        n, edges = len(self._free), []
        for axis in range(3):
            nodes, g = (np.moveaxis(each, axis + 1, -1) for each in (self._nodes, self._metric[..., axis]))
            g = g / self._weights
            edges.append((nodes[..., 1:], nodes[..., :-1], (g[..., 1:] + g[..., :-1]) / 2 / np.diff(self._line)))
        i, j, w = (np.concatenate([array.ravel() for array in arrays]) for arrays in zip(*edges, strict=True))
        W, free = sp.csr_matrix((w, (i, j)), (n, n)), sp.diags(1.0 * self._free)
        W += W.T
        return sp.csr_matrix(sp.diags(np.where(self._free, W @ np.ones(n), 1)) - free @ W @ free)
