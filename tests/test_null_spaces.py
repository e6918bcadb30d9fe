"""Null spaces that are there, that are nearly there, and that have gone. Each solve is judged by its true residual."""

import numpy as np
import pytest
import scipy.sparse as sp
from hosts import EDGE, HEADS, TAILS, Host, N, grid, loads, noise
from support import WORLD, PETSc, as_mat, explicit, on_all_rank_counts, on_one_and_two, whole

from petsc_mrec import gallery, recover, solve
from petsc_mrec.recovery import parts

FREE, TIGHT = grid(ground=0.0), "-ksp_rtol 1e-8"
UNEVEN = 10 ** np.random.default_rng(0).uniform(0, 2, len(TAILS))


def constants():
    return PETSc.NullSpace().create(constant=True)


def dimension(recovery):
    null = parts(recovery).model.null
    return null.count if null else 0


@on_one_and_two
@pytest.mark.parametrize("method", ["cg", "gmres", "minres"])
@pytest.mark.parametrize("form", ["stored", "shell"])
@pytest.mark.parametrize("ground", [1e-11, 1e-9, 1e-9 * N * (np.arange(N) == 7)], ids=["1e-11", "1e-9", "one row"])
def test_a_weak_ground_is_no_null_space(ground, form, method):
    """A current PETSc's MINRES stops at a norm of x near 1e8 with any PC, unless it is given a radius."""
    text = f"{TIGHT} -ksp_type {method} -ksp_minres_radius 1e30 -pc_mrec_solves 5"
    Host(grid(ground=ground), text, form).solves(1e-2, loads())


@on_one_and_two
@pytest.mark.parametrize("text", ["", "-pc_type mrec_laplacian"])
@pytest.mark.parametrize("ground", [1e-5, 1e-7])
def test_a_ground_within_the_noise_of_single_precision(ground, text):
    """The products are then good to no better than a thousandth of b, but b's mean is not dropped."""
    host = Host(grid(UNEVEN / 20, ground), f"{TIGHT} {text}", "single")
    assert host.solve(loads()) < 0.05 or host.ksp.getConvergedReason() < 0


@on_all_rank_counts
def test_each_component_is_judged_on_its_own_scale():
    held, weak = grid(ground=1e12 * EDGE), grid(UNEVEN, 1e-10)
    A = sp.block_diag([held, 1e-9 * grid(UNEVEN, 0.0), weak, 1e9 * grid(UNEVEN, 0.0)], "csr")
    assert dimension(recover(as_mat(A))) == 2


@pytest.mark.parametrize("digits", [12, 13, 14, 15, 16])
def test_entries_that_were_stored_to_few_digits_leave_the_null_space(digits):
    for A in (grid(UNEVEN, 0.0), gallery.spectral_poisson(5, 8, 2, dirichlet=False).tocsr()):
        A.data = np.array([float(f"{value:.{digits}e}") for value in A.data])
        assert dimension(recover(A)) == 1


def test_solve_takes_a_weak_ground_for_what_it_is():
    A = grid(ground=1e-11)
    assert np.linalg.norm(A @ solve(A, loads(), rtol=1e-2) - loads()) < 1e-2 * np.linalg.norm(loads())


@on_all_rank_counts
@pytest.mark.parametrize("text", ["", "-ksp_type bcgs", "-pc_mrec_solves 100", "-ksp_max_it 50"])
@pytest.mark.parametrize("L", [grid(UNEVEN, 0.0), sp.block_diag([FREE, grid(UNEVEN, 0.0), grid()])], ids=["one", "two"])
def test_a_singular_normalised_laplacian_is_solved(L, text):
    A = sp.csr_matrix((X := sp.diags(L.diagonal() ** -0.5)) @ L @ X)
    Host(A, f"{TIGHT} {text}").solves(1e-6, A @ noise(n=A.shape[0]))


@on_one_and_two
@pytest.mark.parametrize("text", ["preonly", "gmres", "gmres -mrec_pc_type bjacobi -mrec_sub_pc_type ilu"])
def test_the_left_null_space_is_not_the_right_one(text):
    """The rows sum to zero, as a Markov chain's do, and the columns do not."""
    W = sp.diags(FREE.diagonal()) - FREE
    W.data *= np.random.default_rng(0).uniform(0.3, 3, W.nnz)
    host = Host(A := sp.csr_matrix(sp.diags(np.asarray(W.sum(axis=1)).ravel()) - W), f"{TIGHT} -ksp_type {text}")
    host.mat.setNullSpace(constants())
    residual = host.solve(A @ noise())
    assert residual < 1e-6 or (text == "preonly" and host.context.route != "lu" and WORLD.size > 1)


@on_one_and_two
@pytest.mark.parametrize("form", ["stored", "shell"])
@pytest.mark.parametrize("is_lagged", [False, True])
def test_a_floating_body_may_touch_a_held_one(is_lagged, form):
    """Its null space has then gone, however large the other body's penalty is."""
    bodies, b = sp.block_diag([grid(ground=1e12 * EDGE), FREE], "csr"), loads(n=2 * N)
    host = Host(bodies, f"{TIGHT} -pc_mrec_solves 30", form)
    host.solves(1e-5, np.append(b[:N] * ~EDGE, b[N:] - b[N:].mean()))
    host.pc.setReusePreconditioner(is_lagged)
    host.change(bodies + gallery.laplacian(2 * N, np.array([777]), np.array([N]), np.ones(1)))
    host.solves(1e-3, np.append(b[:N] * ~EDGE, b[N:]))


@on_one_and_two
@pytest.mark.parametrize("is_attached", [False, True])
def test_a_null_space_of_pmat_alone_hides_nothing(is_attached):
    host, P = Host(grid(), TIGHT), as_mat(FREE)
    if is_attached:
        P.setNullSpace(constants())
    host.ksp.setOperators(host.mat, P)
    host.solves(1e-5, loads())


@on_one_and_two
def test_a_null_space_that_the_host_takes_off_is_not_remembered():
    host = Host(FREE, TIGHT)
    host.mat.setNullSpace(constants())
    host.solves(1e-6, FREE @ noise())
    host.pc.setReusePreconditioner(True)
    host.change(grid())
    host.mat.setNullSpace(PETSc.NullSpace())
    host.solves(1e-5, loads())


@on_one_and_two
def test_a_loaded_null_space_is_checked(tmp_path):
    recover(as_mat(FREE)).save(path := WORLD.bcast(tmp_path / "free.mrec"))
    Host(grid(), f"{TIGHT} -pc_mrec_load {path}").solves(1e-5, loads())


def test_a_singular_block_of_a_regular_operator_drops_nothing():
    pc = PETSc.PC().create()
    pc.setOperators(as_mat(sp.block_diag([gallery.grid((6, 6), 10, grounded=False), [[0.0]]], "csr")))
    pc.setType("mrec")
    B = explicit(pc)
    assert abs(B - B.T).max() < 1e-10 and np.linalg.eigvalsh(B)[0] > 1e-3


@on_one_and_two
def test_a_right_hand_side_outside_the_range_gets_least_squares_and_a_word(capfd):
    weights = 1 + np.cos(TAILS + HEADS) / 2
    host = Host(grid(weights, 0.0), TIGHT)
    for size in (1, 1.01, 1.02):
        host.change(A := size * grid(weights, 0.0))
        host.solve(b := loads())
        assert host.ksp.getConvergedReason() > 0 and abs(A @ whole(host.x) - b + b.mean()).max() < 1e-5
    assert WORLD.allreduce(capfd.readouterr().err.count("outside its range")) == 1
