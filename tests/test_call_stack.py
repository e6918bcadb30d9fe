"""Everything is right where the C call stack cannot be read, and where it names static functions too."""

from types import SimpleNamespace

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from hosts import Host, N, grid, loads
from support import NO_FACTOR, PETSc, as_mat, on_one_and_two, options, whole
from test_conventions import stepped

from petsc_mrec import InputError
from petsc_mrec.pc import callers, libraries


@pytest.fixture(autouse=True, params=["readable", "empty", "static names"])
def stack(request, monkeypatch):
    if request.param == "empty":  # as under musl, or Python's -X perf
        monkeypatch.setattr(callers, "process", lambda: SimpleNamespace(backtrace=lambda *_: 0))
    if request.param == "static names":  # as on macOS
        monkeypatch.setattr(callers, "function_at", lambda at: libraries.function_at(at) or "KSPSolve_Private")
    return request.param


@on_one_and_two
@pytest.mark.parametrize("transpose", [False, True])
def test_a_shell_gets_the_hosts_vectors(transpose):
    stored, seen = as_mat(grid()), set()

    def mult(_, x, y):
        with x.localForm() as local:
            seen.add(bool(local))
        stored.mult(x, y)

    host, b = Host(grid()), PETSc.Vec().createGhost([], stored.getSizes()[0])
    host.ksp.setOperators(PETSc.Mat().createPython(stored.getSizes(), SimpleNamespace(mult=mult, multTranspose=mult)))
    host.ksp.getOperators()[0].setUp()
    b.set(1)
    (host.ksp.solveTranspose if transpose else host.ksp.solve)(b, x := b.duplicate())
    assert seen == {True} and abs(grid() @ whole(x) - 1).max() < 1e-2


@on_one_and_two
def test_a_set_up_of_the_hosts_own_gives_a_recovery():
    host = Host(grid(), "-pc_type mrec_laplacian", "shell")
    host.ksp.setUp()
    assert host.context.recovery.exact
    host.solves(1e-3)


@on_one_and_two
def test_a_transposed_solve_gets_a_route_that_has_a_transpose():
    host = Host(problems.convection(120, 1), f"-ksp_type gmres -ksp_rtol 1e-10 {NO_FACTOR}")
    host.solves(1e-5, transpose=True)
    assert host.context.route != "multigrid"


@on_one_and_two
def test_a_ts_recovers_from_bad_values_and_a_bare_ksp_is_told_of_them():
    ts, _ = stepped("-pc_type mrec_laplacian -ksp_rtol 1e-10")
    assert ts.getSNESFailures() == 1 and ts.getTime() == 0.5
    with pytest.raises((InputError, PETSc.Error)):
        Host(grid() - sp.eye(N), "-pc_type mrec_laplacian").solve()


def newton_without_a_jacobian():
    L, snes = as_mat(grid()), PETSc.SNES().create()

    def residual(_, u, f):
        L.mult(u, f)
        f.array[:] += u.array_r**3 - loads()[slice(*L.getOwnershipRange())]

    snes.setFunction(residual, L.createVecLeft())
    with options("-snes_mf -pc_type mrec"):
        snes.setFromOptions()
    return snes, L.createVecRight()


@on_one_and_two
def test_snes_mf_keeps_our_pc():
    snes, u = newton_without_a_jacobian()
    snes.solve(None, u)
    assert np.abs(grid() @ whole(u) + whole(u) ** 3 - loads()).max() < 1e-6
    assert snes.getKSP().getPC().getType() == "mrec"
    snes.destroy()


def test_a_pc_that_takes_the_address_of_one_that_was_never_used_is_left_alone():
    newton_without_a_jacobian()[0].destroy()
    others = [PETSc.PC().create() for _ in range(20)]
    for pc in others:
        pc.setType("none")
    assert {pc.getType() for pc in others} == {"none"}


def test_a_block_under_preonly_is_quiet(capfd):
    Host(grid(), "-ksp_type gmres -pc_type bjacobi -sub_pc_type mrec -sub_mrec_pc_type jacobi").solves(1e-2)
    assert "preonly" not in capfd.readouterr().err
