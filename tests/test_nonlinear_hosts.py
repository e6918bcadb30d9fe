"""Residuals that count on their host's vectors, under SNES, TS and TAO, with no Jacobian.

Each host assembles a graph Laplacian L in its own way, and the problem is L u + (u + u³)/100 = b.
"""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
from support import WORLD, PETSc, context, on_all_rank_counts, options, whole

from petsc_mrec import compat, recover_sparse

ADD, REVERSE = PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
SIDE, REACTION = 24, 1e-2


def flows(values, i, j):
    """The Laplacian of the edges (i, j), times the values."""
    drops = values[i] - values[j]
    return np.bincount(i, drops, len(values)) - np.bincount(j, drops, len(values))


def on_dm(dm, i, j):
    """For edges in the DM's local numbering, each of which is listed on one rank."""
    local, image = dm.createLocalVec(), dm.createLocalVec()

    def laplacian(x, y):
        compat.call("VecGetDM", y, ctypes.byref(found := ctypes.c_void_p()))
        assert found.value == dm.handle
        dm.globalToLocal(x, local)
        image.array_w[:] = flows(local.array_r, i, j)
        y.set(0)
        dm.localToGlobal(image, y, ADD)

    return dm.createGlobalVec(), laplacian


def on_grid(dm, width):
    """Each unknown is joined to its like in the next cells, and to the other unknowns of its own."""
    owners, local = dm.createGlobalVec(), dm.createLocalVec()
    owners.set(1 + WORLD.rank)
    local.set(0)
    dm.globalToLocal(owners, local)
    places = np.arange(local.getSize()).reshape(-1, dm.getGhostCorners()[1][0], width)
    pairs = (places[:-1], places[1:]), (places[:, :-1], places[:, 1:]), (places[..., :-1], places[..., 1:])
    i, j = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    kept = (local.array_r[i] == 1 + WORLD.rank) & (local.array_r[j] > 0)
    return on_dm(dm, i[kept], j[kept])


def dmda():
    return on_grid(PETSc.DMDA().create((SIDE, SIDE), dof=2, stencil_width=1), 2)


def dmstag():
    box = PETSc.DMStag.StencilType.BOX
    dm = PETSc.DMStag().create(2, (1, 0, 1), (SIDE, SIDE), stencil_type=box, stencil_width=1, setUp=True)
    return on_grid(dm, 2)


def dmplex():
    dm = PETSc.DMPlex().createBoxMesh((SIDE, SIDE), simplex=False)
    dm.distribute()
    dm.setNumFields(1)
    (getattr(dm, "setLocalSection", None) or dm.setSection)(section := dm.createSection([1], [1, 0, 0]))
    foreign = set(dm.getPointSF().getGraph()[1].tolist()) if WORLD.size > 1 else set()
    edges = [edge for edge in range(*dm.getDepthStratum(1)) if edge not in foreign]
    return on_dm(dm, *np.array([[section.getOffset(end) for end in dm.getCone(edge)] for edge in edges]).T)


def ghosted(m=400):
    """A path, assembled by the local numbering."""
    is_last = WORLD.rank == WORLD.size - 1
    u = PETSc.Vec().createGhost([] if is_last else [m * (WORLD.rank + 1)], (m, None))
    work, i = u.duplicate(), np.arange(m - is_last)

    def laplacian(x, y):
        x.copy(work)
        work.ghostUpdate()
        with work.localForm() as local, y.localForm() as image:
            assert image
            image.array_w[:] = flows(local.array_r, i, i + 1)
        y.ghostUpdate(ADD, REVERSE)

    return u, laplacian


def nested():
    """Two fields, each with a ghosted vector."""
    parts = [ghosted(size) for size in (200, 300)]

    def laplacian(x, y):
        for (_, part), given, image in zip(parts, x.getNestSubVecs(), y.getNestSubVecs(), strict=True):
            part(given, image)
        y.scale(1.5)

    return PETSc.Vec().createNest([u for u, _ in parts]), laplacian


@pytest.fixture(params=[dmda, dmstag, dmplex, ghosted, nested])
def host(request):
    u, laplacian = request.param()
    b, seen = u.duplicate(), SimpleNamespace(state=u.duplicate())
    with b as values:
        values[:] = REACTION * np.cos(np.arange(*b.getOwnershipRange()) / 40)
    u.set(0)

    def residual(x, f):
        laplacian(x, f)
        with f as values:
            values += REACTION * (x.array_r + x.array_r**3) - b.array_r

    def hessian(_, x, y):
        laplacian(x, y)
        with y as values:
            values += REACTION * (1 + 3 * seen.state.array_r**2) * x.array_r

    def miss(x):
        residual(x, f := u.duplicate())
        return f.norm() / b.norm()

    shell = PETSc.Mat().createPython((u.getSizes(),) * 2, SimpleNamespace(mult=hessian)).setUp()
    yield SimpleNamespace(u=u, b=b, residual=residual, shell=shell, state=seen.state, miss=miss, laplacian=laplacian)
    shell.destroy()


