"""Every format, read into a distributed Mat and written from one."""

import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import WORLD, as_mat, data_file, on_all_rank_counts, power_grid, whole

from petsc_mrec import InputError, gallery, recover
from petsc_mrec.compat import MPI, PETSc
from petsc_mrec.graphs import sparse
from petsc_mrec.io.inputs import distribute, read_matrix, read_vector
from petsc_mrec.io.outputs import write_graph, write_vector
from petsc_mrec.io.ranks import on_first

SPARSE = gallery.flipped(gallery.grid((3, 4), 10.0), 0.3)
DENSE = SPARSE.toarray()
LOPSIDED = np.arange(25.0).reshape(5, 5)
VECTOR = np.sin(np.arange(12.0))


@pytest.fixture
def folder(tmp_path):
    return WORLD.bcast(tmp_path)


def made(path, write):
    on_first(WORLD, "preparing", lambda: write(path))
    return path


def entries(path):
    source = read_matrix(path, WORLD)
    return sparse.gather(source.layout, sparse.from_mat(source.mat)).toarray()


def petsc_file(path, *items, native=False):
    """Written by PETSc itself."""
    viewer = PETSc.Viewer().createBinary(str(path), "w", comm=MPI.COMM_SELF)
    if native:
        viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    for item in items:
        if item.ndim == 1:
            PETSc.Vec().createWithArray(item, comm=MPI.COMM_SELF).view(viewer)
        else:
            distribute(MPI.COMM_SELF, item).view(viewer)
    viewer.destroy()


def gzipped_market(path):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, SPARSE)
    path.write_bytes(gzip.compress(buffer.getvalue()))


