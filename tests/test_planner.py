"""Which route -pc_type mrec takes, what it spends on that, and when it changes its mind.

The expected routes are the same on any number of ranks, with hypre and without, but for a near tie with Cholesky.
"""

from types import SimpleNamespace

import numpy as np
import problems
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from meshes import assemble
from support import (
    CHEAP,
    DEAR,
    NO_FACTOR,
    PLATE_ROUTE,
    WORLD,
    PETSc,
    Shell,
    as_mat,
    cg,
    context,
    explicit,
    on_all_rank_counts,
    options,
    viewed,
    whole,
)

from petsc_mrec import InputError, gallery, load, recover, solve
from petsc_mrec.measures.patch import Patch
from petsc_mrec.operators import as_operator
from petsc_mrec.recovery import parts
from petsc_mrec.solvers.amg.contraction import ContractedHierarchy
from petsc_mrec.solvers.cholesky.factor import Factor
from petsc_mrec.solvers.inner_pc import InnerPC
from petsc_mrec.solvers.product import Function
from petsc_mrec.solvers.smoother import Smoother


def shell_of(operator, **keywords):
    return Shell(operator.matvec, operator.shape[0], **keywords)


def again(ksp, seed=0):
    """One more solve, with a new right-hand side."""
    mat = ksp.getOperators()[0]
    x, b = mat.createVecs()
    b.array_w[:] = np.random.default_rng(seed).standard_normal(b.getSize())[slice(*b.getOwnershipRange())]
    ksp.solve(b, x)
    return SimpleNamespace(x=whole(x), residual=(mat * x - b).norm() / b.norm(), iterations=ksp.getIterationNumber())


def floating(M):
    return sp.csr_matrix(M - sp.diags(M @ np.ones(M.shape[0])))


