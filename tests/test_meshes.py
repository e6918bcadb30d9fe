"""Contraction on what meshes and networks really give: positive entries, scaled rows and a poor numbering."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from support import NO_FACTOR, WORLD, as_mat, cg, context, on_all_rank_counts, on_one_and_two, viewed

from petsc_mrec import gallery
from petsc_mrec.graphs.graph import Graph
from petsc_mrec.operators import as_operator
from petsc_mrec.solvers import Problem
from petsc_mrec.solvers.amg import SignedContraction, contraction

OURS = f"-pc_type mrec {NO_FACTOR}"


@cache
def obtuse(side, shear=1.0, ground=1e-6):
    """Linear triangles on a sheared, jittered grid. Their long sides have positive entries."""
    points = np.indices((side, side)).reshape(2, -1).T + np.random.default_rng(0).uniform(-0.2, 0.2, (side**2, 2))
    points, first = points @ [[1, shear], [0, 1]], np.arange(side**2).reshape(side, side)[:-1, :-1].ravel()
    cells = np.vstack([first[:, None] + [0, 1, side + 1], first[:, None] + [0, side + 1, side]])
    corner, i, j = (np.roll(cells, shift, axis=1).ravel() for shift in range(3))
    u, v = points[i] - points[corner], points[j] - points[corner]
    weights = (u * v).sum(axis=1) / np.abs(u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2
    W = sp.csr_matrix((np.tile(weights, 2), (np.append(i, j), np.append(j, i))))
    return sp.csr_matrix(sp.diags(W.sum(axis=1).A1 + ground) - W)


@on_all_rank_counts
@pytest.mark.parametrize("ground", [0, 1e-6])
def test_obtuse_cells_keep_their_signs(ground):
    result = cg(as_mat(obtuse(150, 0.7, ground), uneven=True), OURS, in_range=True)
    assert "contraction with signs" in context(result.ksp).reason and result.iterations <= 35


@on_one_and_two
@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize("shear", [1, 30])
def test_the_signed_cycle_is_symmetric_and_positive(shear, twice, monkeypatch):
    for name, value in {"_MOST_FACTORED_VERTICES": 30, "_LATENCY_WORK": 100}.items():
        monkeypatch.setattr(contraction, name, value)
    matrix = obtuse(20, shear, 1e-3)
    A = as_operator(as_mat(matrix))
    with SignedContraction(twice).build(Problem(Graph.diagonal(A.layout, A.diagonal()), A.sparse)) as cycle:
        B = np.vstack(WORLD.allgather(cycle(np.eye(400)[A.layout.rows])))
        assert len(cycle.levels) > 2
    values = la.eigvals(B @ matrix.toarray()).real
    assert abs(B - B.T).max() < 1e-9 * abs(B).max() and values.min() > 0 and values.max() < 1.4


@pytest.mark.parallel([2, 3])
def test_a_row_sum_may_be_negative_on_one_rank_alone():
    sums = np.zeros(150**2)
    sums[:2] = 1, -1e-3
    assert cg(as_mat(obtuse(150, 0.7) + sp.diags(sums)), OURS).iterations <= 35


@on_one_and_two
def test_signed_groups_are_kept_at_a_refresh(tmp_path):
    mat = as_mat(obtuse(150, 0.7))
    ksp = cg(mat, OURS).ksp
    mat.scale(10)
    ksp.setUp()
    ksp.getPC().setUp()
    assert "with the last set-up's groups" in viewed(ksp, tmp_path)


@on_all_rank_counts
@pytest.mark.parametrize("shift", [0, 1e-7])
def test_a_normalised_laplacian_is_scaled_before_it_is_grouped(shift):
    L = gallery.grid((120, 120), 1e4, grounded=False)
    scale = sp.diags(L.diagonal() ** -0.5)
    A = sp.csr_matrix(scale @ L @ scale + shift * sp.eye(120**2))
    assert cg(as_mat((A + A.T) / 2), OURS, in_range=True).iterations <= 25


def cells_in_two_runs(count=6_000):
    """As in discontinuous elements, a cell's three unknowns meet those of three cells that are numbered far away."""
    own = np.arange(3 * count)
    across = 3 * ((own // 3 + np.array([0, 40, 80])[own % 3]) % count + count) + own % 3
    inside = np.arange(6 * count)
    i, j = np.append(own, inside[inside % 3 < 2]), np.append(across, inside[inside % 3 < 2] + 1)
    return gallery.laplacian(6 * count, i, j, np.ones(len(i))) + 1e-3 * sp.eye(6 * count)


@pytest.mark.parametrize(
    "A",
    [lambda: gallery.grid((3, 100, 100)), cells_in_two_runs, lambda: gallery.hubs(100_000)],
    ids=["strides", "cells", "hubs"],
)
def test_far_edges_that_no_order_would_mend_are_left(A, tmp_path):
    view = viewed(cg(as_mat(A()), "-pc_type mrec_laplacian").ksp, tmp_path)
    assert "contraction" in view and "renumbered" not in view


@on_all_rank_counts
def test_a_scattered_numbering_is_replaced_and_a_good_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr("petsc_mrec.solvers.amg.renumbering._CACHED_DISTANCE", 500)
    A, runs = gallery.grid((120, 120), 100), np.array_split(np.arange(120**2), WORLD.size)
    order = np.concatenate([np.random.default_rng(0).permutation(run) for run in runs])
    good, poor = (cg(as_mat(each), OURS) for each in (A, A[order][:, order]))
    assert "renumbered" in viewed(poor.ksp, tmp_path) and "renumbered" not in viewed(good.ksp, tmp_path)
    assert poor.iterations <= good.iterations + 4
