"""Operators as people assemble them: Dirichlet columns, negative operators, flipped signs and slight asymmetry."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from meshes import assemble
from scipy.sparse.linalg import aslinearoperator
from support import (
    NO_FACTOR,
    PLATE_ROUTE,
    WORLD,
    PETSc,
    Shell,
    as_mat,
    cg,
    dense,
    explicit,
    on_all_rank_counts,
    on_one_and_two,
    options,
    viewed,
    whole,
)

from petsc_mrec import InputError, gallery, load, recover, solve
from petsc_mrec.engines import flips
from petsc_mrec.graphs.synchronise import synchronise
from petsc_mrec.parallel.layout import Layout

FORMS = {
    "aij": lambda A: as_mat(sp.csr_matrix(A), True),
    "dense": lambda A: as_mat(dense(A)),
    "shell": lambda A: Shell(A).mat,
}
every_form = pytest.mark.parametrize("form", FORMS)
SIDE = 36
LINE, ONE = sp.diags([-1.0, 2, -1], [-1, 0, 1], (SIDE, SIDE)), sp.eye(SIDE)
POISSON = sp.csr_matrix(sp.kronsum(LINE, LINE))
M = gallery.grid((16, 16), 100)
GREEN = gallery.inverse(M)


def with_rows_replaced(A):
    free = np.pad(np.ones((SIDE - 2,) * 2), 1).ravel()
    return sp.csr_matrix(sp.diags(free) @ A + sp.diags(1 - free))


def flipped(A, seed=0):
    S = sp.diags(np.random.default_rng(seed).choice([-1.0, 1.0], A.shape[0]))
    return S @ A @ S


def pc_for(mat, kind="mrec_laplacian"):
    pc = PETSc.PC().create()
    pc.setOperators(mat)
    pc.setType(kind)
    pc.setUp()
    return pc


def assert_recovers(recovery, hidden):
    assert recovery.exact and abs(recovery.to_scipy() - hidden).max() <= 1e-6 * abs(hidden).max()
    assert (recovery.weights >= 0).all()


# ---- Dirichlet rows whose columns are kept


@on_all_rank_counts
@every_form
@pytest.mark.parametrize("sign", [1, -1])
def test_cg_with_dirichlet_columns_takes_no_more_than_without(sign, form):
    A = with_rows_replaced(sign * POISSON)
    symmetric = A.multiply(A.T != 0)
    kept, zeroed = (cg(FORMS[form](each), "-pc_type mrec_laplacian") for each in (A, symmetric))
    assert kept.iterations <= min(zeroed.iterations + 1, 14)


@on_one_and_two
@pytest.mark.parametrize("kind", ["cg", "minres", "gmres", "bcgs", "richardson"])
def test_the_guess_on_dirichlet_rows_is_for_one_solve(kind):
    mat = as_mat(with_rows_replaced(POISSON))
    (x, b), ksp = mat.createVecs(), PETSc.KSP().create()
    ksp.setOperators(mat)
    with options(f"-ksp_type {kind} -pc_type mrec_laplacian -ksp_rtol 1e-9"):
        ksp.setFromOptions()
    b.set(1)
    for given_guess in (False, False, True):
        x.set(3 if given_guess else np.nan)
        ksp.setInitialGuessNonzero(given_guess)
        ksp.solve(b, x)
        assert (mat * x - b).norm() <= 1e-6 * b.norm() and ksp.getIterationNumber() <= 25
        assert ksp.getInitialGuessNonzero() == given_guess and b.min()[1] == b.max()[1] == 1


@on_one_and_two
def test_with_an_exact_inner_solver_the_pc_is_the_inverse_and_has_its_transpose():
    fixed = 1.0 * (np.arange(64) % 9 == 0)
    A = sp.diags((1 - fixed) * np.where(np.arange(64) < 30, -100, -1)) @ gallery.grid((8, 8), 10) + sp.diags(fixed)
    with options("-mrec_pc_type redundant"):
        pc = pc_for(mat := as_mat(A))
    inverse, (x, y) = np.linalg.inv(A.toarray()), mat.createVecs()
    np.testing.assert_allclose(explicit(pc), inverse, atol=1e-8)
    x.array_w[:] = np.cos(np.arange(*x.getOwnershipRange()))
    pc.applyTranspose(x, y)
    np.testing.assert_allclose(whole(y), inverse.T @ whole(x), atol=1e-8)


# ---- Negative operators


@on_all_rank_counts
@every_form
@pytest.mark.parametrize(("A", "structure"), [(M, "laplacian"), (GREEN, "inverse")])
def test_a_negative_operator_gets_a_negative_preconditioner(A, structure, form):
    mat = FORMS[form](-A)
    recovery = recover(mat)
    assert recovery.structure == structure and "negative" in str(recovery)
    assert_recovers(recovery, -M)
    assert np.linalg.eigvalsh(explicit(pc_for(mat, "mrec")))[-1] < 0
    assert (
        cg(mat, f"-pc_type mrec_{structure}").iterations == cg(FORMS[form](A), f"-pc_type mrec_{structure}").iterations
    )


@on_one_and_two
@pytest.mark.parametrize(
    ("build", "route"),
    [
        (lambda: assemble("poisson", "quad", 4, 25), "graph"),
        (lambda: gallery.mass(2, 5), "jacobi"),
        (lambda: problems.clamped_plate(100), "cholesky"),
        (lambda: problems.clamped_plate(100), PLATE_ROUTE),
        (lambda: problems.matting(100), "icc"),
        (lambda: gallery.perturbed(gallery.grid((20, 20))), "graph"),
    ],
)
def test_every_route_serves_the_negative_alike(build, route):
    text = f"-pc_type mrec {NO_FACTOR if route in ('multigrid', 'icc') else ''}"
    positive, negative = (cg(as_mat(sign * build()), text) for sign in (1, -1))
    assert negative.ksp.getPC().getPythonContext().route == route
    assert abs(negative.iterations - positive.iterations) <= 0.03 * positive.iterations


@on_one_and_two
def test_the_schur_complement_that_fieldsplit_hands_over():
    mass, divergence = gallery.mixed_poisson(3)
    flux = mass.shape[0]
    mat = as_mat(sp.bmat([[mass, divergence.T], [divergence, 0 * sp.eye(divergence.shape[0])]], "csr"))
    (x, b), ksp, rows = mat.createVecs(), PETSc.KSP().create(), np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    ksp.setOperators(mat)
    ksp.getPC().setType("fieldsplit")
    ksp.getPC().setFieldSplitIS(
        *(
            (name, PETSc.IS().createGeneral(part))
            for name, part in (("u", rows[rows < flux]), ("p", rows[rows >= flux]))
        )
    )
    b.set(1)
    text = """-ksp_type fgmres -ksp_rtol 1e-8 -pc_fieldsplit_type schur -pc_fieldsplit_schur_precondition self
        -fieldsplit_u_ksp_type preonly -fieldsplit_u_pc_type redundant
        -fieldsplit_p_ksp_type cg -fieldsplit_p_ksp_rtol 1e-9 -fieldsplit_p_pc_type mrec_laplacian"""
    with options(" ".join(text.split())):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert (mat * x - b).norm() <= 1e-7 * b.norm() and ksp.getIterationNumber() <= 2
    assert ksp.getPC().getFieldSplitSubKSP()[1].getIterationNumber() <= 20


# ---- A Laplacian up to signs


@on_all_rank_counts
@every_form
@pytest.mark.parametrize("A", [M, GREEN], ids=["laplacian", "inverse"])
def test_flipped_signs_are_found(A, form):
    mat = FORMS[form](flipped(A))
    recovery = recover(mat)
    assert "flipped" in str(recovery)
    assert_recovers(recovery, flipped(M))
    b = np.sin(np.arange(256))
    assert np.linalg.norm(flipped(A) @ solve(mat, b, recovery=recovery, max_it=20) - b) <= 1e-8 * np.linalg.norm(b)


@on_one_and_two
def test_the_signs_of_a_pseudoinverse_and_of_separate_blocks():
    L = gallery.grid((15, 15), 10, grounded=False)
    assert_recovers(recover(as_mat(flipped(gallery.pseudoinverse(L)))), flipped(L))
    blocks = sp.block_diag([M, gallery.hubs(200)], "csr")
    assert_recovers(recover(as_mat(flipped(gallery.inverse(blocks)))), flipped(blocks))


@on_all_rank_counts
def test_two_way_fixed_effects():
    A = problems.fixed_effects(600)
    result = cg(as_mat(A), in_range=True)
    assert result.iterations <= 40 and "null space: dimension 1" in str(result.recovery)
    with pytest.raises(InputError, match="outside the range"):
        solve(as_mat(A), np.where(np.arange(A.shape[0]) < 12_000, 1.0, -1.0), method="entries")


@on_one_and_two
@pytest.mark.parametrize(
    "build",
    [
        lambda: assemble("poisson", "tri", 4, 15),
        lambda: gallery.flipped(gallery.grid((60, 60), 10), 0.01),
        lambda: gallery.perturbed(gallery.grid((20, 20))),
    ],
    ids=["high order", "nearly balanced", "dense"],
)
def test_flips_cost_few_iterations(build):
    plain, turned = (cg(as_mat(A), "-pc_type mrec_laplacian") for A in (build(), flipped(build())))
    assert turned.iterations <= 1.1 * plain.iterations + 1 and "flipped" in str(turned.recovery)


def test_operators_that_no_signs_make_a_laplacian_keep_theirs():
    for A in (gallery.mass(1, 4), problems.normal_equations(3000), assemble("heat", "hex", 2, 4)):
        assert "flipped" not in str(recover(A))


def test_no_signs_are_sought_for_positive_entries_that_are_rounding_errors(monkeypatch):
    monkeypatch.setattr(flips, "synchronise", lambda *_: pytest.fail("signs were sought"))
    grid = gallery.grid((40, 40))
    errors = sp.diags([1e-14, 1e-14], [-2, 2], grid.shape)  # no flips can make these negative
    assert cg(as_mat(sp.csr_matrix(grid + errors)), "-pc_type mrec_laplacian").iterations <= 12


def frustration(Z, signs):
    return -np.minimum((sp.diags(signs) @ Z @ sp.diags(signs)).data, 0).sum()


@on_all_rank_counts
@pytest.mark.parametrize("graph", [gallery.grid((50, 50)), gallery.grid((12, 12, 12), 10), gallery.hubs(2000)])
@pytest.mark.parametrize("fraction", [0, 0.03])
def test_the_signs_are_as_good_as_the_planted_ones(graph, fraction):
    A, layout = gallery.flipped(graph, fraction), Layout.even(WORLD, graph.shape[0])
    planted = sp.csr_matrix(sp.diags(A.diagonal()) - A)
    Z = sp.csr_matrix(flipped(planted))
    signs = layout.gather(synchronise(layout, Z[layout.lo : layout.hi]))
    assert frustration(Z, signs) <= 1.1 * frustration(planted, np.ones(layout.n))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(n=st.integers(2, 60), density=st.floats(0.01, 0.5), seed=st.integers(0, 99))
def test_balanced_signs_are_found_exactly(n, density, seed):
    half = sp.triu(sp.random(n, n, density, random_state=seed), 1)
    Z = sp.csr_matrix(flipped(half + half.T, seed))
    assert frustration(Z, synchronise(Layout(PETSc.COMM_SELF, n), Z.copy())) == 0


# ---- Slight asymmetry


def convection(speed):
    return sp.csr_matrix(POISSON + speed * sp.kron(ONE, sp.diags([-0.5, 0.5], [-1, 1], (SIDE, SIDE))))


def one_sided(*stencil, scale=SIDE**2):
    """Neumann's condition on one side, by a difference quotient in place of the equation."""
    A = sp.lil_matrix(POISSON * SIDE**2)
    A[:SIDE] = scale * sp.kron(np.pad(stencil, (0, SIDE - len(stencil)))[None], ONE)
    return A.tocsr()