def contrasts(m):
    """The normal equations of weighted contrasts, each among three of m unknowns."""
    rng, n = np.random.default_rng(0), 3 * m
    unknowns, values = (rng.integers(m, size=(n, 1)) + rng.integers(300, size=(n, 3))) % m, rng.standard_normal((n, 3))
    B = sp.csr_matrix(((values - values.mean(axis=1)[:, None]).ravel(), (unknowns.ravel(), np.arange(3 * n) // 3)))
    return B @ sp.diags(10 ** rng.uniform(-3, 3, n)) @ B.T


@pytest.fixture
def solvers(monkeypatch):
    """The order of each matrix on which multigrid or a factorisation is set up."""
    built, plain, contracting = [], InnerPC.__init__, ContractedHierarchy.__init__

    def counted(self, layout, S, *rest):
        if isinstance(S, PETSc.Mat) or layout.sum(S.nnz) > layout.n:
            built.append(layout.n)
        plain(self, layout, S, *rest)

    def contracted(self, graph, *rest):
        before = len(built)
        contracting(self, graph, *rest)
        built[before:] = [graph.layout.n]  # its bottom is part of it

    def factorised(self):
        built.append(self.layout.n)
        return factorising(self)

    factorising = Factor.factorise
    monkeypatch.setattr(Factor, "factorise", factorised)
    monkeypatch.setattr(InnerPC, "__init__", counted)
    monkeypatch.setattr(ContractedHierarchy, "__init__", contracted)
    return built


STORED = {
    "triangles": (lambda: assemble("poisson", "tri", 4, 30), "graph", 45),
    "hexahedra with jumps": (lambda: assemble("jumps", "hex", 3, 6), "graph", 35),
    "stencil": (lambda: gallery.grid((120, 120), 100), "graph", 15),
    "short time step": (lambda: assemble("heat", "hex", 3, 5), "jacobi", 45),
    "mass": (lambda: gallery.mass(2, 5), "jacobi", 25),
    "expander": (lambda: problems.random_graph(20_000), "jacobi", 35),
    "dense, well conditioned": (lambda: gallery.fractional_laplacian(35) + 30 * np.eye(35**2), "jacobi", 15),
    "Green's matrix": (lambda: gallery.inverse(gallery.grid((36, 36), 1e4)), "graph", 2),
    "elasticity": (lambda: assemble("elastic", "tri", 2, 30), "graph", 90),
    "nearly incompressible": (lambda: problems.elastic_body((40, 40), 100)[0], "multigrid", 90),
    "matting": (lambda: problems.matting(130), "icc", 220),
    "frame": (lambda: problems.space_frame(30, 5), "icc", 900),
    "normal equations": (lambda: problems.normal_equations(5000, 8, 300), "icc", 450),
    "plate": (lambda: problems.clamped_plate(100), PLATE_ROUTE, 150 if PLATE_ROUTE == "multigrid" else 800),
}
FACTORED = "elasticity", "nearly incompressible", "frame", "plate"
"""Those take their route above only if there is no memory for a factor."""
# GAMG, the multigrid of a build without hypre, takes up to this many times the iterations.
SLACK = 1 if PETSc.Sys.hasExternalPackage("hypre") else 3


@on_all_rank_counts
@pytest.mark.parametrize(
    ("name", "text"), [*((name, "") for name in STORED), *((name, NO_FACTOR) for name in FACTORED)]
)
def test_the_route_of_a_stored_operator(name, text, solvers):
    build, route, most = STORED[name]
    if name in FACTORED and not text and (name != "elasticity" or WORLD.size == 1):  # MUMPS takes longer than its graph
        route, most = "cholesky", 3
    result = cg(as_mat(build(), uneven=name in ("triangles", "expander", "elasticity")), f"-pc_type mrec {text}")
    assert context(result.ksp).route == route
    assert result.iterations <= most * (1 if route in ("jacobi", "icc") else SLACK)
    assert result.recovery.products <= (8 if route == "jacobi" else 40)
    built = solvers.count(result.recovery.size)  # an incomplete factor is made anew for each shift that it tries
    assert (
        1 <= built <= 5 if route == "icc" else built == (route != "jacobi" and result.recovery.structure == "laplacian")
    )
    assert (result.recovery.method == "stock") == (route != "graph") == ("no graph is used" in str(result.recovery))


SHELLS = {
    "Stokes": (lambda: problems.stokes(5), 16),
    "stiffness plus inverse": (lambda: problems.stiffness_plus_inverse(40), 12),
    "hubs": (lambda: problems.hub_inverse(1000), 25),
    "short-range kernel": (
        lambda: problems.products_of(problems.covariance(500, "Gaussian", 0.02, 1e-2).dot, 500),
        120,
    ),
}


@on_all_rank_counts
@pytest.mark.parametrize("name", SHELLS)
def test_a_shell_that_plain_cg_solves_is_left_to_it(name):
    build, most = SHELLS[name]
    shell = shell_of(build())
    plain = cg(shell.mat, "-pc_type none").iterations
    shell.count, result = 0, cg(shell.mat)
    assert context(result.ksp).route == "none" and result.recovery.products <= most
    assert result.iterations <= 1.1 * plain


@on_all_rank_counts
@pytest.mark.parametrize("inverse", [False, True])
def test_a_shell_that_hides_a_graph_gets_it(inverse):
    M = gallery.grid((50, 50), 1e4)
    result = cg((Shell(problems.factorised(M), M.shape[0]) if inverse else Shell(M)).mat, DEAR if inverse else CHEAP)
    assert context(result.ksp).route == "graph" and result.recovery.products <= 130
    assert abs(result.recovery.to_scipy() - M).max() <= 1e-6 * M.max()


@pytest.mark.parametrize("n", [30, 130, 200, 300, 600])
@pytest.mark.parametrize("kind", ["kernel", "dense graph", "its inverse", "scaled"])
def test_unasked_a_shell_gets_few_products(kind, n):
    rng = np.random.default_rng(0)
    nonlocal_ = gallery.fractional_laplacian(25, 0.9)[:n, :n]
    A = {
        "kernel": lambda: problems.covariance(n, "Matérn", 0.5, 1e-6),
        "dense graph": lambda: gallery.perturbed(gallery.grid((n,), 1e4)),
        "its inverse": lambda: gallery.inverse(nonlocal_ - np.diag(nonlocal_.sum(axis=1) - 1e-6)),
        "scaled": lambda: nonlocal_ * np.outer(*[10 ** rng.uniform(-3, 3, n)] * 2),
    }[kind]()
    shell, pc = Shell(A), PETSc.PC().create()
    pc.setOperators(shell.mat)
    pc.setType("mrec")
    pc.setUp()
    assert pc.getPythonContext().recovery.products == shell.count <= min(n + 12, 320)
    assert np.linalg.eigvalsh(explicit(pc))[0] > 0


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["python", "shell"])
def test_a_shells_own_diagonal_is_used(kind):
    scale = sp.diags(10 ** np.random.default_rng(0).uniform(-2, 2, 2000))
    aij = as_mat(scale @ problems.random_graph(2000, shift=1) @ scale)
    offers = SimpleNamespace(mult=lambda _, x, y: aij.mult(x, y), getDiagonal=lambda _, d: aij.getDiagonal(d))
    mat = PETSc.Mat().createPython(aij.getSizes(), offers).setUp()
    result = cg(mat if kind == "python" else PETSc.Mat().createTranspose(aij))
    assert context(result.ksp).route == "jacobi" and result.iterations <= cg(aij, "-pc_type jacobi").iterations + 1


@on_all_rank_counts
@pytest.mark.parametrize("fault", ["raises", "negative"])
def test_a_diagonal_that_cannot_be_used_is_ignored(fault):
    aij = as_mat(problems.random_graph(2000, shift=1))

    def diagonal(_, d):
        d.array_w[:] = 1 - 2 * (WORLD.rank == 0)
        if fault == "raises":
            raise NotImplementedError

    offers = SimpleNamespace(mult=lambda _, x, y: aij.mult(x, y), getDiagonal=diagonal)
    assert context(cg(PETSc.Mat().createPython(aij.getSizes(), offers).setUp()).ksp).route == "none"


@on_all_rank_counts
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type mrec_laplacian",
        "-pc_type mrec -pc_mrec_method entries",
        "-pc_type mrec -pc_mrec_eps 0.5",
        "-pc_type mrec -pc_mrec_smooth false",
        "-pc_type mrec -mrec_pc_type sor",
    ],
)
def test_a_graph_that_was_asked_for_is_given_though_it_does_not_pay(text):
    A = problems.random_graph(1500)
    result = cg(as_mat(A), text)
    assert context(result.ksp).route == "graph" and "was given" in context(result.ksp).reason
    assert abs(result.recovery.to_scipy() - A).max() < 1e-12 and recover(A).exact


