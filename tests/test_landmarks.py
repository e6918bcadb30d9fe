"""Shells with wide, decaying or noisy rows. Their graphs are judged by CG, beside the graph of the true entries."""

import numpy as np
import problems
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from meshes import assemble
from scipy.sparse.linalg import aslinearoperator
from scipy.sparse.linalg import cg as scipy_cg
from support import WORLD, PETSc, Shell, as_mat, cg, on_all_rank_counts, options, whole

from petsc_mrec import gallery, recover
from petsc_mrec.engines.probing.landmarks import codes
from petsc_mrec.engines.probing.landmarks.search import Search
from petsc_mrec.graphs import sparse
from petsc_mrec.graphs.edges import EdgeSet, Pairs
from petsc_mrec.parallel.layout import Layout

MOST_PRODUCTS = 150
GRAPH = "-pc_type mrec_laplacian"


def shell_of(operator, **keywords):
    return Shell(operator.dot, operator.shape[0], **keywords)


def graph_of(recovery):
    return sparse.gather(Layout(WORLD, recovery.matrix.getLocalSize()[0]), sparse.from_mat(recovery.matrix))


def probed(operator, most=MOST_PRODUCTS, **keywords):
    """The graph, and the lines of the monitor on the first rank."""
    shell, lines = shell_of(operator, uneven=True), []
    recovery = recover(shell.mat, monitor=lines.append, **keywords)
    assert recovery.products == shell.count <= most
    return graph_of(recovery), WORLD.bcast(lines)


def iterations(A, graph):
    """Of SciPy's CG with the graph's exact inverse."""
    steps, b = [], A @ np.random.default_rng(0).standard_normal(A.shape[0])
    M = problems.products_of(problems.factorised(graph + 1e-13 * sp.diags(graph.diagonal())), A.shape[0])
    assert scipy_cg(A, b, rtol=1e-8, M=M, maxiter=500, callback=steps.append)[1] == 0
    return len(steps)


def assert_as_good_as_from_the_entries(A, graph):
    assert iterations(A, graph) <= 1.3 * iterations(A, graph_of(recover(as_mat(A))))


