"""Factors of covariances that are not stored: from products alone, and from an oracle for their entries."""

import sys
from types import SimpleNamespace

import numpy as np
import problems
import pytest
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from support import DEAR, ROOT, WORLD, PETSc, Shell, as_mat, cg, on_all_rank_counts, true_condition

from petsc_mrec import InputError, load, recover, solve

POINTS = problems.sites(900)
MATERN = problems.covariance(900, "Matérn", 0.2, 1e-4)


def entries_of(A):
    return lambda rows, columns: A[np.ix_(rows, columns)]


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["mrec", "mrec_factor"])
@pytest.mark.parametrize(("kernel", "most"), [("exponential", 35), ("Matérn", 70)])
def test_a_covariance_by_fft(kernel, most, kind):
    A = problems.pixel_covariance(80, kernel)[0]
    result = cg(Shell(A.matvec, A.shape[0], uneven=True).mat, f"{DEAR} -pc_type {kind}", rtol=1e-6)
    assert result.recovery.structure == "factor" and result.recovery.products <= 110 and result.iterations <= most


def clustered():
    rng = np.random.default_rng(0)
    points = rng.random((20, 2))[rng.integers(20, size=1200)] + rng.standard_normal(
        (1200, 2)
    ) * 0.01 * 10 ** rng.random((1200, 1))
    return np.exp(-cdist(points, points) / 0.2)


def with_weights():
    weights = 10 ** np.random.default_rng(0).uniform(-1, 1, 1200)
    return problems.covariance(1200, "exponential", 0.2) * weights * weights[:, None]


@pytest.mark.parametrize(
    "build", [clustered, with_weights, lambda: problems.covariance(1200, "exponential", 0.3, dimension=3)]
)
def test_other_points_and_scales(build):
    A = build()
    recovery = recover(aslinearoperator(A), "factor")
    assert recovery.products <= 110 and true_condition(recovery, A) <= 60


@on_all_rank_counts
def test_under_noise_the_low_rank_part_is_joined_and_the_whole_is_saved(tmp_path):
    A, path = problems.covariance(900, "Matérn", 0.3, 0.03), WORLD.bcast(tmp_path / "joined.mrec")
    recovery = recover(Shell(A).mat, "factor")
    assert recovery.rank >= 24 and "factor: 0 sparse" not in str(recovery) and true_condition(recovery, A) <= 40
    recovery.save(path)
    assert abs(load(path, comm=WORLD).to_scipy() - recovery.to_scipy()).max() <= 1e-9 * recovery.to_scipy().max()


def test_a_kernel_that_is_smoother_than_any_stand_in_gets_its_low_rank_part():
    result = cg(Shell(problems.covariance(1200, "Gaussian", 0.12, 1e-4)).mat, rtol=1e-6)
    assert result.recovery.rank > 100 and result.iterations <= 50


def test_a_factor_model_has_no_geometry():
    loadings = np.random.default_rng(0).standard_normal((800, 90))
    assert cg(Shell(loadings @ loadings.T + 0.01 * np.eye(800)).mat, "-pc_type mrec_factor").iterations <= 25


@on_all_rank_counts
@pytest.mark.parametrize("sign", [1, -1])
def test_an_oracle_gives_the_factor_of_the_stored_matrix(sign):
    shell = Shell(sign * MATERN, uneven=True)
    given = recover(shell.mat, entries=entries_of(sign * MATERN), coordinates=POINTS)
    stored = recover(as_mat(sign * MATERN), "factor", coordinates=POINTS).to_scipy()
    assert shell.count <= 7 and abs(given.to_scipy() - stored).max() <= 1e-6 * abs(stored).max()


@on_all_rank_counts
@pytest.mark.parametrize("points", ["given", "anisotropic", "misleading", "none"])
def test_the_method_of_a_shells_context(points):
    A, coordinates, entries = problems.pixel_covariance(60, "Matérn")
    inner, pc = Shell(A.matvec, A.shape[0]), PETSc.PC().create()
    context = SimpleNamespace(mult=inner.mat.getPythonContext().mult, mrec_entries=entries)
    mat = PETSc.Mat().createPython(inner.mat.getSizes(), context).setUp()
    pc.setType("mrec")
    known = {"given": coordinates, "anisotropic": coordinates * [1, 30], "misleading": problems.sites(A.shape[0])}
    pc.getPythonContext().configure(coordinates=known.get(points))
    result = cg(mat, pc=pc, rtol=1e-6)
    assert result.iterations <= 15 and result.recovery.products <= (6 if points in ("given", "anisotropic") else 30)
    assert ("do not agree" in str(result.recovery)) == (points == "misleading")


def test_solve_takes_an_oracle_and_a_named_graph_does_not():
    A, b = aslinearoperator(MATERN), np.ones(900)
    x = solve(A, b, 1e-6, max_it=10, entries=entries_of(MATERN), coordinates=POINTS)
    assert np.linalg.norm(MATERN @ x - b) <= 1e-6 * np.linalg.norm(b)
    assert recover(A, "inverse", entries=entries_of(MATERN)).edge_count


@on_all_rank_counts
@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (MATERN, "must be a function"),
        (lambda rows, columns: MATERN[rows, columns], "real array of shape"),
        (lambda rows, columns: 1 / int(899 not in rows) * MATERN[np.ix_(rows, columns)], "ZeroDivisionError"),
        (entries_of(np.where(np.eye(900), 1, np.nan)), "NaN or Inf"),
        (entries_of(-MATERN), "negative"),
    ],
)
def test_a_bad_oracle_is_named_on_every_rank(oracle, message):
    with pytest.raises(InputError, match=message):
        recover(Shell(MATERN).mat, entries=oracle, coordinates=POINTS)


def test_an_oracle_for_another_kernel_is_noted():
    other = problems.covariance(900, "Matérn", 0.1, 1e-4)
    assert "differ from the operator's" in str(recover(aslinearoperator(MATERN), entries=entries_of(other)))


def test_the_example_with_no_stored_matrix(launch):
    assert "route: factor" in launch(sys.executable, ROOT / "examples" / "kriging_by_fft.py", 4000)
