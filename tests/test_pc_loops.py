"""Operators that change, under SNES, TS and plain loops, and what is left afterwards."""

import gc
import re
import resource

import numpy as np
import pytest
from support import WORLD, Shell, as_mat, by_default_and_as, on_all_rank_counts, options, viewed, whole

from petsc_mrec import gallery
from petsc_mrec.compat import PETSc

GRID = gallery.grid((10, 10), 100)


def shifted(J, L, diagonal):
    L.copy(J, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    J.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)


@on_all_rank_counts
@pytest.mark.parametrize("text", ["", "-snes_mf_operator"])
def test_newton(text):
    L, J, snes = as_mat(GRID), as_mat(GRID), PETSc.SNES().create()
    u, f = L.createVecs()

    def residual(_, u, f):
        L.mult(u, f)
        f.array[:] += u.array_r**3 - 1

    snes.setFunction(residual, f)
    snes.setJacobian(lambda _, u, A, P: shifted(P, L, 3 * u * u) or A.assemble(), J)
    with options(f"-pc_type mrec -snes_rtol 1e-10 -snes_stol 0 {text}"):
        snes.setFromOptions()
        snes.solve(None, u)
    assert np.abs(GRID @ whole(u) + whole(u) ** 3 - 1).max() < 1e-8
    assert snes.getKSP().getPC().getType() == "mrec"
    assert snes.getLinearSolveIterations() <= 15 * snes.getIterationNumber()
    snes.destroy()


@on_all_rank_counts
def test_backward_euler():
    L, J, ts = as_mat(GRID), as_mat(GRID), PETSc.TS().create()
    u, f = L.createVecs()
    u.set(1)
    ones = u.copy()
    ts.setIFunction(lambda _, t, u, rate, f: L.multAdd(u, rate, f), f)
    ts.setIJacobian(lambda _, t, u, rate, shift, A, P: shifted(P, L, shift * ones), J)
    steps = "-ts_type beuler -ts_dt 0.5 -ts_max_steps 3 -ts_exact_final_time stepover"
    with options(f"{steps} -ksp_type cg -pc_type mrec -ksp_rtol 1e-11"):
        ts.setFromOptions()
        ts.solve(u)
    expected = np.linalg.matrix_power(np.eye(100) + 0.5 * GRID.toarray(), -3).sum(axis=1)
    np.testing.assert_allclose(whole(u), expected, rtol=1e-7)
    assert ts.getSNES().getKSP().getPC().getPythonContext().recovery.edge_count == 180
    ts.destroy()


@on_all_rank_counts
@by_default_and_as("-pc_type mrec_laplacian")
def test_a_changing_shell_starts_from_its_last_graph_unless_the_pc_is_reused(solve):
    shell = Shell(gallery.grid((24, 24), 100))
    first = solve(shell.mat)
    ksp, (x, b) = first.ksp, shell.mat.createVecs()
    b.set(1)

    def again(A):
        shell.product = A.dot
        shell.mat.assemble()
        ksp.solve(b, x)
        assert np.linalg.norm(A @ whole(x) - 1) < 2e-8 * b.norm()
        return ksp.getPC().getPythonContext().recovery

    assert again(gallery.grid((24, 24), 100, seed=1)).products <= 25 < first.recovery.products
    moved = gallery.shuffled(gallery.grid((24, 24), 100))
    recovery = again(moved)
    assert abs(recovery.to_scipy() - moved).max() < 1e-6
    with options("-ksp_reuse_preconditioner"):
        ksp.setFromOptions()
    assert again(2 * moved) is recovery


def live_objects(tmp_path):
    """Creations less destructions for each class, from the table of ``-log_view``."""
    table = viewed(PETSc.Log, tmp_path).split("Object Type")[1].split("=====")[0]
    rows = re.findall(r"^ *([A-Z][A-Za-z ]*?) +(\d+) +(\d+)", table, re.MULTILINE)
    return {name: int(made) - int(destroyed) for name, made, destroyed in rows}


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["sparse", "dense", "shell"])
def test_cycles_leave_no_petsc_object_and_no_memory(kind, tmp_path):
    cycles = 300 if WORLD.size == 1 and kind == "sparse" else 4
    A = gallery.inverse(GRID) if kind == "dense" else GRID
    PETSc.Log.begin()

    def cycle():
        mat = Shell(A).mat if kind == "shell" else as_mat(A)
        ksp, (x, b) = PETSc.KSP().create(), mat.createVecs()
        b.set(1)
        ksp.setOperators(mat)
        ksp.getPC().setType("mrec")
        ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        for petsc_object in (mat, x, b, ksp):
            petsc_object.destroy()

    def usage():
        return live_objects(tmp_path), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    for _ in range(2):  # what Python collects of earlier tests on our own communicator goes with the next set-up
        cycle()
        usage()
        gc.collect()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)
    gc.disable()  # nothing may wait for Python's collector
    try:
        objects, memory = usage()
        for _ in range(cycles):
            cycle()
        later_objects, later_memory = usage()
    finally:
        gc.enable()
    assert "Matrix" in objects and later_objects == objects
    assert later_memory < 1.03 * memory
