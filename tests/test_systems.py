"""Elasticity, and stiffness matrices in which no graph is found."""

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from meshes import assemble
from support import NO_FACTOR, WORLD, PETSc, Shell, as_mat, cg, on_all_rank_counts, options, true_condition, viewed

from petsc_mrec import gallery, recover
from petsc_mrec.graphs.graph import Graph
from petsc_mrec.operators import as_operator
from petsc_mrec.operators.fields import system
from petsc_mrec.solvers import Problem
from petsc_mrec.solvers.incomplete import IncompleteCholesky


def route(result):
    return result.ksp.getPC().getPythonContext().route


def with_modes(mat, points):
    positions = mat.createVecRight()
    positions.array_w[:] = points.ravel()[slice(*mat.getOwnershipRange())]
    mat.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))
    return mat


@on_all_rank_counts
@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize(("shape", "side", "d"), [("tri", 60, 2), ("tet", 6, 3), ("hex", 6, 3)])
def test_each_component_gets_a_graph(shape, side, d, told):
    result = cg(as_mat(assemble("elastic", shape, 2, side), uneven=not told, block=d if told else 1))
    edges = result.recovery.edges
    assert route(result) == "graph" and result.iterations <= 95 and not ((edges[:, 0] - edges[:, 1]) % d).any()


def renumbered(A, points, d, kind):
    """The kept rows in their new order. A roller holds the last component on one side, and the first on another."""
    rows, where = np.arange(A.shape[0]), np.repeat(points, d, axis=0)
    if "rollers" in kind:
        rows = rows[
            ~((where[:, -1] == 0) & (rows % d == d - 1) | (where[:, 1] == points[:, 1].max()) & (rows % d == 0))
        ]
    return rows[np.argsort(rows % d, kind="stable")] if "blocks" in kind else rows


def distorted_body(cells, degree):
    """With a whole block of entries for each pair of nodes, as on a mesh with no symmetry."""
    (A, points), d = problems.elastic_body(cells, degree=degree), len(cells)
    turn = sp.kron(sp.eye(len(points)), np.linalg.qr(np.random.default_rng(1).standard_normal((d, d)))[0], "csr")
    return sp.csr_matrix(turn.T @ A @ turn), points


@on_all_rank_counts
@pytest.mark.parametrize("kind", ["blocks", "rollers", "blocks and rollers"])
@pytest.mark.parametrize(
    ("body", "cells", "degree"),
    [
        (distorted_body, (24, 20), 2),
        (distorted_body, (5, 5, 6), 2),
        (distorted_body, (10, 9, 11), 1),
        (problems.elastic_body, (24, 20), 2),
        (problems.elastic_body, (10, 9, 11), 1),
    ],
)
def test_fields_are_found_in_any_numbering(body, cells, degree, kind):
    (A, points), d = body(cells, degree=degree), len(cells)
    rows = renumbered(A, points, d, kind)
    mat = as_mat(A[rows][:, rows], uneven=kind == "blocks")
    found, asked = system(as_operator(mat), None), "-pc_type mrec_laplacian -pc_mrec_smooth 0"
    assert found.fields == d and np.mean(np.concatenate(WORLD.allgather(found.labels)) == rows % d) >= 0.98
    assert cg(mat, asked).iterations <= 1.2 * cg(as_mat(A, block=d), asked).iterations


def test_korns_constant_does_not_grow_with_the_mesh():
    coarse, fine = (true_condition(recover(A), A) for A in (gallery.elasticity(3), gallery.elasticity(4)))
    assert fine <= min(1.3 * coarse, 20)


@on_all_rank_counts
def test_a_scalar_operator_is_not_taken_for_a_system():
    for A in (gallery.grid((12, 12, 12)), assemble("poisson", "quad", 3, 7), problems.interior_penalty(1, 8)):
        assert {system(as_operator(as_mat(A, block=block)), None).fields for block in (1, 2)} == {1}


