"""Multigrid by contraction: by a dense eigensolve on small graphs, and by its iterations on large ones."""

import re
from dataclasses import replace

import numpy as np
import problems
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import NO_FACTOR, WORLD, PETSc, as_mat, cg, on_all_rank_counts, options, viewed

from petsc_mrec import InputError, gallery, recover
from petsc_mrec.graphs import sparse
from petsc_mrec.recovery import parts
from petsc_mrec.solvers import Problem, accurate
from petsc_mrec.solvers.amg import Contraction, contraction, hierarchy
from petsc_mrec.solvers.amg.sweeps import Sweeps

NAMED = "-pc_type mrec -mrec_pc_type contraction"


@pytest.fixture
def deep(monkeypatch):
    """A small graph gets the levels of a large one, and keeps them distributed."""
    monkeypatch.setattr(contraction, "_MOST_FACTORED_VERTICES", 6)
    monkeypatch.setattr(contraction, "_LATENCY_WORK", 25)
    monkeypatch.setattr(contraction, "_COPIED_SHARE", 0)


def graph_of(A, uneven=False):
    model, *_, frame = parts(recover(as_mat(A, uneven), "laplacian"))
    assert frame.left is None
    return model


def matrix_of(inverse):
    layout = inverse.layout
    return np.vstack(WORLD.allgather(inverse(np.eye(layout.n)[layout.lo : layout.hi])))


def root(A):
    """R with RᵀR = A, from the edges, so that no contrast costs digits."""
    upper, ground = sp.triu(A, 1).tocoo(), A.diagonal() * 2 - abs(A) @ np.ones(A.shape[0])
    edges = np.eye(A.shape[0])[upper.row] + np.sign(upper.data)[:, None] * np.eye(A.shape[0])[upper.col]
    ground = np.where(ground > 1e-11 * A.diagonal(), ground, 0)
    return np.vstack([np.sqrt(abs(upper.data))[:, None] * edges, np.diag(np.sqrt(ground))])


def spectrum(inverse, A, nullity=0):
    """Of the preconditioned matrix, on A's range."""
    R, layout = root(A), inverse.layout
    image = R @ np.vstack(WORLD.allgather(inverse(R.T[layout.lo : layout.hi])))
    np.testing.assert_allclose(image, image.T, atol=1e-3)
    return la.eigvalsh(image)[-(A.shape[0] - nullity) :]