UNSYMMETRIC = {
    "one in a thousand": (lambda: convection(0.006), 14),
    "a few percent": (lambda: convection(0.2), 24),
    "first-order boundary": (lambda: one_sided(1, -1, scale=2 * SIDE**2), 18),
    "second-order boundary": (lambda: one_sided(1.5, -2, 0.5), 28),
    "Newton": (lambda: with_rows_replaced(POISSON @ sp.diags(1 + np.linspace(0, 3, SIDE**2) ** 2)), 22),
}


@on_one_and_two
@every_form
@pytest.mark.parametrize("name", UNSYMMETRIC)
def test_slight_asymmetry_is_preconditioned_and_noted(name, form, tmp_path):
    build, most = UNSYMMETRIC[name]
    result = cg(FORMS[form](build()), "-ksp_type gmres -pc_type mrec_laplacian")
    assert result.iterations <= most and "note: the operator is not symmetric" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["gmres", "bcgs", "bicg"])
def test_multigrid_sees_the_skew_part(kind):
    line = sp.diags([-1.05, 2, -0.95], [-1, 0, 1], (100, 100))
    result = cg(as_mat(sp.kronsum(line, line, "csr")), f"-ksp_type {kind} -pc_type mrec")
    assert result.ksp.getPC().getPythonContext().route == ("graph" if kind == "bicg" else "multigrid")
    assert result.iterations <= (60 if kind == "bicg" else 20)


