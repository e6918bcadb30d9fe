"""Inverse M-matrices and Laplacian pseudoinverses, from their entries."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import as_mat, assert_same_graph, cg, data_file, on_all_rank_counts, power_grid

from petsc_mrec import gallery, recover


def not_dominant():
    M = gallery.grid((15, 15), 100)
    scale = sp.diags(10 ** np.random.default_rng(0).uniform(-1, 1, M.shape[0]))
    return scale @ M @ scale


def star():
    return gallery.laplacian(400, np.zeros(399, int), np.arange(1, 400), np.linspace(1, 9, 399)) + sp.eye(400) / 100


def wide_stencil():
    line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(8, 8))
    edges = sp.triu(sp.kron(sp.kron(line, line), line), 1).tocoo()
    weights = 100 ** np.random.default_rng(0).random(edges.nnz)
    return gallery.laplacian(512, edges.row, edges.col, weights) + sp.eye(512)


SPARSE_M = {
    "2D, contrast 1": lambda: gallery.grid((25, 25)),
    "2D, contrast 1e6": lambda: gallery.grid((30, 30), 1e6),
    "3D, contrast 1e6": lambda: gallery.grid((9, 9, 9), 1e6),
    "27-point": wide_stencil,
    "hubs": lambda: gallery.hubs(900),
    "star": star,
    "not dominant": not_dominant,
    "separable": lambda: sp.block_diag([gallery.grid((12, 12), 1e3), sp.eye(3), gallery.hubs(100)], "csr"),
}


@on_all_rank_counts
@pytest.mark.parametrize("name", SPARSE_M)
def test_a_sparse_m_matrix_comes_back_exactly(name):
    M = gallery.shuffled(sp.csr_matrix(SPARSE_M[name]()))
    result = cg(as_mat(gallery.inverse(M), uneven=name in ("hubs", "separable")))
    assert result.recovery.structure == "inverse" and result.recovery.exact
    assert result.iterations <= 2
    assert_same_graph(result.recovery, M, rtol=1e-4)


@on_all_rank_counts
def test_the_inverse_of_1138_bus():
    M = scipy.io.mmread(data_file("1138_bus.mtx")).tocsr()
    result = cg(as_mat(np.linalg.inv(M.toarray())), "-pc_type mrec_inverse")
    assert result.iterations <= 2
    assert_same_graph(result.recovery, M, rtol=1e-4)


def test_an_inverse_fractional_laplacian():
    assert cg(as_mat(gallery.inverse(gallery.fractional_laplacian(55)))).iterations <= 15


def test_a_covariance_near_the_class():
    assert cg(as_mat(gallery.exponential_kernel(5000))).iterations <= 40


@on_all_rank_counts
def test_a_principal_submatrix_of_a_greens_matrix():
    assert cg(as_mat(gallery.inverse(gallery.shuffled(gallery.grid((30, 30))))[:300, :300])).iterations <= 6


@on_all_rank_counts
@pytest.mark.parametrize("pc", ["mrec", "mrec_pinv"])
def test_a_disconnected_pseudoinverse(pc):
    pieces = [gallery.grid((15, 15), 1e4, grounded=False), sp.csr_matrix((2, 2)), gallery.hubs(150, grounded=False)]
    L = gallery.shuffled(sp.block_diag([*pieces, gallery.grid((2,), grounded=False)], "csr"))
    A = np.linalg.pinv(L.toarray(), rcond=1e-12, hermitian=True)
    result = cg(as_mat(A, uneven=True), f"-pc_type {pc}", in_range=True)
    assert result.iterations <= 2
    assert_same_graph(result.recovery, L, rtol=1e-4)
    np.testing.assert_allclose(L @ (A @ result.x), result.x, atol=1e-6)


def test_the_power_grid_from_its_pseudoinverse():
    L = power_grid()
    recovery = recover(gallery.pseudoinverse(L))
    assert recovery.structure == "pinv" and recovery.edge_count == len(recovery.weights) == 6594
    assert_same_graph(recovery, L)


@on_all_rank_counts
def test_an_inverse_in_sparse_storage():
    M = gallery.grid((8, 8), 100)
    assert_same_graph(cg(as_mat(sp.csr_matrix(gallery.inverse(M)))).recovery, M)
    blocks = [gallery.grid((4, 5), 10, seed=seed) for seed in range(25)]
    A = sp.block_diag([gallery.inverse(block) for block in blocks], "csr")
    assert_same_graph(cg(as_mat(A)).recovery, sp.block_diag(blocks))


def test_the_dense_path_does_not_copy_the_matrix():
    import tracemalloc

    A = gallery.inverse(gallery.shuffled(gallery.grid((70, 70), 1e4)))
    recover(A[:100, :100])
    tracemalloc.start()
    recover(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * A.nbytes
