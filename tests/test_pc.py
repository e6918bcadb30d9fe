"""PETSc's conventions: options, viewers, KSP types, matrix types and failures."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import (
    WORLD,
    Shell,
    as_mat,
    by_default_and_as,
    cg,
    explicit,
    on_all_rank_counts,
    options,
    row_range,
    viewed,
    whole,
)

import petsc_mrec
from petsc_mrec import InputError, gallery
from petsc_mrec.compat import PETSc
from petsc_mrec.parallel.layout import Layout
from petsc_mrec.parallel.vectors import dense_mat
from petsc_mrec.strategy import reuse

GRID = gallery.grid((12, 12), 100)
GREEN = gallery.inverse(GRID)
ELEMENTS = gallery.spectral_poisson(4, 4, 2)
NEUMANN = gallery.grid((12, 12), 100, grounded=False)


def make_pc(mat, text="-pc_type mrec", prefix=None):
    pc = PETSc.PC().create(mat.comm)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(mat)
    with options(text):
        pc.setFromOptions()
    return pc


def solved_for_ones(mat, A, text):
    """The KSP, and the true relative residual."""
    ksp, (x, b) = PETSc.KSP().create(), mat.createVecs()
    b.set(1)
    ksp.setOperators(mat)
    with options(text):
        ksp.setFromOptions()
        ksp.solve(b, x)
    return ksp, np.linalg.norm(A @ whole(x) - 1) / b.norm()


def failure(action):
    """Our exception, which a current petsc4py wraps in its own."""
    with pytest.raises((InputError, PETSc.Error)) as caught:
        action()
    error = caught.value if isinstance(caught.value, InputError) else caught.value.__cause__
    assert isinstance(error, InputError) and len(set(WORLD.allgather(str(error)))) == 1
    return str(error)


@on_all_rank_counts
def test_two_instances_keep_their_own_options_after_these_are_deleted(tmp_path):
    text = "-a_pc_type mrec -a_mrec_pc_type jacobi -b_pc_type mrec_laplacian -b_mrec_pc_type gamg"
    first, second = (make_pc(as_mat(GRID), text + " -b_pc_mrec_method probing", prefix) for prefix in ("a_", "b_"))
    assert "not yet set up" in viewed(first, tmp_path)
    before = PETSc.Options().getAll()
    for pc, method, inner in ((first, "entries", "jacobi"), (second, "probing", "gamg")):
        pc.setUp()
        lines = viewed(pc, tmp_path)
        assert f"method: {method}" in lines
        assert f"  PC Object: ({pc.getOptionsPrefix()}mrec_)" in lines and f"    type: {inner}" in lines
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-pc_mrec_method probe", "auto, entries, probing, descent, barrier"),
        ("-pc_mrec_dictionary edge", "edges|signed|pattern|diagonal"),
        ("-pc_mrec_eps 2", "between 0 and 1"),
        ("-pc_mrec_seed many", "an integer"),
        ("-pc_mrec_monitor maybe", "true or false"),
        ("-pc_mrec_load", "a file name"),
    ],
)
def test_a_mistyped_value_names_the_option_and_the_valid_ones(text, expected):
    message = failure(lambda: make_pc(as_mat(GRID), "-pc_type mrec " + text))
    assert text.split()[0] in message and expected in message


@on_all_rank_counts
def test_a_bad_operator_fails_every_solve_on_every_rank():
    mat = as_mat(GRID + sp.csr_matrix(([5.0], ([143], [100])), GRID.shape))
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.getPC().setType("mrec_laplacian")
    x, b = mat.createVecs()
    b.set(1)
    for _ in range(2):
        assert "not symmetric" in failure(lambda: ksp.solve(b, x))
    ksp.destroy()


@on_all_rank_counts
def test_the_matrix_is_viewed_saved_and_loaded(tmp_path):
    folder = WORLD.bcast(tmp_path)
    cg(as_mat(GREEN), f"-pc_type mrec -pc_mrec_view_matrix binary:{folder}/H -pc_mrec_save {folder}/saved")
    viewer = PETSc.Viewer().createBinary(f"{folder}/H")
    H = PETSc.Mat().load(viewer)
    viewer.destroy()
    np.testing.assert_allclose(whole(H.getDiagonal()), GRID.diagonal(), rtol=1e-6)
    shell = Shell(GREEN, uneven=True)
    assert cg(shell.mat, f"-pc_type mrec -pc_mrec_load {folder}/saved").iterations <= 2 and shell.count <= 3
    assert "wrong size" in failure(make_pc(as_mat(ELEMENTS), f"-pc_type mrec -pc_mrec_load {folder}/saved").setUp)


@on_all_rank_counts
@pytest.mark.parametrize("A", [GREEN, ELEMENTS, NEUMANN], ids=["inverse", "elements", "singular"])
def test_block_and_transpose_agree_with_apply(A):
    mat, n = as_mat(A, uneven=True), A.shape[0]
    if A is NEUMANN:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    pc, rows = make_pc(mat), slice(*mat.getOwnershipRange())
    B, block = explicit(pc), np.random.default_rng(0).standard_normal((n, 3))
    np.testing.assert_allclose(B, B.T, atol=1e-10 * abs(B).max())
    X, Y = (dense_mat(Layout(WORLD, mat.getLocalSize()[0]), block[rows]) for _ in range(2))
    pc.matApply(X, Y)
    np.testing.assert_allclose(whole(Y.getColumnVector(2)), B @ block[:, 2], atol=1e-10 * abs(B).max())
    x, y = X.getColumnVector(0), mat.createVecLeft()
    pc.applyTranspose(x, y)
    np.testing.assert_allclose(whole(y), B @ block[:, 0], atol=1e-10 * abs(B).max())


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["minres", "gmres", "chebyshev", "richardson"])
@pytest.mark.parametrize("A", [GREEN, gallery.spectral_poisson(3, 6, 2)], ids=["inverse", "elements"])
def test_ksp_types(kind, A):
    ksp, residual = solved_for_ones(as_mat(A), A, f"-ksp_type {kind} -pc_type mrec -ksp_rtol 1e-10 -ksp_max_it 300")
    assert ksp.getConvergedReason() > 0 and residual < 1e-7


def test_richardson_converges_where_the_graph_is_far_under_the_operator():
    A = gallery.lagrange_poisson(4, 2)
    assert cg(as_mat(A), "-pc_type mrec -ksp_type richardson", rtol=1e-6).iterations < 1000


@on_all_rank_counts
def test_pmat_is_the_one_recovered():
    shell, ksp = Shell(1.5 * GRID), PETSc.KSP().create()
    ksp.setOperators(shell.mat, as_mat(GRID))
    ksp.getPC().setType("mrec")
    ksp.setUp()
    assert shell.count == 0 and abs(ksp.getPC().getPythonContext().recovery.to_scipy() - GRID).max() < 1e-9


@on_all_rank_counts
@pytest.mark.parametrize("attached", [False, True])
def test_a_singular_system_is_solved_in_the_range(attached):
    mat = as_mat(NEUMANN)
    if attached:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    solved = cg(mat, in_range=True)
    assert solved.iterations <= 25 and abs(solved.x.mean()) < 1e-10


def nest(A):
    """The 2 × 2 nest of a matrix's halves, whose rows are in another order on several ranks."""
    h = A.shape[0] // 2
    return PETSc.Mat().createNest([[as_mat(A[i : i + h, j : j + h]) for j in (0, h)] for i in (0, h)])


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense", "nest", "shell", "python"])
@by_default_and_as("-pc_type mrec_laplacian")
def test_matrix_types(kind, solve):
    aij = as_mat(GRID)
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat = nest(GRID) if kind == "nest" else Shell(GRID).mat if kind == "python" else aij.convert(kind, PETSc.Mat())
    solved = solve(mat)
    assert kind in mat.getType() and solved.iterations <= 25 and solved.recovery.edge_count == 264