@on_all_rank_counts
@pytest.mark.parametrize("scale", [100, 1e-4, -1])
def test_rows_that_are_scaled_are_as_good_as_symmetric(scale):
    A = sp.diags(np.where(np.arange(SIDE**2) % SIDE > 20, scale, 1.0)) @ POISSON
    result = cg(as_mat(A), "-ksp_type gmres -pc_type mrec_laplacian", rtol=1e-6)
    assert result.iterations <= 14
    assert_recovers(result.recovery, A)


@on_one_and_two
@pytest.mark.parametrize("scale", [SIDE, -SIDE])
def test_boundary_rows_of_another_size_and_sign(scale):
    assert cg(as_mat(one_sided(1.5, -2, 0.5, scale=scale)), "-ksp_type gmres -pc_type mrec").iterations <= 20


@on_one_and_two
def test_the_inverse_of_a_slightly_unsymmetric_matrix():
    A = np.linalg.inv(convection(0.02).toarray())
    assert cg(as_mat(A), "-ksp_type gmres -pc_type mrec").iterations <= 10


@on_one_and_two
@every_form
def test_asymmetry_is_refused_where_it_cannot_be_served(form):
    with pytest.raises(Exception) as caught:
        pc_for(FORMS[form](convection(3.0)), "mrec_laplacian")
    assert "not symmetric" in str(caught.value.__cause__ or caught.value)
    for call in (recover, lambda A: solve(A, np.ones(SIDE**2))):
        with pytest.raises(InputError, match="not symmetric"):
            call(FORMS[form](convection(0.02)))


