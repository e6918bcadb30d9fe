"""Irregular graphs at high contrast, and approximate Cholesky as the inner solver."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from support import WORLD, PETSc, Shell, as_mat, cg, explicit, on_all_rank_counts, viewed

from petsc_mrec import InputError, gallery
from petsc_mrec.solvers import approximate

NAMED = "-pc_type mrec -mrec_pc_type approx_chol"


@pytest.fixture
def package(lacking):
    if not approximate.is_installed():
        lacking("approx-chol", "approx-chol is not installed")


def eliminates(result, tmp_path):
    return "by the package approx-chol" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["mrec", "mrec_laplacian"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.shortcuts(150, 1e6),
        lambda: gallery.hubs(20_000, 2, 1e6),
        lambda: gallery.grid((150, 150), 1e6),
        lambda: gallery.grid((28, 28, 28), 1e6, grounded=False),
    ],
    ids=["shortcuts", "hubs", "plane", "solid"],
)
def test_high_contrast_takes_few_iterations_in_any_build(build, kind, tmp_path):
    result = cg(as_mat(build()), f"-pc_type {kind}", in_range=True)
    assert result.iterations <= 20 and "contraction:" in viewed(result.ksp, tmp_path)


def test_a_shell_gets_it_too(tmp_path):
    result = cg(Shell(problems.shortcuts(80, 1e6)).mat)
    assert result.iterations <= 20 and "contraction:" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize(
    "A",
    [
        gallery.hubs(150),
        gallery.flipped(gallery.grid((12, 12), 100), 0.4),
        sp.block_diag([gallery.grid((8, 9), grounded=False), 1e8 * sp.eye(3), gallery.grid((9, 9))], "csr"),
    ],
    ids=["hubs", "signed", "singular pieces"],
)
def test_by_name_it_is_symmetric_and_positive(A, package, tmp_path):
    result = cg(as_mat(A, uneven=True), NAMED, in_range=True)
    assert eliminates(result, tmp_path)
    applied = explicit(result.ksp.getPC())
    np.testing.assert_allclose(applied, applied.T, atol=1e-9 * np.abs(applied).max())
    assert np.linalg.eigvalsh(applied)[1] > 0 and result.iterations <= (25 if WORLD.size == 1 else 90)


def failure(A):
    with pytest.raises((InputError, PETSc.Error)) as caught:
        cg(as_mat(A), NAMED)
    return str(caught.value.__cause__ if isinstance(caught.value, PETSc.Error) else caught.value)


@on_all_rank_counts
def test_a_matrix_that_is_not_dominant_is_refused_by_name(package):
    assert "diagonally dominant" in failure(gallery.grid((12, 12)) - 1e-3 * sp.eye(144))


@pytest.mark.parallel([1, 2])
def test_all_else_works_without_the_package(monkeypatch, tmp_path):
    monkeypatch.setattr(approximate, "is_installed", lambda: False)
    A = problems.shortcuts(60)
    assert not any(eliminates(cg(as_mat(A), f"-pc_type {kind}"), tmp_path) for kind in ("mrec", "mrec_laplacian"))
    assert "pip install approx-chol" in failure(A)
