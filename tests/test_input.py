"""Awkward input that must work, and bad input that must be named, on every rank."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import WORLD, PETSc, Shell, as_mat, assert_same_graph, cg, dense, on_all_rank_counts

from petsc_mrec import ConvergenceError, InputError, gallery, recover, solve

GRID = gallery.grid((13, 13), 100)
GREEN = gallery.inverse(GRID)
ELEMENTS = gallery.spectral_poisson(4, 4, 2)
PINV = gallery.pseudoinverse(gallery.grid((13, 13), 100, grounded=False))
FORMS = {"sparse": sp.csr_matrix, "dense": dense, "products": aslinearoperator}


def assert_solves(A, form=lambda A: A, rtol=1e-8, weight=1.0):
    b = weight * (A @ (np.random.default_rng(0).standard_normal(A.shape[0]) / weight) / weight)
    x = solve(form(A), b, rtol, comm=WORLD)
    size = np.abs(b).max()
    assert np.linalg.norm((b - A @ x) / size) <= 1.01 * rtol * np.linalg.norm(b / size)


@on_all_rank_counts
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "A", [[[3.0]], [[2.0, -1], [-1, 2]], [[2.0, 1], [1, 3]], [[1.0, -1], [-1, 1]], np.diag(np.arange(1.0, 200))]
)
def test_tiny_and_diagonal_matrices(A, form):
    assert_solves(np.array(A), FORMS[form])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("A", [GRID, GREEN, ELEMENTS, PINV, gallery.perturbed(GRID)])
def test_extreme_scales_change_nothing(A, scale, form):
    plain, scaled = recover(FORMS[form](A)), recover(FORMS[form](A * scale))
    assert (scaled.structure, scaled.exact, scaled.notes) == (plain.structure, plain.exact, plain.notes)
    assert_solves(A * scale, FORMS[form])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("A", [GRID, GREEN, ELEMENTS])
def test_rows_scaled_over_twelve_orders(A, form):
    d = 10 ** np.random.default_rng(0).uniform(-6, 6, A.shape[0])
    scaled = dense(A) * d * d[:, None]
    assert_solves(scaled, FORMS[form], weight=d)
    if form != "products" or A is GRID:
        assert recover(FORMS[form](scaled)).condition < 100


@pytest.mark.parametrize(
    "A",
    [
        GREEN.astype(np.float32),
        np.asfortranarray(GREEN),
        np.repeat(GREEN, 2, axis=1)[:, ::2],
        GREEN * (1 + 1e-15 * np.random.default_rng(0).standard_normal(GREEN.shape)),
        np.array([[float(f"{value:.6g}") for value in row] for row in GREEN]),
        np.minimum.outer(np.arange(1, 90), np.arange(1, 90)),
        gallery.grid((9, 9)).astype(int),
        ELEMENTS.astype(np.float32),
    ],
)
def test_storage_and_rounding(A):
    before = A.copy()
    assert_solves(A)
    assert recover(A).condition < 10 and abs(A - before).max() == 0


def test_rounded_entries_add_no_false_edges():
    M = gallery.grid((8, 8), 10)
    A = gallery.inverse(M)
    for rounded in (A.astype(np.float32), np.array([[float(f"{value:.6g}") for value in row] for row in A])):
        assert_same_graph(recover(rounded), M, rtol=0.02)


@on_all_rank_counts
def test_right_hand_sides_keep_their_form():
    mat, B = as_mat(GREEN, uneven=True), np.random.default_rng(0).standard_normal((169, 2))
    np.testing.assert_allclose(solve(mat, B), GRID @ B, atol=1e-6)
    b = mat.createVecLeft()
    b.set(1)
    assert (mat * solve(mat, b) - b).norm() <= 1e-8 * b.norm()
    assert not solve(mat, np.zeros(169)).any()


def test_dirichlet_values_reach_the_interior_through_unzeroed_columns():
    free = np.pad(np.ones((15, 15)), 1).ravel()
    A = sp.diags(free) @ gallery.spectral_poisson(4, 4, 2, dirichlet=False) + sp.diags(1 - free)
    for form in (sp.csr_matrix, aslinearoperator):
        assert_solves(A, form)


def changed(A, i, j, value):
    A = dense(A).copy()
    A[i, j] = value
    return A


BAD = {
    "not symmetric": [changed(GRID, 3, 160, 5.0), GREEN + np.triu(GREEN) / 100],
    "NaN or Inf": [changed(GRID, 168, 167, np.nan), changed(GREEN, 0, 0, np.inf)],
    "indefinite": [
        changed(GRID, 7, 7, -50.0),
        0.5 * sp.eye(169) - GRID,
        GRID - 0.5 * sp.eye(169),
        GREEN - 0.9 * np.diag(GREEN.diagonal()),
    ],
    "is zero": [np.zeros((3, 3))],
}


@on_all_rank_counts
@pytest.mark.parametrize(
    "form", [lambda A: as_mat(sp.csr_matrix(A)), lambda A: as_mat(dense(A)), lambda A: Shell(A).mat]
)
@pytest.mark.parametrize(("message", "A"), [(message, A) for message, cases in BAD.items() for A in cases])
def test_bad_matrices(message, A, form):
    with pytest.raises(InputError, match=message) as caught:
        solve(form(A), np.sin(np.arange(A.shape[0]) + 1.0))
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


@on_all_rank_counts
@pytest.mark.parametrize(
    ("fault", "message"), [("nan", "NaN or Inf"), ("raise", "KeyError.*lost"), ("bent", "not linear")]
)
def test_a_shell_that_goes_wrong_on_one_rank(fault, message):
    def product(x):
        if WORLD.rank < WORLD.size - 1 or (fault != "bent" and shell.count < 20):
            return GRID @ x
        if fault == "raise":
            raise KeyError("lost")
        return GRID @ x + (np.nan if fault == "nan" else x**2)

    shell = Shell(product, 169)
    with pytest.raises(InputError, match=message):
        recover(shell.mat)


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat])
@pytest.mark.parametrize(
    ("A", "structure", "message"),
    [
        (GRID, "inverse", "not the inverse of an M-matrix"),
        (PINV, "inverse", "singular"),
        (GREEN, "pinv", "do not sum to zero"),
        (gallery.grid((13, 13), grounded=False), "pinv", "not the pseudoinverse"),
        (GREEN, "laplacian", "not close to a Laplacian"),
    ],
)
def test_a_structure_that_the_matrix_does_not_have(A, structure, message, form):
    with pytest.raises(InputError, match=message):
        recover(form(A), structure)


@on_all_rank_counts
def test_bad_shapes_and_right_hand_sides():
    wide = PETSc.Mat().createDense((4, 6))
    for A in (wide, np.ones((2, 3)), np.ones(3)):
        with pytest.raises(InputError, match="not square"):
            recover(A)
    with pytest.raises(InputError, match="real entries"):
        recover(np.eye(2) * 1j)
    for b, message in ((np.ones(7), "wrong size"), (np.full(169, np.nan), "NaN"), (np.ones(169), "outside the range")):
        with pytest.raises(InputError, match=message):
            solve(as_mat(PINV), b)
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        solve(as_mat(ELEMENTS), np.ones(225), max_it=2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"structure": "laplace"}, "auto, laplacian, inverse, pinv"),
        ({"method": "fast"}, "entries, probing, descent, barrier"),
        ({"eps": 0}, "eps must be"),
        ({"max_products": 0.5}, "max_products must be"),
        ({"max_degree": -1}, "max_degree must be"),
        ({"pattern": sp.eye(3)}, "pattern has shape"),
        ({"coordinates": np.ones((3, 2))}, "coordinates has 3 rows"),
        ({"dictionary": []}, "empty"),
        ({"dictionary": [np.eye(3)]}, "matrix 0 has shape"),
        ({"dictionary": [GRID, -GRID]}, "matrix 1 is not positive"),
        ({"dictionary": [sp.diags(np.arange(169.0))]}, "zero in row 0"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(InputError, match=message):
        recover(GRID, **keywords)


@on_all_rank_counts
def test_the_callers_mat_is_not_touched():
    for A in (ELEMENTS, GREEN):
        mat = as_mat(A)
        before = mat.copy()
        cg(mat)
        assert mat.equal(before)
