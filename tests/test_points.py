"""A shell's graph from where its unknowns are: what it costs, when it gives way, and how a DM's points are found."""

import gc
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from meshes import assemble
from support import DEAR, WORLD, PETSc, as_mat, context, on_all_rank_counts, on_one_and_two, options, whole

from petsc_mrec import gallery
from petsc_mrec.graphs import proximity, sparse
from petsc_mrec.parallel.layout import Layout
from petsc_mrec.pc.dm_points import points_of

CG = "-ksp_type cg -ksp_norm_type unpreconditioned -ksp_rtol 1e-8"


@cache
def elements(*spec):
    return assemble(*spec, with_points=True)


class Host:
    """A shell around a matrix, whose PC is given the points."""

    def __init__(self, A, points, text=DEAR, block=1, has_diagonal=False, uneven=False):
        self.A, self.stored, self.products = A, as_mat(A, uneven, block), 0
        methods = {"getDiagonal": lambda _, d: self.stored.getDiagonal(d)} if has_diagonal else {}
        self.mat = PETSc.Mat().create()
        self.mat.setSizes(self.stored.getSizes(), block)
        self.mat.setType("python")
        self.mat.setPythonContext(SimpleNamespace(**{"mult": self._mult} | methods))
        self.ksp, self.rows = PETSc.KSP().create(), slice(*self.stored.getOwnershipRange())
        self.ksp.setOperators(self.mat.setUp())
        with options(f"{CG} {text}"):
            self.ksp.setFromOptions()
        if points is not None:
            context(self.ksp).configure(coordinates=np.repeat(points, block, axis=0)[self.rows])
        self.ksp.setUp()
        self.setup_products = self.products

    def _mult(self, _, x, y):
        self.products += 1
        self.stored.mult(x, y)

    def solve(self, scale=1):
        """Returns the iterations, once the true residual has been checked."""
        (x, b), values = self.mat.createVecs(), np.random.default_rng(0).standard_normal(self.A.shape[0])
        b.array_w[:] = values[self.rows]
        self.ksp.solve(b, x)
        assert np.linalg.norm(scale * (self.A @ whole(x)) - values) < 2e-8 * np.linalg.norm(values)
        return self.ksp.getIterationNumber()

    @property
    def is_by_points(self):
        return context(self.ksp).reason.startswith("by the points")


@on_all_rank_counts
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("shape", [(300,), (30, 20), (9, 10, 11)])
def test_a_stretched_lattice_in_any_order_gets_its_own_edges(shape, uneven):
    order = np.random.default_rng(0).permutation(n := int(np.prod(shape)))
    points = (np.indices(shape).reshape(len(shape), -1).T * [1, 1.3, 0.8][: len(shape)])[order]
    rows = slice(*as_mat(sp.eye(n), uneven).getOwnershipRange())
    layout = Layout(WORLD, rows.stop - rows.start)
    found, true = sparse.gather(layout, proximity.proximity_graph(layout, points[rows])), gallery.grid(shape) < 0
    true, (i, j) = sp.csr_matrix(true)[order][:, order], found.nonzero()
    assert abs(found - found.T).max() == 0 and ((found > 0) != true).nnz <= 0.01 * true.nnz
    np.testing.assert_allclose(found[i, j].A1, 1 / ((points[i] - points[j]) ** 2).sum(axis=1), rtol=1e-4)


@pytest.mark.parallel([3])
def test_a_rank_holds_only_the_points_near_its_box_however_the_rows_lie():
    layout = Layout(WORLD, 10_000)
    names, _, own = proximity._regrouped(
        layout, layout.rows, np.random.default_rng(WORLD.rank).random((10_000, 3)) * [1, 1, 0]
    )
    assert WORLD.allreduce(own) == layout.n and len(names) < 13_500


@on_all_rank_counts
@pytest.mark.parametrize(
    ("spec", "most"),
    [
        (("poisson", "tri", 4, 24), 50),
        (("poisson", "quad", 6, 16), 40),
        (("poisson", "tet", 2, 12), 40),
        (("poisson", "hex", 3, 8), 35),
        (("jumps", "hex", 3, 7), 60),
    ],
)
def test_elements_take_few_products(spec, most):
    host = Host(*elements(*spec), uneven=True)
    assert host.is_by_points and host.setup_products <= 26 and host.solve() <= most


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e-120, 0), (1, 1e7)])
def test_the_unit_of_length_and_the_origin_do_not_matter(unit, offset):
    A, points = elements("poisson", "quad", 6, 16)
    host = Host(A, unit * points + offset)
    assert host.is_by_points and host.solve() <= 40


@on_one_and_two
def test_a_diagonal_spares_the_probes():
    bare, told = (Host(*elements("poisson", "quad", 6, 16), has_diagonal=flag) for flag in (False, True))
    assert told.is_by_points and told.setup_products <= bare.setup_products - 6 and told.solve() <= bare.solve()


@on_all_rank_counts
def test_elasticity_gets_a_graph_for_each_component():
    host = Host(*elements("elastic", "hex", 2, 7), block=3)
    i, j = context(host.ksp).recovery.to_scipy().nonzero()
    assert host.is_by_points, context(host.ksp).reason
    assert host.setup_products <= 35 and host.solve() <= 75 and not ((i - j) % 3).any()


@on_one_and_two
def test_a_free_body_keeps_its_null_space():
    line = np.linspace(0, 1, 61)
    A, points = gallery.spectral_poisson(2, 30, 2, dirichlet=False), np.dstack(np.meshgrid(line, line)).reshape(-1, 2)
    host = Host(A, points)
    x, b = host.mat.createVecs()
    b.array_w[:] = (A @ np.cos(np.arange(len(points)) ** 2.0))[host.rows]
    host.ksp.solve(b, x)
    assert host.is_by_points and host.ksp.getIterationNumber() <= 30
    assert np.linalg.norm(A @ whole(x) - whole(b)) < 2e-8 * b.norm()


