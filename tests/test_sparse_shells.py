"""Any sparse operator from its products, and the stock methods for those that can have no graph."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from scipy.fft import dct
from support import WORLD, PETSc, Shell, as_mat, cg, context, on_all_rank_counts, on_one_and_two, options, whole

from petsc_mrec import InputError, compat, gallery, recover_sparse
from petsc_mrec.engines.decoding import assembly
from petsc_mrec.graphs import sparse
from petsc_mrec.operators import as_operator
from petsc_mrec.operators.copy import Calibration

GMRES = "-ksp_type gmres -pc_type mrec"
FORMS = {
    "exact": lambda A: problems.products_of(A.dot, A.shape[0]),
    "single": problems.single,
    "differenced": problems.by_differences,
}


def saddle(side):
    B = sp.kron(sp.eye(side**2 // 2), [[1.0, -1.0]])
    return sp.bmat([[gallery.grid((side, side)), B.T], [B, None]], format="csr")


def scattered(n):
    """With no symmetry of pattern, and no order in its numbering."""
    rng = np.random.default_rng(0)
    columns = np.c_[np.arange(n), rng.integers(n, size=(n, 7))].ravel()
    return sp.csr_matrix((rng.uniform(0.2, 1, 8 * n), (np.repeat(np.arange(n), 8), columns)), (n, n))


def shell_of(A, form="exact"):
    return Shell(FORMS[form](A).matvec, A.shape[0], uneven=True)


def assert_same(mat, A, rtol):
    """Each row, beside its own size."""
    lo, hi = mat.getOwnershipRange()
    miss, sizes = (np.asarray(abs(each).sum(axis=1)) for each in (sparse.from_mat(mat) - A[lo:hi], A[lo:hi]))
    assert (miss <= rtol * sizes).all()


@on_one_and_two
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "build", [lambda: problems.convection(60), lambda: problems.species(30), lambda: saddle(40)], ids=range(3)
)
def test_the_matrix_comes_back_within_the_budget(build, form):
    shell = shell_of(A := build(), form)
    assert_same(recover_sparse(shell.mat), A, 1e-12 if form == "exact" else 1e-4)
    assert shell.count <= 6 * np.diff(A.indptr).max() + 40


def test_a_differenced_stencil_takes_at_most_50_products_at_either_size():
    for side in (30, 300):
        shell = shell_of(problems.convection(side), "differenced")
        recover_sparse(shell.mat)
        assert shell.count <= 50


@on_one_and_two
def test_a_pattern_that_cannot_be_guessed():
    shell = shell_of(A := scattered(3000))
    assert_same(recover_sparse(shell.mat), A, 1e-12)
    assert shell.count <= 120


@on_one_and_two
@pytest.mark.parametrize(("form", "size", "rtol"), [("exact", 1e9, 1e-4), ("differenced", 1e2, 1e-2)])
def test_fields_of_very_different_sizes(form, size, rtol):
    """Entry by entry."""
    sizes = np.tile([1, size], 900)
    A = sp.csr_matrix(sp.diags(sizes**2) @ problems.species(30, (1, size)))
    product = problems.by_differences(A, sizes) if form == "differenced" else FORMS[form](A)
    found = recover_sparse(Shell(product.matvec, 1800).mat)
    lo, hi = found.getOwnershipRange()
    assert (abs(sparse.from_mat(found) - A[lo:hi]) > rtol * abs(A[lo:hi])).nnz == 0


@on_all_rank_counts
@pytest.mark.parametrize(
    ("product", "cause"),
    [(lambda x: np.cumsum(np.cos(np.arange(len(x))) * x), "rows are full"), (lambda x: x**3, "not linear")],
)
def test_an_operator_that_is_not_sparse_says_so_at_once(product, cause):
    shell = Shell(product, 5000)
    with pytest.raises(InputError, match=cause):
        recover_sparse(shell.mat)
    assert shell.count <= 10


def test_the_budget_is_kept():
    for budget in (2, 8, 25):
        shell = shell_of(problems.convection(60))
        with pytest.raises(InputError, match="cannot be found"):
            recover_sparse(shell.mat, max_products=budget)
        assert shell.count <= budget


@on_all_rank_counts
@pytest.mark.parametrize("form", ["exact", "differenced"])
def test_later_set_ups_follow_the_values_and_the_pattern(form):
    A, far = problems.convection(50), sp.eye(2500, k=7) / 50
    current = [FORMS[form](A)]
    shell = Shell(lambda x: current[0].matvec(x), 2500)
    ksp = cg(shell.mat, f"{GMRES}_sparse", 1e-5).ksp
    rescaled = sp.csr_matrix(sp.diags(np.linspace(1, 2, 2500)) @ A)
    for B, most in ((A, 3), (rescaled, 15), (rescaled, 3), (sp.csr_matrix(A + far), 76), (A, 20)):
        current[0], before = FORMS[form](B), shell.count
        shell.mat.assemble()
        ksp.getPC().setUp()
        assert context(ksp).recovery.products == shell.count - before <= most
        assert_same(context(ksp).recovery.decoded, B, 1e-4)


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat], ids=["stored", "shell"])
def test_convection_gets_a_stock_method(form):
    result = cg(form(problems.convection(70, 5)), GMRES)
    assert result.iterations <= 40 and context(result.ksp).route in ("ilu", "multigrid", "lu")
    assert "a stock method" in context(result.ksp).reason and "not symmetric" in context(result.ksp).reason


@on_one_and_two
def test_bicg_gets_a_transpose():
    assert cg(as_mat(problems.convection(70, 5)), "-ksp_type bicg -pc_type mrec").iterations <= 40


@on_one_and_two
def test_an_easy_shell_is_left_alone_until_its_solves_add_up():
    shell = Shell(sp.csr_matrix(sp.eye(4000) + 0.3 * sp.eye(4000, k=1) - 0.1 * sp.eye(4000, k=-3)))
    result = cg(shell.mat, GMRES)
    assert context(result.ksp).route == "none" and result.recovery.products <= 25
    x, b = shell.mat.createVecs()
    b.set(1)
    for _ in range(12):
        result.ksp.solve(b, x)
    assert context(result.ksp).route != "none" and result.ksp.getIterationNumber() <= 5


def test_an_easy_shell_that_is_not_sparse_stays_so():
    shell = Shell(lambda u: u + dct(u[::-1], norm="ortho") / 3, 3000)
    ksp, (x, b) = cg(shell.mat, GMRES).ksp, shell.mat.createVecs()
    b.set(1)
    for _ in range(12):
        ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0 and context(ksp).route == "none" and "rows are full" in context(ksp).reason


@on_one_and_two
def test_the_sparse_type_factorises_a_saddle_point():
    assert cg(Shell(saddle(30)).mat, f"{GMRES}_sparse").iterations <= 5


def test_the_sparse_type_takes_a_graph_where_there_is_one():
    result = cg(Shell(gallery.grid((90, 90), 100)).mat, "-pc_type mrec_sparse")
    assert context(result.ksp).route == "graph" and result.iterations <= 20


@on_one_and_two
@pytest.mark.parametrize(
    ("inner", "most"), [("lu", 1), ("asm -mrec_sub_pc_type lu", 25), ("hypre", 15), ("fieldsplit", 150)]
)
def test_any_inner_pc_gets_the_matrix_and_its_block_size(inner, most):
    if inner == "hypre" and not compat.has_package("hypre"):
        pytest.skip("this PETSc has no hypre")
    shell = Shell(problems.species(20, step=10.0))
    shell.mat.setBlockSize(3)
    result = cg(shell.mat, f"{GMRES}_sparse -mrec_pc_type {inner}")
    assert result.iterations <= most and result.recovery.decoded.getBlockSize() == 3
    assert context(result.ksp).route == inner.split()[0]


def newton(residual, n, text):
    """From zero, with no Jacobian. Returns the SNES and the largest entry of the true residual."""
    x = PETSc.Vec().createMPI(n)
    lo, hi = x.getOwnershipRange()
    snes = PETSc.SNES().create()
    snes.setFunction(lambda _, u, f: f.setArray(residual(whole(u))[lo:hi]), x.duplicate())
    with options(f"-snes_mf -snes_rtol 1e-9 {text}"):
        snes.setFromOptions()
        snes.solve(None, x)
    assert snes.getConvergedReason() > 0
    return snes, np.abs(residual(whole(x))).max()


@on_all_rank_counts
def test_newton_without_a_jacobian():
    """The coupling to a far unknown is zero at the first step."""
    A = problems.convection(60)
    snes, miss = newton(lambda u: A @ u + 1e-3 * u * np.roll(u, 200) - 1, 3600, "-pc_type mrec")
    assert miss < 1e-6 and snes.getKSP().getPC().getType() == "mrec"
    assert snes.getLinearSolveIterations() <= (12 if compat.has_package("hypre") else 30) * snes.getIterationNumber()
    assert WORLD.allreduce(sparse.from_mat(context(snes.getKSP()).recovery.decoded).nnz) >= A.nnz + 3000


@on_one_and_two
@pytest.mark.parametrize("kind", ["mrec", "mrec_laplacian"])
def test_a_dense_jacobian_goes_on_without_a_preconditioner(kind):
    if kind != "mrec" and compat.VERSION >= (3, 26):
        pytest.skip("PETSc keeps the type, which then refuses the operator as it does any other")
    snes, miss = newton(lambda u: u + dct(u[::-1], norm="ortho") / 2 - 1, 2000, f"-pc_type {kind}")
    assert miss < 1e-6 and context(snes.getKSP()).route == "none"


def test_the_type_none_can_still_be_set():
    ksp = cg(as_mat(gallery.grid((9, 9)))).ksp
    ksp.getPC().setType("none")
    assert ksp.getPC().getType() == "none"
    snes, _ = newton(
        lambda u: 2 * u - 1, 10, "-pc_type jacobi" if PETSc.Sys.getVersion() < (3, 26) else "-pc_type none"
    )
    assert snes.getKSP().getPC().getType() == "none"


@on_all_rank_counts
def test_a_row_that_fails_is_mended_from_the_rows_of_other_ranks():
    M = gallery.shuffled(gallery.grid((12, 12)))
    A = as_operator(Shell(M).mat)
    layout, damaged = A.layout, M.tolil()
    damaged[70, [j for j in M[70].indices if j != 70]] = 0
    mended = assembly.mirrored(Calibration(A, 0), sp.csr_matrix(damaged)[layout.lo : layout.hi])
    assert abs(sparse.gather(layout, mended) - M).max() < 1e-12
