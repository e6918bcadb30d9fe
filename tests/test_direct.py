"""Sparse Cholesky as a route: its counts, its limit on memory, and what happens when it fails."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from meshes import assemble
from support import WORLD, PETSc, Shell, as_mat, cg, on_all_rank_counts, viewed

from petsc_mrec import InputError, gallery, solve
from petsc_mrec.operators import as_operator
from petsc_mrec.solvers.cholesky import counts
from petsc_mrec.solvers.cholesky.factor import Factor

PLATE, _KEPT = problems.clamped_plate(70), []


def context(result):
    _KEPT[:] = [result]  # a KSP that is collected resets its PC
    return result.ksp.getPC().getPythonContext()


@pytest.fixture
def factorised(monkeypatch):
    """The order of each matrix whose factorisation is begun."""
    begun, plain = [], Factor.factorise
    monkeypatch.setattr(Factor, "factorise", lambda self: begun.append(self.layout.n) or plain(self))
    return begun


@pytest.mark.parametrize("seed", range(4))
def test_the_counts_are_those_of_a_dense_elimination(seed):
    A = gallery.hubs(60, 2, seed=seed) if seed % 2 else gallery.grid((7, 9), 10, seed=seed)
    order = np.random.default_rng(seed).permutation(A.shape[0]).astype(PETSc.IntType)
    lengths = np.count_nonzero(np.linalg.cholesky(A[order][:, order].toarray()), axis=0)
    part = as_operator(A).parts[0]
    assert counts.for_ordering(part, order, np.inf) == (lengths.sum(), lengths @ lengths)
    assert counts.for_ordering(part, order, lengths.sum() / 2).entries == np.inf


def test_the_widest_separator_of_a_box():
    part = as_operator(gallery.grid((40, 6))).parts[0]
    assert counts.widest_separator(part, np.inf) == 6 and counts.widest_separator(part, 3.0) == 4


@on_all_rank_counts
def test_it_is_told_as_a_stock_method_and_leaves_the_matrix_alone(factorised, tmp_path):
    mat = as_mat(PLATE, uneven=True)
    before, result = mat.copy(), cg(mat)
    view = viewed(result.ksp, tmp_path)
    assert "route: cholesky: a stock method" in view and "sparse Cholesky, by" in view
    assert result.iterations <= 3 and factorised == [4900] and mat.equal(before)


@pytest.mark.parametrize("packages", [("mumps",), ()])
def test_each_package_serves_where_the_better_ones_are_missing(packages, monkeypatch, tmp_path):
    present = PETSc.Sys.hasExternalPackage
    for module in ("solver", "counts"):
        name = f"petsc_mrec.solvers.cholesky.{module}.has_package"
        monkeypatch.setattr(name, lambda package: package in packages and present(package))
    result = cg(as_mat(problems.space_frame(30, 4)))
    expected = "MUMPS" if packages and present("mumps") else "PETSc"
    assert result.iterations <= 3 and f"sparse Cholesky, by {expected}" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
def test_a_null_space_that_is_not_known():
    """The rotations of a nearly incompressible body that floats."""
    result = cg(as_mat(problems.elastic_body((25, 25), 1000, clamped=False)[0], block=2), in_range=True)
    assert context(result).route == "cholesky" and result.iterations <= 3 and np.abs(result.x).max() < 100


@on_all_rank_counts
def test_a_factor_that_would_pass_the_limit_is_never_begun(factorised):
    """It has about 300,000 entries, and the copy of the matrix takes 2 MB."""
    assert context(cg(as_mat(PLATE), f"-pc_type mrec -pc_mrec_max_factor_memory {3 / WORLD.size}")).route != "cholesky"
    assert 4900 not in factorised
    assert context(cg(as_mat(PLATE), "-pc_type mrec -pc_mrec_max_factor_memory 40")).route == "cholesky"
    with pytest.raises(InputError, match="max_factor_memory must be"):
        solve(PLATE, np.ones(4900), max_factor_memory=-1)


def test_the_limit_holds_for_a_dense_factor_too():
    mat = as_mat(problems.covariance(700, "Matérn", 0.2, 1e-2))
    routes = [context(cg(mat, f"-pc_type mrec -pc_mrec_max_factor_memory {most}")).route for most in (5, 3)]
    assert routes[0] == "cholesky" != routes[1]


@on_all_rank_counts
def test_a_wide_body_is_not_even_ordered(monkeypatch):
    ordered, plain = [], Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda self, S, *rest: ordered.append(S.layout.n) or plain(self, S, *rest))
    A = assemble("poisson", "hex", 3, 9)
    assert context(cg(as_mat(A))).route == "graph" and A.shape[0] not in ordered


@on_all_rank_counts
def test_a_factorisation_that_fails_gives_way(factorised, tmp_path):
    """One small block is indefinite, which neither the survey nor the patch sees. The right-hand side avoids it."""
    A, lines = sp.block_diag([PLATE, np.array([[1.0, -1.01], [-1.01, 1.0]])], "csr"), []
    b = np.append(np.ones(4900), [0, 0])
    x = solve(A, b, 1e-6, comm=WORLD, monitor=lines.append)
    assert factorised.count(4902) == 2 and np.linalg.norm(b - A @ x) <= 1.01e-6 * np.linalg.norm(b)
    assert WORLD.rank or ("route: cholesky" in lines[0] and "route: cholesky" not in lines[-1])


@on_all_rank_counts
def test_it_solves_a_recovered_graph_when_many_solves_are_expected(tmp_path):
    result = cg(
        as_mat(gallery.grid((150, 150), 1e4, grounded=False)), "-pc_type mrec -pc_mrec_solves 50", in_range=True
    )
    assert context(result).route == "graph" and "with sparse Cholesky" in context(result).reason
    assert result.iterations <= 2 and abs(result.x.mean()) < 1e-9


@on_all_rank_counts
def test_it_solves_a_shell_that_was_decoded():
    result = cg(Shell(PLATE).mat)
    assert context(result).route == "cholesky" and result.iterations <= 3 and result.recovery.products <= 140


def test_a_full_band_gets_its_incomplete_factor_unshifted():
    """Which is then complete. It is nearly singular, so any shift would cost hundreds of iterations."""
    rng, n = np.random.default_rng(0), 6000
    B = sp.diags(list(rng.standard_normal((40, n))), list(range(40)), (n - 39, n))
    result = cg(as_mat(sp.csr_matrix(B.T @ B + 1e-6 * sp.eye(n))), rtol=1e-6)
    assert context(result).route == "icc" and result.iterations <= 2
