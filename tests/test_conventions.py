"""What a PETSc host expects of any PC: failed reasons, its own vectors, its communicator left alone, a clean exit."""

import ctypes
import os
import platform
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve
from support import MPI, WORLD, PETSc, Shell, as_mat, cg, on_all_rank_counts, options, viewed, whole

from petsc_mrec import InputError, compat, gallery, recover, solve
from petsc_mrec.cli import peers
from petsc_mrec.parallel.communicators import private
from petsc_mrec.parallel.ghosts import Ghosts

GRID = gallery.grid((14, 14), 10)
PC_FAILED = PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
BAD = {
    "indefinite": GRID - sp.eye(196),
    "NaN or Inf": GRID + sp.csr_matrix(([np.nan], ([195], [195]))),
    "not symmetric": np.triu(np.ones((196, 196))),
}


def solved(mat, text):
    ksp, (x, b) = PETSc.KSP().create(), mat.createVecs()
    ksp.setOperators(mat)
    b.set(1)
    with options(text):
        ksp.setFromOptions()
        ksp.solve(b, x)
    return ksp, b, x


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["cg", "gmres", "preonly"])
@pytest.mark.parametrize("cause", BAD)
def test_bad_values_are_flagged_until_they_are_mended(cause, kind, tmp_path):
    ksp, b, x = solved(
        as_mat(sp.csr_matrix(BAD[cause]) if sp.issparse(BAD[cause]) else BAD[cause]),
        f"-ksp_type {kind} -pc_type mrec -pc_mrec_on_failure flag",
    )
    assert ksp.getConvergedReason() == PC_FAILED and cause in viewed(ksp, tmp_path)
    ksp.setOperators(as_mat(GRID))
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0 and np.isfinite(whole(x)).all() and "failed" not in viewed(ksp, tmp_path)


@on_all_rank_counts
def test_a_bare_ksp_gets_an_error_that_names_the_option_and_other_mistakes_are_never_flagged():
    for mat, words, expected in (
        (as_mat(sp.csr_matrix(BAD["NaN or Inf"])), "", "-pc_mrec_on_failure flag"),
        (Shell(GRID).mat, "-pc_mrec_on_failure flag -pc_mrec_method entries", "needs a matrix whose entries"),
    ):
        with pytest.raises((InputError, PETSc.Error)) as caught:
            solved(mat, f"-pc_type mrec {words}")
        assert expected in str(caught.value.__cause__ or caught.value)


def stepped(text):
    """u' = 3u - Lu by backward Euler, whose matrix is indefinite until the step is under about a third."""
    n, ts = 196, PETSc.TS().create()
    rate = as_mat(sp.csr_matrix(3 * sp.eye(n) - GRID))

    def residual(ts, t, u, slope, f):
        rate.mult(u, f)
        f.aypx(-1, slope)

    def jacobian(ts, t, u, slope, shift, J, P):
        rate.copy(P)
        P.scale(-1)
        P.shift(shift)

    u = rate.createVecRight()
    u.set(1)
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(jacobian, rate.copy())
    with options(f"-ts_type beuler -ts_dt 1 -ts_max_steps 2 -ts_max_snes_failures 5 -ksp_type cg {text}"):
        ts.setMaxTime(10)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setFromOptions()
        ts.solve(u)
    return ts, whole(u)


@pytest.mark.parallel([1, 2])
def test_a_ts_retries_with_a_shorter_step():
    ts, u = stepped("-pc_type mrec -ksp_rtol 1e-10")
    step = np.linalg.inv(np.eye(196) - 0.25 * (3 * np.eye(196) - GRID.toarray()))
    assert ts.getSNESFailures() == 1 and ts.getTime() == 0.5
    np.testing.assert_allclose(u, step @ step @ np.ones(196), rtol=1e-6)


def test_under_a_ts_the_error_can_be_asked_for():
    with pytest.raises((InputError, PETSc.Error)):
        stepped("-pc_type mrec -pc_mrec_on_failure error")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["preonly", "cg"])
def test_a_failed_inner_pc_is_passed_on(kind):
    inner = "-mrec_pc_type bjacobi -mrec_sub_pc_type lu -mrec_sub_pc_factor_zeropivot 1e3"
    assert solved(as_mat(GRID), f"-ksp_type {kind} -pc_type mrec {inner}")[0].getConvergedReason() == PC_FAILED