@on_all_rank_counts
@pytest.mark.parametrize(
    "text",
    [
        "-pc_type bjacobi -sub_pc_type mrec",
        "-pc_type gamg -pc_gamg_coarse_eq_limit 60 -mg_coarse_ksp_type preonly -mg_coarse_pc_type mrec",
        "-pc_type redundant -redundant_pc_type mrec",
        "-pc_type fieldsplit -pc_fieldsplit_block_size 2 -pc_fieldsplit_type additive -fieldsplit_pc_type mrec",
        "-pc_type fieldsplit -pc_fieldsplit_block_size 2 -pc_fieldsplit_type schur -fieldsplit_0_pc_type mrec "
        "-pc_fieldsplit_schur_precondition self -fieldsplit_1_pc_type mrec -fieldsplit_ksp_type cg "
        "-fieldsplit_ksp_rtol 1e-12",
    ],
    ids=["blocks", "coarse", "redundant", "fields", "schur"],
)
def test_nested_in_another_pc(text, recoveries):
    A = gallery.grid((6, 6) if "schur" in text else (12, 12))
    mat = as_mat(A)
    if "fieldsplit" in text:
        mat.setBlockSize(2)
    ksp, residual = solved_for_ones(mat, A, f"-ksp_type fgmres -ksp_gmres_restart 100 -ksp_rtol 1e-9 {text}")
    assert len(recoveries) == (2 if "fieldsplit" in text else 1) and ksp.getIterationNumber() <= 60
    assert residual < 1e-8
    ksp.destroy()


