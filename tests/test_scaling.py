"""What a rank holds and sends does not grow with the rows of the others."""

import json
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import fft
from scipy.spatial.distance import cdist
from support import ROOT, WORLD, PETSc, on_all_rank_counts

from petsc_mrec import InputError
from petsc_mrec.engines.factored.by_position import ByPosition
from petsc_mrec.graphs import search, select, sparse
from petsc_mrec.graphs.components import over_sets
from petsc_mrec.graphs.regions import Regions
from petsc_mrec.parallel import delivery
from petsc_mrec.parallel import layout as layouts
from petsc_mrec.parallel.layout import Halo, Layout

on_several = pytest.mark.parallel([2, 3])
CLOUDS = {
    "scattered": lambda rng, n: rng.random((n, 3)),
    "in order": lambda rng, n: np.sort(rng.random(n))[:, None] * [1, 0] + rng.random((n, 1)) * [0, 0.3],
    "a lattice": lambda rng, n: np.column_stack(np.divmod(np.arange(n), 50)) * 1.0,
    "a curved surface": lambda rng, n: np.sin(rng.random((n, 2)) @ rng.normal(size=(2, 20))),
    "clusters and an outlier": lambda rng, n: np.r_[rng.normal(size=(n - 1, 2)) ** 5, [[1e9, 0]]],
    "one place": lambda rng, n: np.full((n, 2), 0.7),
}