@on_all_rank_counts
@pytest.mark.parametrize("pc", ["mrec", "mrec_laplacian", "mrec_factor"])
@pytest.mark.parametrize("kind", ["ghosted", "nest"])
def test_a_shell_gets_its_own_vectors(kind, pc):
    aij, seen = as_mat(-GRID), set()
    (m, n), _ = aij.getSizes()

    def vector():
        if kind == "ghosted":
            return PETSc.Vec().createGhost([], (m, n))
        return PETSc.Vec().createNest([PETSc.Vec().createMPI((size, None)) for size in (m // 2, m - m // 2)])

    def mult(_, x, y):
        with x.localForm() as local:
            seen.add("ghosted" if local else "plain")
        aij.mult(x, y)

    def nested(_, x, y):
        seen.add(x.getType())
        plain, image = aij.createVecs()
        plain.array_w[:] = np.concatenate([part.array_r for part in x.getNestSubVecs()])
        aij.mult(plain, image)
        for part, values in zip(y.getNestSubVecs(), np.split(image.array_r, [m // 2]), strict=True):
            part.array_w[:] = values

    context = SimpleNamespace(mult=mult if kind == "ghosted" else nested, createVecs=lambda _: (vector(), vector()))
    mat = PETSc.Mat().createPython(aij.getSizes(), context).setUp()
    ksp, b, x = solved(mat, f"-ksp_type cg -pc_type {pc} -ksp_rtol 1e-9 -ksp_norm_type unpreconditioned")
    assert ksp.getConvergedReason() > 0 and seen == {kind}
    np.testing.assert_allclose(-GRID @ whole(x), 1, atol=1e-6)


@pytest.mark.parallel([2, 3])
def test_the_hosts_messages_are_left_alone():
    after, before = ((WORLD.rank + step) % WORLD.size for step in (1, -1))
    pending = [WORLD.isend(tag, after, tag) for tag in range(3)]
    posted = WORLD.irecv(source=MPI.ANY_SOURCE, tag=99)
    for A in (green := gallery.inverse(gallery.hubs(300)), aslinearoperator(green)):
        assert recover(A, comm=WORLD).exact
    WORLD.send(99, after, 99)
    assert [WORLD.recv(source=before, tag=tag) for tag in range(3)] + [posted.wait()] == [0, 1, 2, 99]
    MPI.Request.waitall(pending)


@pytest.mark.parallel([1, 2])
def test_a_recovery_outlives_its_mat_and_its_communicator():
    own = WORLD.Dup()
    mat = PETSc.Mat().createAIJ(as_mat(GRID).getSizes(), csr=as_mat(GRID).getValuesCSR(), comm=own).convert("baij")
    recovery = recover(mat)
    mat.destroy()
    PETSc.garbage_cleanup(own)
    assert abs(recovery.to_scipy() - GRID).max() < 1e-12 and recovery.matrix.getSize() == GRID.shape


@pytest.mark.parallel([2])
def test_there_is_one_private_communicator_for_each_group():
    copies, turned = [WORLD.Dup() for _ in range(3)], WORLD.Split(0, -WORLD.rank)
    assert all(private(each) is private(WORLD) for each in copies) and private(turned).rank == turned.rank
    assert MPI.Comm.Compare(private(WORLD), WORLD) == MPI.CONGRUENT


@pytest.mark.parallel([3])
def test_an_application_exchanges_with_neighbours_alone(monkeypatch):
    pc, peers = cg(as_mat(gallery.spectral_poisson(6, 12, 2)), "-pc_type mrec -pc_mrec_smooth").ksp.getPC(), set()
    plain, (x, y) = Ghosts.copying, pc.getOperators()[1].createVecs()

    def copying(ghosts, *arrays):
        peers.update(ghosts._forest.getGraph()[2][:, 0].tolist())
        return plain(ghosts, *arrays)

    for name in ("layout.arriving", "layout.transfer", "delivery.arriving", "delivery.transfer"):
        monkeypatch.setattr(f"petsc_mrec.parallel.{name}", None)
    monkeypatch.setattr(Ghosts, "copying", copying)
    pc.apply(x, y)
    assert peers - {WORLD.rank} == {WORLD.rank - 1, WORLD.rank + 1} & {0, 1, 2}


@pytest.mark.parallel([1, 2])
def test_the_entries_of_a_hypre_matrix_are_read(lacking):
    if not compat.has_package("hypre"):
        lacking("hypre", "this PETSc has no hypre")
    recovery = recover(as_mat(GRID).convert("hypre"))
    assert recovery.method == "entries" and abs(recovery.to_scipy() - GRID).max() < 1e-12


def test_floating_point_traps_are_off_inside_and_restored_after():
    libm, seen = ctypes.CDLL("libm.so.6"), set()
    mat = Shell(lambda x: seen.add(libm.fegetexcept()) or GRID @ x, 196).mat
    pc = PETSc.PC().create()
    pc.setOperators(mat)
    pc.setType("mrec")
    compat.call("PetscFPTrapPush", 1)
    before = libm.fegetexcept()
    pc.setUp()
    after = libm.fegetexcept()
    compat.call("PetscFPTrapPop")
    assert seen == {0} and after == before


CAUGHT = """
import numpy as np, petsc_mrec
from petsc4py import PETSc

def main():
    class Indefinite:
        def mult(self, mat, x, y):
            y.array[:] = x.array_r * np.arange(-100, 400)

    A, ksp = PETSc.Mat().createPython((500, 500), Indefinite()).setUp(), PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.getPC().setType("mrec_laplacian")
    try:
        ksp.setUp()
    except Exception as error:
        kept = error
    print("caught", kept)

main()
"""


def test_a_clean_exit_after_a_caught_error(launch):
    assert "caught" in launch(sys.executable, "-c", CAUGHT)


def with_boundary(side, scale):
    """A stencil, and the rows on its boundary."""
    return scale * gallery.grid((side, side)), (np.indices((side, side)) % (side - 1) == 0).any(axis=0).ravel()


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat], ids=["stored", "shell"])
@pytest.mark.parametrize("rows", ["penalty", "identity"])
def test_rows_that_dominate_b_do_not_hide_the_others(rows, form):
    """The first has 1e30 on its diagonal, and the second has ones beside entries of 1e-12."""
    S, edge = with_boundary(40, 1 if rows == "penalty" else 1e-12)
    inside = sp.diags(1.0 * ~edge)
    A = sp.csr_matrix(S + sp.diags(1e30 * edge) if rows == "penalty" else inside @ S + sp.diags(1.0 * edge))
    b = np.where(edge, A.diagonal(), 1e-3 * S.diagonal())
    exact = spsolve(sp.csc_matrix(sp.diags(1 / A.diagonal()) @ A), b / A.diagonal())
    assert abs(solve(form(A), b) - exact).max() < 1e-5
    if form is as_mat:
        mat, (lo, hi) = form(A), form(A).getOwnershipRange()
        for name in ("mrec", "jacobi"):
            run = peers.run(name, mat, PETSc.Vec().createWithArray(b[lo:hi]))
            assert run.converged and abs(run.x - exact[lo:hi]).max(initial=0) < 1e-5
        assert "badly scaled" in peers.run("jacobi", mat, PETSc.Vec().createWithArray(b[lo:hi]), max_it=5).failure


@on_all_rank_counts
@pytest.mark.parametrize(
    "kind", ["fgmres", "gcr", "gmres -ksp_pc_side right", "cg -ksp_norm_type unpreconditioned", "none"]
)
def test_the_boundary_guess_is_not_taken_for_divergence(kind):
    S, edge = with_boundary(30, 1e6)
    ksp, _, x = solved(
        as_mat(sp.csr_matrix(sp.diags(1.0 * ~edge) @ S + sp.diags(1.0 * edge))), f"-pc_type mrec -ksp_type {kind}"
    )
    assert ksp.getConvergedReason() > 0 and ksp.getTolerances()[2] == 1e4 and not ksp.getInitialGuessNonzero()
    assert kind == "none" or abs(whole(x) - 1).max() < 1e-3


def test_a_misspelt_option_is_left_unused():
    used = ctypes.c_int(0)
    with options("-mrec_pc_typ cholesky -mrec_pc_type icc"):
        solved(as_mat(GRID), "-pc_type mrec")
        for name, expected in ((b"mrec_pc_typ", 0), (b"mrec_pc_type", 1)):
            compat.call("PetscOptionsUsed", None, name, ctypes.byref(used))
            assert used.value == expected


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the traps' numbers are those of x86")
def test_the_hosts_own_traps_are_masked_and_restored(launch):
    program = (
        "import ctypes, numpy, petsc_mrec; from petsc_mrec import gallery, solve; from petsc4py import PETSc;"
        "S, libm = gallery.grid((40, 40)), ctypes.CDLL('libm.so.6');"
        "A = PETSc.Mat().createAIJ(S.shape, csr=(S.indptr, S.indices, S.data));"
        "ksp, (x, b) = PETSc.KSP().create(), A.createVecs(); b.set(1); libm.feenableexcept(13);"
        "ksp.setOperators(A); ksp.getPC().setType('mrec'); ksp.solve(b, x); ksp.solve(b, x); ksp.view();"
        "solve(S, b.array); print('traps', libm.fedisableexcept(13), ksp.getConvergedReason() > 0); ksp.destroy()"
    )
    assert "traps 13 True" in launch(sys.executable, "-c", program)


@on_all_rank_counts
def test_a_flagged_failure_says_its_cause_once(capfd):
    mat = as_mat(sp.csr_matrix(BAD["indefinite"]))
    ksp, b, x = solved(mat, "-pc_type mrec -pc_mrec_on_failure flag")
    mat.shift(-0.5)
    ksp.solve(b, x)
    said = [line for line in capfd.readouterr().err.splitlines() if "the set-up failed" in line]
    assert len(said) == (WORLD.rank == 0) and all("indefinite" in line for line in said)


def frames_run_by(action):
    """The files of ours in which it runs Python code."""
    files = []
    sys.setprofile(lambda frame, *_: files.append(frame.f_code.co_filename))
    action()
    sys.setprofile(None)
    return [name for name in files if f"petsc_mrec{os.sep}" in name and name != __file__]


def test_other_pcs_run_no_python():
    """Or else a host's thread would wait for the interpreter's lock, and Ctrl-C would be lost."""
    ours = PETSc.PC().create()
    ours.setOperators(as_mat(GRID))
    for step in (lambda: ours.setType("mrec"), ours.setUp, ours.reset, ours.destroy):
        step()
        other = PETSc.PC().create()
        assert frames_run_by(partial(other.setType, "none")) == [] and other.getType() == "none"


WRAPPED = """
from petsc_mrec.pc.registry import PETSc, find_constructor

own, pc, mat = find_constructor("none"), PETSc.PC().create(), PETSc.Mat().createDense(1, array=[1.0])
mat.assemble()
pc.setOperators(mat)
for step in (lambda: pc.setType("mrec"), pc.setUp, pc.reset, pc.destroy):
    step()
    print(find_constructor("none") != own, end=" ")
"""


def test_the_type_none_is_wrapped_only_while_a_snes_may_replace_our_pc(launch):
    assert f"{compat.VERSION < (3, 26)} False " * 2 in launch(sys.executable, "-c", WRAPPED)


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["mrec", "mrec_laplacian"])
def test_an_empty_operator_is_no_error(kind, tmp_path):
    mat = PETSc.Mat().createAIJ(0)
    mat.setUp().assemble()
    ksp = solved(mat, f"-pc_type {kind}")[0]
    assert ksp.getConvergedReason() > 0 and "empty" in viewed(ksp, tmp_path)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("wind", "text", "is_told"),
    [
        (3, "cg -ksp_max_it 50", True),
        (3, "minres -ksp_max_it 50", True),
        (3, "gmres", False),
        (0.1, "cg -ksp_max_it 2", True),
        (1e-4, "cg", False),
    ],
)
def test_a_symmetric_method_is_told_of_asymmetry(wind, text, is_told, capfd):
    """Of slight asymmetry only if it has failed."""
    A = gallery.grid((60, 60)) + wind * sp.diags([-1.0, 1.0], [-1, 0], (3600, 3600))
    ksp, b, x = solved(as_mat(sp.csr_matrix(A)), f"-pc_type mrec -ksp_type {text}")
    ksp.solve(b, x)
    assert capfd.readouterr().err.count("the operator is not symmetric") == (is_told and WORLD.rank == 0)