ELEMENTS = {
    "quadrilaterals 6": lambda: assemble("poisson", "quad", 6, 12),
    "tetrahedra 4": lambda: assemble("poisson", "tet", 4, 5),
    "tetrahedra 6": lambda: assemble("poisson", "tet", 6, 3),
    "hexahedra 2": lambda: assemble("poisson", "hex", 2, 9),
    "hexahedra 4": lambda: assemble("poisson", "hex", 4, 4),
    "hexahedra 6": lambda: assemble("poisson", "hex", 6, 3),
    "jumps, hexahedra 3": lambda: assemble("jumps", "hex", 3, 6),
    "jumps, triangles 6": lambda: assemble("jumps", "tri", 6, 25),
    "interior penalty 4": lambda: problems.interior_penalty(4, 14),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_high_order_elements(name):
    A = ELEMENTS[name]()
    assert_as_good_as_from_the_entries(A, probed(A)[0])


@on_all_rank_counts
def test_the_graph_does_not_depend_on_the_ranks_nor_need_a_local_numbering():
    A = gallery.shuffled(assemble("jumps", "hex", 3, 5))
    graph, lines = probed(A)
    assert "by landmarks" in lines[-1] and abs(graph - graph.T).max() <= 1e-12 * graph.max()
    assert_as_good_as_from_the_entries(A, graph)
    alone = recover(aslinearoperator(A)).to_scipy()
    assert abs(graph - alone).sum() <= 0.01 * abs(alone).sum()  # rounding may tip an entry over its bar


def test_135_products_do_for_a_mesh_sixteen_times_as_large_too():
    for cells in (6, 24):
        A = gallery.spectral_poisson(8, cells, 2)
        assert_as_good_as_from_the_entries(A, probed(A, most=135)[0])


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_size_of_the_operator_does_not_matter(size):
    A = assemble("poisson", "quad", 6, 8)
    assert_as_good_as_from_the_entries(A, probed(size * A)[0] / size)


@on_all_rank_counts
def test_a_singular_operator_in_two_parts_keeps_its_null_space():
    A = sp.block_diag([gallery.spectral_poisson(4, cells, 3, dirichlet=False) for cells in (2, 3)], "csr")
    result = cg(Shell(A).mat, GRAPH, in_range=True)
    assert result.recovery.products <= MOST_PRODUCTS and result.iterations <= 40
    assert sp.csgraph.connected_components(graph_of(result.recovery))[0] == 2


def test_dirichlet_rows_whose_columns_were_left():
    A, fixed = gallery.spectral_poisson(4, 3, 3, dirichlet=False), 1.0 * (np.arange(13**3) < 13**2)
    free = sp.diags(1 - fixed)
    graph, _ = probed(free @ A + sp.diags(fixed))
    assert_as_good_as_from_the_entries(free @ A @ free + sp.diags(fixed), graph)


def test_coordinates_take_the_place_of_landmarks():
    A, points = assemble("poisson", "quad", 6, 10), np.indices((61, 61)).reshape(2, -1).T
    assert_as_good_as_from_the_entries(A, probed(A, most=120, coordinates=points)[0])


def test_a_repeat_set_up_starts_from_the_last_graph():
    first, moved = (assemble("poisson", "quad", 6, 8, seed) for seed in (0, 1))
    start = recover(Shell(first, uneven=True).mat)
    graph, lines = probed(moved, most=85, start=start)
    assert "the last graph" in lines[-1]
    assert_as_good_as_from_the_entries(moved, graph)


@pytest.mark.parametrize(("refinements", "rtol"), [(2, 1e-3), (3, 1e-3), (5, 1e-3), (5, 1e-5)])
def test_a_schur_complement_with_an_inner_iterative_solve(refinements, rtol):
    assert iterations(problems.darcy(refinements), probed(problems.darcy(refinements, rtol))[0]) <= 18


def test_a_small_noisy_shell_is_not_called_unsymmetric_when_its_columns_are_read():
    shell, pc = shell_of(problems.darcy(3, 1e-3)), PETSc.PC().create()
    pc.setOperators(shell.mat)
    with options("-pc_type mrec -pc_mrec_solves 100 -pc_mrec_max_products 140"):
        pc.setFromOptions()
        pc.setUp()
    assert pc.getPythonContext().route == "cholesky" and pc.getPythonContext().recovery.decoded is not None


@pytest.mark.parametrize(
    "build",
    [
        lambda: gallery.shuffled(gallery.grid((70, 70), 1e4)),
        lambda: gallery.grid((16, 16, 16), 100),
        lambda: gallery.grid((5000,)),
        lambda: gallery.hubs(3000),
    ],
)
def test_a_graph_in_single_precision_comes_back(build):
    M = build()
    graph, _ = probed(problems.single(M))
    assert abs(graph - M).max() <= 1e-3 * M.max() and iterations(M, graph) <= 10


def test_elements_in_single_precision():
    A = assemble("poisson", "hex", 4, 4)
    assert_as_good_as_from_the_entries(A, probed(problems.single(A))[0])


@on_all_rank_counts
def test_newton_krylov_with_a_differenced_jacobian():
    L = as_mat(gallery.grid((60, 60)))
    u, f = L.createVecs()

    def residual(_, x, y):
        L.mult(x, y)
        y.array[:] += 1e-3 * (x.array_r**3 - 1)

    snes = PETSc.SNES().create()
    snes.setFunction(residual, f)
    snes.setUseMF(True)
    with options(f"-ksp_type cg -ksp_rtol 1e-5 -snes_rtol 1e-8 {GRAPH}"):
        snes.setFromOptions()
        snes.getKSP().getPC().setFromOptions()  # SNES takes a matrix-free Jacobian to mean no PC
        snes.solve(None, u)
    assert snes.getConvergedReason() > 0 and snes.getLinearSolveIterations() <= 12 * snes.getIterationNumber()
    assert snes.getKSP().getOperators()[1].getType() == "mffd"
    assert snes.getKSP().getPC().getPythonContext().recovery.products <= MOST_PRODUCTS
    x = whole(u)
    assert np.linalg.norm(gallery.grid((60, 60)) @ x + 1e-3 * (x**3 - 1)) <= 1e-8
    snes.destroy()


@on_all_rank_counts
@pytest.mark.parametrize("mended", [True, False])
def test_a_graph_that_falls_apart_is_mended_or_grounded(monkeypatch, mended):
    """The search is made to lose every edge across a line, which leaves the far side without a ground."""
    M, run = gallery.grid((40, 40), 10), Search.run

    def losing(search):
        edges = run(search).estimate.edges
        i, j = edges.names[edges.ends].T
        edges.keep((i < 800) == (j < 800))
        return search

    monkeypatch.setattr(Search, "run", losing)
    if not mended:
        monkeypatch.setattr(Search, "mend", lambda *_: None)
    rng = np.random.default_rng(0)
    noisy = problems.products_of(lambda x: M @ x * (1 + 2e-5 * rng.standard_normal(1600)), 1600)
    graph, lines = probed(noisy, most=400)
    assert any("fallen apart at 80 rows" in line for line in lines)
    values = la.eigh(M.toarray(), graph.toarray(), eigvals_only=True)  # which needs a definite graph
    assert values[-1] <= (1.5 if mended else 1e4) * values[0]


def test_a_poor_graph_gives_way_to_the_entries_over_many_solves():
    """By landmarks it takes over 150 iterations. The entries show the two fields."""
    result = cg(Shell(assemble("elastic", "tri", 4, 12)).mat, "-pc_type mrec -pc_mrec_solves 200")
    assert result.recovery.decoded is not None and result.recovery.products <= 320 and result.iterations <= 45


@on_all_rank_counts
def test_the_inverse_of_an_irregular_graph_takes_few_rounds():
    M, lines = gallery.hubs(1200, 10, 1) + sp.eye(1200) / 100, []
    M = sp.block_diag([M, sp.eye(2)], "csr")  # and two vertices with no edge
    shell = Shell(problems.factorised(M), M.shape[0])
    recovery = recover(shell.mat, "inverse", monitor=lines.append)
    assert recovery.exact and shell.count <= 120 and len(lines) <= 18
    assert abs(graph_of(recovery) - M).max() <= 1e-8 * M.max()


def test_a_code_spells_its_name():
    names, keys = np.array([0, 1, 12345, 2**31 + 7]), np.array([3, 2**32 - 1])
    words = codes.codes(keys, names).astype(np.uint64)
    assert [[codes.name_of(key, word) for key, word in zip(keys, row, strict=True)] for row in words] == [
        [name, name] for name in names
    ]


@on_all_rank_counts
def test_edges_from_any_rank_reach_both_of_their_rows():
    layout, rng = Layout.even(WORLD, 30), np.random.default_rng(WORLD.rank)
    edges, expected = EdgeSet(layout), np.zeros((30, 30))
    for _ in range(3):
        i = rng.integers(30, size=25)
        j = (i + rng.integers(1, 30, size=25)) % 30
        edges.add([(Pairs(i, j, 1.0 + i + j), 1.0), (Pairs(j, i, 2.0 + i + j), 1.0)])
        expected[i, j] = expected[j, i] = 1.0 + i + j
    assert np.array_equal(sparse.gather(layout, edges.rows(edges.values)).toarray(), layout.max(expected))
    ends = edges.names[edges.ends]
    marks = np.where(edges.ends < layout.m, 100.0 * ends + ends[:, ::-1], np.nan)
    edges.complete(marks)
    assert np.array_equal(marks, 100.0 * ends + ends[:, ::-1])


@on_all_rank_counts
def test_a_cutoff_is_exact_over_all_ranks():
    values = np.r_[10 ** np.random.default_rng(0).uniform(-200, 200, 97), 0, 1, 1]
    layout, ordered = Layout.even(WORLD, 100), np.sort(values)[::-1]
    for most in (0, 1, 17, 50, 98, 99, 1000):
        assert layout.cutoff(values[layout.lo : layout.hi], most) == ordered[min(most, 99)]
