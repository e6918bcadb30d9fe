"""Operators that offer nothing but products. Products are counted in the shell, as a user would count them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu
from scipy.sparse.linalg import cg as scipy_cg
from support import (
    PETSc,
    Shell,
    as_mat,
    assert_same_graph,
    by_default_and_as,
    cg,
    data_file,
    explicit,
    on_all_rank_counts,
    power_grid,
)

from petsc_mrec import gallery, recover
from petsc_mrec.graphs import sparse

PROBING = "-pc_type mrec -pc_mrec_method probing"
EXACT_INNER = "-pc_type mrec -mrec_pc_type redundant -mrec_redundant_pc_type cholesky"


def solver(M):
    return splu(sp.csc_matrix(M), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve


def inverse_shell(M, **keywords):
    return Shell(solver(M), M.shape[0], **keywords)


def pinv_shell(L):
    _, labels = sp.csgraph.connected_components(L)
    pins = np.zeros(L.shape[0])
    pins[np.unique(labels, return_index=True)[1]] = 1
    solve = solver(L + sp.diags(pins))

    def centre(x):
        return x - (np.bincount(labels, x) / np.bincount(labels))[labels]

    return Shell(lambda x: centre(solve(centre(x))), L.shape[0])


def schur_shell(refinements, contrast):
    mass, divergence = gallery.mixed_poisson(refinements, contrast)
    solve = solver(mass)
    return Shell(lambda x: divergence @ solve(divergence.T @ x), divergence.shape[0])


def counted(shell, **keywords):
    recovery = recover(shell.mat, **keywords)
    assert recovery.products == shell.count
    return recovery


@on_all_rank_counts
@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: gallery.shuffled(gallery.grid((100, 100), 1e6)), 110),
        (lambda: gallery.grid((22, 22, 22), 1e6), 110),
        (lambda: gallery.grid((50, 50), grounded=False), 110),
        (lambda: gallery.flipped(gallery.grid((40, 40), 100)), 110),
        (lambda: gallery.hubs(5000), 160),
    ],
)
def test_sparse_graphs_come_back_exactly(build, most):
    M = build()
    recovery = counted(Shell(M, uneven=True))
    assert recovery.exact and recovery.products <= most
    assert_same_graph(recovery, M)


def test_a_stencil_takes_at_most_50_products_at_either_size():
    small, large = (counted(Shell(gallery.grid((side, side), 1e4))).products for side in (100, 400))
    assert max(small, large) <= 50


@on_all_rank_counts
def test_decoded_elements_take_the_assembled_path():
    A = gallery.spectral_poisson(2, 7, 3)
    recovery = counted(Shell(A))
    assert recovery.products <= 160
    lo, hi = recovery.decoded.getOwnershipRange()
    assert abs(sparse.from_mat(recovery.decoded) - A[lo:hi]).max() <= 1e-10 * A.max()
    assert abs(recovery.to_scipy() - recover(as_mat(A)).to_scipy()).max() <= 1e-10 * A.max()


@on_all_rank_counts
@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: gallery.shuffled(gallery.grid((35, 35), 1e4)), 130),
        (lambda: gallery.grid((9, 9, 9), 1e4), 130),
        (lambda: gallery.hubs(600), 260),
        (lambda: scipy.io.mmread(data_file("1138_bus.mtx")).tocsr(), 260),
    ],
)
@by_default_and_as(PROBING)
def test_inverses(build, most, solve):
    M = build()
    result = solve(inverse_shell(M, uneven=True).mat)
    assert result.recovery.structure == "inverse" and result.recovery.products <= most and result.iterations <= 3
    assert_same_graph(result.recovery, M, rtol=1e-3)


def test_the_power_grid_from_products_with_its_pseudoinverse():
    L = power_grid()
    recovery = counted(pinv_shell(L))
    assert recovery.structure == "pinv" and recovery.products <= 260
    assert_same_graph(recovery, L)


@on_all_rank_counts
@by_default_and_as(PROBING)
def test_a_disconnected_pseudoinverse(solve):
    paths = [gallery.grid((size,), grounded=False) for size in [2, 3, 4, 5] * 6]
    L = gallery.shuffled(
        sp.block_diag([gallery.grid((18, 18), 100, grounded=False), sp.csr_matrix((2, 2)), *paths], "csr")
    )
    result = solve(pinv_shell(L).mat, in_range=True)
    assert result.iterations <= 3 and result.recovery.products <= 160
    assert_same_graph(result.recovery, L)


def test_an_inverse_behind_an_iterative_solve():
    M = gallery.grid((25, 25), 100)
    rough = LinearOperator(M.shape, solver(M + 1e-3 * sp.diags(M.diagonal())), dtype=float)
    recovery = counted(Shell(lambda b: scipy_cg(M, b, atol=1e-6 * np.linalg.norm(b), M=rough)[0], M.shape[0]))
    assert recovery.products <= 130 and abs(recovery.to_scipy() - M).max() <= 1e-3 * M.max()


def test_an_inverse_whose_m_is_dense():
    mat = Shell(gallery.inverse(gallery.fractional_laplacian(20))).mat
    result = cg(mat, "-pc_type mrec_inverse")
    assert result.recovery.structure == "inverse" and result.iterations <= 25 and cg(mat).iterations <= 25


@on_all_rank_counts
@pytest.mark.parametrize("contrast", [1, 1e4])
def test_a_mixed_poisson_schur_complement(contrast):
    result = cg(schur_shell(5, contrast).mat, EXACT_INNER)
    assert result.recovery.products <= 300 and result.iterations <= 25


@pytest.mark.parametrize("shape", [(8, 6, 2), (4, 4, 3)])
def test_high_order_elements(shape):
    result = cg(Shell(gallery.spectral_poisson(*shape)).mat, EXACT_INNER)
    assert result.recovery.products <= 400 and result.iterations <= 30


def test_products_that_are_good_to_six_digits():
    M, rng = gallery.grid((40, 40), 100), np.random.default_rng(0)
    recovery = counted(Shell(lambda x: M @ x + 1e-6 * rng.standard_normal(len(x)), M.shape[0]))
    assert not recovery.exact and abs(recovery.to_scipy() - M).max() <= 1e-2 * M.max()


@on_all_rank_counts
def test_hints_cut_the_cost():
    M = gallery.grid((30, 30), 100)
    for shell in (Shell(M), inverse_shell(M)):
        recovery = counted(shell, pattern=M)
        assert recovery.products <= 30
        assert_same_graph(recovery, M)
    A, points = gallery.perturbed(gallery.grid((20, 20))), np.indices((20, 20)).reshape(2, -1).T
    hinted, plain = counted(Shell(A), coordinates=points), counted(Shell(A))
    assert hinted.products < 0.7 * plain.products and hinted.condition < 4


@on_all_rank_counts
def test_a_pattern_with_hubs_takes_far_fewer_products_than_its_longest_row():
    M = gallery.hubs(3000)
    first = counted(Shell(M), pattern=M)
    again = counted(Shell(2 * M), start=first)
    assert max(first.products, again.products) <= 50 < np.diff(M.indptr).max() / 2
    assert_same_graph(first, M)
    assert_same_graph(again, 2 * M)


def test_a_wrong_pattern_is_noticed():
    M = gallery.grid((30, 30), 100)
    assert_same_graph(counted(Shell(M), pattern=gallery.shuffled(M)), M)


@on_all_rank_counts
def test_a_repeat_set_up_starts_from_the_last_graph():
    for shell in (Shell, inverse_shell):
        first = counted(shell(gallery.grid((25, 25), 100, seed=1)))
        changed, moved = gallery.grid((25, 25), 100, seed=2), gallery.shuffled(gallery.grid((25, 25), 100))
        again = counted(shell(changed), start=first)
        assert again.products <= 25
        assert_same_graph(again, changed)
        assert_same_graph(counted(shell(moved), start=again), moved)


@on_all_rank_counts
@pytest.mark.parametrize("budget", [1, 5, 12, 30, 60])
@pytest.mark.parametrize("kind", ["forward", "inverse"])
def test_a_budget_is_kept_and_leaves_a_valid_preconditioner(kind, budget):
    M = gallery.grid((12, 12), 100)
    shell = Shell(M) if kind == "forward" else inverse_shell(M)
    pc = PETSc.PC().create()
    pc.setOperators(shell.mat)
    pc.setType("mrec")
    pc.getPythonContext().configure(max_products=budget)
    pc.setUp()
    recovery = pc.getPythonContext().recovery
    assert recovery.products == shell.count <= budget
    assert recovery.exact or "budget" in str(recovery)
    matrix = explicit(pc)
    assert np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0


@on_all_rank_counts
def test_a_small_operator_is_read_by_columns():
    M = gallery.grid((5, 5), 100)
    recovery = counted(inverse_shell(M))
    assert recovery.products <= 25 + 4
    assert_same_graph(recovery, M)


def test_products_go_in_blocks():
    M, widths = gallery.grid((30, 30)), []
    A = LinearOperator(M.shape, M.dot, matmat=lambda X: widths.append(X.shape[1]) or M @ X, dtype=float)
    assert recover(A).products == sum(widths) > 5 * len(widths)
