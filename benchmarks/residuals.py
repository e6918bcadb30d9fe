"""Nonlinear problems that are known by their residuals, each with the pattern that its author would colour."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay


class Problem(NamedTuple):
    residual: Callable
    start: np.ndarray
    pattern: sp.spmatrix
    is_whole: bool = True
    """Whether the pattern holds every entry of the Jacobian."""
    jacobian: Callable | None = None


def grid_steps(side, shuffled=False):
    """The differences along the edges of a square grid."""
    step, one = sp.diags([1.0, -1.0], [0, 1], (side - 1, side)), sp.eye(side)
    D = sp.vstack([sp.kron(step, one), sp.kron(one, step)], "csr")
    D.eliminate_zeros()
    return D[:, np.random.default_rng(0).permutation(side**2)] if shuffled else D


def _dirichlet(D):
    L = D.T @ D
    return sp.csr_matrix(L + sp.diags(4 - L.diagonal()))


def bratu(n):
    """On a line so fine that the roundoff of a differenced product exceeds the residual."""
    pattern = sp.diags([1.0] * 3, [-1, 0, 1], (n, n))
    return Problem(
        lambda u: np.diff(np.pad(u, 1), 2) * (n + 1) ** 2 + 3.4 * np.exp(u), np.sin(np.pi * np.arange(n) / n), pattern
    )


def convected(side, shuffled=False):
    """Diffusion, and a flow that carries itself across the diagonals. Those entries vanish at the guess."""
    L, n = _dirichlet(grid_steps(side)), side**2
    C = sp.csr_matrix(sp.eye(n, k=side + 1) - sp.eye(n, k=-side - 1)) / side
    if shuffled:
        order = np.random.default_rng(0).permutation(n)
        L, C = L[order][:, order], C[order][:, order]

    def jacobian(u):
        return sp.csr_matrix(L + sp.diags(u) @ C + sp.diags(C @ u))

    return Problem(lambda u: L @ u + u * (C @ u) - 30 / n, np.zeros(n), abs(L) + abs(C), jacobian=jacobian)


def upwind_diffusion(side, shuffled=False):
    """Each edge conducts as its upstream cell does, so a level guess is on every kink."""
    D = grid_steps(side, shuffled)
    mobility, first, second = 1 + np.random.default_rng(1).random(side**2) / 5, D.maximum(0), -D.minimum(0)
    leak = 4 - (D.T @ D).diagonal()

    def residual(u):
        drop, k = D @ u, mobility * (1 + u * u)
        return D.T @ (drop * np.where(drop > 0, first @ k, second @ k)) + leak * u - 10 / side**2

    return Problem(residual, np.zeros(side**2), D.T @ D)


def shallow_water(side, depth=1.0):
    """One implicit step from a lake at rest into which water is poured: minmod slopes, and Rusanov's flux."""
    gravity, shape = 9.81, (side, side, 3)
    old, speed = np.zeros(shape) + [depth, 0, 0], np.sqrt(gravity * depth)
    poured, (x, y) = np.zeros(shape), np.indices(shape[:2]) / side
    poured[..., 0] = 0.2 * depth * np.exp(-30 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))

    def net(q, along):
        jumps = np.diff(q := np.pad(q, ((2, 2), (0, 0), (0, 0)), "edge"), axis=0)
        slopes = np.clip(jumps[:-1], np.minimum(jumps[1:], 0), np.maximum(jumps[1:], 0)) / 2
        sides, flux = (q[1:-2] + slopes[:-1], q[2:-1] - slopes[1:]), 0
        for each in sides:
            flux = flux + each * (each[..., along] / each[..., 0])[..., None]
            flux[..., along] += gravity * each[..., 0] ** 2 / 2
        return np.diff(flux - 1.5 * speed * (sides[1] - sides[0]), axis=0) / 2

    def residual(state):
        q = state.reshape(shape)
        return (q - old - poured + 2 / speed * (net(q, 1) + net(q.swapaxes(0, 1), 2).swapaxes(0, 1))).ravel()

    line = sp.diags([1.0] * 5, range(-2, 3), (side, side))
    return Problem(residual, old.ravel(), sp.kron(sp.kronsum(line, line, "csr"), np.ones((3, 3)), "csr"))


def _links(i, j, n):
    D = sp.csr_matrix((np.repeat([1.0, -1.0], len(i)), (np.tile(np.arange(len(i)), 2), np.r_[i, j])), (len(i), n))
    return D, abs(D).T @ abs(D)


def transport(points):
    """Upwind finite volumes on triangles, with no diffusion. No entry has a mirror image."""
    mesh = Delaunay(np.random.default_rng(0).random((points, 2)))
    n, centres = len(mesh.simplices), mesh.points[mesh.simplices].mean(axis=1)
    i, j = np.repeat(np.arange(n), 3), mesh.neighbors.ravel()
    i, j = i[j > i], j[j > i]
    (D, pattern), flow = _links(i, j, n), (centres[j] - centres[i]) @ [50, 15]
    upstream = np.where(flow > 0, i, j)
    return Problem(lambda u: D.T @ (flow * (u + u**3)[upstream]) + (u - 0.1) / 20, np.zeros(n), pattern)


def network(n):
    """Lossless power flow, with admittances over three decades and forty hubs that are all joined to each other."""
    rng = np.random.default_rng(0)
    hubs, (a, b), others = rng.choice(n, 40, replace=False), np.triu_indices(40, 1), np.arange(1, n)
    parents = np.maximum(others - rng.integers(1, 30, n - 1), 0)
    D, pattern = _links(np.r_[others, hubs[a], rng.choice(hubs, 600)], np.r_[parents, hubs[b], rng.choice(n, 600)], n)
    admittances, load = 10 ** rng.uniform(0, 3, D.shape[0]), rng.normal(size=n) / 20
    return Problem(lambda u: D.T @ (admittances * np.sin(D @ u)) + u / 100 - load, np.zeros(n), pattern)


def _pure_neumann(side, shuffled=False):
    D = grid_steps(side, shuffled)
    L = sp.csr_matrix(D.T @ D)
    return L, lambda u: L @ (u + u**3), 3 * (L @ np.cos(np.arange(side**2) * 7 / side**2)) / 4 + 1e-3


def mean_field(side, rank, shuffled=False):
    """A singular diffusion, which a few weighted means of the solution make regular."""
    (L, diffusion, source), rng = _pure_neumann(side, shuffled), np.random.default_rng(0)
    U, V = 1 + rng.random((side**2, rank)), (1 + rng.random((side**2, rank))) / side**2
    return Problem(lambda u: diffusion(u) + U @ np.tanh(V.T @ u) / 4 - source, np.zeros(side**2), L, False)


def bordered(side=40):
    """The same, with a Lagrange multiplier for its mean: one full row and one full column."""
    L, diffusion, source = _pure_neumann(side)

    def residual(x):
        return np.r_[diffusion(x[:-1]) + x[-1] - source, x[:-1].mean()]

    return Problem(residual, np.zeros(side**2 + 1), sp.block_diag([L, [[1]]]), False)


def radiative(side):
    """Conduction, and a weak exchange of radiation over long distances."""
    L = _dirichlet(grid_steps(side))

    def residual(u):
        emitted = (u + u**4).reshape(side, side)
        return L @ u + 2e-3 * ((emitted - gaussian_filter(emitted, side / 8)).ravel() - 1)

    return Problem(residual, np.ones(side**2), L, False)


def spectral(n):
    """Every row is full."""
    return Problem(lambda u: u + u**3 + dct(u[::-1], norm="ortho") / 2 - 1, np.zeros(n), sp.eye(n), False)
