"""Sparse graph matrices. "Contrast c" draws the edge weights log-uniformly over a factor c."""

import numpy as np
import scipy.sparse as sp


def laplacian(n: int, i: np.ndarray, j: np.ndarray, weights: np.ndarray) -> sp.csr_matrix:
    """The Laplacian of the edges (i, j). A negative weight gives the signed edge |w| (eᵢ + eⱼ)(eᵢ + eⱼ)ᵀ.

    >>> laplacian(2, np.array([0]), np.array([1]), np.array([3.0])).toarray().tolist()
    [[3.0, -3.0], [-3.0, 3.0]]
    """
    half = sp.csr_matrix((np.asarray(weights, float), (i, j)), shape=(n, n))
    adjacency = half + half.T
    return sp.csr_matrix(sp.diags(np.asarray(abs(adjacency).sum(axis=1)).ravel()) - adjacency)


def shuffled(matrix: sp.csr_matrix, seed: int = 0) -> sp.csr_matrix:
    """The same matrix with its vertices numbered at random.

    >>> sorted(shuffled(grid((3,))).diagonal().tolist())
    [1.0, 2.0, 2.0]
    """
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return sp.csr_matrix(matrix[order][:, order]).sorted_indices()


def flipped(matrix: sp.csr_matrix, fraction: float = 0.1, seed: int = 0) -> sp.csr_matrix:
    """The same matrix with the signs of some off-diagonal pairs changed. An SDD matrix stays SDD.

    >>> flipped(grid((2,)), fraction=1).toarray().tolist()
    [[2.0, 1.0], [1.0, 1.0]]
    """
    upper = sp.triu(matrix, 1, format="csr")
    upper.data = np.where(np.random.default_rng(seed).random(upper.nnz) < fraction, -upper.data, upper.data)
    return sp.csr_matrix(upper + upper.T + sp.diags(matrix.diagonal()))


def grid(shape: tuple[int, ...], contrast: float = 1.0, *, grounded: bool = True, seed: int = 0) -> sp.csr_matrix:
    """The 3-, 5- or 7-point Laplacian in natural order, with unit conductances from one face to the ground.

    >>> grid((3,)).toarray().tolist()
    [[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 1.0]]
    """
    vertex = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(vertex, axis, 0) for axis in range(len(shape))]
    i = np.concatenate([line[:-1].ravel() for line in lines])
    j = np.concatenate([line[1:].ravel() for line in lines])
    ground = np.zeros(shape)
    ground[0] = grounded
    weights = contrast ** np.random.default_rng(seed).uniform(-0.5, 0.5, len(i))
    return sp.csr_matrix(laplacian(vertex.size, i, j, weights) + sp.diags(ground.ravel()))


def hubs(n: int, links: int = 3, contrast: float = 100.0, *, grounded: bool = True, seed: int = 0) -> sp.csr_matrix:
    """A preferential-attachment graph, whose largest degree is near `links`·√n, with five grounded vertices.

    >>> hubs(100).shape
    (100, 100)
    """
    rng = np.random.default_rng(seed)
    ends, edges = list(range(links)), []
    for vertex in range(links, n):
        targets = set(range(links)) if vertex == links else {ends[k] for k in rng.integers(len(ends), size=links)}
        edges += [(vertex, target) for target in targets]
        ends += [*targets, *[vertex] * len(targets)]
    i, j = np.array(edges).T
    ground = np.zeros(n)
    ground[rng.choice(n, 5)] = grounded
    return sp.csr_matrix(laplacian(n, i, j, contrast ** rng.uniform(-0.5, 0.5, len(i))) + sp.diags(ground))
