"""Programs that subclass a PC's context, or read and assign its attributes."""

import pytest
import scipy.sparse as sp
from hosts import EDGE, TAILS, Host, grid, loads, with_identity_rows
from support import WORLD, PETSc, as_mat, on_all_rank_counts, on_one_and_two, viewed

from petsc_mrec import AutoPC, LaplacianPC, gallery

ELEMENTS = sp.csr_matrix(gallery.spectral_poisson(4, 10, 2))


class Logged(LaplacianPC):
    """Only the first rank looks."""

    def __init__(self):
        self.recovery = None
        super().__init__()
        self.seen = []

    def setUp(self, pc):
        super().setUp(pc)
        if WORLD.rank == 0:
            self.seen.append((self.recovery.edge_count, self.route))


@on_all_rank_counts
@pytest.mark.parametrize("form", ["stored", "shell"])
def test_a_subclass_has_a_recovery_after_set_up(form):
    host = Host(grid(), form=form, pc=Logged())
    host.solves(1e-3)
    assert host.context.seen == [(len(TAILS), "graph")] * (WORLD.rank == 0)


@on_one_and_two
def test_and_so_under_a_snes():
    L, snes, pc = as_mat(grid()), PETSc.SNES().create(), Logged()
    snes.setFunction(lambda _, u, f: L.mult(u, f) or f.shift(-1), L.createVecLeft())
    snes.setJacobian(lambda *_: None, L)
    snes.getKSP().getPC().setType("python")
    snes.getKSP().getPC().setPythonContext(pc)
    snes.solve(None, L.createVecRight())
    assert snes.getConvergedReason() > 0 and pc.seen == [(len(TAILS), "graph")] * (WORLD.rank == 0)
    snes.destroy()


class Quiet(AutoPC):
    def postSolve(self, pc, ksp, b, x):
        self.last = ksp.getIterationNumber()


class Unannounced(AutoPC):
    def preSolve(self, pc, ksp, b, x):
        pass


@on_one_and_two
@pytest.mark.parametrize("kind", [Quiet, Unannounced])
@pytest.mark.parametrize("A", [grid(wind=3.0), with_identity_rows(grid(), EDGE)], ids=["wind", "identity rows"])
def test_a_subclass_may_have_its_own_pre_or_post_solve(A, kind):
    host = Host(A, "-ksp_type gmres -ksp_rtol 1e-8", pc=kind())
    before = host.ksp.getTolerances()
    for size in (1, 1.01, 100):
        host.change(size * A)
        host.solves(1e-5)
        assert host.ksp.getTolerances() == before and not host.ksp.getInitialGuessNonzero()


@on_one_and_two
def test_an_assigned_recovery_is_a_warm_start_and_none_is_a_cold_one():
    first, second = (Host(ELEMENTS, form="shell", pc=LaplacianPC()) for _ in range(2))
    first.solves(1e-3)
    second.context.recovery = cold = first.context.recovery
    assert second.context.recovery is cold
    second.solves(1e-3)
    assert 2 * second.context.recovery.products < cold.products
    second.context.recovery = None
    second.change(1.1 * ELEMENTS)
    second.solves(1e-3)
    assert second.context.recovery.products > 0.9 * cold.products


@on_one_and_two
def test_an_assigned_structure_holds_from_the_next_set_up():
    host = Host(A := grid(ground=100.0), pc=AutoPC())
    host.solves(1e-4)
    assert host.context.route == "jacobi"
    host.context.structure = "laplacian"
    host.change(1.001 * A)
    host.solves(1e-4)
    assert host.context.route == "graph" and host.context.recovery.edge_count == len(TAILS)


def test_a_route_and_a_reason_may_be_assigned():
    host = Host(grid(), pc=AutoPC())
    host.solve()
    host.context.route, host.context.reason = "mine", "because"
    assert (host.context.route, host.context.reason) == ("mine", "because")
    host.change(10 * grid())
    host.solve()
    assert host.context.route == "graph"


def drifted(step):
    return grid(1 + step * loads(n=len(TAILS)) / 50)


@on_all_rank_counts
@pytest.mark.parametrize("form", ["stored", "shell"])
def test_the_recovery_is_of_the_present_operator_though_the_pc_was_kept(form, tmp_path):
    host = Host(drifted(0), "-pc_mrec_solves 20", form)
    for step in range(2):
        host.change(drifted(step))
        host.solve()
    assert "1 kept" in (view := viewed(host.ksp, tmp_path)) and "of an earlier operator" in view
    recovery = host.context.recovery
    assert recovery.exact == (WORLD.size == 1) != any("earlier operator" in note for note in recovery.notes)
    assert abs(recovery.to_scipy() - drifted(1)).max() < 1e-8 and recovery.exact and not recovery.notes


@on_all_rank_counts
def test_recoveries_that_are_collected_are_each_of_their_own_operator():
    host, found = Host(drifted(0)), []
    for step in range(4):
        host.change(drifted(step))
        host.solve()
        found.append(host.context.recovery)
    assert all(each.exact and abs(each.to_scipy() - drifted(step)).max() < 1e-12 for step, each in enumerate(found))


@on_all_rank_counts
def test_one_rank_alone_may_print_the_recovery():
    host = Host(drifted(0))
    for step in range(4):
        host.change(drifted(step))
        host.solves(1e-3)
        assert step == 0 or WORLD.rank > 0 or "3120 edges" in str(host.context.recovery)


@on_one_and_two
def test_the_recovery_of_an_operator_that_is_gone_is_not_called_exact():
    host = Host(drifted(0))
    for step in range(2):
        host.change(drifted(step))
        host.solve()
    host.change(drifted(5))
    recovery = host.context.recovery
    assert abs(recovery.to_scipy() - drifted(0)).max() < 1e-12 and not recovery.exact
    assert "earlier operator" in recovery.notes[-1]


def test_the_results_are_none_before_a_set_up_and_after_a_reset():
    host = Host(grid())
    assert host.context.recovery is host.context.route is None
    host.solve()
    host.pc.reset()
    assert host.context.recovery is host.context.reason is None
