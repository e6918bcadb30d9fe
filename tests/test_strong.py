"""Where the PC cannot count on a Krylov method of its own, the default is a strong one."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lobpcg
from support import CHEAP, PETSc, Shell, as_mat, cg, on_all_rank_counts, options

from petsc_mrec import gallery


def poisson(*sides):
    total = sp.csr_matrix((1, 1))
    for side in sides:
        total = sp.kronsum(total, sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side)), "csr")
    return total


@on_all_rank_counts
@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: as_mat(poisson(40, 40)), 5),
        (lambda: as_mat(poisson(25, 25, 25)), 14),
        (lambda: as_mat(poisson(60, 60) + sp.eye(3600) / 5), 12),
        (lambda: as_mat(problems.random_graph(5000, shift=0.1)), 13),
        (lambda: as_mat(gallery.spectral_poisson(4, 12, 2)), 10),
        (lambda: Shell(poisson(40, 40)).mat, 5),
    ],
    ids=["plane", "solid", "time step", "expander", "elements", "shell"],
)
def test_under_richardson(build, most):
    assert cg(build(), "-pc_type mrec -ksp_type richardson", rtol=1e-5).iterations <= most


@on_all_rank_counts
@pytest.mark.parametrize(
    "nesting",
    [
        "-pc_type ksp -ksp_ksp_type preonly -ksp_pc_type mrec",
        "-pc_type composite -pc_composite_type additive -pc_composite_pcs mrec",
    ],
    ids=["preonly", "no KSP"],
)
@pytest.mark.parametrize("inverse", [False, True])
def test_a_shell_that_is_nested(nesting, inverse):
    M, ksp = poisson(60, 60), PETSc.KSP().create()
    mat = (Shell(problems.factorised(M), 3600) if inverse else Shell(M)).mat
    x, b = mat.createVecs()
    b.set(1)
    ksp.setOperators(mat)
    with options(f"-ksp_type gmres -ksp_pc_side right -ksp_rtol 1e-8 {nesting}"):
        ksp.setFromOptions()
        ksp.solve(b, x)
    assert ksp.getIterationNumber() <= 12 and (mat * x - b).norm() <= 2e-8 * b.norm()
    ksp.destroy()


def test_in_an_eigensolver():
    A, pc = poisson(45, 40), PETSc.PC().create()
    pc.setOperators(mat := as_mat(A))
    pc.setType("mrec")
    pc.setUp()
    x, y = mat.createVecs()

    def apply(vector):
        x.array_w[:] = vector.ravel()
        pc.apply(x, y)
        return y.array_r.copy()

    start = np.random.default_rng(0).standard_normal((1800, 1))
    values, _ = lobpcg(A, start, M=LinearOperator(A.shape, apply, dtype=float), largest=False, tol=1e-8, maxiter=20)
    assert values[0] == pytest.approx(4 - 2 * np.cos(np.pi / 46) - 2 * np.cos(np.pi / 41), rel=1e-9)


@on_all_rank_counts
def test_a_limit_on_the_iterations_that_the_cheapest_route_would_miss():
    shell = Shell(gallery.grid((40, 40)) + sp.eye(1600) / 50)
    assert cg(shell.mat, CHEAP).iterations > 100 and cg(shell.mat, f"{CHEAP} -ksp_max_it 30").iterations <= 12


@on_all_rank_counts
def test_the_next_set_up_is_strong_at_once():
    mat = as_mat(poisson(40, 40))
    pc = cg(mat, "-pc_type mrec -ksp_type richardson").ksp.getPC()
    mat.scale(2.0)
    pc.setUp()
    assert pc.getPythonContext().route == "graph"


@on_all_rank_counts
def test_a_shell_with_penalised_rows():
    """Plain CG would meet its tolerance on those rows alone."""
    A = poisson(50, 50) + sp.diags(1e30 * (np.arange(2500) % 50 == 0))
    result = cg(Shell(A).mat)
    assert result.ksp.getPC().getPythonContext().route == "graph" and result.iterations <= 60