@on_all_rank_counts
def test_snes(host):
    snes = PETSc.SNES().create()
    snes.setFunction(lambda _, x, f: host.residual(x, f), host.u.duplicate())
    with options("-snes_mf -pc_type mrec -snes_rtol 1e-8"):
        snes.setFromOptions()
        snes.solve(None, host.u)
    assert host.miss(host.u) < 1e-7 and context(snes.getKSP()).route != "none"
    assert snes.getLinearSolveIterations() <= 20 * snes.getIterationNumber()
    jacobian, (x, y) = snes.getJacobian()[0], (host.u.duplicate() for _ in range(2))
    jacobian.assemble()
    x.setRandom()
    jacobian.mult(x, y)
    found = recover_sparse(jacobian)
    plain, image = found.createVecs()
    plain.array_w[:] = x.array_r
    found.mult(plain, image)
    np.testing.assert_allclose(image.array_r, y.array_r, atol=1e-4)
    snes.destroy()


@on_all_rank_counts
def test_ts(host):
    """Long steps of backward Euler end at the steady state."""
    ts = PETSc.TS().create()
    ts.setIFunction(lambda _, t, x, rate, f: host.residual(x, f) or f.axpy(1, rate), host.u.duplicate())
    with options("-ts_type beuler -ts_dt 1e4 -ts_max_steps 3 -ts_exact_final_time stepover -snes_mf -pc_type mrec"):
        ts.setMaxTime(1e9)
        ts.setFromOptions()
        ts.solve(host.u)
    assert host.miss(host.u) < 1e-5 and context(ts.getSNES().getKSP()).route != "none"
    assert ts.getKSPIterations() <= 20 * ts.getSNESIterations()
    ts.destroy()


@on_all_rank_counts
def test_tao(host):
    """Its Hessian is a shell with plain vectors of its own, which counts on getting the solver's."""

    def objective(_, x, gradient):
        host.laplacian(x, gradient)
        v = x.array_r
        energy = gradient.dot(x) / 2 + WORLD.allreduce(REACTION * (v**2 / 2 + v**4 / 4).sum()) - host.b.dot(x)
        host.residual(x, gradient)
        return energy

    tao = PETSc.TAO().create()
    tao.setObjectiveGradient(objective, host.u.duplicate())
    tao.setHessian(lambda _, x, H, P: x.copy(host.state) and H.assemble(), host.shell)
    with options("-tao_type ntr -tao_ntr_pc_type mrec_laplacian -tao_gatol 1e-9 -tao_grtol 0"):
        tao.setFromOptions()
        tao.solve(host.u)
    assert host.miss(host.u) < 1e-7 and context(tao.getKSP()).route == "graph"
    tao.destroy()


@on_all_rank_counts
def test_a_shell_gets_the_vectors_of_its_ksp(host):
    ksp, image = PETSc.KSP().create(), host.u.duplicate()
    ksp.setOperators(host.shell)
    host.state.set(0)
    with options("-ksp_type cg -pc_type mrec_laplacian -ksp_rtol 1e-10"):
        ksp.setFromOptions()
    for _ in range(2):
        ksp.solve(host.b, host.u)
        host.shell.mult(host.u, image)
        image.axpy(-1, host.b)
        assert image.norm() < 1e-7 * host.b.norm() and context(ksp).route == "graph"
        host.state.set(0.5)
        host.shell.assemble()
    ksp.destroy()


@on_all_rank_counts
def test_a_shell_that_is_set_up_ahead_gets_the_vectors_of_its_dm():
    dm = PETSc.DMDA().create((SIDE, SIDE), stencil_width=1)
    u, laplacian = on_grid(dm, 1)
    ksp, mat = PETSc.KSP().create(), SimpleNamespace(mult=lambda _, x, y: laplacian(x, y))
    ksp.setOperators(PETSc.Mat().createPython((u.getSizes(),) * 2, mat).setUp())
    ksp.getPC().setDM(dm)
    ksp.getPC().setType("mrec_laplacian")
    ksp.setUp()
    assert context(ksp).recovery.edge_count == 2 * SIDE * (SIDE - 1)
    ksp.destroy()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("side", "boundary"), [(24, "none"), (16, "periodic")])
def test_a_dmda_of_blocks_is_coloured_by_its_unknowns_and_left_as_it_was(side, boundary):
    """PETSc refuses to colour the periodic one."""
    dm = PETSc.DMDA().create((side, side), dof=3, stencil_width=1, stencil_type="star", boundary_type=(boundary,) * 2)
    dm.setMatType("baij")
    natural, (x, y), (m, n) = dm.createNaturalVec(), *dm.getCorners()

    def field(u):
        dm.globalToNatural(u, natural)
        U = whole(natural).reshape(side, side, 3)
        V = np.pad(U, ((1, 1), (1, 1), (0, 0)), "wrap" if boundary == "periodic" else "constant")
        return (
            4.1 * U - V[2:, 1:-1] - V[:-2, 1:-1] - V[1:-1, 2:] - V[1:-1, :-2] + (U**3 + np.roll(U, 1, 2) / 10 - 1) / 10
        )

    snes, u = PETSc.SNES().create(), dm.createGlobalVec()
    snes.setDM(dm)
    snes.setFunction(lambda _, u, f: f.setArray(field(u)[y : y + n, x : x + m].ravel()), u.duplicate())
    with options("-snes_mf -pc_type mrec"):
        snes.setFromOptions()
        snes.solve(None, u)
    assert abs(field(u)).max() < 1e-6 and dm.getDof() == 3 and snes.getKSP().getPC().getType() == "mrec"
    snes.destroy()