def random_graph(seed):
    """Chains, stars, cliques and random edges, with a contrast of up to 1e9 and a random numbering."""
    rng = np.random.default_rng(seed)
    n, width = rng.integers(60, 200), rng.integers(1, 9)
    parents = [np.arange(n - 1), np.arange(n - 1) // 25, rng.integers(np.arange(1, n))][seed % 3]
    clique = np.array(np.triu_indices(width + 3, 1)) + n // 2
    i, j = np.hstack([[np.arange(1, n), parents], clique, rng.integers(n, size=(2, n * width // 4))])
    weights = 10 ** (rng.integers(10) * rng.uniform(-0.5, 0.5, np.count_nonzero(i != j)))
    L = gallery.laplacian(n, i[i != j], j[i != j], weights)
    return gallery.shuffled(L + sp.diags(L.diagonal() * (np.arange(n) % 40 == 0)), seed)


def bipartite(left, right):
    i, j = np.indices((left, right)).reshape(2, -1)
    return gallery.laplacian(left + right, i, left + j, np.ones(len(i)))


FREE = gallery.grid((11, 12), 100, grounded=False)
SMALL = {
    "plane": (gallery.grid((17, 16)), 0),
    "solid": (gallery.grid((6, 7, 6), 1e3), 0),
    "contrast 1e12": (gallery.grid((16, 16), 1e12), 0),
    "chain": (gallery.grid((200,), 1e6), 0),
    "hubs": (gallery.hubs(250, 3, 1e4), 0),
    "hubs that share their leaves": (bipartite(6, 90), 1),
    "complete": (gallery.laplacian(30, *np.triu_indices(30, 1), np.ones(435)), 1),
    "shuffled": (gallery.shuffled(gallery.grid((16, 16))), 0),
    "pieces": (sp.block_diag([FREE, sp.eye(40), sp.csr_matrix((2, 2)), 1e6 * FREE], "csr"), 4),
    "signed": (gallery.flipped(gallery.hubs(170, 8, 2), 0.4), 0),
    "penalty": (gallery.grid((15, 15)) + sp.diags(1e30 * (np.arange(225) % 15 == 0)), 0),
    "tiny": (1e-60 * gallery.grid((14, 14), 100), 0),
    "huge": (1e60 * gallery.grid((14, 14), 100), 0),
    **{f"random {seed}": (random_graph(seed), 0) for seed in range(9)},
}


@on_all_rank_counts
@pytest.mark.parametrize("name", SMALL)
def test_two_visits_leave_a_spectrum_just_under_one(name, deep):
    A, nullity = SMALL[name]
    with Contraction(twice=True).build(Problem(graph_of(A, uneven=name == "solid"))) as inverse:
        values = spectrum(inverse, A, nullity)
        assert len(inverse.core.levels) > 1
    assert values[0] > 0.25 and values[-1] < 1.001


@on_all_rank_counts
@pytest.mark.parametrize("name", ["plane", "solid", "hubs", "pieces", "random 1"])
def test_one_visit_with_loose_groups_is_positive_too(name, deep):
    A, nullity = SMALL[name]
    with Contraction(loose=True).build(Problem(graph_of(A))) as inverse:
        values = spectrum(inverse, A, nullity)
    assert values[0] > 0.1 and values[-1] < 1.31


@on_all_rank_counts
@pytest.mark.parametrize("spread", [0.01, 3])
def test_an_m_matrix_that_is_not_dominant(spread, deep):
    """Mild scaling leaves the graph a negative ground, and strong scaling gives it a scaling that leaves none."""
    x = sp.diags(10 ** np.random.default_rng(0).uniform(0, spread, 196))
    A = sp.csr_matrix(x @ (gallery.grid((14, 14), 10) + 1e-3 * sp.eye(196)) @ x)
    graph = graph_of(A)
    assert (graph.layout.count(graph.ground < -1e-4 * graph.degrees) == 0) == (graph.x is not None) == (spread > 1)
    with Contraction(twice=True).build(Problem(graph)) as inverse:
        values = la.eigvals(matrix_of(inverse) @ A).real
    assert values.min() > 0.2 and values.max() < 1.001


@pytest.mark.parallel([2, 3])
def test_petsc_takes_the_levels_that_are_too_large_to_copy(deep, monkeypatch):
    monkeypatch.setattr(contraction, "_LATENCY_WORK", 60)
    monkeypatch.setattr(contraction, "_HANDOVER_SIZE_RATIO", 1)
    A = gallery.grid((22, 22), grounded=False)
    with Contraction(twice=True).build(Problem(graph_of(A))) as inverse:
        values = spectrum(inverse, A, 1)
        assert inverse.core.levels[-1].describe() == "PETSc's multigrid"
    assert values[0] > 0.25 and values[-1] < 1.001


@on_all_rank_counts
@pytest.mark.parametrize("name", ["solid", "pieces", "signed", "random 2"])
def test_a_block_takes_one_pass_and_gives_what_its_columns_do(name, deep, monkeypatch):
    graph, passes, plain = graph_of(SMALL[name][0]), [], hierarchy.Hierarchy.solve
    monkeypatch.setattr(hierarchy.Hierarchy, "solve", lambda *given: passes.append(1) or plain(*given))
    block = np.random.default_rng(WORLD.rank).standard_normal((graph.layout.m, 11))
    with Contraction().build(Problem(graph)) as inverse:
        together = inverse(block)
        assert len(passes) == 2
        alone = np.hstack([inverse(column[:, None]) for column in block.T])
    np.testing.assert_allclose(together, alone, atol=1e-9 * np.abs(alone).max())


def landscape(side):
    """Smooth patches over five decades."""
    i, j = sp.triu(gallery.grid((side, side)), 1).nonzero()
    y, x = np.divmod(np.arange(side**2), side)
    k = 10.0 ** np.round(2.5 * np.sin(x / 7) * np.cos(y / 5 + x / 30))
    return gallery.laplacian(side**2, i, j, 2 / (1 / k[i] + 1 / k[j]))


LARGE = {
    "plane": (lambda: gallery.grid((260, 260)), 15),
    "solid": (lambda: gallery.grid((40, 40, 40)), 14),
    "landscape": (lambda: landscape(220), 18),
    "contrast 1e12": (lambda: gallery.grid((200, 200), 1e12), 16),
    "solid at contrast 1e12": (lambda: gallery.grid((32, 32, 32), 1e12, grounded=False), 16),
    "shortcuts": (lambda: problems.shortcuts(200), 14),
    "hubs": (lambda: gallery.hubs(30_000, 3, 1e4), 12),
    "even hubs": (lambda: gallery.hubs(30_000, 5, 1), 10),
    "shuffled": (lambda: gallery.shuffled(gallery.grid((200, 200))), 14),
    "signed": (lambda: gallery.flipped(gallery.grid((150, 150), 100), 0.02), 14),
}


@on_all_rank_counts
@pytest.mark.parametrize("name", LARGE)
def test_the_iterations_on_a_large_graph(name, tmp_path):
    build, most = LARGE[name]
    result = cg(as_mat(build(), uneven=name == "hubs"), in_range=True)
    if name == "even hubs":  # an expander, which is left to Jacobi unless the solver is named
        result = cg(result.ksp.getOperators()[0], NAMED, in_range=True)
    complexity, cycle = re.search(r"complexity (\S+), and (\S+) with", viewed(result.ksp, tmp_path)).groups()
    assert result.iterations <= most and float(complexity) < 6 and float(cycle) < 12


@on_all_rank_counts
def test_the_view_lists_the_levels_and_the_option_counts_as_used(tmp_path):
    view = viewed(cg(as_mat(gallery.grid((200, 200))), NAMED).ksp, tmp_path)
    levels = re.findall(r"level \d+: (\d+) vertices, (\d+) edges, (\d+) visits?: (.*)", view)
    assert f"contraction: {len(levels)} levels" in view and levels[0] == ("40000", "79600", "2", "Gauss-Seidel")
    assert levels[-1][3] == "Cholesky" and ("copied to every rank" in view) == (WORLD.size > 1)


def test_it_refuses_a_combination_that_is_no_graph():
    A, pc = gallery.spectral_poisson(3, 3, 2), PETSc.PC().create()
    pc.setOperators(as_mat(A))
    pc.setType("mrec_dictionary")
    pc.getPythonContext().setDictionary([A])
    with options("-mrec_pc_type contraction"), pytest.raises((InputError, PETSc.Error)) as caught:
        pc.setUp()
    assert "needs a graph" in str(caught.value.__cause__ or caught.value)


@on_all_rank_counts
def test_an_accurate_solve_with_a_large_singular_graph():
    A = gallery.grid((210, 210), 1e4, grounded=False)
    graph, b = graph_of(A), A @ np.cos(np.arange(210**2))
    with accurate(graph) as inverse:
        x = np.concatenate(WORLD.allgather(inverse(b[graph.layout.rows, None])[:, 0]))
    assert np.linalg.norm(b - A @ x) < 1e-8 * np.linalg.norm(b) and abs(x.mean()) < 1e-10


def reweighted(A, factor):
    """With each edge's weight times a function of its ends."""
    upper, n = sp.triu(A, 1).tocoo(), A.shape[0]
    edges = gallery.laplacian(n, upper.row, upper.col, -upper.data * factor(upper.row, upper.col))
    return sp.csr_matrix(edges + sp.diags((A @ np.ones(n)).round(9)))


CHANGES = {
    "a little": (lambda i, j: 1 + 0.3 * np.cos(i + 2 * j), True),
    "much, but smoothly": (lambda i, j: 10 ** (-2 * (i + j) / 180**2), True),
    "a crack": (lambda i, j: np.where((i % 180 == 60) & (j == i + 1), 1e-6, 1), False),
    "anisotropy": (lambda i, j: np.where(j == i + 1, 1e-3, 1), False),
    "at random": (lambda i, j: 1e3 ** np.cos(i * 1.0 * j), False),
}


@on_all_rank_counts
@pytest.mark.parametrize("contrast", [1, 100])
@pytest.mark.parametrize("change", CHANGES)
def test_the_groups_are_kept_while_they_stay_good(change, contrast, tmp_path):
    (factor, holds), A = CHANGES[change], gallery.grid((180, 180), contrast)
    mat, changed = as_mat(A), as_mat(reweighted(A, factor))
    pc = cg(mat, "-pc_type mrec_laplacian").ksp.getPC()
    assert "last set-up" not in viewed(pc, tmp_path)
    changed.copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    kept, fresh = cg(mat, "-pc_type mrec_laplacian", pc=pc), cg(changed, "-pc_type mrec_laplacian")
    sweeping = [line for line in viewed(pc, tmp_path).splitlines() if "Gauss-Seidel" in line]
    assert ("last set-up" in sweeping[0]) == holds and kept.iterations <= fresh.iterations + 3


@on_all_rank_counts
def test_groups_are_judged_by_the_values_that_they_were_made_for(deep):
    """Each step is small, and all together are not."""
    A, last, kept = gallery.grid((20, 20)), None, []
    for step in range(8):
        B = reweighted(A, lambda i, j: np.where(j == i + 1, 0.6**step, 1))  # noqa: B023
        with Contraction(twice=True).build(Problem(graph_of(B), last=last)) as last:
            kept.append(next(level for level in last.core.levels if isinstance(level, Sweeps)).is_kept)
            assert spectrum(last, B)[0] > 0.2
    assert kept[:3] == [False, True, True] and not all(kept[3:])


@on_all_rank_counts
def test_a_new_pattern_gets_new_levels():
    pc = cg(as_mat(gallery.grid((150, 150), 100))).ksp.getPC()
    for A in (gallery.shuffled(gallery.grid((150, 150), 100)), problems.shortcuts(150), gallery.grid((150, 150))):
        assert cg(as_mat(A), pc=pc).iterations <= 16


@on_all_rank_counts
def test_elements_are_not_measured_again_when_their_values_change(tmp_path):
    mat = as_mat(gallery.shuffled(gallery.spectral_poisson(3, 12, 3)))
    first = cg(mat, "-pc_type mrec -pc_mrec_solves 3")
    mat.scale(3.0)
    again = cg(mat, pc=first.ksp.getPC())
    assert again.recovery.products == 3 and abs(again.iterations - first.iterations) <= 1
    assert "last set-up" in viewed(again.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize(("text", "solver"), [("", "sparse Cholesky"), (NO_FACTOR, "BoomerAMG")])
def test_another_solver_is_bought_where_it_wins(text, solver, lacking):
    """Lines of four are all that contraction can make of strong anisotropy."""
    if text and not PETSc.Sys.hasExternalPackage("hypre"):
        lacking("hypre", "this PETSc has no hypre")
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (200, 200))
    first = cg(as_mat(sp.kronsum(1e-3 * line, line).tocsr()), f"-pc_type mrec {text}")
    context, (x, b) = first.ksp.getPC().getPythonContext(), first.ksp.getOperators()[0].createVecs()
    assert "with contraction" in context.reason
    for seed in range(12):
        b.array_w[:] = np.random.default_rng(seed).standard_normal(b.getLocalSize())
        first.ksp.solve(b, x)
    rivals = [solver] if WORLD.size == 1 else [solver, "BoomerAMG"]  # ranks share a factor less well
    assert (
        any(f"with {rival}" in context.reason for rival in rivals)
        and first.ksp.getIterationNumber() < first.iterations / 2
    )


@on_all_rank_counts
def test_a_graph_whose_rows_are_sorted_in_place_after_its_first_use(deep):
    """SciPy does that unasked."""
    A = gallery.shuffled(gallery.grid((12, 12), 100))
    graph = graph_of(A)
    i, j, values = (each[::-1].copy() for each in sparse.entries(graph.layout, graph.off))
    graph = replace(graph, off=sparse.from_distinct(graph.layout, i, j, values))
    assert (graph.floating < 0).all()
    graph.off.sort_indices()
    with Contraction(twice=True).build(Problem(graph)) as inverse:
        values = spectrum(inverse, A)
    assert values[0] > 0.3 and values[-1] < 1.001
