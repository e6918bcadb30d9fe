"""Covariances and boundary elements: the factor, its low-rank part, and dense Cholesky."""

import sys

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from support import (
    ROOT,
    WORLD,
    PETSc,
    Shell,
    as_mat,
    assert_same_graph,
    cg,
    explicit,
    on_all_rank_counts,
    true_condition,
    viewed,
    whole,
)

from petsc_mrec import InputError, gallery, load, recover, solve
from petsc_mrec.operators import as_operator
from petsc_mrec.operators.submatrices import submatrices
from petsc_mrec.recovery import parts

FACTOR = "-pc_type mrec_factor"
FIXTURE = ROOT / "tests" / "fixtures" / "version2-factor.mrec"
MATERN, SMOOTH = problems.covariance(700, "Matérn", 0.2, 1e-6), problems.covariance(700, "Gaussian", 0.2, 1e-4)


def context(result):
    return result.ksp.getPC().getPythonContext()


def sample_covariance(n, factors):
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((n, factors))
    return loadings @ loadings.T + np.diag(rng.uniform(0.01, 1, n))


KINDS = {
    "exponential": (lambda n: problems.covariance(n, "exponential", 0.2), 7, False),
    "exponential in 3D": (lambda n: problems.covariance(n, "exponential", 0.2, dimension=3), 9, False),
    "Matérn": (lambda n: problems.covariance(n, "Matérn", 0.2, 1e-6), 11, False),
    "single layer": (problems.single_layer, 10, False),
    "Gaussian": (lambda n: problems.covariance(n, "Gaussian", 0.1, 1e-4), 18, True),
    "eight dimensions": (lambda n: problems.covariance(n, "Matérn", 1, 1e-2, 8), 28, True),
    "factor model": (lambda n: sample_covariance(n, 100), 60, True),
}


@on_all_rank_counts
@pytest.mark.parametrize("name", KINDS)
def test_few_iterations_and_a_low_rank_part_only_where_it_is_needed(name):
    build, most, low_rank = KINDS[name]
    result = cg(as_mat(build(1500), uneven=True), FACTOR, rtol=1e-6)
    assert result.iterations <= most and (result.recovery.rank > 0) == low_rank and result.recovery.products <= 12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("build", [KINDS["Matérn"][0], problems.single_layer])
def test_plain_mrec_takes_the_factor_until_cholesky_pays(build):
    mat = as_mat(build(3600))
    once, often = cg(mat, rtol=1e-6), cg(mat, "-pc_type mrec -pc_mrec_solves 50", rtol=1e-6)
    assert (context(once).route, context(often).route) == ("factor", "cholesky")
    assert once.iterations <= 11 and often.iterations == 1