@pytest.mark.parallel([2, 3])
def test_on_sub_communicators():
    comm = WORLD.Split(WORLD.rank % 2)
    A = gallery.grid((8 + 4 * (WORLD.rank % 2), 8), 100)
    mat = PETSc.Mat().createAIJ(A.shape, nnz=5, comm=comm)
    for i in range(*mat.getOwnershipRange()):
        mat.setValues(i, A[i].indices.astype(PETSc.IntType), A[i].data)
    mat.assemble()
    solved = cg(mat)
    assert solved.iterations <= 25 and solved.recovery.size == A.shape[0]
    solved.ksp.destroy()


@pytest.fixture
def recoveries(monkeypatch):
    """The request of each plan that a PC makes."""
    calls, plan = [], reuse.Plan
    monkeypatch.setattr(reuse, "Plan", lambda A, request, *rest: calls.append(request) or plan(A, request, *rest))
    return calls


@on_all_rank_counts
@pytest.mark.parametrize("text", ["-pc_type mrec", "-pc_type python -pc_python_type petsc_mrec.AutoPC"])
def test_a_dense_operator_is_recovered_once_however_often_options_are_read(text, recoveries):
    ksp = cg(as_mat(GREEN), text).ksp
    x, b = ksp.getOperators()[0].createVecs()
    b.set(1)
    with options(text):
        for _ in range(2):
            ksp.setFromOptions()
            ksp.solve(b, x)
    assert len(recoveries) == 1 and ksp.getIterationNumber() <= 2


@on_all_rank_counts
def test_coordinates_come_from_the_host_when_they_match_the_rows(recoveries):
    points = np.random.default_rng(0).random((144, 2))[slice(*row_range(144))]
    for given in (points, points[: len(points) - (WORLD.rank == 0)]):
        pc = make_pc(as_mat(GRID))
        pc.setCoordinates(given)
        pc.setUp()
    line = PETSc.DMDA().create([144], stencil_width=1)
    line.setUniformCoordinates(0, 143)
    pc = make_pc(as_mat(GRID))
    pc.setDM(line)
    pc.setUp()
    np.testing.assert_array_equal(recoveries[0].coordinates, points)
    assert recoveries[1].coordinates is None
    np.testing.assert_allclose(recoveries[2].coordinates[:, 0], np.arange(*row_range(144)))


@on_all_rank_counts
def test_a_registered_dictionary_is_a_pc_type():
    stiffness, mass = gallery.grid((8, 8)), sp.identity(64, format="csr")
    petsc_mrec.register("mrec_two_terms", lambda mat: [stiffness, mass])
    solved = cg(as_mat(3 * stiffness + 0.5 * mass), "-pc_type mrec_two_terms")
    assert solved.ksp.getPC().getType() == "mrec_two_terms" and solved.iterations <= 8
    assert solved.recovery.weights[0] / solved.recovery.weights[1] == pytest.approx(6, rel=0.2)
    with pytest.raises(InputError, match="named 'jacobi' already"):
        petsc_mrec.register("jacobi", lambda mat: [mass])


@on_all_rank_counts
def test_a_factory_that_fails_on_one_rank_fails_on_all():
    petsc_mrec.register("mrec_broken", lambda mat: [GRID * (1 // WORLD.rank + 1)])
    assert "factory raised ZeroDivisionError" in failure(make_pc(as_mat(GRID), "-pc_type mrec_broken").setUp)
