"""Dense operators with a graph hidden in them."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

_PANEL_ROWS = 512


def inverse(matrix: np.ndarray | sp.spmatrix) -> np.ndarray:
    """The inverse of a positive definite matrix, exactly symmetric, made in the memory of one dense copy.

    >>> inverse(np.array([[2.0, -1], [-1, 1]])).round(6).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """
    dense = np.array(matrix, float, order="F") if isinstance(matrix, np.ndarray) else matrix.toarray(order="F")
    factor, _ = la.cho_factor(dense, lower=True, overwrite_a=True, check_finite=False)
    result = la.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    for start in range(0, len(result), _PANEL_ROWS):
        panel, rest = slice(start, start + _PANEL_ROWS), slice(start + _PANEL_ROWS, None)
        result[panel, panel] = np.tril(result[panel, panel]) + np.tril(result[panel, panel], -1).T
        result[panel, rest] = result[rest, panel].T
    return result.T


def pseudoinverse(laplacian: sp.spmatrix) -> np.ndarray:
    """The pseudoinverse of a Laplacian, connected or not.

    >>> pseudoinverse(sp.csr_matrix([[1.0, -1], [-1, 1]])).round(6).tolist()
    [[0.25, -0.25], [-0.25, 0.25]]
    """
    _, labels = connected_components(laplacian)
    scale = laplacian.diagonal().mean() or 1.0
    constants = (labels[:, None] == labels) / np.bincount(labels)[labels]
    return inverse(laplacian.toarray() + scale * constants) - constants / scale


def fractional_laplacian(side: int, order: float = 0.5) -> np.ndarray:
    """The dense M-matrix with weights |x - y|^(-2 - 2·order) on a square lattice, and zero outside it.

    >>> int((fractional_laplacian(3) < 0).sum())
    72
    """
    points = np.indices((side, side)).reshape(2, -1).T
    matrix = cdist(points, points)
    np.fill_diagonal(matrix, np.inf)
    matrix **= -2 - 2 * order
    np.fill_diagonal(matrix, -1.001 * matrix.sum(axis=1).max())
    return np.negative(matrix, out=matrix)


def exponential_kernel(n: int, length: float = 0.3, dimension: int = 2, seed: int = 0) -> np.ndarray:
    """The covariance exp(-|x - y|/length) of random points. It is an inverse M-matrix only in one dimension.

    >>> exponential_kernel(3).diagonal().tolist()
    [1.0, 1.0, 1.0]
    """
    points = np.random.default_rng(seed).random((n, dimension))
    return np.exp(-cdist(points, points) / length)


def perturbed(matrix: sp.spmatrix, condition: float = 3.0, seed: int = 0) -> np.ndarray:
    """L^½ (I + E) L^½ for a dense random E, so that its condition number relative to L is near `condition`.

    >>> perturbed(sp.identity(5, format="csr")).shape
    (5, 5)
    """
    n = matrix.shape[0]
    values, vectors = la.eigh(matrix.toarray(), driver="evd", overwrite_a=True)
    vectors *= np.where(values > 1e-13 * values[-1], values, 0) ** 0.25
    root = vectors @ vectors.T
    noise = np.random.default_rng(seed).standard_normal((n, n))
    noise = (noise + noise.T) * ((condition - 1) / (condition + 1) / np.sqrt(8 * n))
    noise[np.diag_indices(n)] += 1
    result = root @ noise @ root
    return (result + result.T) / 2
