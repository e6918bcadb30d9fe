"""The blended multigrid, judged by dense eigensolves, true residuals and iteration counts."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from hosts import Host
from support import NO_FACTOR, WORLD, PETSc, Shell, as_mat, cg, explicit, on_all_rank_counts, viewed, whole

from petsc_mrec import InputError, gallery

NAMED = "-pc_type mrec -mrec_pc_type blended"
DEEP = f"{NAMED} -mrec_pc_blended_coarse_size 12"


def rigid_body(points):
    d = points.shape[1]
    along, at = np.tile(np.eye(d), (len(points), 1)), np.repeat(points, d, axis=0)
    turns = [along[:, a] * at[:, b] - along[:, b] * at[:, a] for a in range(d) for b in range(a)]
    return np.column_stack([along, *turns])


def space(mat, modes):
    vectors = [mat.createVecRight() for _ in modes.T]
    for vector, column in zip(vectors, np.linalg.qr(modes)[0].T, strict=True):
        vector.array_w[:] = column[slice(*mat.getOwnershipRange())]
    return PETSc.NullSpace().create(vectors=vectors)


def told(mat, modes):
    mat.setNearNullSpace(space(mat, modes))
    return mat


def body(cells, uneven=False, **keywords):
    A, points = problems.elastic_body(cells, **keywords)
    return A, told(as_mat(A, uneven, len(cells)), rigid_body(points))


def scalar(A, uneven):
    return A, as_mat(A, uneven)


SMALL = {
    "plane": lambda uneven: body((12, 5), uneven),
    "solid": lambda uneven: body((5, 2, 2), uneven),
    "rubber": lambda uneven: body((12, 5), uneven, lame=1e3),
    "contrast": lambda uneven: scalar(gallery.shuffled(gallery.grid((22, 22), 1e4)), uneven),
    "elements": lambda uneven: scalar(gallery.lagrange_poisson(3, 3), uneven),
    "hubs": lambda uneven: scalar(gallery.hubs(500), uneven),
}


@on_all_rank_counts
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("name", SMALL)
def test_it_is_symmetric_and_positive_whatever_the_groups(name, uneven, tmp_path):
    A, mat = SMALL[name](uneven)
    for text in ("", "-mrec_pc_blended_damping 0", "-mrec_pc_blended_threshold 0.8 -mrec_pc_blended_complexity 0.1"):
        result = cg(mat, f"{DEEP} {text}")
        root = np.linalg.cholesky(A.toarray())
        BA = root.T @ explicit(result.ksp.getPC()) @ root
        values = np.linalg.eigvalsh((BA + BA.T) / 2)
        assert abs(BA - BA.T).max() < 1e-3 and values[0] > 0 and values[-1] < 1.01
        assert "level 1" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize(("cells", "most"), [((200, 5), 30), ((40, 40), 25), ((40, 3, 3), 35), ((14, 14, 1), 45)])
def test_a_body_that_bends_takes_few_iterations(cells, most):
    assert cg(body(cells)[1], NAMED, 1e-6).iterations <= most


@on_all_rank_counts
def test_it_is_chosen_for_a_body_whose_modes_are_known(tmp_path):
    result = cg(body((30, 5, 5))[1], f"-pc_type mrec {NO_FACTOR}", 1e-6)
    view = viewed(result.ksp, tmp_path)
    assert (
        result.iterations <= 30 and "blended: " in view and "6 near-null vectors" in view and "translations" not in view
    )


@on_all_rank_counts
def test_modes_that_are_wrong_cost_no_more_than_none():
    A, text = problems.elastic_body((24, 24))[0], f"-pc_type mrec {NO_FACTOR}"
    wrong = told(as_mat(A, block=2), np.random.default_rng(0).standard_normal((A.shape[0], 3)))
    assert cg(wrong, text).iterations <= cg(as_mat(A, block=2), text).iterations


def test_no_better_graph_is_sought_for_a_slender_body_of_rubber():
    A, points = problems.elastic_body((60, 3, 3), lame=1e4)
    host = Host(A, f"{NO_FACTOR} -ksp_rtol 1e-8 -ksp_max_it 400")
    told(host.mat, rigid_body(points))
    assert host.solve(A @ np.random.default_rng(0).standard_normal(A.shape[0])) < 1e-2
    assert "descent" not in host.context.reason


def test_incomplete_cholesky_stays_on_offer_where_the_modes_fit_only_a_part():
    A, points = problems.elastic_body((40, 30))
    units = sp.diags(np.repeat(np.where(points[:, 0] > 20, 1e5, 1.0), 2))
    mat = told(as_mat(units @ A @ units, block=2), rigid_body(points))
    assert cg(mat, f"-pc_type mrec {NO_FACTOR}", in_range=True).ksp.getPC().getPythonContext().route == "icc"


@on_all_rank_counts
def test_six_unknowns_a_node():
    A = problems.space_frame(12, 4, slenderness=10)
    mat = told(as_mat(A, block=6), np.linalg.eigh(A.toarray())[1][:, :6])
    assert cg(mat, DEEP, 1e-6).iterations <= 0.5 * cg(mat, "-pc_type jacobi", 1e-6).iterations


@on_all_rank_counts
def test_without_modes_it_uses_translations_and_says_what_would_help(tmp_path):
    result = cg(as_mat(problems.elastic_body((24, 24))[0], block=2), NAMED)
    assert result.iterations <= 80 and "the rigid-body modes, or the points" in viewed(result.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize("cells", [(40, 12), (10, 4, 4)])
def test_a_floating_body(cells):
    A, points = problems.elastic_body(cells, clamped=False)
    mat = told(as_mat(A, block=len(cells)), rigid_body(points))
    mat.setNullSpace(mat.getNearNullSpace())
    assert cg(mat, NAMED, in_range=True).iterations <= 35


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["fixed rows", "rollers left out", "fields in blocks", "baij"])
def test_constraints_and_numberings(kind):
    A, points = problems.elastic_body((60, 10))
    modes, rows = rigid_body(points), np.arange(A.shape[0])
    is_held = (np.repeat(points[:, 1], 2) == 0) & (np.repeat(points[:, 0], 2) > 50) & (rows % 2 == 1)
    if kind == "fixed rows":
        mat = as_mat(sp.diags(1.0 * ~is_held) @ A @ sp.diags(1.0 * ~is_held) + sp.diags(1.0 * is_held), block=2)
    elif kind == "baij":
        mat = as_mat(A, block=2).convert("baij")
    else:
        rows = rows[~is_held] if kind == "rollers left out" else np.argsort(rows % 2, kind="stable")
        mat = as_mat(A[rows][:, rows])
    assert cg(told(mat, modes[rows]), NAMED, 1e-6).iterations <= (30 if kind in ("fixed rows", "baij") else 60)


@on_all_rank_counts
@pytest.mark.parametrize("form", [as_mat, lambda A: Shell(A).mat], ids=["stored", "shell"])
@pytest.mark.parametrize("grounded", [True, False])
def test_a_scalar_operator(grounded, form):
    assert cg(form(gallery.grid((70, 70), 100, grounded=grounded)), NAMED, in_range=True).iterations <= 30


@on_all_rank_counts
def test_a_scalar_operator_with_a_vector_of_its_own():
    sizes = 10 ** np.random.default_rng(0).uniform(0, 1, 70**2)
    A = sp.diags(1 / sizes) @ gallery.grid((70, 70)) @ sp.diags(1 / sizes)
    assert cg(told(as_mat(A), sizes[:, None]), NAMED).iterations <= 25


@on_all_rank_counts
@pytest.mark.parametrize("name", ["plane", "solid", "contrast"])
def test_a_block_gets_what_its_columns_do(name):
    A, mat = SMALL[name](False)
    pc, B = cg(mat, DEEP).ksp.getPC(), np.random.default_rng(0).standard_normal((A.shape[0], 5))
    given, images = (PETSc.Mat().createDense((mat.getSizes()[0], (None, 5))).setUp() for _ in range(2))
    given.getDenseArray()[...] = B[slice(*mat.getOwnershipRange())]
    given.assemble(), images.assemble()
    pc.matApply(given, images)
    expected = explicit(pc) @ B
    assert np.allclose(np.vstack(WORLD.allgather(images.getDenseArray())), expected, 0, 1e-3 * abs(expected).max())


@on_all_rank_counts
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_a_refresh_keeps_the_groups_and_takes_the_new_values(method, tmp_path):
    A, points = problems.elastic_body((50, 12))
    host = Host(A, f"-mrec_pc_type blended -pc_mrec_keep false -ksp_type {method} -ksp_rtol 1e-9")
    told(host.mat, rigid_body(points))
    assert host.solve() < 1e-4
    first, x = host.ksp.its, whole(host.x)
    host.change(1e3 * A)
    assert host.solve() < 1e-4 and host.ksp.its <= first + 1 and np.allclose(1e3 * whole(host.x), x, 1e-4, 1e-4)
    assert "with the last set-up's groups" in viewed(host.ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize("text", ["damping 1.5", "coarse_size 2.5", "threshold high", "complexity nan"])
def test_a_bad_parameter_is_named(text):
    with pytest.raises((InputError, PETSc.Error)) as caught:  # a current petsc4py wraps it
        cg(as_mat(gallery.grid((20, 20))), f"{NAMED} -mrec_pc_blended_{text}")
    error = caught.value if isinstance(caught.value, InputError) else caught.value.__cause__
    assert isinstance(error, InputError) and f"-mrec_pc_blended_{text.split()[0]} must be" in str(error)