@on_all_rank_counts
@pytest.mark.parametrize("scale", [1, -1e-80])
@pytest.mark.parametrize("n", [100, 700, 1300])
def test_a_small_covariance_is_factorised(n, scale, tmp_path):
    result = cg(as_mat(scale * problems.covariance(n, "Matérn", 0.3, 1e-4), uneven=True))
    assert context(result).route == "cholesky" and result.iterations <= 2
    assert "dense Cholesky" in viewed(result.ksp, tmp_path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("M", [gallery.grid((40, 40), 1e6), gallery.hubs(1600, 8), gallery.grid((12, 12, 12), 100)])
def test_an_inverse_m_matrix_still_gets_its_graph(M):
    result = cg(as_mat(gallery.inverse(M)), rtol=1e-6)
    assert context(result).route == "graph" and result.recovery.exact and result.recovery.products == 4
    assert_same_graph(result.recovery, M, rtol=1e-3)


def test_recover_gives_a_graph_unless_that_is_poor():
    assert recover(problems.covariance(700, "exponential", 0.2)).structure == "inverse"
    assert recover(MATERN).structure == "factor"
    for asked in (recover(MATERN, "inverse"), recover(MATERN, method="entries")):
        assert asked.edge_count is not None and (asked.weights >= 0).all()
    with pytest.raises(InputError, match="not a graph, but eps was given"):
        recover(MATERN, "factor", eps=0.1)


@on_all_rank_counts
@pytest.mark.parametrize("build", [lambda: as_mat(MATERN), lambda: as_mat(SMOOTH), lambda: Shell(SMOOTH).mat])
def test_the_recovery_of_a_factor(build, tmp_path):
    mat, path = build(), WORLD.bcast(tmp_path) / "saved"
    result = cg(mat, f"{FACTOR} -pc_mrec_save {path}", rtol=1e-6)
    recovery, H, A = (
        result.recovery,
        result.recovery.to_scipy().toarray(),
        MATERN if not result.recovery.rank else SMOOTH,
    )
    assert (recovery.structure, recovery.edges, recovery.edge_count) == ("factor", None, None)
    assert recovery.condition == pytest.approx(true_condition(recovery, A), rel=0.1)
    assert f"and rank {recovery.rank}" in viewed(result.ksp, tmp_path) and "route: factor" in viewed(
        result.ksp, tmp_path
    )
    x, y = mat.createVecs()
    x.array_w[:] = np.cos(np.arange(*x.getOwnershipRange()))
    recovery.matrix.mult(x, y)
    np.testing.assert_allclose(whole(y), H @ whole(x), atol=1e-9 * np.abs(H).max())
    for loaded in (load(path), load(path, as_mat(A, uneven=True))):
        np.testing.assert_allclose(loaded.to_scipy().toarray(), H, atol=1e-9 * np.abs(H).max())
    again = cg(mat, f"-pc_type mrec -pc_mrec_load {path}", rtol=1e-6)
    assert context(again).route == "factor" and abs(again.iterations - result.iterations) <= 1


@on_all_rank_counts
def test_the_saved_factor_is_still_read():
    A = problems.covariance(80, "Matérn", 1, 1e-2, 8)
    loaded = load(FIXTURE, as_mat(A))
    assert loaded.rank == 20 and true_condition(loaded, A) < 1.001


@pytest.mark.parametrize("change", [{"support": np.full(20, 80)}, {"T": np.ones((3, 20))}, {"d": -np.ones(80)}])
def test_an_altered_factor_is_refused(change, tmp_path):
    np.savez(tmp_path / "altered.npz", **dict(np.load(FIXTURE)) | change)
    with pytest.raises(InputError, match="not valid|do not fit"):
        load(tmp_path / "altered.npz")


@on_all_rank_counts
def test_the_factor_does_not_depend_on_the_ranks():
    shared, alone = (recover(A, "factor").to_scipy() for A in (as_mat(MATERN, uneven=True), MATERN))
    assert abs(shared - alone).max() <= 1e-6 * alone.max()


@on_all_rank_counts
def test_coordinates_are_used_if_they_agree_with_the_entries():
    mat, points = as_mat(problems.covariance(1500, "Matérn", 0.2, 1e-6)), problems.sites(1500)
    plain, told, misled = (recover(mat, "factor", coordinates=given) for given in (None, points, points[::-1]))
    entries = [parts(each).model.sparse_entries for each in (plain, told, misled)]
    assert entries[0] == entries[2] != entries[1] and told.condition <= 1.5 * plain.condition


@on_all_rank_counts
@pytest.mark.parametrize(("kernel", "most"), [(("Gaussian", 0.2, 1e-4), 170), (("Gaussian", 2, 1e-4, 8), 320)])
def test_a_smooth_shell_gets_a_low_rank_part(kernel, most):
    shell = Shell(problems.covariance(1000, *kernel))
    result = cg(shell.mat, rtol=1e-6)
    assert context(result).route == "factor" and shell.count <= most


def test_a_chain_looks_smooth_and_still_gets_its_graph():
    M = gallery.grid((2000,), 10)
    assert_same_graph(cg(Shell(problems.factorised(M), 2000).mat, rtol=1e-6).recovery, M, rtol=1e-4)


def near_duplicates():
    points = np.repeat(problems.sites(200), 2, axis=0) + 1e-9 * problems.sites(400)
    r = cdist(points, points) / 0.2
    return (1 + r) * np.exp(-r)


SINGULAR = {
    "near duplicates": near_duplicates,
    "no noise": lambda: problems.covariance(400, "Gaussian", 0.3),
    "single precision": lambda: problems.covariance(400, "Gaussian", 0.3).astype(np.float32).astype(float),
    "rank five": lambda: (loadings := problems.sites(400, 5)) @ loadings.T,
    "zero rows": lambda: np.pad(problems.covariance(390, "Matérn", 0.2, 1e-6), 5),
}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["mrec", "mrec_factor"])
@pytest.mark.parametrize("name", SINGULAR)
def test_singular_to_rounding_gives_a_positive_preconditioner(name, kind):
    A, pc = SINGULAR[name](), PETSc.PC().create()
    pc.setOperators(mat := as_mat(A))
    pc.setType(kind)
    applied = explicit(pc)
    values = np.linalg.eigvalsh((applied + applied.T) / 2)
    assert np.isfinite(values).all() and values[0] > -1e-12 * values[-1]
    assert cg(mat, f"-pc_type {kind}", rtol=1e-4, in_range=True).iterations <= 60


@on_all_rank_counts
@pytest.mark.parametrize("structure", ["auto", "factor"])
def test_an_indefinite_kernel_is_refused_on_every_rank(structure):
    points = problems.sites(600)
    with pytest.raises(InputError, match="indefinite"):
        solve(as_mat(1.0 * (cdist(points, points) < 0.2)), np.ones(600), structure=structure)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    n=st.integers(1, 260),
    dimension=st.integers(1, 6),
    length=st.floats(0.01, 3),
    form=st.sampled_from([np.asarray, sp.csr_matrix]),
)
def test_any_factor_is_positive(n, dimension, length, form):
    scale = 10 ** np.random.default_rng(n).uniform(-3, 3, n)
    A = problems.covariance(n, "Matérn", length, 1e-4, dimension) * scale * scale[:, None]
    H = recover(form(A), "factor").to_scipy().toarray() * scale * scale[:, None]
    np.testing.assert_allclose(H, H.T, atol=1e-8 * np.abs(H).max())
    assert np.linalg.eigvalsh(H)[0] > 0


@on_all_rank_counts
def test_collocation_which_is_slightly_unsymmetric():
    A = problems.single_layer(1500)
    A *= 1 + 0.02 * np.random.default_rng(0).standard_normal(len(A))
    result = cg(as_mat(A), f"{FACTOR} -ksp_type gmres", rtol=1e-6)
    assert result.iterations <= 12 and "not symmetric" in str(result.recovery)


@on_all_rank_counts
def test_submatrices_reach_their_ranks():
    sets, shares = np.random.default_rng(0).integers(700, size=(3 * WORLD.size, 9)), np.full(WORLD.size, 3)
    sets[::2, 6:], unit = -1, np.linspace(1, 2, 700)
    found = submatrices(as_operator(as_mat(MATERN, uneven=True)), sets, shares, unit)
    for members, lower in zip(sets[3 * WORLD.rank :], found, strict=False):
        members = members[members >= 0]
        expected = (MATERN * unit * unit[:, None])[np.ix_(members, members)]
        np.testing.assert_allclose(np.tril(lower[: len(members), : len(members)]), np.tril(expected))


def test_the_kriging_example(launch):
    assert "route: factor" in launch(sys.executable, ROOT / "examples" / "kriging.py", 3600)
