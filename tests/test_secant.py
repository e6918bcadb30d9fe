"""Secant fits: of inverses that are only near a graph, of perturbed Laplacians, and again after a change."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from support import (
    DEAR,
    NO_FACTOR,
    WORLD,
    Shell,
    as_mat,
    assert_same_graph,
    cg,
    on_all_rank_counts,
    task_for,
    true_condition,
)

from petsc_mrec import PatternEdges, gallery, recover
from petsc_mrec.engines import pricing
from petsc_mrec.engines.secant.steps import Secant
from petsc_mrec.graphs import search
from petsc_mrec.graphs.tree import Tree, tree_order
from petsc_mrec.parallel.layout import Layout


def shell(A, **keywords):
    return Shell(A.matvec, A.shape[0], **keywords)


def dense_pseudoinverse(side):
    """Of a graph with every edge, beside one with a single edge."""
    M = gallery.fractional_laplacian(side)
    L = sp.csr_matrix(M - np.diag(M.sum(axis=1)))
    return gallery.pseudoinverse(sp.block_diag([L, gallery.grid((2,), grounded=False)], "csr"))


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["mrec", "mrec_inverse"])
@pytest.mark.parametrize(
    "build",
    [lambda: problems.element_inverse(45), lambda: problems.perturbed_inverse(gallery.grid((80, 80)))],
    ids=["elements", "perturbed"],
)
def test_an_inverse_that_is_near_a_graph(build, kind):
    result = cg(shell(build(), uneven=True).mat, f"{DEAR} -pc_type {kind}")
    assert result.recovery.structure == "inverse" and result.recovery.products <= 80 and result.iterations <= 30


def test_a_pattern_that_holds_no_exact_graph_is_a_hint():
    M = gallery.grid((50, 50))
    recovery = recover(shell(problems.perturbed_inverse(M)).mat, pattern=M)
    assert recovery.products <= 80 and recovery.condition <= 5


def test_a_high_contrast_takes_more_rounds():
    result = cg(shell(problems.perturbed_inverse(gallery.grid((60, 60), 1e4))).mat, "-pc_type mrec_inverse")
    assert 80 < result.recovery.products <= 130 and result.iterations <= 35


@on_all_rank_counts
@pytest.mark.parametrize("structure", ["inverse", "pinv"])
def test_both_inverses_of_a_graph_with_every_edge(structure):
    A = gallery.inverse(gallery.fractional_laplacian(18)) if structure == "inverse" else dense_pseudoinverse(18)
    recovery = recover(Shell(A).mat, eps=0.2, max_degree=12, max_products=400)
    assert recovery.structure == structure
    assert true_condition(recovery, A) <= 2.5 and recovery.edge_count <= 6 * len(A)


def test_an_exact_inverse_with_long_rows_is_still_found_exactly():
    line = sp.diags([1.0, 1, 1], [-1, 0, 1], (10, 10))
    M = sp.csr_matrix(27.01 * sp.eye(1000) - sp.kron(sp.kron(line, line), line))
    assert_same_graph(recover(Shell(problems.factorised(M), 1000).mat), M, rtol=1e-4)


@on_all_rank_counts
@pytest.mark.parametrize("inverse", [False, True])
def test_the_plain_step_lowers_the_objective(inverse):
    """By dense algebra, with the ratios that the engine computes once its solves have caught up."""
    M = gallery.grid((7, 7), 100)
    T = gallery.perturbed(M)
    task = task_for(np.linalg.inv(T) if inverse else T, WORLD)
    edges, secant, objective = PatternEdges(task.layout, M), Secant(task, task.A, inverse), []
    secant.draw(edges, w := np.ones(edges.size), 12, 12)
    U, V = task.layout.gather(secant.U), task.layout.gather(secant.V)
    np.testing.assert_allclose(T @ U, V, atol=1e-10)
    for _ in range(6):
        L = task.layout.gather(edges.matrix(w).toarray())
        objective.append(np.sum(U * (L @ U)) + np.sum(V * np.linalg.solve(L, V)))
        for _ in range(3):
            secant.descend(edges, w, 1)
        assert secant.misfit == pytest.approx(objective[-1] / 12 - 2, rel=1e-4)
        w = w * secant.ratios
    assert (np.diff(objective) < 0).all()


@pytest.mark.parametrize("hidden", [lambda: gallery.grid((9, 9, 9), 1e4), lambda: gallery.hubs(600, grounded=False)])
def test_a_perturbed_laplacian_takes_a_few_hundred_products(hidden):
    A = gallery.perturbed(hidden())
    recovery = recover(Shell(A).mat, eps=0.05)
    assert recovery.products <= 600 and true_condition(recovery, A) <= 3.5


@pytest.mark.parallel([1, 2])
def test_above_the_limit_no_step_compares_all_pairs(monkeypatch):
    monkeypatch.setattr(pricing, "ALL_PAIRS", 300)
    compared, anywhere = [], pricing.anywhere
    monkeypatch.setattr(
        pricing, "anywhere", lambda *given: compared.append(given[0].count(given[1])) or anywhere(*given)
    )
    A = gallery.perturbed(gallery.grid((26, 26), 100))
    assert true_condition(recover(Shell(A).mat, eps=0.1), A) <= 3.5 and 0 < max(compared) ** 2 <= 300 * len(A)


@on_all_rank_counts
def test_a_changed_operator_is_refitted_from_its_last_graph():
    M, scale = gallery.grid((40, 40), 10), sp.diags(1 + np.linspace(0, 0.5, 1600))
    first = recover(shell(problems.perturbed_inverse(M)).mat)
    changed, other = (problems.perturbed_inverse(each) for each in (scale @ M @ scale, gallery.shuffled(M)))
    again, afresh = (recover(shell(A).mat, start=first) for A in (changed, other))
    assert again.products <= 45 < first.products and again.condition <= 5 and afresh.condition <= 8


def test_a_forward_refit_saves_the_search():
    before, after = (gallery.perturbed(gallery.grid((22, 22), 100), seed=seed) for seed in (0, 1))
    first = recover(Shell(before).mat, eps=0.05)
    again = recover(Shell(3 * after).mat, eps=0.05, start=first)
    assert again.products <= 0.7 * first.products and true_condition(again, after) <= 3.5


@pytest.mark.parallel([1, 2])
def test_many_solves_reweight_a_stored_graph():
    mat = as_mat(problems.interior_penalty(2, 22))
    once, often = (cg(mat, f"-pc_type mrec {NO_FACTOR} -pc_mrec_solves {solves}") for solves in (1, 1000))
    assert often.recovery.method == "descent" != once.recovery.method and often.iterations <= 0.8 * once.iterations


def test_an_operator_that_suits_nothing_costs_a_bounded_number_of_products_and_says_so():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((500, 500)))[0]
    recovery = recover(Shell((Q * np.logspace(0, 5, 500)) @ Q.T + 1e3).mat)
    assert recovery.products <= 1000 and "poor" in str(recovery)


@on_all_rank_counts
@pytest.mark.parametrize(("count", "dimension"), [(1, 1), (5, 2), (700, 2), (300, 20)])
def test_the_tree_finds_what_comparing_all_pairs_does(count, dimension):
    rng, layout = np.random.default_rng(0), Layout.even(WORLD, count)
    points = np.round(rng.random((count, dimension)), 2)  # with ties
    order, turn, k = tree_order(points), rng.permutation(count), min(count, 4)
    found = search.nearest(layout, layout.rows, points[layout.rows], k)
    distances = cdist(points[layout.rows], points)
    np.testing.assert_allclose(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :k])
    squares = np.where(turn < turn[:, None], cdist(*[points[order]] * 2) ** 2, np.inf)
    np.testing.assert_allclose(-Tree(points[order], turn).nearest(points[order], k, turn)[1], np.sort(squares)[:, :k])