# ---- What is saved, and what is the caller's

REDUCED = {
    "negative": lambda: with_rows_replaced(-POISSON),
    "flipped": lambda: flipped(POISSON),
    "unsymmetric": lambda: one_sided(1.5, -2, 0.5, scale=SIDE),
}


@on_one_and_two
@pytest.mark.parametrize("name", REDUCED)
def test_reductions_are_saved_and_leave_the_mat_alone(name, tmp_path):
    path, mat = WORLD.bcast(tmp_path) / "saved", as_mat(sp.csr_matrix(REDUCED[name]()))
    before, text = mat.copy(), f"-pc_type mrec -ksp_type {'gmres' if name == 'unsymmetric' else 'cg'}"
    first, second = (cg(mat, f"{text} -pc_mrec_{verb} {path}") for verb in ("save", "load"))
    assert mat.equal(before) and second.iterations == first.iterations
    assert (load(path).to_scipy() != first.recovery.to_scipy()).nnz == 0


def test_solve_takes_them_as_arrays_and_products():
    b = np.cos(np.arange(SIDE**2))
    for A in (sp.csr_matrix(REDUCED[name]()) for name in ("negative", "flipped")):
        for given_as in (A, aslinearoperator(A)):
            assert np.linalg.norm(A @ solve(given_as, b) - b) <= 1e-8 * np.linalg.norm(b)


@on_one_and_two
def test_a_negative_shell_starts_from_its_last_graph():
    first = recover(Shell(-GREEN).mat)
    assert recover(Shell(-2 * GREEN).mat, start=first).products < 0.5 * first.products
