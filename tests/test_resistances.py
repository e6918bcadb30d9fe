"""Graphs from their effective resistances."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from support import WORLD, as_mat, assert_same_graph, on_all_rank_counts

from petsc_mrec import InputError, gallery, recover_from_resistances


def resistances(L):
    inverse, labels = np.linalg.pinv(L.toarray(), 1e-12, hermitian=True), connected_components(L)[1]
    R = inverse.diagonal()[:, None] + inverse.diagonal() - inverse - inverse.T
    return np.where(labels[:, None] == labels, R, np.inf)


@on_all_rank_counts
@pytest.mark.parametrize("uneven", [False, True])
def test_components_and_isolated_vertices_come_back(uneven):
    parts = [gallery.grid((5, 6), 100.0, grounded=False), sp.csr_matrix((1, 1)), gallery.hubs(40, grounded=False)]
    L = gallery.shuffled(sp.block_diag(parts, "csr"))
    recovery = recover_from_resistances(as_mat(resistances(L), uneven))
    assert recovery.exact
    assert_same_graph(recovery, L)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_matrix, np.ndarray.tolist])
def test_any_form_is_taken_and_left_alone(form):
    L = gallery.grid((4, 4), 10.0, grounded=False)
    given = form(resistances(L))
    assert_same_graph(recover_from_resistances(given), L)
    assert (sp.csr_matrix(given) != sp.csr_matrix(resistances(L))).nnz == 0


def test_two_vertices_and_rounded_measurements():
    assert recover_from_resistances([[0, 4], [4, 0]]).weights == pytest.approx([0.25])
    L = gallery.grid((5, 5), 10.0, grounded=False)
    found = recover_from_resistances(np.round(resistances(L), 6)).to_scipy()
    assert abs(found - L).max() < 1e-3


def test_distances_that_are_not_resistances_are_not_called_exact():
    points = np.random.default_rng(0).random((30, 2))
    assert not recover_from_resistances(np.linalg.norm(points[:, None] - points, axis=2)).exact


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ((7, 8), np.nan, "vertices 7 and 8 .* NaN"),
        ((7, 8), -1, "negative"),
        ((7, 8), 0, "zero or missing"),
        ((7, 8), np.inf, "inf must separate components"),
        ((8, 8), 1, "zero diagonal"),
        ((0, 8), 1e3, "not the resistances of a graph"),
    ],
)
def test_bad_resistances(place, value, message):
    R = resistances(gallery.grid((3, 3), grounded=False))
    R[place] = R[place[::-1]] = value
    with pytest.raises(InputError, match=message) as caught:
        recover_from_resistances(R, comm=WORLD)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1