def uneven(n):
    """With three ranks, the second has no rows."""
    return Layout(WORLD, {1: [n], 2: [n // 5, n - n // 5], 3: [n - n // 3, 0, n // 3]}[WORLD.size][WORLD.rank])


@on_several
@pytest.mark.parametrize("cloud", CLOUDS)
def test_the_nearest_points_are_those_of_comparing_all_pairs(cloud):
    layout, points = uneven(2500), CLOUDS[cloud](np.random.default_rng(0), 2500)
    found, distances = search.nearest(layout, layout.rows, points[layout.rows], 7), cdist(points[layout.rows], points)
    np.testing.assert_allclose(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :7], atol=1e-12)


@on_several
@pytest.mark.parametrize("cloud", CLOUDS)
def test_a_region_holds_as_many_points_as_its_rank_has_rows(cloud):
    layout, points = uneven(30_000), CLOUDS[cloud](np.random.default_rng(0), 30_000)
    (names,) = Regions(layout, layout.rows, points[layout.rows]).delivery.send(layout.rows)
    assert abs(len(names) - layout.m) <= 0.01 * layout.m
    if cloud in ("in order", "a lattice"):
        assert np.count_nonzero((names < layout.lo) | (names >= layout.hi)) <= 0.05 * layout.m


@on_all_rank_counts
def test_groups_hold_each_point_once_and_have_only_earlier_neighbours():
    layout, points = uneven(9000), np.random.default_rng(0).random((9000, 2))
    groups, members, levels = ByPosition(layout, points[layout.rows], layout.rows % 9 > 0), [], np.full(9000, 99)
    sets = [(row, known) for batch in groups.batches(30) for row, known in zip(*batch, strict=True)]
    for (row, known), level in zip(sets, groups.levels, strict=True):
        members += row[known:][row[known:] >= 0].tolist()
        levels[row[known:][row[known:] >= 0]] = level
    assert sorted(sum(WORLD.allgather(members), [])) == np.flatnonzero(np.arange(9000) % 9).tolist()
    levels = layout.min(levels)
    for (row, known), level in zip(sets, groups.levels, strict=True):
        assert (levels[row[:known]] <= level).all() and len(set(row[row >= 0])) == np.count_nonzero(row >= 0)
        assert known == 30 or level <= 1


@on_several
def test_senders_are_found_without_a_message_to_every_rank(monkeypatch):
    monkeypatch.setattr(delivery, "_ALL_TO_ALL_RANKS", 1)
    layout, index = uneven(90), np.random.default_rng(WORLD.rank).integers(90, size=40 * (WORLD.rank != 1))
    assert np.array_equal(Halo(layout, index).fetch(layout.rows**2), index**2)
    everyone = np.concatenate(WORLD.allgather(index))
    assert np.array_equal(layout.route(index)[0], everyone[(everyone >= layout.lo) & (everyone < layout.hi)])


@on_all_rank_counts
def test_reductions_over_sets_and_over_ranks():
    layout, rng = uneven(300), np.random.default_rng(0)
    labels, values, mine = rng.choice([3, 150, 299], 300), rng.normal(size=(4, 300)), uneven(300).rows
    for op in (np.add, np.minimum, np.maximum):
        expected = [op.reduce(values[0, labels == label]) for label in labels[mine]]
        np.testing.assert_allclose(over_sets(layout, labels[mine], values[0, mine], op), expected)
    assert np.array_equal(select.largest(layout, values[:, mine], 9)[0], np.argsort(-values)[:, :9])
    assert layout.sum(np.int32(2**31 - 1)) == WORLD.size * (2**31 - 1)


@on_several
def test_a_gather_beyond_mpis_counts_is_refused_on_every_rank(monkeypatch):
    monkeypatch.setattr(layouts, "_MOST_GATHERED", 1000)
    with pytest.raises(InputError, match="1200 numbers on every rank"):
        (layout := uneven(300)).gather(np.zeros((layout.m, 4)))


def test_unsorted_rows_of_a_huge_matrix_are_added_without_a_whole_row_of_work_space():
    rows = sp.csr_matrix(([1.0, 2.0], np.array([2**44, 3]), np.array([0, 2])), (1, 2**45))
    assert sparse.added(rows, rows).data.tolist() == [4, 2] and rows.indices.tolist() == [2**44, 3]


@pytest.mark.parallel([2])
@pytest.mark.parametrize(("kind", "power"), [("mrec_laplacian", 1), ("mrec_inverse", -1), ("mrec_factor", -1.5)])
def test_a_rank_holds_nothing_for_the_rows_of_another(kind, power):
    """The first rank keeps its rows and its boundary, while a strip of the second's grows twice as long."""

    def peak(length):
        a, b = (2 - 2 * np.cos(np.pi * np.arange(1, k + 1) / (k + 1)) for k in (length, 40))
        symbol = (a[:, None] + b - b[0] + 1e-4) ** power

        class Shell:
            def mult(self, _, x, y):
                parts = WORLD.gather(x.array_r, root=1)
                if parts:
                    image = fft.idstn(fft.dstn(np.concatenate(parts).reshape(length, 40), 1) * symbol, 1)
                    parts = np.split(image.ravel(), [1600])
                y.array_w[:] = WORLD.scatter(parts, root=1)

        sizes = (40 * length - 1600 if WORLD.rank else 1600, 40 * length)
        pc = PETSc.PC().create()
        pc.setOperators(PETSc.Mat().createPython((sizes, sizes), Shell()).setUp())
        pc.setType(kind)
        if WORLD.rank == 0:
            tracemalloc.start()
        pc.setUp()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        pc.destroy()
        return WORLD.bcast(most)

    peak(63)  # loads the kernels
    short, long = peak(255), peak(511)
    assert long - short <= 0.02 * short, (short, long)


def test_weak_scaling(launch):
    """The busiest of 8 ranks has three times the boundary of one of 2. A small graph on 2 ranks is simply factored."""
    names = "stencil", "near inverse", "covariance"
    worker = sys.executable, ROOT / "benchmarks/weak.py", "--worker", "40", *names
    few, many = (json.loads(launch(*worker, ranks=ranks).splitlines()[-1]) for ranks in (2, 8))
    for name in names:
        memory, sent, products, iterations = np.divide(many[name], few[name])
        assert memory <= 1.5 and products <= 1.3 and sent <= 3 * 1.5, (name, few[name], many[name])
        assert iterations <= 1.3 or many[name][3] <= 10, (name, few[name], many[name])
