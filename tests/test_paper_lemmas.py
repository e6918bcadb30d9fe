"""The paper's lemmas, each on seeded random instances and against dense algebra."""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg as la
from support import task_for

from petsc_mrec import gallery
from petsc_mrec.dictionaries import AllEdges, Diagonal, Matrices
from petsc_mrec.engines import homotopy, reductions
from petsc_mrec.engines.barrier import packing
from petsc_mrec.engines.barrier.exact import ExactCase
from petsc_mrec.engines.barrier.oracle import OneSidedOracle
from petsc_mrec.engines.barrier.potential import Barriers, least_distance, psi
from petsc_mrec.engines.barrier.sketch import SketchedCase, Target, lemma_degree, lemma_width
from petsc_mrec.iterations.richardson import richardson, richardson_solver
from petsc_mrec.iterations.root_polynomial import Polynomial, chebyshev_solver, inverse_root, root
from petsc_mrec.parallel.random import Stream

seeded = pytest.mark.parametrize("seed", range(4))


def with_spectrum(rng, values):
    basis = la.qr(rng.standard_normal((len(values), len(values))))[0]
    return (basis * values) @ basis.T


def function_of(X, f):
    values, vectors = la.eigh(X)
    return (vectors * f(values)) @ vectors.T


def near(rng, A, lo, hi):
    """A matrix whose eigenvalues relative to A span [lo, hi]."""
    factor = la.cholesky(A, lower=True)
    return factor @ with_spectrum(rng, np.linspace(lo, hi, len(A))) @ factor.T


def dense_potential(A, barriers):
    identity = np.eye(len(A))
    sides = barriers.upper * identity - A, A / barriers.gamma - barriers.lower * identity
    return sum(np.trace(la.expm(la.inv(side))) for side in sides)


@seeded
def test_richardson_converges_at_the_theorems_rate(seed):
    rng, ratio = np.random.default_rng(seed), 2.0 + 3 * seed
    A = with_spectrum(rng, np.logspace(0, 4, 15))
    B, b = near(rng, A, 1 / ratio, 1), rng.standard_normal((15, 1))
    exact = la.solve(A, b)
    for steps in (1, 5, 25):
        error = richardson(A.dot, la.inv(B).dot, b, 1 / ratio, steps) - exact
        assert error.T @ B @ error <= (1 - 1 / ratio) ** (2 * steps) * (exact.T @ B @ exact)


@seeded
@pytest.mark.parametrize("solver", [richardson_solver, chebyshev_solver])
def test_a_fixed_solve_is_symmetric_and_spectrally_accurate(seed, solver):
    rng, rtol = np.random.default_rng(seed), 10.0 ** -(seed + 1)
    A = with_spectrum(rng, np.logspace(0, 3, 15))
    inverse = solver(A.dot, near(rng, la.inv(A), 0.5, 6).dot, 0.5, 6, rtol)(np.eye(15))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-10)
    assert np.abs(la.eigvalsh(inverse, la.inv(A)) - 1).max() <= 1.01 * rtol


@seeded
def test_the_root_polynomial_factors_a_matrix_and_its_inverse(seed):
    rng, alpha, rtol = np.random.default_rng(seed), 0.5 / 3**seed, 10.0 ** -(2 * seed + 1)
    M = with_spectrum(rng, np.logspace(0, 3, 12))
    K = near(rng, la.inv(M), 1, 1 / alpha)
    Z = la.cholesky(K, lower=True) @ la.qr(rng.standard_normal((20, 20)))[0][:12]
    for make, target in ((inverse_root, la.inv(M)), (root, M)):
        C = make(M.dot, K.dot, Z.dot, 1, 1 / alpha, rtol)(np.eye(20))
        assert np.abs(la.eigvalsh(C @ C.T, target) - 1).max() <= 1.01 * rtol
    assert Polynomial.power(-0.5, 1, 1 / alpha, rtol).degree <= np.log(2 / rtol) / np.sqrt(alpha)


def between_barriers(rng, n=8):
    barriers = Barriers(rng.uniform(-0.2, 0.3), rng.uniform(0.9, 1.2), rng.uniform(0.2, 1))
    return with_spectrum(rng, rng.uniform(barriers.gamma * (barriers.lower + 0.13), barriers.upper - 0.13, n)), barriers


def derivatives(A, barriers):
    """Ψ at the lower and at the upper barrier."""
    return (function_of(A, lambda v, side=side: psi(barriers.distances(v)[side])) for side in (0, 1))


