"""Dictionaries and the descent engine. Condition numbers come from a dense generalised eigensolve."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, Shell, as_mat, cg, on_all_rank_counts, relative_spectrum, true_condition

from petsc_mrec import InputError, gallery, recover
from petsc_mrec.dictionaries import (
    AllEdges,
    Diagonal,
    Dictionary,
    Matrices,
    PatternEdges,
    WithConstants,
    check_dictionary,
)


class Bands(Dictionary):
    """The least that a user can write: entry k is the k-th of some whole matrices. One rank only."""

    def __init__(self, matrices):
        super().__init__(matrices[0], len(matrices))
        self.matrices = matrices

    def apply(self, w, X):
        return sum(weight * (M @ X) for weight, M in zip(w, self.matrices, strict=True))

    def quadratic(self, X):
        return np.array([np.sum(X * (M @ X)) for M in self.matrices])


def directions(side):
    line, eye = gallery.grid((side,)), sp.eye(side)
    return [sp.kron(line, eye, "csr"), sp.kron(eye, line, "csr"), sp.eye(side * side, format="csr")]


@on_all_rank_counts
def test_the_built_in_dictionaries_are_consistent():
    M = gallery.grid((4, 5), 10)
    like = as_mat(M, uneven=True)
    for dictionary in (
        Diagonal(like),
        PatternEdges(like, M, signed=True),
        AllEdges().listed(like),
        WithConstants(AllEdges(diagonal=False).listed(like)),
        Matrices(like, [M, as_mat(sp.eye(20), uneven=True), np.ones((20, 20))]),
    ):
        check_dictionary(dictionary)


@pytest.mark.parametrize(
    ("oracle", "wrong"),
    [
        ("apply", lambda self, w, X: Bands.apply(self, w**2, X)),
        ("quadratic", lambda self, X: Bands.quadratic(self, X)[::-1]),
        ("solve", lambda self, w, X: X),
        ("root", lambda self, w, Z: Bands.apply(self, w, Z)),
        ("matrix", lambda self, w: sp.eye(25, format="csr")),
    ],
)
def test_the_checker_names_the_oracle_at_fault(oracle, wrong):
    check_dictionary(Bands(directions(5)))
    with pytest.raises(InputError, match=f"`{oracle}`"):
        check_dictionary(type("Broken", (Bands,), {oracle: wrong})(directions(5)))


@pytest.mark.parametrize("side", [8, 18])
def test_a_users_dictionary_with_the_default_oracles(side):
    matrices, w = directions(side), np.array([1.0, 30.0, 0.2])
    B = sum(weight * M for weight, M in zip(w, matrices, strict=True))
    recovery = recover(B, dictionary=Bands(matrices), eps=0.05)
    assert recovery.structure == "dictionary" and true_condition(recovery, B) <= 1.05
    np.testing.assert_allclose(recovery.weights, w, rtol=0.2)


@on_all_rank_counts
def test_fifty_random_matrices():
    rng, n = np.random.default_rng(0), 200 if WORLD.size == 1 else 60
    matrices = [F @ F.T for F in rng.standard_normal((50, n, n // 20))]
    B = np.tensordot(10 ** rng.uniform(-2, 2, 50), matrices, 1)
    recovery = recover(as_mat(B), dictionary=matrices, eps=0.01)
    assert true_condition(recovery, B) <= 1.05 and (recovery.weights >= 0).all()
    np.testing.assert_allclose(np.tensordot(recovery.weights, matrices, 1), recovery.to_scipy().toarray(), atol=1e-8)


@on_all_rank_counts
@pytest.mark.parametrize("structure", ["auto", "inverse"])
def test_both_targets_on_a_pattern_from_products(structure):
    M = gallery.grid((17, 17), 100)
    A = M if structure == "auto" else gallery.inverse(M)
    mat = as_mat(A)
    recovery = recover(mat, structure, dictionary=PatternEdges(mat, M), eps=0.3)
    values = relative_spectrum(recovery, A)
    assert values[-1] / values[0] <= 1.5 and values[-1] == pytest.approx(1, abs=0.03)


def test_singular_element_matrices():
    rng, n = np.random.default_rng(0), 30
    elements = [gallery.laplacian(n, np.array([k]), np.array([k + 1]), np.ones(1)) for k in range(n - 1)]
    B = sum(weight * M for weight, M in zip(10 ** rng.uniform(-1, 1, n - 1), elements, strict=True))
    assert true_condition(recover(B, dictionary=[*elements, sp.eye(n)], eps=0.01), B) <= 1.01


def test_optimal_diagonal_scaling_beats_jacobi():
    F = np.random.default_rng(1).standard_normal((20, 24))
    B = F @ F.T
    jacobi = np.linalg.cond(B / np.sqrt(np.outer(B.diagonal(), B.diagonal())))
    assert true_condition(recover(B, dictionary="diagonal", eps=0.01), B) < 0.95 * jacobi


def test_within_five_percent_of_the_semidefinite_optimum():
    """The optimum, 3.3676, is that of an interior-point solver on the same matrix."""
    B = gallery.lagrange_poisson(4, 1)
    assert 3.3676 <= true_condition(recover(B, eps=0.01), B) <= 1.05 * 3.3676


def test_signed_edges_fit_what_plain_ones_cannot():
    B = gallery.perturbed(gallery.flipped(gallery.grid((6, 6)), 0.3), 1.2)
    plain, signed = (true_condition(recover(B, dictionary=name, eps=0.05), B) for name in ("edges", "signed"))
    assert signed <= 1.25 < 2 < plain


@pytest.mark.parametrize("hidden", [lambda: gallery.grid((20, 20), 1e4), lambda: gallery.hubs(400)])
def test_a_perturbed_laplacian_from_products(hidden):
    B = gallery.perturbed(hidden())
    recovery = recover(Shell(B).mat, eps=0.05)
    assert true_condition(recovery, B) <= 3.5 and recovery.edge_count <= 6 * 400 and recovery.products <= 600


@pytest.mark.parametrize("form", [lambda B: B, lambda B: Shell(B).mat], ids=["stored", "shell"])
def test_descent_finishes_what_the_secant_fit_leaves(form):
    """The least mean square is at κ = 5.7."""
    B, lines = gallery.lagrange_poisson(4, 3), []
    recovery = recover(form(B), eps=0.1, monitor=lines.append)
    assert true_condition(recovery, B) <= 4.5 and any(": descent step" in line for line in lines)


@on_all_rank_counts
def test_a_singular_perturbed_laplacian_keeps_its_limits():
    B, lines = gallery.perturbed(gallery.grid((12, 12), 100, grounded=False)), []
    shell = Shell(B, uneven=True)
    recovery = recover(shell.mat, eps=0.3, max_degree=4.5, max_products=1200, monitor=lines.append)
    assert shell.count == recovery.products <= 1200 and 2 * recovery.edge_count <= 4.5 * 144
    assert true_condition(recovery, B) <= 4.5
    assert any("descent step" in line for line in lines) == (WORLD.rank == 0)


def test_anisotropic_bilinear_elements():
    A = gallery.anisotropic_q1(30)
    assert true_condition(recover(A, eps=0.05), A) <= 4


@on_all_rank_counts
@pytest.mark.parametrize(
    "build", [lambda: gallery.perturbed(gallery.grid((22, 22))), lambda: gallery.fractional_laplacian(22)]
)
def test_dense_operators_give_sparse_graphs(build):
    result = cg(as_mat(build()), "-pc_type mrec_laplacian")
    assert result.iterations <= 30 and result.recovery.edge_count <= 10 * 22**2


def test_auto_refines_only_for_many_solves():
    A = gallery.perturbed(gallery.hubs(500))
    once, often = recover(A), recover(A, solves=1000)
    assert once.method == "entries" and often.method == "descent"
    assert true_condition(often, A) < true_condition(once, A)


def test_the_same_seed_gives_the_same_result():
    A = gallery.perturbed(gallery.grid((12, 12), 100))
    first, second, other = (recover(A, eps=0.5, seed=seed).to_scipy() for seed in (3, 3, 4))
    assert (first != second).nnz == 0 < (first != other).nnz