MATRICES = {
    "general.mtx": (DENSE, lambda p: scipy.io.mmwrite(p, SPARSE, symmetry="general")),
    "symmetric.mtx": (DENSE, lambda p: scipy.io.mmwrite(p, SPARSE, symmetry="symmetric")),
    "array.mtx": (LOPSIDED, lambda p: scipy.io.mmwrite(p, LOPSIDED.astype(int))),
    "triangle.mtx": (DENSE, lambda p: scipy.io.mmwrite(p, DENSE, symmetry="symmetric")),
    "packed.mtx.gz": (DENSE, gzipped_market),
    "c.npy": (LOPSIDED, lambda p: np.save(p, LOPSIDED.astype(">f4"))),
    "fortran.npy": (LOPSIDED, lambda p: np.save(p, np.asfortranarray(LOPSIDED, int))),
    "one.npy": (np.eye(1), lambda p: np.save(p, np.eye(1))),
    "sparse.npz": (DENSE, lambda p: sp.save_npz(p, SPARSE.tocsc())),
    "arrays.npz": (DENSE, lambda p: np.savez(p, K=DENSE, f=VECTOR)),
    "sparse.mat": (DENSE, lambda p: scipy.io.savemat(p, {"Problem": {"A": SPARSE, "name": "x", "id": 1}})),
    "dense.mat": (LOPSIDED, lambda p: scipy.io.savemat(p, {"A": LOPSIDED, "M": DENSE})),
    "version4.mat": (LOPSIDED, lambda p: scipy.io.savemat(p, {"A": LOPSIDED}, format="4")),
    "aij": (DENSE, lambda p: petsc_file(p, SPARSE, VECTOR)),
    "full": (LOPSIDED, lambda p: petsc_file(p, LOPSIDED)),
    "native": (LOPSIDED, lambda p: petsc_file(p, LOPSIDED, native=True)),
    "dense.csv": (LOPSIDED, lambda p: np.savetxt(p, LOPSIDED, delimiter=",")),
    "dense.txt": (DENSE, lambda p: np.savetxt(p, DENSE, header="a comment")),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", MATRICES)
def test_matrices(name, folder):
    expected, write = MATRICES[name]
    np.testing.assert_allclose(entries(made(folder / name, write)), expected, rtol=1e-15)


VECTORS = {
    "b.npy": lambda p: np.save(p, VECTOR[:, None]),
    "b.npz": lambda p: np.savez(p, K=DENSE, f=VECTOR),
    "b.mat": lambda p: scipy.io.savemat(p, {"A": SPARSE, "b": VECTOR, "x": -VECTOR}),
    "b.mtx": lambda p: scipy.io.mmwrite(p, sp.coo_matrix(VECTOR[:, None])),
    "both": lambda p: petsc_file(p, SPARSE, VECTOR),
    "row.csv": lambda p: np.savetxt(p, [VECTOR], delimiter=","),
}


@on_all_rank_counts
def test_vectors(folder):
    like = read_matrix(made(folder / "A.npy", lambda p: np.save(p, DENSE)), WORLD)
    for name, write in VECTORS.items():
        np.testing.assert_allclose(whole(read_vector(made(folder / name, write), like)), VECTOR, rtol=1e-15)
    assert np.array_equal(whole(read_vector(f"{folder}/b.mat:x", like)), -VECTOR)


@pytest.mark.parallel([1, 3])
def test_real_files():
    narrow, wide = (entries(data_file(f"spd-real-int{bits}-float64")) for bits in (32, 64))
    assert np.array_equal(narrow, wide) and np.linalg.eigvalsh(wide)[0] > 0 and np.count_nonzero(wide) == 46
    for name, expected in (("power.graph", power_grid()), ("1138_bus.mtx", scipy.io.mmread(data_file("1138_bus.mtx")))):
        source = read_matrix(data_file(name), WORLD)
        assert (sparse.gather(source.layout, sparse.from_mat(source.mat)) != expected).nnz == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("suffix", [".mtx", ".mtx.gz", ".npy", ".npz", ".petsc", ".csv", ".txt"])
def test_results_read_back(suffix, folder):
    source = read_matrix(made(folder / "A.npz", lambda p: sp.save_npz(p, SPARSE)), WORLD)
    write_graph(folder / f"graph{suffix}", recover(as_mat(SPARSE)), source)
    np.testing.assert_allclose(entries(folder / f"graph{suffix}"), DENSE, rtol=1e-12)
    write_vector(folder / f"x{suffix}", VECTOR[source.layout.lo : source.layout.hi], source)
    assert np.array_equal(whole(read_vector(folder / f"x{suffix}", source)), VECTOR)
    assert len(list(folder.iterdir())) == 3


def test_petsc_loads_what_is_written(folder):
    source = read_matrix(made(folder / "A.npz", lambda p: sp.save_npz(p, SPARSE)), WORLD)
    write_graph(folder / "L.petsc", recover(SPARSE), source)
    mat = PETSc.Mat().load(PETSc.Viewer().createBinary(str(folder / "L.petsc")))
    np.testing.assert_allclose(sparse.from_mat(mat).toarray(), DENSE, rtol=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["general.mtx", "packed.mtx.gz", "c.npy", "sparse.npz", "sparse.mat", "full"])
def test_truncated_files(name, folder):
    path = made(folder / name, MATRICES[name][1])
    made(path, lambda p: p.write_bytes(p.read_bytes()[: p.stat().st_size * 2 // 3]))
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        read_matrix(path, WORLD)


def npy_header(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as bundle:
        bundle.writestr("A.npy", npy_header((10**7, 10**7)))


def petsc_integers(*numbers, values=0):
    return lambda p: p.write_bytes(np.array([1211216, *numbers], ">i8").tobytes() + bytes(8 * values))


BAD = {
    "huge.npy": (lambda p: p.write_bytes(npy_header((10**7, 10**7))), "header promises shape"),
    "huge.npz": (huge_npz, "header promises shape"),
    "wide.npz": (lambda p: sp.save_npz(p, sp.coo_matrix((10**13, 10**13))), "GB of memory"),
    "huge": (petsc_integers(10**13, 10**13, 5), "GB of memory"),
    "column": (petsc_integers(3, 3, 3, 1, 1, 1, 0, 1, 7, values=3), "column number is outside"),
    "complex": (petsc_integers(1, 1, 1, 1, 0, values=2), "not real doubles"),
    "oblong.npy": (lambda p: np.save(p, np.ones((2, 3))), r"not square: its shape is \(2, 3\)"),
    "complex.npy": (lambda p: np.save(p, np.eye(2) * 1j), "real entries"),
    "pickle.npy": (lambda p: np.save(p, np.array([{}])), "pickled"),
    "two.npz": (lambda p: np.savez(p, K=DENSE, M=DENSE), r"K \(12 x 12\), M .* FILE:NAME"),
    "hdf5.mat": (lambda p: p.write_bytes(b"MATLAB 7.3 MAT-file" + bytes(200)), "-v7"),
    "absent": (lambda p: None, "No such file"),
    "folder": (lambda p: p.mkdir(), "Is a directory"),
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", BAD)
def test_bad_files_get_one_message_on_all_ranks(name, folder):
    write, message = BAD[name]
    with pytest.raises(InputError, match=message) as caught:
        read_matrix(made(folder / name, write), WORLD)
    assert name in str(caught.value) and len(set(WORLD.allgather(str(caught.value)))) == 1


@on_all_rank_counts
@pytest.mark.parametrize(("block", "count"), [(1, None), (3, None), (12, 2**31 - 1)])
def test_a_petsc_file_with_one_triangle_or_an_uncounted_number_of_entries(block, count, folder):
    i, j = np.indices(DENSE.shape)
    is_kept = (j // block == i // block) | ((j > i) & (DENSE != 0))
    kept = sp.csr_matrix((DENSE[is_kept], (i[is_kept], j[is_kept])))
    integers = np.r_[1211216, 12, 12, count or kept.nnz, np.diff(kept.indptr), kept.indices]
    content = integers.astype(">i4").tobytes() + kept.data.astype(">f8").tobytes()
    assert (entries(made(folder / "A.dat", lambda path: path.write_bytes(content))) == DENSE).all()