@seeded
def test_the_potential_is_the_trace_of_two_exponentials(seed):
    A, barriers = between_barriers(np.random.default_rng(seed))
    assert barriers.potential(la.eigvalsh(A)) == pytest.approx(dense_potential(A, barriers))
    assert barriers.potential(np.array([barriers.upper + 0.1])) == np.inf
    assert Barriers().potential(np.zeros(8)) == pytest.approx(np.exp(1 / least_distance(8)))


@seeded
def test_adding_a_matrix_changes_the_potential_by_at_most_its_bound(seed):
    rng = np.random.default_rng(seed)
    for delta in rng.uniform(0, 0.1, 20):
        A, barriers = between_barriers(rng)
        alpha = min(1, *(side.min() ** 2 for side in barriers.distances(la.eigvalsh(A))))
        step = delta * barriers.gamma * alpha * with_spectrum(rng, rng.random(8) < 0.6)
        below, above = derivatives(A, barriers)
        bound = np.sum(((1 + 2 * delta) * above - (1 - 2 * delta) * below / barriers.gamma) * step)
        assert dense_potential(A + step, barriers) - dense_potential(A, barriers) <= bound + 1e-9


@seeded
def test_moving_the_barriers_changes_the_potential_by_at_most_its_bound(seed):
    rng = np.random.default_rng(seed)
    for delta in rng.uniform(0, 0.1, 20):
        A, old = between_barriers(rng)
        lower, upper = (rng.random() * delta * min(1, side.min() ** 2) for side in old.distances(la.eigvalsh(A)))
        below, above = derivatives(A, old)
        bound = (1 + 2 * delta) * lower * np.trace(below) - (1 - 2 * delta) * upper * np.trace(above)
        new = Barriers(old.lower + lower, old.upper + upper, old.gamma)
        assert dense_potential(A, new) - dense_potential(A, old) <= bound + 1e-9


@seeded
@pytest.mark.parametrize("gamma", [1.0, 0.3])
def test_the_oracle_meets_both_of_its_conditions(seed, gamma):
    rng, eps = np.random.default_rng(seed), 0.04
    B = near(rng, gallery.grid((3, 3), 100, seed=seed).toarray(), 1, 1 / gamma)
    edges = AllEdges().listed(9)
    case = ExactCase(edges, B.dot)
    oracle, F = OneSidedOracle(case, Stream(seed)), case.frame
    A = case.decompose(rng.random(edges.size) / oracle.traces)
    plus, minus = np.exp(3 * rng.random(9)), rng.random(9)
    alpha = oracle(A, plus, minus, gamma, eps).alpha
    step = F.T @ edges.matrix(alpha) @ F
    C_plus, C_minus = ((A.vectors * f) @ A.vectors.T for f in (plus, minus))
    assert alpha.min() >= 0 and la.eigvalsh(step)[-1] <= 1 + 1e-9
    required = ((1 - eps) * np.trace(C_plus) - (1 + eps) * np.trace(C_minus)) / 2
    assert np.sum((C_plus / gamma - C_minus) * step) >= required > 0


def test_the_oracle_falls_short_when_gamma_cannot_be_attained():
    case = ExactCase(Diagonal(12), gallery.grid((12,)).dot)
    A = case.decompose(np.ones(12))
    lowest = (np.arange(12) == 0).astype(float)
    assert not OneSidedOracle(case, Stream(0))(A, lowest, 0 * lowest, 1.0, 0.04).sufficient


def packing_problem(seed, width, n=5, m=12):
    """The first n entries sum to I and have cᵢ = Y•Mᵢ, the others less. So the optimum is tr Y, by duality."""
    rng = np.random.default_rng(seed)
    vectors = np.vstack([la.qr(rng.standard_normal((n, n)))[0], rng.standard_normal((m - n, n))])
    vectors *= np.sqrt(width) ** rng.uniform(-0.5, 0.5, (m, 1))
    Y = with_spectrum(rng, rng.uniform(0.2, 1, n))
    c = np.einsum("ij,jk,ik->i", vectors, Y, vectors) * np.append(np.ones(n), rng.uniform(-0.3, 0.9, m - n))
    case = ExactCase(Matrices(n, [np.outer(v, v) for v in vectors]), np.copy)
    return (case, c, (vectors**2).sum(axis=1)), vectors, np.trace(Y)


