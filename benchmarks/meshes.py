"""Lagrange elements of any degree on a jittered mesh of the unit square or cube, assembled with NumPy.

Nodes are Gauss-Lobatto points on boxes, and Blyth and Pozrikidis's points on simplices.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

SHAPES = {"tri": (2, True), "quad": (2, False), "tet": (3, True), "hex": (3, False)}


def _lattice(d, top, simplex):
    return np.array(
        [point for point in itertools.product(range(top + 1), repeat=d) if not simplex or sum(point) <= top]
    )


def _reference_nodes(lattice, degree, simplex):
    lobatto = np.concatenate(([0], np.sort(legendre.Legendre.basis(degree).deriv().roots().real + 1) / 2, [1]))
    if not simplex:
        return lobatto[lattice]
    counts = np.column_stack([degree - lattice.sum(axis=1), lattice])
    heights, corners = lobatto[counts], np.count_nonzero(counts, axis=1)[:, None]
    return np.where(counts > 0, heights + (1 - heights.sum(axis=1, keepdims=True)) / corners, 0)[:, 1:]


def _basis(d, degree, simplex, points):
    """Values (point, function) and gradients (point, function, axis) of the Lagrange basis."""
    lattice, identity = _lattice(d, degree, simplex), np.eye(degree + 1)

    def polynomials(x, along=None):
        series = [2 * legendre.legder(identity) if axis == along else identity for axis in range(d)]
        return np.prod([legendre.legval(2 * x[:, a] - 1, series[a]).T[:, lattice[:, a]] for a in range(d)], axis=0)

    inverse = np.linalg.inv(polynomials(_reference_nodes(lattice, degree, simplex)))
    return polynomials(points) @ inverse, np.stack([polynomials(points, a) @ inverse for a in range(d)], axis=-1)


def _quadrature(d, count, simplex):
    line, line_weights = legendre.leggauss(count)
    index = _lattice(d, count - 1, False)
    points, weights = (line[index] + 1) / 2, (line_weights[index] / 2).prod(axis=1)
    for axis in range(1, d if simplex else 0):  # collapse the box
        left = 1 - points[:, :axis].sum(axis=1)
        points[:, axis], weights = points[:, axis] * left, weights * left
    return points, weights


def _cells(d, side, simplex):
    """Each cell's origin on the grid, and its d edges from there."""
    steps = np.eye(d, dtype=int)
    frames = [steps[list(order)].cumsum(axis=0) for order in itertools.permutations(range(d))] if simplex else [steps]
    origins = _lattice(d, side - 1, False)
    return np.repeat(origins, len(frames), axis=0), np.tile(frames, (len(origins), 1, 1))


def assemble(form, shape, degree, side, seed=0, with_points=False):
    """`form` is poisson, jumps (four decades), anisotropic (100 to 1, off the axes), heat (a short time step) or
    elastic (interleaved components, clamped on one side). Dirichlet rows and columns are those of the identity."""
    (d, simplex), rng = SHAPES[shape], np.random.default_rng(seed)
    origins, frames = _cells(d, side, simplex)
    grid = np.moveaxis(np.indices((side + 1,) * d), 0, -1)
    moved = (grid + rng.uniform(-0.2, 0.2, grid.shape) * (grid % side != 0).all(axis=-1, keepdims=True)) / side
    corners = moved[tuple(np.moveaxis(origins[:, None] + _lattice(d, 1, simplex) @ frames, -1, 0))]
    points, weights = _quadrature(d, degree + 1, simplex)
    values, slopes = _basis(d, degree, simplex, points)
    jacobians = np.einsum("cvx,qva->cqxa", corners, _basis(d, 1, simplex, points)[1])
    volumes = weights * np.abs(np.linalg.det(jacobians))
    gradients = np.einsum("qfa,cqax->cfqx", slopes, np.linalg.inv(jacobians), optimize=True)
    gradients *= np.sqrt(volumes)[:, None, :, None]

    places = degree * origins[:, None] + _lattice(d, degree, simplex) @ frames
    nodes = np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), (degree * side + 1,) * d)
    everywhere = _lattice(d, degree * side, False)
    if form == "elastic":
        blocks, free = _elastic(gradients), np.repeat(everywhere[:, 0] > 0, d)
        nodes = (d * nodes[..., None] + np.arange(d)).reshape(len(nodes), -1)
    else:
        blocks, free = _diffusion(form, gradients, rng), (everywhere % (degree * side) != 0).all(axis=1)
        if form == "heat":
            blocks = 1e-3 * blocks + (values.T * volumes[:, None]) @ values
    i, j = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    kept = free[i] & free[j]
    matrix = (sp.csr_matrix((blocks[kept], (i[kept], j[kept])), (len(free),) * 2) + sp.diags(1.0 - free)).tocsr()
    if not with_points:
        return matrix
    shares = _basis(d, 1, simplex, _reference_nodes(_lattice(d, degree, simplex), degree, simplex))[0]
    positions = np.empty(everywhere.shape)
    positions[np.ravel_multi_index(tuple(np.moveaxis(places, -1, 0)), (degree * side + 1,) * d)] = shares @ corners
    return matrix, positions


def _diffusion(form, gradients, rng):
    if form == "anisotropic":
        along = np.cos(0.5 - np.arange(gradients.shape[-1]) * np.pi / 2)
        gradients = 0.1 * gradients + 0.9 * (gradients @ along)[..., None] * along / (along @ along)
    flat = gradients.reshape(*gradients.shape[:2], -1)
    return flat @ flat.transpose(0, 2, 1) * (10 ** rng.uniform(-2, 2, (len(flat), 1, 1)) if form == "jumps" else 1)


def _elastic(gradients, lame=1.5):
    cells, functions, _, d = gradients.shape
    flat = gradients.transpose(0, 1, 3, 2).reshape(cells, functions * d, -1)
    pairs = (flat @ flat.transpose(0, 2, 1)).reshape(cells, functions, d, functions, d)
    laplacian = np.einsum("cfxgx->cfg", pairs)[:, :, None, :, None] * np.eye(d)[:, None]
    return (lame * pairs + pairs.transpose(0, 1, 4, 3, 2) + laplacian).reshape(cells, functions * d, -1)
