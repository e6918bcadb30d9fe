"""Keep, refresh or rebuild: what a changed operator costs, and that no solve is the worse for it."""

import re
import time
from types import SimpleNamespace

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from support import NO_FACTOR, PETSc, Shell, as_mat, context, on_all_rank_counts, on_one_and_two, options, viewed, whole

from petsc_mrec import compat, gallery
from petsc_mrec.measures.probe import Probe

N = 50 * 50
GRID, FREE, EYE = gallery.grid((50, 50), 10), gallery.grid((50, 50), 10, grounded=False), sp.eye(N)
WIND, WAVES = problems.convection(50, 5), GRID - 2 * EYE
TRUE_RESIDUAL = "-ksp_norm_type unpreconditioned -ksp_rtol 1e-8"
CG, GMRES = f"-ksp_type cg {TRUE_RESIDUAL}", f"-ksp_type gmres {TRUE_RESIDUAL}"


class Loop:
    """One KSP, whose matrix changes in place."""

    def __init__(self, A, text, tmp_path, is_shell=False):
        self.stored, self.path, self.products = as_mat(sp.csr_matrix(A)), tmp_path, 0
        self.mat = self.stored
        if is_shell:
            self.mat = PETSc.Mat().createPython(self.stored.getSizes(), SimpleNamespace(mult=self._mult)).setUp()
        self.ksp, (self.x, self.b) = PETSc.KSP().create(), self.mat.createVecs()
        self.ksp.setOperators(self.mat)
        with options(f"-pc_type mrec {text}"):
            self.ksp.setFromOptions()

    def _mult(self, _, x, y):
        self.products += 1
        self.stored.mult(x, y)

    def solve(self, A, tells=True):
        """Returns the true relative residual."""
        as_mat(sp.csr_matrix(A)).copy(self.stored, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self.mat.assemble()
        if tells:
            self.ksp.setOperators(self.mat)
        b = A @ np.cos(np.arange(A.shape[0]) ** 2.0) + A @ np.linspace(0, 10, A.shape[0])
        self.b.array_w[:] = b[slice(*self.mat.getOwnershipRange())]
        self.ksp.solve(self.b, self.x)
        return np.linalg.norm(b - A @ whole(self.x)) / np.linalg.norm(b)

    @property
    def counts(self):
        found = re.search(r"set-ups: (\d+) kept, (\d+) refreshed, (\d+) rebuilt", viewed(self.ksp, self.path))
        return tuple(map(int, found.groups()))


ROUTES = {
    "graph": (GRID, CG, False),
    "small graph": (gallery.grid((20, 20), 10), CG, False),
    "cholesky": (problems.clamped_plate(50), CG, False),
    "jacobi": (FREE + 100 * EYE, CG, False),
    "lu": (WAVES, GMRES, False),
    "general": (WIND, GMRES, False),
    "general, with no factor": (WIND, f"{GMRES} {NO_FACTOR}", False),
    "shell": (GRID, f"{CG} -pc_mrec_solves 20", True),
}


@on_all_rank_counts
@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize("name", ROUTES)
def test_a_slow_drift_is_kept_and_a_sudden_change_is_refreshed(name, tells, tmp_path):
    A, text, is_shell = ROUTES[name]
    loop, diagonal = Loop(A, text, tmp_path, is_shell), sp.diags(A.diagonal())
    assert all(loop.solve(A + 1e-9 * step * diagonal, tells) < 2e-8 for step in range(3))
    assert loop.counts[:2] == (2, 0) and context(loop.ksp).recovery.products == 1
    route, (_, _, rebuilt) = context(loop.ksp).route, loop.counts
    assert loop.solve(10 * A, tells) < 2e-8
    assert loop.counts == (2, 1, rebuilt) and context(loop.ksp).route == route


@on_one_and_two
def test_a_kept_pc_is_refreshed_once_its_solves_cost_more_than_the_mean(tmp_path):
    loop, fresh, iterations = Loop(WAVES, GMRES, tmp_path), Loop(WAVES, f"{GMRES} -pc_mrec_keep false", tmp_path), []
    for step in range(40):
        A = WAVES + 1e-5 * step * EYE
        assert loop.solve(A) < 2e-8 and fresh.solve(A) < 2e-8
        iterations.append(loop.ksp.getIterationNumber() - fresh.ksp.getIterationNumber())
    kept, refreshed, _ = loop.counts
    assert kept >= 25 and refreshed >= 1 and max(iterations) <= 25 and fresh.counts[0] == 0


SUDDEN = {
    "a step cut a thousandfold": (FREE + EYE / 100, FREE + 10 * EYE),
    "a step grown a millionfold": (FREE + 100 * EYE, FREE + 1e-4 * EYE),
    "a sign": (GRID, -GRID),
    "a new null space": (GRID, FREE),
    "a null space that is gone": (FREE, FREE + 1e-6 * EYE),
    "a shift past the lowest eigenvalues": (GRID, GRID - EYE / 5),
    "a wind": (GRID, WIND),
    "a penalty on one row": (GRID, GRID + sp.csr_matrix(([1e12], ([77], [77])), (N, N))),
}


@on_one_and_two
@pytest.mark.parametrize("is_blind", [False, True], ids=["seen", "unseen"])
@pytest.mark.parametrize("name", SUDDEN)
def test_keeping_never_fails_a_solve(name, is_blind, tmp_path, monkeypatch):
    """Not even if the probe misses the change, and the host would take a failure for an error."""
    before, after = SUDDEN[name]
    if is_blind:
        monkeypatch.setattr(Probe, "change", lambda *_: 0.0)
    loop = Loop(before, f"{GMRES} -ksp_max_it 400 -ksp_error_if_not_converged", tmp_path)
    assert all(loop.solve(A) < 2e-8 for A in (before, before, after, after, before))
    assert loop.ksp.getTolerances()[3] == 400 and compat.raises_on_failure(loop.ksp)
    assert loop.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_RTOL


@on_one_and_two
@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_solve_that_fails_gets_a_second_attempt_that_the_hosts_ksp_has_no_part_in(
    is_transposed, tmp_path, monkeypatch
):
    monkeypatch.setattr(Probe, "change", lambda *_: 0.0)
    loop, starts = Loop(WIND, "-ksp_type gmres -ksp_rtol 1e-12 -ksp_initial_guess_nonzero", tmp_path), []
    loop.solve(WIND + 1e3 * EYE)
    as_mat(WIND).copy(loop.stored)
    loop.x.set(3)
    loop.ksp.setMonitor(lambda ksp, step, _: step or starts.append(ksp.getSolution().max()[1]))
    (loop.ksp.solveTranspose if is_transposed else loop.ksp.solve)(loop.b, loop.x)
    assert starts == [3] and loop.ksp.getConvergedReason() > 0
    assert np.linalg.norm((WIND.T if is_transposed else WIND) @ whole(loop.x) - whole(loop.b)) < 1e-6 * loop.b.norm()


@on_one_and_two
@pytest.mark.parametrize("is_first", [True, False])
def test_an_adjoint_solve_gets_a_route_that_has_a_transpose(is_first, tmp_path):
    A = problems.convection(120, 1)
    loop = Loop(A, f"-ksp_type gmres -ksp_rtol 1e-10 {NO_FACTOR}", tmp_path)
    if not is_first:
        assert loop.solve(A) < 1e-6 and context(loop.ksp).route == "multigrid"
    loop.b.set(1)
    loop.ksp.solveTranspose(loop.b, loop.x)
    assert np.linalg.norm(A.T @ whole(loop.x) - 1) < 1e-5 * loop.b.norm() and context(loop.ksp).route != "multigrid"


@pytest.mark.parametrize(
    "text",
    [
        "-ksp_type preonly",
        "-ksp_type richardson",
        "-ksp_type chebyshev",
        "-ksp_max_it 30",
        "-pc_type mrec_laplacian",
        "-pc_mrec_save {}/saved",
        "-pc_mrec_view_matrix binary:{}/matrix",
        "-pc_mrec_keep false",
    ],
)
def test_it_is_never_kept_where_it_is_counted_on_to_be_current(text, tmp_path):
    loop = Loop(GRID, text.format(tmp_path), tmp_path)
    for step in range(3):
        loop.solve(GRID * (1 + step / 100))
    assert loop.counts[0] == 0 and abs(context(loop.ksp).recovery.to_scipy() - 1.02 * GRID).max() < 1e-12


@pytest.mark.parametrize("use", ["preonly", "bare"])
def test_a_kept_pc_is_brought_up_to_date_for_another_use(use, tmp_path):
    loop = Loop(WIND, GMRES, tmp_path)
    for scale in (1, 1.01):
        loop.solve(scale * WIND)
    assert loop.counts[0] == 1
    loop.stored.scale(1.01)
    loop.ksp.getPC().setUp()
    loop.ksp.setType("preonly")
    (loop.ksp.solve if use == "preonly" else loop.ksp.getPC().apply)(loop.b, loop.x)
    assert np.linalg.norm(1.01**2 * WIND @ whole(loop.x) - whole(loop.b)) < 1e-10 * loop.b.norm()


@on_one_and_two
@pytest.mark.parametrize(("name", "event"), [("cholesky", "MatCholFctrSym"), ("lu", "MatLUFactorSym")])
def test_a_factor_keeps_its_analysis(name, event, tmp_path):
    PETSc.Log.begin()
    A, text, _ = ROUTES[name]
    loop, logged = Loop(A, f"{text} -pc_mrec_keep false -pc_mrec_solves 5", tmp_path), PETSc.Log.Event(event)
    loop.solve(A)
    analyses = logged.getPerfInfo()["count"]
    assert all(loop.solve(A + step * sp.diags(A.diagonal())) < 2e-8 for step in (0.1, 0.2))
    assert analyses > 0 and logged.getPerfInfo()["count"] == analyses and loop.ksp.getIterationNumber() <= 2


@on_one_and_two
def test_a_shell_keeps_its_pattern_and_a_kept_pc_takes_one_product(tmp_path):
    loop, spent = Loop(GRID, f"{CG} -pc_mrec_solves 20", tmp_path, is_shell=True), []
    for scale in (1, 1.001, 10):
        loop.products = 0
        loop.solve(scale * GRID)
        spent.append(loop.products - loop.ksp.getIterationNumber())
    assert spent[0] > 30 and spent[1] == 1 and spent[2] <= 16


@on_one_and_two
def test_nan_is_an_error_whatever_was_kept_and_however_often(tmp_path):
    loop = Loop(WIND, GMRES, tmp_path)
    loop.solve(WIND)
    for _ in range(4):
        with pytest.raises((ValueError, PETSc.Error)) as caught:
            loop.solve(WIND + sp.csr_matrix(([np.nan], ([5], [5])), (N, N)), tells=False)
        assert "NaN" in str(caught.value.__cause__ or caught.value)
    assert loop.solve(WIND) < 2e-8


@pytest.mark.timed
def test_a_shells_product_is_timed_unless_its_price_is_given(tmp_path):
    """Its product sleeps for as long as some ten thousand entries a row would take."""
    shell = Shell(lambda x: time.sleep(0.004) or 2 * x, 400)
    for text, pattern in (
        ("", r"at (1024|4096|16384|65536) entries a row, as timed"),
        ("-pc_mrec_product_cost 7", "at 7 "),
    ):
        pc = PETSc.PC().create()
        pc.setOperators(shell.mat)
        with options(f"-pc_type mrec {text}"):
            pc.setFromOptions()
        pc.setUp()
        assert re.search(pattern, viewed(pc, tmp_path))