def test_the_inner_pcs_options_count_without_setfromoptions(tmp_path):
    A, pc, lines = problems.random_graph(1500), PETSc.PC().create(), []
    pc.setOperators(as_mat(A))
    pc.setType("mrec")
    with options("-mrec_pc_type sor"):
        pc.setUp()
        solve(A, np.ones(1500), monitor=lines.append)
    assert "route: graph" in lines[-1] and all(words in viewed(pc, tmp_path) for words in ("route: graph", "type: sor"))


def test_what_is_saved_is_the_graph(tmp_path):
    A = problems.random_graph(1500)
    cg(as_mat(A), f"-pc_type mrec -pc_mrec_save {tmp_path}/saved")
    assert abs(load(tmp_path / "saved").to_scipy() - A).max() < 1e-12
    stock = cg(as_mat(A)).recovery
    stock.save(tmp_path / "diagonal")
    assert str(load(tmp_path / "diagonal")) == str(stock) and np.array_equal(stock.weights, A.diagonal())


@on_all_rank_counts
def test_the_solver_of_a_trial_is_not_built_again(solvers):
    result = cg(as_mat(gallery.anisotropic_q1(50) + sp.eye(49**2) / 50), "-pc_type mrec_laplacian -pc_mrec_monitor")
    assert result.recovery.products > 10 and solvers == [49**2]


@on_all_rank_counts
@pytest.mark.parametrize(
    ("name", "words"), [("triangles", "by strong entries"), ("mass", "stock"), ("nearly incompressible", "stock")]
)
def test_the_route_is_told_in_one_line(name, words, tmp_path):
    lines, pc = [], PETSc.PC().create()
    pc.setOperators(as_mat(STORED[name][0]()))
    pc.setType("mrec")
    pc.getPythonContext().configure(monitor=lines.append)
    pc.setUp()
    view = viewed(pc, tmp_path)
    (line,) = [line.strip() for line in view.splitlines() if "route:" in line]
    assert (
        line.startswith(f"route: {'cholesky' if name in FACTORED else STORED[name][1]}: ")
        and words in line
        and "iterations" in line
    )
    assert ("edges" in view) == ("recovered matrix" in view) == (words != "stock")
    assert sum(line in told for told in lines) == (WORLD.rank == 0)


