"""The paper's algorithms from end to end, judged by dense eigensolves."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import WORLD, Shell, as_mat, cg, dense, on_all_rank_counts, relative_spectrum, true_condition

from petsc_mrec import gallery, recover, solve
from petsc_mrec.dictionaries import AllEdges, Diagonal, Dictionary, PatternEdges
from petsc_mrec.engines.barrier import two_sided
from petsc_mrec.engines.barrier.exact import ExactCase
from petsc_mrec.engines.barrier.potential import least_distance
from petsc_mrec.errors import ConvergenceError, InputError
from petsc_mrec.parallel.random import Stream


def problem(structure, shape):
    """An operator of this structure, and the γ of the graph hidden in it."""
    L = gallery.shuffled(gallery.grid(shape, 100, grounded=structure in ("laplacian", "inverse")))
    if structure == "inverse":
        scale = sp.diags(10 ** np.random.default_rng(0).uniform(-0.5, 0.5, L.shape[0]))
        return gallery.inverse(scale @ L @ scale), 1.0
    if structure == "pinv":
        return gallery.pseudoinverse(L), 1.0
    A, range_ = gallery.perturbed(L, 2), la.orth(L.toarray())
    values = la.eigvalsh(range_.T @ L @ range_, range_.T @ A @ range_)
    return A, values[0] / values[-1]


def assert_fits(recovery, A, condition):
    values = relative_spectrum(recovery, A)
    assert recovery.method == "barrier" and (recovery.weights >= 0).all()
    assert 0 < values[0] <= values[-1] <= 1 + 1e-8
    assert values[-1] / values[0] <= condition


def assert_invariants(states, edges, B):
    """The potential never rises, and the eigenvalues keep their distance from both barriers."""
    potentials = [state.potential for state in states]
    assert len(states) > 3 and (np.diff(potentials) <= 0).all()
    for state in states[:: len(states) // 20 + 1] + states[-1:]:
        values = la.eigvalsh(edges.matrix(state.w).toarray(), B)
        assert min(side.min() for side in state.barriers.distances(values)) >= least_distance(len(B))
        assert state.w.min() >= 0
    return values[-1] / values[0]


def test_the_stated_schedule_keeps_its_invariants_and_its_promise():
    B, edges, eps = gallery.grid((4, 3), 100).toarray(), AllEdges().listed(12), 0.049
    states = list(two_sided.stated_steps(ExactCase(edges, B.dot), 1.0, eps, Stream(0)))
    last = states[-1].barriers
    assert last.gamma == 1 and states[-2].barriers.gap < 1 <= last.gap
    assert assert_invariants(states, edges, B) <= 1 + eps <= last.upper / last.lower
    assert len(states) <= 1 / (least_distance(12) * eps) ** 2 / 10


def test_the_stated_schedule_can_be_selected():
    A, gamma = problem("laplacian", (2, 2))
    lines = []
    recovery = recover(A, "laplacian", method="barrier", schedule="stated", gamma=gamma, monitor=lines.append)
    assert_fits(recovery, A, 1.2 / gamma)
    assert any("step 1000," in line for line in lines)


@pytest.mark.parametrize("known", [True, False])
def test_the_longest_steps_keep_the_invariants_whether_or_not_gamma_is_known(known):
    (B, gamma), edges = problem("laplacian", (4, 3)), AllEdges().listed(12)
    states = list(two_sided.longest_steps(ExactCase(edges, B.dot), gamma if known else 1.0, 0.04, Stream(0)))
    assert assert_invariants(states, edges, B) <= 1.16 / states[-1].barriers.gamma
    assert states[-1].barriers.gamma >= gamma / 1.04


@pytest.mark.parametrize("structure", ["laplacian", "inverse", "pinv"])
def test_each_structure_of_order_forty(structure):
    A, gamma = problem(structure, (8, 5))
    recovery = recover(A, method="barrier", eps=0.04)
    assert recovery.structure == structure
    assert_fits(recovery, A, 1.2 / gamma)
    assert recovery.condition == pytest.approx(true_condition(recovery, A), rel=0.02)


def test_a_smaller_eps_gives_a_smaller_condition_number():
    A, _ = problem("inverse", (4, 4))
    found = [true_condition(recover(A, method="barrier", eps=eps), A) for eps in (0.16, 0.04, 0.01)]
    assert found[0] > found[1] > found[2] and found[2] <= 1.04


@on_all_rank_counts
@pytest.mark.parametrize("structure", ["laplacian", "inverse", "pinv"])
def test_as_a_preconditioner(structure):
    A, gamma = problem(structure, (3, 3))
    text = f"-pc_type mrec_{structure} -pc_mrec_method barrier -pc_mrec_eps 0.1 -pc_mrec_gamma {gamma}"
    result = cg(as_mat(A, uneven=structure != "inverse"), text, in_range=True)
    assert_fits(result.recovery, A, 1.4 / gamma)


@pytest.mark.parametrize("structure", ["laplacian", "singular", "inverse", "pinv"])
def test_the_sketched_homotopies(structure):
    A, gamma = problem(structure, (3, 2))
    lines = []
    recovery = recover(
        A, structure.replace("singular", "laplacian"), method="barrier", eps=0.2, sketch=True, monitor=lines.append
    )
    assert_fits(recovery, A, 1.8 * 1.2 / gamma)  # the goal, for a γ that is right to within 1 + ε
    assert sum("homotopy" in line for line in lines) >= 2


@on_all_rank_counts
def test_a_sketched_run_on_divided_rows():
    A = gallery.inverse(gallery.grid((3, 2), 10))
    assert_fits(recover(as_mat(A, uneven=True), "inverse", method="barrier", eps=0.3, sketch=True), A, 2.3)


def test_a_sketched_run_on_a_shell():
    A = gallery.pseudoinverse(gallery.grid((3, 2), 30, grounded=False))
    shell = Shell(A)
    recovery = recover(shell.mat, "pinv", method="barrier", eps=0.3, sketch=True)
    assert recovery.products == shell.count
    assert_fits(recovery, A, 2.3)


def test_given_ends_of_the_homotopy_set_its_length():
    A = gallery.grid((6,), 10).toarray()
    mu, lam = la.eigvalsh(A)[[0, -1]]
    lines = []
    recovery = recover(A, method="barrier", eps=0.25, sketch=True, lam=lam, mu=mu, gamma=1, monitor=lines.append)
    assert sum("homotopy" in line for line in lines) == np.ceil(np.log2(lam / mu))
    assert_fits(recovery, A, 2.1)
    with pytest.raises(InputError, match="mu = 9 must be at most lam"):
        recover(A, method="barrier", sketch=True, lam=3, mu=9)


class OnlyOracles(Dictionary):
    """Rank-one matrices of no structure, none of which is ever assembled for the engine."""

    def __init__(self, vectors):
        super().__init__(len(vectors), vectors.shape[1])
        self.root_size, self._vectors, self.widest, self.assembled = self.size, vectors, 0, 0

    def apply(self, w, X):
        self.widest = max(self.widest, X.shape[1])
        return self._vectors @ (w[:, None] * (self._vectors.T @ X))

    def quadratic(self, X):
        return np.square(self._vectors.T @ X).sum(axis=1)

    def solve(self, w, X):
        return la.solve((self._vectors * w) @ self._vectors.T, X, assume_a="pos")

    def root(self, w, Z):
        return self._vectors @ (np.sqrt(w)[:, None] * Z)

    def matrix(self, w):
        self.assembled += 1
        return sp.csr_matrix((self._vectors * w) @ self._vectors.T)


def test_nothing_is_needed_but_the_oracles():
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((20, 26))
    B = (vectors * 100 ** rng.random(26)) @ vectors.T
    dictionary = OnlyOracles(vectors)
    operator = sp.linalg.LinearOperator(B.shape, B.dot, matmat=B.dot, dtype=float)
    recovery = recover(operator, dictionary=dictionary, method="barrier", eps=0.25, sketch=True)
    assert recovery.structure == "dictionary"
    assert dictionary.assembled == 1 and dictionary.widest < len(B)  # only the result, and never a full basis
    assert_fits(recovery, B, 2.2)


@on_all_rank_counts
@pytest.mark.parametrize("structure", ["laplacian", "pinv"])
def test_a_graph_in_several_pieces(structure):
    pieces = [gallery.grid((3, 2), 30, grounded=False), sp.csr_matrix((1, 1))]
    pieces.append(50 * gallery.grid((4,), grounded=structure == "laplacian"))
    L = gallery.shuffled(sp.block_diag(pieces, "csr"))
    A = L if structure == "laplacian" else gallery.pseudoinverse(L)
    recovery = recover(as_mat(A, uneven=True), structure, method="barrier", eps=0.1)
    assert_fits(recovery, A, 1.4)
    null = la.null_space(L.toarray())
    assert f"null space: dimension {null.shape[1]}" in str(recovery)
    assert np.abs(recovery.to_scipy() @ null).max() <= 1e-10


def test_a_list_of_matrices_fits_an_operator_or_its_inverse():
    rng = np.random.default_rng(0)
    matrices = [(factor := rng.standard_normal((8, 3))) @ factor.T for _ in range(7)]
    B = sum(w * M for w, M in zip([5, 0, 1, 30, 0, 2, 0.1], matrices, strict=True))
    for structure, A in (("auto", B), ("inverse", gallery.inverse(B))):
        assert_fits(recover(A, structure, dictionary=matrices, method="barrier", eps=0.05), A, 1.2)


def test_signed_edges_fit_a_matrix_with_positive_entries():
    A = gallery.flipped(gallery.grid((3, 3), 10), 0.4)
    assert_fits(recover(A, dictionary=AllEdges(signed=True), method="barrier", eps=0.05), A, 1.2)


def test_a_pattern_fits_a_singular_laplacian_without_its_diagonal():
    A = gallery.grid((3, 3), 10, grounded=False)
    assert_fits(recover(A, dictionary=PatternEdges(9, A), method="barrier", eps=0.05), A, 1.2)


def test_gamma_is_estimated_and_a_wrong_one_is_reported():
    A = gallery.grid((4,), 10)
    unit = A.diagonal() ** -0.5
    best = np.linalg.cond(dense(A) * np.outer(unit, unit))  # Jacobi is optimal on a bipartite graph
    recovery = recover(A, dictionary=Diagonal(4), method="barrier", eps=0.1, gamma=0.9)
    assert_fits(recovery, A, 1.4 * best)
    assert "gamma = 0.9 is more than the dictionary attains" in recovery.notes[0]


@pytest.mark.parametrize("sketch", [False, True])
def test_a_dictionary_that_does_not_span_is_refused(sketch):
    with pytest.raises(InputError, match="every combination of the dictionary is singular"):
        recover(gallery.grid((3, 3)), dictionary=AllEdges(diagonal=False), method="barrier", sketch=sketch)


@on_all_rank_counts
def test_an_indefinite_operator_is_refused_on_every_rank():
    A = gallery.grid((4, 3)).toarray()
    A[0, 11] = A[11, 0] = 4
    with pytest.raises(InputError, match="indefinite"):
        recover(A, "laplacian", method="barrier", comm=WORLD)


@pytest.mark.parametrize("structure", ["laplacian", "inverse"])
@pytest.mark.parametrize("budget", [12, 600])
def test_a_spent_budget_leaves_a_valid_fit(structure, budget):
    A, _ = problem(structure, (4, 3))
    recovery = recover(A, structure, method="barrier", max_products=budget, sketch=budget > 12 or None)
    assert recovery.products <= budget and any("budget" in note for note in recovery.notes)
    values = relative_spectrum(recovery, A)
    assert values[0] > 0 and (budget == 12 or values[-1] <= 1)


def test_a_run_of_hours_is_announced_before_it_starts():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning, match=r"roughly [\d,]+ hours.*-pc_mrec_method descent"):
            recover(gallery.grid((40, 40)), method="barrier", eps=0.01)
    with pytest.raises(InputError, match="hours.*refuses"):
        recover(gallery.grid((70, 70)), method="barrier")


@pytest.mark.parametrize("exact", [True, False])
def test_the_perturbed_solver_needs_no_null_space(exact):
    A = la.block_diag(*(gallery.perturbed(gallery.grid(shape, 10, grounded=False), 2) for shape in [(2, 2), (3,)]))
    least, x = la.eigvalsh(A)[2], la.pinvh(A, rtol=1e-10) @ np.random.default_rng(0).standard_normal((7, 2))
    np.testing.assert_allclose(solve(A, A @ x, least_eigenvalue=least, sketch=not exact), x, atol=1e-6)
    if exact:
        with pytest.raises(ConvergenceError, match="not in the range"):
            solve(A, A @ x + 1, 1e-4, least_eigenvalue=least)


@on_all_rank_counts
def test_the_perturbed_solver_takes_a_distributed_operator():
    A = gallery.perturbed(gallery.grid((2, 3), 10, grounded=False), 2)
    x = np.arange(6) - 2.5
    np.testing.assert_allclose(solve(as_mat(A), A @ x, least_eigenvalue=la.eigvalsh(A)[1]), x, atol=1e-6)
    for wrong in ({"least_eigenvalue": 0}, {"method": "descent"}, {"pattern": A}):
        with pytest.raises(InputError, match="least_eigenvalue"):
            solve(as_mat(A), A @ x, **{"least_eigenvalue": 0.1, **wrong})
    with pytest.raises(InputError, match="semidefinite"):
        solve(as_mat(-A), A @ x, least_eigenvalue=0.1)
