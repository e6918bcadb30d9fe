"""Assembled matrices that are close to a Laplacian, and some that are not."""

import numpy as np
import problems
import pytest
import scipy.io
import scipy.sparse as sp
from support import (
    WORLD,
    PETSc,
    as_mat,
    assert_same_graph,
    cg,
    data_file,
    explicit,
    on_all_rank_counts,
    relative_spectrum,
)

from petsc_mrec import gallery, recover

# GAMG takes up to this many times the iterations.
GAMG = 2
KINDS = pytest.mark.parametrize("kind", ["mrec", "mrec_laplacian"])
ELEMENTS = {
    "2D Q8": (lambda: gallery.spectral_poisson(8, 9, 2), 30),
    "3D Q4": (lambda: gallery.spectral_poisson(4, 4, 3), 30),
    "P2": (lambda: gallery.lagrange_poisson(2, 5), 25),
    "P4": (lambda: gallery.lagrange_poisson(4, 4), 45),
    "anisotropic Q1": (lambda: gallery.anisotropic_q1(48), 40),
    "ani4": (lambda: scipy.io.mmread(data_file("ani4.mtx")).tocsr(), 60),
}


@on_all_rank_counts
@pytest.mark.parametrize("name", ELEMENTS)
def test_finite_elements_by_default(name):
    build, most = ELEMENTS[name]
    mat = as_mat(build(), uneven=name == "P2")
    assert cg(mat, f"-pc_type mrec -ksp_max_it {most}").iterations <= most
    assert cg(mat).iterations <= (most if WORLD.size == 1 else 1.5 * most)  # with no limit, cheaper steps may win


@on_all_rank_counts
@pytest.mark.parametrize("inner", ["", "-mrec_pc_type gamg"])
@pytest.mark.parametrize("name", ELEMENTS)
def test_finite_elements(name, inner):
    build, most = ELEMENTS[name]
    A = build()
    result = cg(as_mat(A, uneven=name == "P2"), f"-pc_type mrec -pc_mrec_method entries {inner}")
    assert result.recovery.structure == "laplacian" and not result.recovery.notes
    assert result.iterations <= most * (GAMG if inner else 1)
    assert result.recovery.edge_count < 8 * A.shape[0]


@on_all_rank_counts
@pytest.mark.parametrize("columns_zeroed", [True, False])
@KINDS
def test_dirichlet_rows_kept_as_identity_rows(columns_zeroed, kind):
    K = gallery.spectral_poisson(4, 10, 2, dirichlet=False)
    free = np.pad(np.ones((39, 39)), 1).ravel()
    A = sp.csr_matrix(sp.diags(free) @ K @ sp.diags(free if columns_zeroed else 0 * free + 1) + sp.diags(1 - free))
    mat = as_mat(A)
    x, b = mat.createVecs()
    b.array_w[:] = free[slice(*mat.getOwnershipRange())]
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType(kind)
    ksp.solve(b, x)
    assert ksp.getIterationNumber() <= 30
    assert (mat * x - b).norm() <= 1e-7 * b.norm()


@on_all_rank_counts
@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("degree", [1, 6])
@KINDS
def test_pure_neumann_is_solved_in_the_range(degree, attached, kind):
    mat = as_mat(gallery.spectral_poisson(degree, 48 // degree, 2, dirichlet=False))
    if attached:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    result = cg(mat, f"-pc_type {kind}", in_range=True)
    assert result.iterations <= 35
    assert abs(result.x.mean()) < 1e-10


@on_all_rank_counts
def test_several_floating_components():
    floating = gallery.spectral_poisson(3, 5, 2, dirichlet=False)
    A = sp.block_diag([floating, gallery.spectral_poisson(3, 4, 2), sp.csr_matrix((1, 1)), 1e3 * floating], "csr")
    result = cg(as_mat(gallery.shuffled(A)), in_range=True)
    assert result.iterations <= 35 and "null space: dimension 3" in str(result.recovery)


@on_all_rank_counts
def test_graph_matrices_are_kept_whole():
    for M in (gallery.grid((30, 30), 1e6), gallery.flipped(gallery.grid((30, 30), 100))):
        result = cg(as_mat(M))
        assert result.recovery.exact and result.iterations <= 40
        assert_same_graph(result.recovery, M, rtol=1e-14)


@on_all_rank_counts
def test_an_m_matrix_that_is_not_diagonally_dominant():
    M = scipy.io.mmread(data_file("1138_bus.mtx")).tocsr()
    result = cg(as_mat(M))
    assert result.iterations <= 40  # Jacobi takes about a thousand
    assert abs(result.recovery.to_scipy() - M).max() <= 1e-9 * M.max()


def random_spd():
    factor = np.random.default_rng(0).standard_normal((300, 360))
    return factor @ factor.T


def positive_random_spd():
    factor = np.random.default_rng(0).random((300, 360))
    return factor @ factor.T


NO_GRAPH = {
    "frame": lambda: problems.space_frame(8, 3),
    "large normal equations": lambda: problems.normal_equations(3000, 4),
    "P1 mass": lambda: gallery.mass(1, 4),
    "P2 mass": lambda: gallery.mass(2, 4),
    "random": random_spd,
    "positive random": positive_random_spd,
}


@on_all_rank_counts
@pytest.mark.parametrize("name", NO_GRAPH)
def test_without_a_graph_it_is_no_worse_than_jacobi(name):
    mat = as_mat(NO_GRAPH[name]())
    asked, unasked = cg(mat, "-pc_type mrec -pc_mrec_method entries"), cg(mat)
    assert max(asked.iterations, unasked.iterations) <= 1.1 * cg(mat, "-pc_type jacobi").iterations
    assert "the fit is poor" in str(asked.recovery)


@on_all_rank_counts
@pytest.mark.parametrize(
    "build",
    [
        lambda: gallery.spectral_poisson(5, 4, 2),
        lambda: gallery.spectral_poisson(3, 3, 3, dirichlet=False),
        lambda: gallery.exponential_kernel(400),
        lambda: gallery.inverse(gallery.fractional_laplacian(20)),
    ],
)
def test_bounds_agree_with_a_dense_eigensolve(build):
    A = build()
    recovery = recover(as_mat(A))
    truth = relative_spectrum(recovery, A) * recovery.scale
    np.testing.assert_allclose(recovery.bounds, (truth[0], truth[-1]), rtol=0.05)
    assert recovery.condition == pytest.approx(truth[-1] / truth[0], rel=0.05)


@on_all_rank_counts
@pytest.mark.parametrize("smooth", ["true", "false"])
def test_the_preconditioner_is_symmetric_and_positive(smooth):
    mat = as_mat(gallery.shuffled(gallery.spectral_poisson(6, 2, 2)))
    pc = cg(mat, f"-pc_type mrec -pc_mrec_smooth {smooth}").ksp.getPC()
    matrix = explicit(pc)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix)[0] > 0
