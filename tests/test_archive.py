"""`Recovery.save` and `load`."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import ROOT, WORLD, as_mat, assert_same_graph, dense, on_all_rank_counts, true_condition

import petsc_mrec
from petsc_mrec import InputError, MrecError, Recovery, gallery, load, recover
from petsc_mrec.dictionaries import Combination
from petsc_mrec.parallel.layout import Layout

VERSION_1 = ROOT / "tests" / "fixtures" / "version1.mrec"
VERSION_2 = VERSION_1.with_name("version2.mrec")
GRID = gallery.grid((3, 4), 10.0)
PROBLEMS = {
    "scaled graph": lambda: gallery.inverse(gallery.grid((5, 6), 100.0)),
    "null space": lambda: gallery.pseudoinverse(sp.block_diag([gallery.grid((3, k), grounded=False) for k in (3, 4)])),
    "approximate": lambda: gallery.spectral_poisson(4, 2, 2),
}


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "saved"


def assert_equal(loaded, saved):
    assert (loaded.to_scipy() != saved.to_scipy()).nnz == 0
    assert str(loaded) == str(saved)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", PROBLEMS)
def test_round_trip_into_any_layout(name, path):
    A = PROBLEMS[name]()
    saved = recover(as_mat(A))
    saved.notes = ("a note",)
    bounds = saved.bounds
    saved.save(path)
    assert [file.name for file in path.parent.iterdir()] == ["saved"]
    like = as_mat(A, uneven=True)
    for loaded in (load(path), load(path, comm=WORLD), load(path, like)):
        assert_equal(loaded, saved)
        assert loaded.bounds == bounds
    assert loaded.matrix.getOwnershipRange() == like.getOwnershipRange()
    b = A @ np.sin(np.arange(A.shape[0]))
    assert np.linalg.norm(A @ petsc_mrec.solve(like, b, recovery=loaded) - b) <= 1e-8 * np.linalg.norm(b)


def test_unmeasured_bounds_need_the_operator(path):
    A = PROBLEMS["approximate"]()
    Recovery(recover(A)._model, "laplacian", "entries").save(path)
    loaded = load(path, like=A)
    assert loaded.condition == pytest.approx(true_condition(loaded, A), rel=0.05)
    with pytest.raises(MrecError, match="like=A"):
        _ = load(path).bounds


@on_all_rank_counts
@pytest.mark.parametrize("divided", [False, True])
def test_a_combination_keeps_its_weights(divided, path):
    layout, weights = Layout.even(WORLD, 12), np.arange(1.0, 6.0)
    mine = np.array_split(weights, WORLD.size)[WORLD.rank] if divided else weights
    saved = Recovery(
        Combination(layout, GRID[layout.lo : layout.hi], mine, whole=not divided), "dictionary", "descent", products=7
    )
    saved.save(path)
    loaded = load(path, comm=WORLD)
    assert_equal(loaded, saved)
    assert np.array_equal(loaded.weights, weights)


def test_dirichlet_rows_and_decoded_entries_survive(path):
    A = gallery.grid((6, 6)).tolil()
    A[0], A[0, 0] = 0, 1
    A, b = A.tocsr(), np.ones(36)
    recover(A).save(path)
    assert np.linalg.norm(A @ petsc_mrec.solve(A, b, recovery=load(path, A)) - b) <= 6e-8
    saved = recover(aslinearoperator(gallery.grid((15, 15))))
    saved.save(path)
    assert load(path).decoded.equal(saved.decoded)


@on_all_rank_counts
def test_version_1_is_still_read():
    loaded = load(VERSION_1, as_mat(gallery.inverse(GRID)))
    assert (loaded.structure, loaded.exact, loaded.condition) == ("inverse", True, 1)
    assert_same_graph(loaded, GRID)
    np.testing.assert_allclose(dense(loaded.to_scipy()), dense(GRID), atol=1e-9)


@on_all_rank_counts
def test_version_2_is_read_and_is_written_only_where_it_is_needed(path):
    S = sp.diags(np.where(np.arange(12) % 3, 1.0, -1.0))
    loaded = load(VERSION_2, as_mat(sp.csr_matrix(-S @ GRID @ S)))
    np.testing.assert_allclose(dense(loaded.to_scipy()), dense(-S @ GRID @ S), atol=1e-9)
    for sign, version in ((1, 1), (-1, 2)):
        recover(as_mat(sign * GRID)).save(path)
        assert json.loads(str(np.load(path)["header"]))["version"] == version
        WORLD.barrier()


@on_all_rank_counts
def test_failures_are_the_same_on_every_rank(path):
    with pytest.raises(InputError, match="has order 12, but the operator has order 9"):
        load(VERSION_1, as_mat(gallery.grid((3, 3))))
    with pytest.raises(InputError, match="cannot read .* No such file"):
        load(path, comm=WORLD)
    with pytest.raises(InputError, match="directory does not exist"):
        load(VERSION_1, comm=WORLD).save(path / "below")


def _with_header(arrays, **changes):
    return {"header": np.array(json.dumps(json.loads(str(arrays["header"])) | changes))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: _with_header(a, version=3), "version 3"),
        (lambda a: _with_header(a, format="other"), "not a recovery"),
        (lambda a: {"ground": np.array([{}])}, "pickled"),
        (lambda a: {"ground": a["ground"][1:]}, "'ground' is not valid"),
        (lambda a: {"x": a["x"] * np.nan}, "'x' is not valid"),
        (lambda a: {"off.indices": a["off.indices"] + 5}, "damaged"),
    ],
)
def test_altered_files_are_refused(change, message, path):
    arrays = dict(np.load(VERSION_1))
    with open(path, "wb") as file:
        np.savez(file, **arrays | change(arrays))
    with pytest.raises(InputError, match=message):
        load(path)


def test_truncation_and_flipped_bits_are_noticed(path):
    data = VERSION_1.read_bytes()
    at = data.index(np.load(VERSION_1)["off.data"].tobytes())
    for damaged in (data[: len(data) // 2], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or damaged"):
            load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(InputError, match="cannot write .* No space left"):
        load(VERSION_1).save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]