def misleading(name):
    A, points = elements("anisotropic" if name == "anisotropy" else "poisson", "tri", 3, 40)
    wrong = {"shuffled": np.random.default_rng(0).permutation(points), "all alike": 0 * points}
    return A, wrong.get(name, points)


@on_one_and_two
@pytest.mark.parametrize("name", ["anisotropy", "shuffled", "all alike"])
def test_a_poor_guess_gives_way_for_few_more_products(name):
    A, points = misleading(name)
    guessing, blind = Host(A, points), Host(A, None)
    assert guessing.solve() <= 1.5 * blind.solve() and not guessing.is_by_points
    assert guessing.setup_products <= blind.setup_products + 15


@on_one_and_two
def test_a_guess_that_passes_its_check_and_fails_its_solve_is_mended(monkeypatch):
    monkeypatch.setattr("petsc_mrec.measures.judge._CHECK_DIGITS", 4)
    monkeypatch.setattr("petsc_mrec.engines.detect._STRAY_DISTANCE_SHARE", 1)
    host = Host(*misleading("shuffled"))
    assert host.is_by_points
    assert host.solve() <= 60 and not host.is_by_points


@on_one_and_two
@pytest.mark.parametrize("text", [DEAR, "-pc_type mrec_laplacian"])
def test_no_guess_serves_a_solve_with_a_tight_limit(text):
    host = Host(*elements("poisson", "tri", 4, 24), f"{text} -ksp_max_it 36")
    assert host.solve() <= 36 and not host.is_by_points


def test_a_guess_leaves_nothing_to_the_collector_that_holds_the_hosts_mat():
    gc.disable()
    try:
        host = Host(*elements("poisson", "tri", 4, 24))
        assert host.solve() and host.is_by_points
        host.ksp.destroy()
        assert host.mat.refcount == 1
    finally:
        gc.enable()


@on_one_and_two
def test_a_refresh_keeps_the_edges():
    host = Host(*elements("poisson", "quad", 6, 16))
    first, edges, before = host.solve(), context(host.ksp).recovery.edge_count, host.products
    host.stored.scale(10)
    host.mat.assemble()
    assert (second := host.solve(10)) <= first + 5 and host.products - before - second <= 35
    assert host.is_by_points and context(host.ksp).recovery.edge_count == edges


def test_a_stencil_whose_graph_is_asked_for_is_still_found_exactly():
    A = gallery.grid((40, 40), 100)
    host = Host(A, np.indices((40, 40), float).reshape(2, -1).T, "-pc_type mrec_laplacian")
    assert abs(context(host.ksp).recovery.to_scipy() - A).max() < 1e-10


@on_all_rank_counts
@pytest.mark.parametrize("sizes", [(9, 7), (6, 5, 7)])
def test_the_points_of_a_dmda(sizes):
    dm = PETSc.DMDA().create(sizes=sizes)
    found = points_of(dm)
    dm.setUniformCoordinates(*(end for size in sizes for end in (0, size - 1)))
    np.testing.assert_allclose(found.ravel(), dm.getCoordinates().array_r, atol=1e-12)


@on_all_rank_counts
@pytest.mark.parametrize("unknowns", [(0, 0, 1), (1, 1, 1), (0, 1, 0, 1), (1, 1, 1, 1)])
def test_the_points_of_a_dmstag(unknowns):
    d = len(unknowns) - 1
    dm = PETSc.DMStag().create(d, unknowns, (6,) * d, ("none",) * d, "box", 1, setUp=True)
    found = points_of(dm)
    spans = (found % 1 != 0).sum(axis=1)
    everywhere = np.concatenate(WORLD.allgather(found))
    assert len(np.unique(everywhere, axis=0)) == len(everywhere) == dm.createGlobalVec().getSize()
    assert np.take(unknowns, spans).all() and everywhere.min() >= 0 and everywhere.max() <= 6
    if all(unknowns):
        dm.setUniformCoordinatesExplicit(*(0, 6) * d)
        np.testing.assert_allclose(found.ravel(), dm.getCoordinates().array_r, atol=1e-12)


@on_one_and_two
def test_the_points_of_a_dmplex():
    dm = PETSc.DMPlex().createBoxMesh((4, 4), simplex=False)
    dm.distribute()
    dm.setField(0, PETSc.FE().createLagrange(2, 1, False, 2, -1))
    dm.createDS()
    found = np.concatenate(WORLD.allgather(points_of(dm)))
    assert sorted(map(tuple, (8 * found).round(9))) == sorted(map(tuple, np.indices((9, 9)).reshape(2, -1).T))


def test_a_shell_on_a_dm_needs_no_word_from_its_host():
    dm, stored = PETSc.DMDA().create(sizes=(95, 95)), as_mat(A := gallery.spectral_poisson(2, 48, 2))
    shell = PETSc.Mat().createPython(A.shape, SimpleNamespace(mult=lambda _, x, y: stored.mult(x, y))).setUp()
    ksp, (x, b) = PETSc.KSP().create(), shell.createVecs()
    ksp.setDM(dm)
    ksp.setDMActive(False) if PETSc.Sys.getVersion() < (3, 25) else ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    ksp.setOperators(shell)
    b.set(1)
    with options(f"{CG} -pc_type mrec"):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert "by the points" in context(ksp).reason and np.linalg.norm(A @ x.array_r - 1) < 2e-8 * b.norm()