@on_all_rank_counts
@pytest.mark.parametrize("route", ["jacobi", "multigrid", "icc", "cholesky", "none"])
def test_stock_routes_keep_to_the_range(route):
    square = floating(gallery.grid((70, 70))) ** 2
    others = {"icc": contrasts(3000), "multigrid": square, "cholesky": square}
    piece = floating(others.get(route, problems.random_graph(3000, 16)))
    A = sp.block_diag([piece, 5 * piece], "csr")
    text = f"-pc_type mrec {NO_FACTOR if route == 'multigrid' else ''}"
    result = cg(Shell(A).mat if route == "none" else as_mat(A), text, in_range=True)
    assert context(result.ksp).route == route
    assert np.abs(result.x.reshape(2, -1).mean(axis=1)).max() < 1e-8


@on_all_rank_counts
@pytest.mark.parametrize("scale", [1, 1e-100])
@pytest.mark.parametrize(("route", "memory"), [("cholesky", 4000), (PLATE_ROUTE, 0)])
def test_a_stock_method_on_an_operator_whose_dirichlet_columns_were_kept(scale, route, memory):
    A = problems.clamped_plate(90)
    free = (np.arange(A.shape[0]) % 997 != 0) * 1.0
    A, lines = sp.csr_matrix(sp.diags(free) @ A + sp.diags(1 - free)) * scale, []
    b = scale * np.cos(np.arange(A.shape[0]))
    x = solve(A, b, comm=WORLD, monitor=lines.append, solves=20, max_factor_memory=memory)
    assert np.linalg.norm((b - A @ x) / scale) <= 1.01e-8 * np.linalg.norm(b / scale)
    assert WORLD.rank or f"route: {route}" in lines[-1]


@on_all_rank_counts
def test_multigrid_on_the_operator_has_its_block_size_and_leaves_it_alone():
    mat = as_mat(problems.elastic_body((40, 40), 20)[0], block=2)
    before, result = mat.copy(), cg(mat, f"-pc_type mrec {NO_FACTOR}")
    assert context(result.ksp).route == "multigrid" and result.iterations <= 40 * SLACK and mat.equal(before)


@on_all_rank_counts
def test_the_look_finds_an_indefinite_operator():
    A = problems.random_graph(2000).tolil()
    A[5, 900] = A[900, 5] = 40
    with pytest.raises(InputError, match="indefinite"):
        solve(A.tocsr(), np.ones(2000), comm=WORLD)


def renting():
    """A shell on which one plain solve costs less than the graph, and a few cost more."""
    return Shell(gallery.grid((40, 40)) + sp.eye(1600) / 50)


@on_all_rank_counts
def test_a_better_route_is_bought_once_it_would_have_paid(solvers):
    shell = renting()
    ksp = cg(shell.mat, CHEAP).ksp
    routes = [context(ksp).route]
    for seed in range(49):
        assert again(ksp, seed).residual < 2e-8
        routes.append(context(ksp).route)
    bought, total = routes.index("graph"), shell.count
    assert 1 <= bought <= 12 and routes == ["none"] * bought + ["graph"] * (50 - bought) and len(solvers) == 1
    assert f"after {bought} solve" in context(ksp).reason and context(ksp).recovery.edge_count == 3120
    assert context(cg(shell.mat, "-pc_type mrec -pc_mrec_solves 50").ksp).route == "graph"
    assert total <= 2 * (80 + 50 * (again(ksp).iterations + 2))
    shell.mat.assemble()  # the next set-up expects as many solves again
    again(ksp)
    assert context(ksp).route == "graph" and context(ksp).recovery.products <= 25


@on_all_rank_counts
def test_a_route_that_proves_poor_gives_way():
    """The patch does not see the corner in which the operator is far from its graph."""
    A = sp.block_diag([gallery.spectral_poisson(3, 70, 2), problems.clamped_plate(24)], "csr")
    first = cg(as_mat(A))
    assert context(first.ksp).route == "graph"
    later = [again(first.ksp, seed) for seed in range(6)][-1]
    assert "after" in context(first.ksp).reason and later.residual < 2e-8 and later.iterations < 0.7 * first.iterations


