"""The host's KSP is run once, and left as it was; and no wrong answer is reported as converged."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from hosts import EDGE, TAILS, Host, N, grid, loads, noise, softened, with_identity_rows
from support import NO_FACTOR, WORLD, PETSc, as_mat, on_all_rank_counts, on_one_and_two, options, whole

from petsc_mrec import gallery
from petsc_mrec.measures.probe import Probe

FEW = np.isin(np.arange(N), [333, 777, 1203])
every_form = pytest.mark.parametrize("form", ["stored", "shell", "single"])


def settings(ksp):
    return ksp.getTolerances(), ksp.getInitialGuessNonzero()


@on_one_and_two
@every_form
@pytest.mark.parametrize("penalty", [1e3, 1e8, 1e30])
def test_a_released_penalty_is_noticed(penalty, form):
    host = Host(grid(ground=1e-2 + penalty * FEW), "-pc_mrec_solves 30", form)
    host.solve(np.ones(N))
    host.change(grid())
    host.solves(1e-3, np.ones(N))


@on_one_and_two
@pytest.mark.parametrize("form", ["stored", "shell"])
@pytest.mark.parametrize("weight", [1e4, 1e10])
def test_an_opened_switch_is_noticed(weight, form):
    host = Host(grid(np.where(np.isin(np.arange(len(TAILS)), [333, 777]), weight, 1)), "-pc_mrec_solves 30", form)
    host.solve(loads())
    host.change(grid())
    host.solves(2e-3, loads())


@on_one_and_two
@pytest.mark.parametrize("penalty", [1e15, 1e20, 1e30])
def test_a_shells_penalty_rows_are_solved_too(penalty):
    """Their other entries are lost in the rounding of a product, and the penalty hides their residuals."""
    Host(grid(ground=1e-2 + penalty * FEW), "-ksp_rtol 1e-8", "shell").solves(1e-6)


@pytest.mark.parametrize("form", ["stored", "shell"])
def test_no_preconditioner_is_kept_through_a_large_change_that_comes_slowly(form):
    host, most = Host(grid(ground=1.0), "-ksp_rtol 1e-8 -pc_mrec_smooth false", form), 0
    for step in range(40):
        host.change(grid(ground=0.7**step))
        host.solves(1e-3, loads())
        most = max(most, host.ksp.getIterationNumber())
    assert most <= 30


@on_one_and_two
def test_the_diagonal_is_not_kept_on_for_another_operator():
    host = Host(grid(ground=100.0), "-ksp_rtol 1e-8 -ksp_max_it 120")
    host.solves(1e-6)
    assert host.context.route == "jacobi"
    host.change(grid(ground=1e-4))
    host.solves(1e-4)
    assert host.context.route != "jacobi" and host.ksp.getIterationNumber() <= 20


@on_one_and_two
@pytest.mark.parametrize("is_blind", [False, True], ids=["seen", "unseen"])
@pytest.mark.parametrize("method", ["cg", "gmres", "qmrcgs"])
def test_the_hosts_ksp_runs_once_and_within_its_own_limits(method, is_blind, monkeypatch):
    if is_blind:
        monkeypatch.setattr(Probe, "change", lambda *_: 0.0)
    host, starts, hooks = Host(grid(), f"-ksp_type {method} -ksp_rtol 1e-9 -ksp_max_it 150"), [], []
    host.ksp.setMonitor(lambda ksp, step, _: step or starts.append(settings(ksp)))
    host.after_each_solve(lambda: hooks.append(1))
    before = settings(host.ksp)
    for A in (grid(), grid(), softened()):
        host.change(A)
        host.solves(1e-5)
    assert starts == [before] * 3 and len(hooks) == 3 and settings(host.ksp) == before


def test_a_limit_that_the_host_sets_is_a_failure():
    host = Host(grid(), "-ksp_rtol 1e-9")
    host.solve()
    host.change(grid(1 + loads(n=len(TAILS)) / 10))
    host.ksp.setMonitor(lambda ksp, *_: ksp.setTolerances(max_it=2))
    host.solve()
    assert host.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT


def test_a_failure_by_the_hosts_own_test_stands(monkeypatch):
    monkeypatch.setattr(Probe, "change", lambda *_: 0.0)
    host = Host(grid(), "-ksp_rtol 1e-9")
    host.solve()
    host.change(softened())
    host.ksp.setConvergenceTest(lambda _, step, __: PETSc.KSP.ConvergedReason.DIVERGED_DTOL if step > 3 else 0)
    host.solve()
    assert host.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_DTOL


@on_one_and_two
@pytest.mark.parametrize("text", ["", "-ksp_use_explicittranspose"])
def test_a_transposed_solve_after_a_change(text):
    host = Host(grid(wind=3.0), f"-ksp_type gmres -ksp_rtol 1e-9 {text}")
    for A in (grid(wind=3.0), grid(wind=3.01), softened(3.0)):
        host.change(A)
        host.ksp.setOperators(host.mat)
        host.solves(1e-5, transpose=True)


@on_one_and_two
@pytest.mark.parametrize("method", ["cg", "minres"])
def test_a_reused_pc_stays_as_it_is(method):
    """Though it was kept last time, its solves would have bought a factor, and its method is now another."""
    host = Host(gallery.grid((60, 60)), "-ksp_rtol 1e-9")
    host.solve()
    host.change(1.01 * host.A)
    host.solve()
    host.pc.setReusePreconditioner(True)
    host.ksp.setType(method)
    before = whole(host.pc(host.b))
    for step in range(30):
        host.change(host.A if step < 25 else 2 * host.A)
        host.solves(1e-6)
    np.testing.assert_array_equal(whole(host.pc(host.b)), before)


@on_one_and_two
def test_a_reused_multigrid_gives_way_to_a_route_that_has_a_transpose():
    host = Host(problems.convection(120, 1), f"-ksp_type gmres -ksp_rtol 1e-10 -ksp_reuse_preconditioner {NO_FACTOR}")
    host.solves(1e-6)
    assert host.context.route == "multigrid"
    host.solves(1e-5, transpose=True)


# ---- The guess on Dirichlet rows

STIFF = with_identity_rows(grid(1e6), EDGE)
METHODS = "cg groppcg pipecg pipecr fcg cr minres symmlq gmres fgmres lgmres dgmres pgmres gcr bcgs tfqmr cgs"
TRUE_NORMS = ["cg -ksp_norm_type unpreconditioned", "gmres -ksp_pc_side right", "bcgs -ksp_pc_side right", "fbcgs"]


@on_one_and_two
@pytest.mark.parametrize("method", [*METHODS.split(), *TRUE_NORMS])
def test_a_guess_is_for_one_solve(method):
    """The next has zeros on those rows, and so none."""
    host = Host(STIFF, f"-ksp_type {method} -ksp_rtol 1e-8")
    before = settings(host.ksp)
    host.ksp.setMonitor(lambda ksp, *_: ksp.getTolerances() == before[0] or pytest.fail("a limit has changed"))
    for x in (1 + loads(), loads() * ~EDGE, 1 + loads(1)):
        host.solve(STIFF @ x)
        assert host.ksp.getConvergedReason() > 0 and abs(whole(host.x) - x).max() < 1e-4
        assert settings(host.ksp) == before


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("method", ["fgmres", "gmres -ksp_pc_side right", "bcgs -ksp_pc_side right"])
def test_a_stiff_guess_is_not_taken_for_divergence(method, transpose):
    Host(with_identity_rows(1e6 * gallery.grid((40, 40), 100), EDGE), f"-ksp_type {method}").solves(
        1e-4, np.ones(N), transpose
    )


@on_one_and_two
@pytest.mark.parametrize(
    ("method", "step"), [("cg", 0), ("cg", 1), ("gmres", 0), ("gmres", 1), ("fgmres", 1), (TRUE_NORMS[0], 1)]
)
def test_an_error_leaves_the_ksp_as_it_was(method, step):
    host = Host(with_identity_rows(grid(1e3), EDGE), f"-ksp_type {method} -ksp_rtol 1e-12")
    before = settings(host.ksp)
    host.ksp.setMonitor(lambda _, count, __: 1 / (count - step))
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        host.solve(np.ones(N))
    assert settings(host.ksp) == before


def test_an_error_before_the_first_application_is_made_good_by_the_next_use():
    host = Host(with_identity_rows(grid(), EDGE), "-ksp_type fgmres")
    host.ksp.setMonitor(lambda *_: 1 / 0)
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        host.solve(np.ones(N))
    host.pc.setType("jacobi")
    assert not host.ksp.getInitialGuessNonzero()


# ---- preonly

FINE = gallery.grid((20, 20, 20))


def complaints(capfd):
    return WORLD.allreduce(capfd.readouterr().err.count("preonly does not solve"))


@on_all_rank_counts
@pytest.mark.parametrize("transpose", [False, True])
def test_preonly_says_once_that_it_is_inexact(transpose, capfd):
    host = Host(FINE, f"-ksp_type preonly {NO_FACTOR}")
    for scale in (1, 1, 2):
        host.change(scale * FINE)
        assert host.solve(transpose=transpose) > 1e-4
    assert complaints(capfd) == 1


def test_the_cure_has_the_ksps_prefix(capfd):
    ksp, mat = PETSc.KSP().create(), as_mat(FINE)
    ksp.setOperators(mat)
    ksp.setOptionsPrefix("st_")
    with options("-st_ksp_type preonly -st_pc_type mrec_laplacian"):
        ksp.setFromOptions()
    x, b = mat.createVecs()
    b.set(1)
    ksp.solve(b, x)
    assert "-st_ksp_type gmres" in capfd.readouterr().err


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("A", [gallery.grid((20, 20)), grid(wind=3.0), sp.diags(1 + loads())], ids=["graph", "lu", "D"])
def test_an_exact_preonly_is_quiet(A, transpose, capfd):
    assert Host(A, "-ksp_type preonly").solve(transpose=transpose) < 1e-8 and not complaints(capfd)


@on_one_and_two
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type bjacobi -sub_pc_type mrec",
        "-pc_type asm -sub_pc_type mrec",
        "-pc_type mg -pc_mg_levels 1 -mg_levels_ksp_type preonly -mg_levels_pc_type mrec",
        "-pc_type ksp -ksp_ksp_type preonly -ksp_pc_type mrec",
        "-pc_type fieldsplit -pc_fieldsplit_block_size 2 -fieldsplit_pc_type mrec",
    ],
)
def test_a_block_or_a_smoother_is_quiet(text, capfd):
    Host(FINE, f"-ksp_type gmres -ksp_rtol 1e-8 {text}").solves(1e-6, noise(n=8000))
    assert not complaints(capfd)
