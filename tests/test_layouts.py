"""Every route, on random layouts in which ranks have no rows, one, or a few."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from support import NO_FACTOR, PLATE_ROUTE, WORLD, PETSc, as_mat, cg, context, on_all_rank_counts, options, whole

from petsc_mrec import gallery, recover

GRID = gallery.grid((36, 36), 100)
SMALL = gallery.grid((18, 18), 100)
ELEMENTS = gallery.spectral_poisson(4, 9, 2)
LINE = sp.diags([1.0, 1, 1], [-1, 0, 1], (9, 9))
CASES = {
    "contraction": (lambda: gallery.grid((70, 70), 100), "stored", "", "graph"),
    "smoother": (lambda: ELEMENTS, "stored", "-pc_mrec_smooth", "graph"),
    "singular": (lambda: gallery.grid((36, 36), grounded=False), "stored", "-pc_type mrec_laplacian", "graph"),
    "flipped signs": (lambda: gallery.flipped(GRID), "stored", "-pc_type mrec_laplacian", "graph"),
    "descent": (lambda: gallery.perturbed(gallery.grid((9, 9))), "stored", "-pc_mrec_eps 0.5", "graph"),
    "dense inverse": (lambda: gallery.inverse(SMALL), "stored", "", "graph"),
    "pseudoinverse": (lambda: gallery.pseudoinverse(gallery.hubs(200, grounded=False)), "stored", "", "graph"),
    "dense, near a graph": (lambda: gallery.perturbed(SMALL), "stored", "", "graph"),
    "factor": (lambda: gallery.exponential_kernel(400), "stored", "-pc_type mrec_factor", "factor"),
    "factor from products": (lambda: gallery.exponential_kernel(400), "shell", "-pc_type mrec_factor", "factor"),
    "decoding": (lambda: GRID, "shell", "-pc_type mrec_laplacian", "graph"),
    "landmarks": (lambda: gallery.spectral_poisson(8, 3, 2), "shell", "-pc_type mrec_laplacian", "graph"),
    "potentials": (lambda: gallery.inverse(SMALL), "shell", "-pc_type mrec_inverse", "graph"),
    "secant fit": (
        lambda: gallery.inverse(gallery.spectral_poisson(8, 3, 2)),
        "shell",
        "-pc_type mrec_inverse",
        "graph",
    ),
    "jacobi": (lambda: problems.random_graph(3000, 16, shift=1), "stored", "", "jacobi"),
    "none": (lambda: problems.random_graph(2000, 16, shift=100), "shell", "", "none"),
    "cholesky": (lambda: problems.clamped_plate(60), "stored", "", "cholesky"),
    "icc": (lambda: problems.normal_equations(3000, 8, 300), "stored", NO_FACTOR, "icc"),
    "multigrid": (lambda: problems.clamped_plate(100), "stored", NO_FACTOR, PLATE_ROUTE),
    "lu": (lambda: GRID - 10 * sp.eye(36**2), "stored", "-ksp_type gmres", "lu"),
    "ilu": (lambda: problems.species(20, step=0.1), "stored", f"-ksp_type gmres {NO_FACTOR}", "ilu"),
    "colouring": (
        lambda: sp.kron(LINE, sp.kron(LINE, LINE)) * -0.9 + 28 * sp.eye(729) + sp.eye(729, k=1) * 20,
        "shell",
        "-ksp_type gmres -pc_type mrec_sparse",
        "ilu",
    ),
}


def random_rows(n, seed):
    """This rank's. One rank has 0, 1 or a few, by the seed, and the others share the rest at random."""
    rng = np.random.default_rng([n, seed])
    few = (0, 1, rng.integers(2, 8))[seed % 3]
    others = np.diff([0, *np.sort(rng.integers(n - few + 1, size=WORLD.size - 2)), n - few])
    ends = np.cumsum([0, *np.insert(others, rng.integers(WORLD.size), few)])
    return slice(*map(int, ends[WORLD.rank : WORLD.rank + 2]))