@on_all_rank_counts
@pytest.mark.parametrize(
    "text",
    [
        "-ksp_type preonly",
        "-ksp_type cg -ksp_max_it 150 -ksp_norm_type none",
        "-ksp_type richardson -ksp_max_it 150",
        "-ksp_type chebyshev -ksp_max_it 150",
        "-ksp_type gmres -ksp_max_it 10",
    ],
)
def test_a_fixed_sweep_keeps_its_pc(text):
    ksp = PETSc.KSP().create()
    ksp.setOperators(renting().mat)
    with options(f"-pc_type mrec -ksp_rtol 1e-14 {text}"):
        ksp.setFromOptions()
    first = again(ksp).x
    rounding = 1e-12 * abs(first).max()  # MUMPS adds in the order in which its messages arrive
    assert all(abs(again(ksp).x - first).max() <= rounding for _ in range(12)) and context(ksp).route == "graph"


@on_all_rank_counts
def test_a_reused_pc_is_not_replaced_for_an_operator_that_has_changed():
    shell = renting()
    ksp = cg(shell.mat, "-pc_type mrec -ksp_reuse_preconditioner").ksp
    recovery = context(ksp).recovery
    shell.mat.assemble()
    assert all(again(ksp, seed).residual < 2e-8 for seed in range(15)) and context(ksp).recovery is recovery


def test_an_engine_that_overspends_is_stopped_and_not_soon_tried_again():
    lines, ksp = [], PETSc.KSP().create()
    ksp.setOperators(Shell(problems.factorised(gallery.hubs(3000)), 3000).mat)
    with options("-ksp_type cg -pc_type mrec -ksp_rtol 1e-8"):
        ksp.setFromOptions()
    context(ksp).configure(monitor=lines.append)
    again(ksp)
    again(ksp)
    assert sum("potentials: stopped" in line for line in lines) == 1


@on_all_rank_counts
def test_a_dip_in_the_forecast_does_not_end_the_look():
    """The penalty puts most eigenvalues in a cluster, which CG clears in a few steps; Jacobi then takes hundreds."""
    assert context(cg(as_mat(problems.interior_penalty(1, 70))).ksp).route == "graph"


@on_all_rank_counts
def test_the_patch_is_the_same_on_any_ranks_and_agrees_with_a_dense_eigensolve():
    A = assemble("jumps", "tri", 3, 25)
    shared, alone = Patch(as_operator(as_mat(A, uneven=True))), Patch(as_operator(A))
    assert np.array_equal(shared.members, alone.members) and len(alone.members) == 800
    recovery = recover(as_mat(A, uneven=True))
    values = la.eigvalsh(*(M[alone.members][:, alone.members].toarray() for M in (A, recovery.to_scipy())))
    assert 0.7 <= shared.condition(parts(recovery).model) / (values[-1] / values[0]) <= 1.001


@on_all_rank_counts
def test_the_smoother_is_a_symmetric_sweep():
    """With no correction in between, it is Gauss-Seidel forward and then backward within each rank's rows."""
    A = gallery.shuffled(gallery.spectral_poisson(2, 4, 2))
    mat, n = as_mat(A, uneven=True), A.shape[0]
    rows = np.eye(n)[slice(*mat.getOwnershipRange())]
    operator = as_operator(mat).sparse
    with Smoother(operator, Function(operator.layout, np.zeros_like, "as nothing"), 1.0) as smoother:
        applied = np.vstack(WORLD.allgather(smoother(rows)))
    np.testing.assert_allclose(applied, applied.T, atol=1e-12)
    values = la.eigvals(applied @ A).real
    assert 0 < values.min() < values.max() < 1.1


def test_multigrid_is_not_run_on_an_operator_with_scaled_rows():
    d = 10 ** np.random.default_rng(0).uniform(-6, 6, 91**2)
    A, lines = sp.diags(d) @ assemble("anisotropic", "tri", 3, 30) @ sp.diags(d), []
    b = A @ (np.cos(np.arange(91**2)) / d)
    assert np.linalg.norm(b - A @ solve(A, b, solves=20, monitor=lines.append)) <= 1.01e-8 * np.linalg.norm(b)
    assert "route: multigrid" not in lines[-1]