def assert_packs(found, c, vectors, optimum, ratio):
    assert found.x.min() >= 0 and la.eigvalsh((vectors.T * found.x) @ vectors)[-1] <= 1 + 1e-9
    assert c @ found.x == pytest.approx(found.value)
    assert ratio * optimum <= found.value <= optimum * (1 + 1e-9) <= found.bound * (1 + 2e-9)


@seeded
def test_long_packing_steps_near_the_optimum_whatever_the_width(seed):
    values = []
    for width in (1, 1e12):
        problem, vectors, optimum = packing_problem(seed, width)
        *_, found = islice(packing.long_steps(*problem), 120)
        assert_packs(found, problem[1], vectors, optimum, 0.95)
        values.append(found.value)
    assert values[0] == pytest.approx(values[1], rel=1e-3)


def test_stated_packing_steps_reach_their_ratio():
    problem, vectors, optimum = packing_problem(0, 1e6, n=3, m=7)
    delta = 0.4
    steps = packing.stated_steps(*problem, delta, Stream(0))
    first = next(steps)
    found = next(found for found in steps if found.value >= (1 - delta / 2) * optimum)
    assert first.value < (1 - delta / 2) * optimum
    assert_packs(found, problem[1], vectors, optimum, 1 - delta)


@seeded
def test_the_sketch_is_within_rho_of_every_product(seed):
    rng, rho = np.random.default_rng(seed), 0.2
    B = gallery.perturbed(gallery.grid((4, 4), 100, seed=seed), 2, seed)
    edges = AllEdges().listed(16)
    w = rng.random(edges.size) / edges.quadratic(la.cholesky(la.inv(B), lower=True))
    w *= 0.8 / la.eigvalsh(edges.matrix(w).toarray(), B)[-1]
    barriers, half = Barriers(-0.1, 0.95), function_of(B, lambda v: v**-0.5)
    A = half @ edges.matrix(w) @ half
    target = Target(la.inv(B).dot, la.cholesky(B, lower=True).dot, 16)
    sketch = SketchedCase(edges, target, Stream(seed), lemma_width(edges.size, rho), lemma_degree(16, rho)).decompose(w)
    vectors = np.eye(16)[edges.i] + edges.sign[:, None] * np.eye(16)[edges.j]
    for distances, C in zip(barriers.distances(sketch.values), derivatives(A, barriers), strict=True):
        truth = np.einsum("ij,jk,ik->i", vectors, half @ C @ half, vectors)
        assert np.abs(sketch.forms(psi(distances)) / truth - 1).max() <= rho
    assert barriers.potential(sketch.values, sketch.masses) == pytest.approx(dense_potential(A, barriers), rel=rho)


def m_matrix(seed):
    """Irreducible, and far from diagonally dominant."""
    scale = 10 ** np.random.default_rng(seed).uniform(-1, 1, 20)
    return gallery.hubs(20, seed=seed).toarray() * np.outer(scale, scale)


def is_sddm(M):
    slack = 1e-9 * np.abs(M).max()
    return (M - np.diag(M.diagonal())).max() <= slack and M.sum(axis=1).min() >= -slack


@seeded
def test_an_irreducible_m_matrix_has_a_positive_inverse_whose_row_sums_make_it_dominant(seed):
    M = m_matrix(seed)
    reduction = reductions.scaled_inverse(task_for(la.inv(M)), la.inv(M).dot)
    dominant = la.inv(reduction.B(np.eye(20)))
    assert reduction.x.min() > 0 and not is_sddm(M) and is_sddm(dominant)
    np.testing.assert_allclose(dominant / np.outer(reduction.x, reduction.x), M, atol=1e-7 * M.max())


@seeded
@pytest.mark.parametrize("shift", [1e-2, 1, 1e2])
def test_shifting_an_inverse_keeps_its_class(seed, shift):
    A = gallery.inverse(gallery.hubs(20, seed=seed))
    stage = homotopy.shifted(A.dot, np.copy, shift)(np.eye(20))
    assert is_sddm(la.inv(stage)) and np.allclose(la.eigvalsh(stage), la.eigvalsh(A) + shift)
    A = gallery.pseudoinverse(gallery.hubs(20, grounded=False, seed=seed))
    reduction = reductions.deflated(task_for(A), A.dot, all_singular=True)
    L = la.pinvh(homotopy.shifted(A.dot, reduction.null.project, shift)(np.eye(20)), rtol=1e-10)
    assert is_sddm(L) and np.abs(L.sum(axis=1)).max() <= 1e-9 * L.max()
