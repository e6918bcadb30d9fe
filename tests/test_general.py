"""Operators that are unsymmetric or indefinite, which plain ``mrec`` solves like any other."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from support import (
    NO_FACTOR,
    WORLD,
    PETSc,
    Shell,
    as_mat,
    cg,
    context,
    data_file,
    explicit,
    on_all_rank_counts,
    on_one_and_two,
    options,
    viewed,
    whole,
)

from petsc_mrec import InputError, compat, gallery, recover, solve

MULTIGRID_STEPS = 30 if compat.has_package("hypre") else 100
GMRES = "-ksp_type gmres -pc_type mrec"
GRID = gallery.grid((20, 20))
CONSTRAINTS = sp.eye(100, 400, 3) - sp.eye(100, 400)
SADDLE = sp.bmat([[GRID, CONSTRAINTS.T], [CONSTRAINTS, None]], "csr")
SHIFTED = sp.csr_matrix(GRID - 0.7 * sp.eye(400))
REGULAR = {
    "an ODE's Jacobian": np.array([[10.0, -30], [0, -10]]),
    "a rotation": np.array([[0.0, 1], [-1, 0]]),
    "dense": np.random.default_rng(0).standard_normal((60, 60)) + 10 * np.eye(60),
    "dense and indefinite": SHIFTED[:100, :100].toarray() + 0.01,
    "a saddle point": SADDLE,
    "shifted": SHIFTED,
    "shifted a little": sp.csr_matrix(gallery.grid((60, 60)) - 0.02 * sp.eye(3600)),
    "a permutation": sp.csr_matrix(np.roll(np.eye(300), 7, axis=0)),
}


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat], ids=["stored", "shell"])
@pytest.mark.parametrize("name", REGULAR)
def test_any_regular_matrix_is_solved(name, form):
    assert cg(form(REGULAR[name]), GMRES).iterations <= 100


@pytest.mark.parametrize(
    ("package", "solver"), [("suitesparse", "umfpack"), ("suitesparse", "klu"), ("mumps", "mumps")]
)
def test_a_package_is_found_if_petsc_can_factorise_with_it(package, solver):
    pc = PETSc.PC().create()
    pc.setOperators(as_mat(GRID))
    pc.setType("lu")
    pc.setFactorSolverType(solver)
    try:
        pc.setUp()
    except PETSc.Error:
        assert not compat.has_package(package)
    else:
        assert compat.has_package(package)


@pytest.mark.parametrize("name", ["a saddle point", "shifted", "dense"])
def test_a_graph_that_was_asked_for_is_still_refused(name):
    A = REGULAR[name]
    for action in (
        lambda: recover(A),
        lambda: solve(A, np.ones(A.shape[0])),
        lambda: cg(as_mat(A), f"{GMRES}_laplacian"),
    ):
        with pytest.raises((InputError, PETSc.Error)) as caught:
            action()
        assert any(word in str(caught.value.__cause__ or caught.value) for word in ("indefinite", "not symmetric"))


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat], ids=["stored", "shell"])
@pytest.mark.parametrize("A", [SADDLE, SHIFTED, -GRID], ids=["saddle", "shifted", "negative"])
def test_minres_gets_a_positive_pc(A, form):
    mat, ksp = form(A), PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType("mrec")
    x, b = mat.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert (mat * x - b).norm() < 1e-7 * b.norm()
    if WORLD.size == 1:
        B = explicit(ksp.getPC())
        assert abs(B - B.T).max() < 1e-6 * abs(B).max() and np.linalg.eigvalsh(B)[0] > 0


def test_the_definite_pc_of_a_shifted_laplacian_does_not_slow_down_on_a_finer_mesh():
    counts = []
    for side in (30, 120):
        mat = as_mat(sp.csr_matrix(gallery.grid((side, side)) - 60 / side**2 * sp.eye(side**2)))
        ksp, (x, b) = PETSc.KSP().create(), mat.createVecs()
        b.set(1)
        ksp.setOperators(mat)
        ksp.setType("minres")
        ksp.getPC().setType("mrec")
        ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        counts.append(ksp.getIterationNumber())
    assert max(counts) <= 30


@on_one_and_two
@pytest.mark.parametrize(("method", "is_shell"), [("ntr", True), ("ntr", False), ("nls", False)])
def test_an_indefinite_hessian_gets_a_definite_pc(is_shell, method):
    """A double well, from near its ridge."""
    L, state = gallery.grid((40, 40)), np.zeros(1600)
    shell, stored = Shell(lambda v: L @ v + (3 * state**2 - 1) * v / 4, 1600), as_mat(L)
    H, mine = shell.mat if is_shell else stored, slice(*stored.getOwnershipRange())

    def objective(_, x, gradient):
        v = whole(x)
        gradient.array_w[:] = (L @ v + (v**3 - v) / 4)[mine]
        return v @ (L @ v) / 2 + ((v * v - 1) ** 2).sum() / 16

    def hessian(_, x, *mats):
        state[:] = whole(x)
        as_mat(sp.csr_matrix(L + sp.diags((3 * state**2 - 1) / 4))).copy(stored)
        H.assemble()

    tao, x = PETSc.TAO().create(), stored.createVecRight()
    x.set(0.2)
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(hessian, H)
    with options(f"-tao_type {method} -tao_{method}_pc_type mrec -tao_max_it 25 -tao_gatol 1e-7 -tao_grtol 0"):
        tao.setFromOptions()
        tao.solve(x)
    v = whole(x)
    assert np.linalg.norm(L @ v + (v**3 - v) / 4) < 1e-6 and v.max() > 0.99
    tao.destroy()


@on_one_and_two
def test_a_pressure_with_a_free_constant_keeps_its_lu():
    step = sp.diags([-1.0, 1.0], [0, 1], (29, 30))
    gradient = sp.vstack([sp.kron(step, sp.eye(30)), sp.kron(sp.eye(30), step)])
    velocity = sp.block_diag([gallery.grid((29, 30)), gallery.grid((30, 29))]) + sp.eye(1740, k=1) / 3
    result = cg(as_mat(sp.bmat([[velocity, gradient], [gradient.T, None]], "csr")), GMRES, in_range=True)
    assert context(result.ksp).route == "lu" and result.iterations <= 3 and abs(result.x).max() < 1e3


@pytest.mark.parametrize(
    ("build", "text", "route", "package"),
    [
        (lambda: problems.species(60, step=0.1), "", "ilu", None),
        (lambda: problems.convection(200, 10), NO_FACTOR, "multigrid", None),
        (lambda: sp.diags([-1.0, 1.5, -0.5], [-1, 0, 1], (20_000, 20_000), "csr"), "", "lu", "petsc"),
        (
            lambda: sp.bmat([[gallery.grid((90, 90)), sp.eye(8100, 900)], [sp.eye(900, 8100), None]], "csr"),
            "",
            "lu",
            "umfpack",
        ),
    ],
)
def test_the_cheapest_stock_method_is_taken(build, text, route, package, tmp_path):
    result = cg(as_mat(build()), f"{GMRES} {text}")
    assert context(result.ksp).route == route and result.iterations <= (MULTIGRID_STEPS if route == "multigrid" else 40)
    if package and compat.has_package("suitesparse"):
        assert f"package used to perform factorization: {package}" in viewed(result.ksp, tmp_path)


@pytest.mark.parametrize(
    ("name", "route", "most"), [("wang4", "ilu", 70), ("bayer10", "lu", 2), ("sherman2", "ilu", 20)]
)
def test_public_unsymmetric_matrices(name, route, most):
    result = cg(as_mat(sp.load_npz(data_file(f"{name}.npz"))), GMRES, in_range=True)
    assert context(result.ksp).route == route and result.iterations <= most


def test_a_method_whose_trial_was_too_kind_gives_way_within_the_solve(monkeypatch):
    monkeypatch.setattr("petsc_mrec.solvers.general.iterative.forecasts", lambda A, pc: iter([1.0]))
    result = cg(as_mat(problems.convection(120, 5)), GMRES)
    assert context(result.ksp).route != "ilu" and result.iterations <= MULTIGRID_STEPS


@on_one_and_two
def test_a_zero_row_that_the_right_hand_side_lacks_is_named():
    A = sp.csr_matrix(sp.block_diag([SHIFTED, [[0.0]]]))
    assert cg(as_mat(A), GMRES, in_range=True).iterations <= 100
    with pytest.raises((InputError, PETSc.Error)) as caught:
        cg(as_mat(A), GMRES)
    assert "row 400 of the operator is zero" in str(caught.value.__cause__ or caught.value)


def test_searches_that_fail_take_fewer_products_than_the_solve():
    """A smoothing term and a few hundred long rays, in which no graph is hidden."""
    rays = sp.random(300, 80 * 80, 0.02, random_state=0, format="csr")
    smooth = gallery.grid((80, 80))
    shell = Shell(lambda x: rays.T @ (rays @ x) + smooth @ x, 80 * 80)
    result = cg(shell.mat, "-pc_type mrec -pc_mrec_product_cost 16")
    assert context(result.ksp).route == "none" and result.recovery.products <= result.iterations / 4