@on_all_rank_counts
def test_a_body_that_floats():
    result = cg(as_mat(problems.elastic_body((30, 30), clamped=False)[0], block=2), in_range=True)
    assert "null space: dimension 2" in str(result.recovery) and result.iterations <= 60


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("source", ["near-null space", "coordinates"])
@pytest.mark.parametrize("cells", [(240, 8), (40, 3, 3)])
def test_multigrid_with_rigid_body_modes_takes_over_on_a_slender_body(cells, source, tmp_path):
    (A, points), d = problems.elastic_body(cells), len(cells)
    mat, pc = as_mat(A, block=d), PETSc.PC().create()
    if source == "near-null space":
        with_modes(mat, points)
    pc.setOperators(mat)
    pc.setType("mrec")
    if source == "coordinates":
        pc.setCoordinates(points[slice(*(end // d for end in mat.getOwnershipRange()))])
    result = cg(mat, f"-pc_type mrec {NO_FACTOR}", pc=pc, rtol=1e-6)
    assert (
        source == "coordinates"
        or WORLD.size > 1
        or route(cg(mat, "-pc_type mrec -pc_mrec_solves 50", 1e-6)) == "cholesky"
    )
    assert route(result) == "graph" and f"{d * (d + 1) // 2} near-null vectors" in viewed(pc, tmp_path)
    assert result.iterations <= 0.5 * cg(mat, "-pc_type mrec_laplacian", rtol=1e-6).iterations
    assert bool(mat.getNearNullSpace()) == (source != "coordinates")


@pytest.mark.parallel([1, 2])
def test_the_users_inner_pc_is_told_the_block_size_and_the_modes(tmp_path):
    A, points = problems.elastic_body((20, 20))
    with options("-mrec_pc_type gamg"):
        result = cg(with_modes(as_mat(A, block=2), points))
    inner = viewed(result.ksp.getPC(), tmp_path).split("inner PC on the recovered matrix")[1]
    assert "bs=2" in inner and "near null space" in inner and result.iterations <= 80


@on_all_rank_counts
@pytest.mark.parametrize(
    "build",
    [
        lambda: problems.space_frame(30, 5),
        lambda: problems.clamped_plate(80),
        lambda: problems.normal_equations(5000, 8, 300),
        lambda: problems.space_frame(12, 3),
    ],
    ids=["frame", "plate", "normal equations", "small frame"],
)
def test_without_a_graph_it_does_not_end_at_jacobi(build):
    mat = as_mat(build())
    result = cg(mat, rtol=1e-6)
    assert route(result) in ("icc", "multigrid", "cholesky") and "no graph is used" in str(result.recovery)
    assert result.iterations <= 0.5 * cg(mat, "-pc_type jacobi", rtol=1e-6).iterations


@pytest.mark.parametrize(
    "build",
    [lambda: problems.normal_equations(600, 8, 20), lambda: problems.clamped_plate(36)],
    ids=["pivot", "growth"],
)
def test_an_incomplete_factor_that_breaks_down_is_shifted(build):
    A = build()
    operator = as_operator(A)
    with IncompleteCholesky().build(Problem(Graph.diagonal(operator.layout, A.diagonal()), operator)) as solver:
        inverse = solver(np.eye(A.shape[0]))
    values = np.linalg.eigvals(inverse @ A.toarray()).real
    assert values.min() > 0 and values.max() < 20


@pytest.mark.parallel([1, 2])
def test_matrix_free_elasticity_gets_a_graph_for_each_component():
    A = assemble("elastic", "hex", 2, 5)
    result = cg(Shell(A).mat, "-pc_type mrec_laplacian")
    i, j = result.recovery.edges.T
    assert result.recovery.decoded is None and (i % 3 == j % 3).all() and result.recovery.products <= 260
    assert result.iterations <= 1.5 * cg(as_mat(A), "-pc_type mrec_laplacian -pc_mrec_smooth false").iterations