def distributed(A, rows):
    sizes = ((rows.stop - rows.start, A.shape[0]),) * 2
    if sp.issparse(A):
        mine = sp.csr_matrix(A)[rows].sorted_indices()
        csr = mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data
        return PETSc.Mat().createAIJ(sizes, csr=csr)
    mat = PETSc.Mat().createDense(sizes).setUp()
    mat.getDenseArray()[...] = A[rows]
    mat.assemble()
    return mat


class Products:
    def __init__(self, stored):
        self.stored = stored

    def mult(self, _, x, y):
        self.stored.mult(x, y)


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_a_route_solves_twice_in_any_layout(name, seed):
    """The operator changes in between, so that the second set-up starts from the first."""
    build, form, text, route = CASES[name]
    A = build()
    rows = random_rows(A.shape[0], seed)
    stored = distributed(A, rows)
    mat = stored if form == "stored" else PETSc.Mat().createPython(stored.getSizes(), Products(stored)).setUp()
    ksp, (x, b) = PETSc.KSP().create(), mat.createVecs()
    b.array_w[:] = (A @ np.random.default_rng(seed).standard_normal(A.shape[0]))[rows]
    ksp.setOperators(mat)
    with options(f"-ksp_type cg -pc_type mrec -ksp_norm_type unpreconditioned -ksp_rtol 1e-8 {text}"):
        ksp.setFromOptions()
        for scale in (1, 100):
            stored.scale(scale)
            mat.assemble()
            ksp.solve(b, x)
            assert np.linalg.norm(scale * (A @ whole(x)) - whole(b)) < 2e-8 * b.norm()
            assert context(ksp).route == route
    for each in (ksp, mat):
        each.destroy()


def in_type(mat, kind):
    if kind != "sell":
        return PETSc.Mat().createNest([[mat]]) if kind == "nest" else mat.convert(kind, PETSc.Mat())
    sliced = PETSc.Mat().create()  # on 3.18 a converted one cannot be a block
    sliced.setSizes(mat.getSizes())
    sliced.setType(kind)
    sliced.setUp().setValuesCSR(*mat.getValuesCSR())
    sliced.assemble()
    return sliced


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["nest", "is", "sell", "sbaij"])
def test_a_nest_may_hold_any_blocks_that_have_entries(kind):
    A = gallery.grid((12, 12), 10)
    blocks = [[as_mat(sp.csr_matrix(each)) for each in row] for row in ((A, -sp.eye(144)), (-sp.eye(144), A))]
    for block in (blocks[0][0], blocks[1][1]):
        block.shift(1)
        block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    blocks[1][1] = in_type(blocks[1][1], kind)
    (nest := PETSc.Mat().createNest(blocks)).assemble()
    recovery = recover(nest)
    expected = sp.bmat([[A + sp.eye(144), -sp.eye(144)], [-sp.eye(144), A + sp.eye(144)]], "csr")
    order = np.concatenate([np.concatenate(WORLD.allgather(each.indices)) for each in nest.getNestISs()[0]])
    assert recovery.method == "entries" and abs(recovery.to_scipy()[order][:, order] - expected).max() < 1e-12


@pytest.mark.parametrize("kind", ["mpiaij", "mpidense"])
@pytest.mark.parametrize(("wind", "text"), [(0, ""), (3, ""), (3, "-pc_mrec_max_factor_memory 0")])
def test_a_parallel_type_on_one_rank(wind, text, kind):
    A, mat = gallery.grid((20, 20)) + wind * sp.diags([-1.0, 1.0], [-1, 0], (400, 400)), PETSc.Mat().create()
    mat.setSizes(A.shape)
    mat.setType(kind)
    mat.setUp()
    mat.setValuesCSR(A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data)
    mat.assemble()
    plain = cg(as_mat(A if kind == "mpiaij" else A.toarray()), text := f"-ksp_type gmres -pc_type mrec {text}")
    assert cg(mat, text).iterations <= plain.iterations


@on_all_rank_counts
@pytest.mark.parametrize("uneven", [False, True])
def test_a_sliced_matrix_is_read_without_being_taken_apart(uneven):
    (mat := as_mat(SMALL, uneven).convert("sell", PETSc.Mat())).assemble()
    state = mat.stateGet()
    assert abs(recover(mat).to_scipy() - SMALL).max() < 1e-12 and mat.stateGet() == state
