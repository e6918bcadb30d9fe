"""Files as pandas, R, NetworkX, MATLAB and the collections save them: the right matrix, and a note for every guess."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import dense

from petsc_mrec import InputError, gallery
from petsc_mrec.compat import MPI, PETSc
from petsc_mrec.io.contents import Request
from petsc_mrec.io.formats import read
from petsc_mrec.io.inputs import read_matrix, read_vector

MATRIX = [[4, -1, 0], [-1, 4, -2], [0, -2, 5]]
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n3 3 5\n1 1 4\n2 1 -1\n2 2 4\n3 2 -2\n3 3 5\n"
VECTOR = "%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n"


@pytest.fixture
def reading(tmp_path):
    def run(name, content, member="", **request):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(f"{tmp_path / name}{member}", Request(**request))

    return run


def triangle(first, second, third):
    """The weights are those of (0, 1), (1, 2) and (2, 0)."""
    return gallery.laplacian(3, np.arange(3), np.array([1, 2, 0]), [first, second, third]).toarray().tolist()


@pytest.mark.parametrize(
    ("name", "text", "weights", "labels", "note"),
    [
        ("a.csv", "source,target,timestamp\nA,B,17\nB,C,18\nC,A,19", (1, 1, 1), "A B C", "'timestamp' is ignored"),
        ("a.csv", "edge_id,from,to,length\n7,A,B,2\n8,B,C,3\n9,C,A,4", (2, 3, 4), "A B C", "'length' is taken"),
        ("a.edges", "p,q,year\n1,2,1990\n2,3,1991\n3,1,1992", (1, 1, 1), "1 2 3", "'year' is ignored"),
        ("a.txt", "# src dst time\n1 2 7\n2 3 8\n3 1 9", (1, 1, 1), "1 2 3", "'time' is ignored"),
        ("a.csv", "from,to,resistance\nA,B,2\nB,C,4\nC,A,8", (0.5, 0.25, 0.125), "A B C", "1 / resistance"),
        ("a.csv", "bus1,bus2,R (ohm)\nA,B,2\nB,C,4\nC,A,8", (0.5, 0.25, 0.125), "A B C", "1 / resistance"),
        ("a.csv", "source,target,weight\n#a,b,1\n# a remark\nb,c,2\nc,#a,3", (1, 2, 3), "#a b c", "line 2"),
        ("a.csv", "source,target\n!a,%b\n%b,c\nc,!a", (1, 1, 1), "!a %b c", "line 2"),
        ("a.csv", "source,target,weight\na,b,1\n#a,c,7\nb,c,2\nc,a,3", (1, 2, 3), "a b c", "skipped as comments"),
        ("a.csv", "source,target,weight\n1.0,2.0,1\n2.0,10.0,2\n10.0,1.0,3", (1, 2, 3), "1 2 10", None),
        ("a.csv", "source,target,weight\n1,2.0,1\n2,3.0,2\n3,1.0,3", (1, 2, 3), "1 2 3", None),
        ("a.csv", "source,target,weight\n0.5,2,1\n2,10,2\n10,0.5,3", (1, 2, 3), "0.5 2 10", None),
        ("a.edges", '"","V1","V2"\n"1",10,20\n"2",20,30\n"3",30,10', (1, 1, 1), "10 20 30", "row names"),
        ("a.edges", '"V1" "V2"\n"1" 10 20\n"2" 20 30\n"3" 30 10', (1, 1, 1), "10 20 30", "row names"),
        ("a.txt", '"from" "to" "weight"\n"1" 5 6 2\n"2" 6 7 3\n"3" 7 5 4', (2, 3, 4), "5 6 7", None),
        ("a.edges", ",0,1,2\n0,5,6,2\n1,6,7,3\n2,7,5,4", (2, 3, 4), "5 6 7", "row names"),
        ("a.edges", "0,1,2\n5,6,0.5\n6,7,1.5\n7,5,2.5", (0.5, 1.5, 2.5), "5 6 7", "taken for a header"),
        ("a.edges", "0,1,2\n1,2,3\n2,0,4", (2, 3, 4), "0 1 2", "could be a header"),
        ("a.el", "a b {'weight': 2.0}\nb c {'weight': np.float64(0.5)}\nc a {}", (2, 0.5, 1), "a b c", None),
        ("a.txt", "0 1 {'cost': 7, 'weight': 2}\n1 2 {}\n2 0 {}", (2, 1, 1), "0 1 2", "ignored: cost"),
        ("a.txt", "# Nodes: 3\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n2\t0", (1, 1, 1), "0 1 2", None),
        ("a.el", "1.0e+00 2.0e+00 1\n2.0e+00 1.0e+01 2\n1.0e+01 1.0e+00 3", (1, 2, 3), "1 2 10", None),
        ("a.csv", "from,to,status\na,b,ok\nb,c,ok\nc,a,old", (1, 1, 1), "a b c", "'status' is ignored"),
        ("a.csv", "from,to\n1,2\n2,NA\nNA,1", (1, 1, 1), "1 2 NA", "'NA' is taken"),
        ("a.edges", "1 2\n2 1\n2 3\n3 1", (1, 1, 1), "1 2 3", "directions are ignored"),
    ],
)
def test_a_column_means_what_its_heading_says(name, text, weights, labels, note, reading):
    contents = reading(name, text)
    assert dense(contents.values).tolist() == triangle(*weights) and contents.labels == labels.split()
    assert note in " ".join(contents.notes) if note else not contents.notes


def test_a_flag_settles_the_weight(reading):
    text = "from,to,cost,length\na,b,1,4\nb,c,2,5\nc,a,3,6"
    with pytest.raises(InputError, match="--weight NAME"):
        reading("a.csv", text)
    for weight, expected in (("length", (4, 5, 6)), ("3", (1, 2, 3)), ("none", (1, 1, 1))):
        assert dense(reading("a.csv", text, weight=weight).values).tolist() == triangle(*expected)
    with pytest.raises(InputError, match="--weight to is not"):
        reading("a.csv", text, weight="to")
    with pytest.raises(InputError, match="line 2: a resistance must be positive"):
        reading("a.csv", "from,to,resistance\na,b,0")
    assert dense(reading("a.csv", "from,to,resistance\na,b,2", resistances=True).values)[0, 1] == 2


@pytest.mark.parametrize(
    ("text", "stated", "first"),
    [
        ("row,col,value\n0,0,4\n0,1,-1\n1,0,-1\n1,1,4\n1,2,-2\n2,1,-2\n2,2,5", None, 0),
        ('"","i","j","x"\n"1",1,1,4\n"2",1,2,-1\n"3",2,2,4\n"4",2,3,-2\n"5",3,3,5', None, 1),
        ("1 1 4\n2 1 -1\n2 2 1\n2 2 3\n3 2 -2\n3 3 5", "triplets", 1),
    ],
)
def test_triplets_are_entries(text, stated, first, reading):
    contents = reading("a.csv", text, format=stated)
    assert dense(contents.values).tolist() == MATRIX and contents.first == first
    assert f"rows and columns count from {first}" in contents.notes


def test_damage_is_not_taken_for_a_label_or_a_comment(reading):
    with pytest.raises(InputError, match="'n/a' is not the number of a row"):
        reading("a.csv", "row,col,value\n0,0,1\n1,1,1\nn/a,1,1")
    with pytest.raises(InputError, match="line 2: 'n/a' is not a number"):
        reading("a.csv", "source,target,weight\n#a,b,n/a\nb,#a,1")


def test_a_covariance_of_velocities_is_not_an_edge_list(reading):
    contents = reading("a.csv", ",u,v,w\nu,4,-1,0\nv,-1.0000001,4,-2\nw,1e-17,-2,5")
    assert contents.labels == ["u", "v", "w"] and np.allclose(contents.values, MATRIX)


def test_an_adjacency_matrix_is_a_graph_when_it_is_said_to_be(reading):
    head = "%%MatrixMarket matrix coordinate "
    weighted = reading("a.mtx", head + "real symmetric\n3 3 3\n2 1 1.5\n3 1 2\n3 2 0.5", format="edges")
    assert dense(weighted.values).tolist() == triangle(1.5, 0.5, 2) and not weighted.notes
    directed = reading("a.mtx", head + "pattern general\n3 3 4\n1 2\n2 1\n2 3\n3 1")
    assert dense(directed.values).tolist() == triangle(1, 1, 1) and "2 of the edges" in directed.notes[0]
    assert dense(reading("a.csv", "0,1,3\n1,0,2\n3,2,0", format="adjacency").values).tolist() == triangle(1, 2, 3)
    with pytest.raises(InputError, match=r"\(1, 2\) and \(2, 1\) have different weights"):
        reading("a.mtx", head + "real general\n2 2 2\n1 2 1\n2 1 3", format="edges")


def test_labels_may_be_any_numbers_and_a_series_has_a_heading(tmp_path):
    (tmp_path / "A.csv").write_text(",0.25,0.5,1.0\n0.25,4,-1,0\n0.5,-1,4,-2\n1.0,0,-2,5\n")
    source = read_matrix(tmp_path / "A.csv", MPI.COMM_SELF)
    assert source.labels == ["0.25", "0.5", "1.0"] and source.mat.getDenseArray().tolist() == MATRIX
    for text, b in (("0\n1.0\n2.0\n3.0", [1, 2, 3]), ("0\n1\n2", [0, 1, 2]), (",0\n1.0,3\n0.25,1\n0.5,2", [1, 2, 3])):
        (tmp_path / "b.csv").write_text(text)
        assert read_vector(tmp_path / "b.csv", source).array.tolist() == b


def boeing(kind, values):
    return f"A title\n 3 1 1 1\n{kind}   3 3 5 0\n(4I1)   (5I1)   (1P,3D10.3)\n1356\n12233\n{values}"


def test_harwell_boeing(reading, tmp_path):
    values = " 4.000D+00-1.000D+00 4.000D+00\n-2.000D+00 5.000D+00\n"
    assert dense(reading("a.rsa", boeing("RSA", values)).values).tolist() == MATRIX
    assert dense(reading("a.rb", boeing("psa", "")).values).tolist() == [[2, -1, 0], [-1, 3, -1], [0, -1, 2]]
    with pytest.raises(InputError, match="truncated"):
        reading("a.rsa", boeing("RSA", values[:31]))
    with pytest.raises(InputError, match="unassembled"):
        reading("a.rse", boeing("RSE", values))
    A = gallery.grid((5, 6), 100.0).tocsc()
    scipy.io.hb_write(str(tmp_path / "a.rua"), A)
    assert abs(read(tmp_path / "a.rua", Request()).values - A).max() < 1e-12


def tar_of(files):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as tar:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            tar.addfile(entry, io.BytesIO(text.encode()))
    return stream.getvalue()


def zip_of(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as bundle:
        for name, text in files.items():
            bundle.writestr(name, text)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [tar_of, zip_of])
def test_archives(pack, reading):
    collection = pack({"m/m_b.mtx": VECTOR, "m/m.mtx": MARKET, "m/m_coord.mtx": VECTOR})
    assert dense(reading("m", collection).values).tolist() == MATRIX
    assert reading("m", collection, vector=True).values.ravel().tolist() == [1, 2, 3]
    assert reading("m", pack({"../README": "words", "../g.edges": "1 2"})).labels == ["1", "2"]
    two = pack({"p.mtx": VECTOR, "q.mtx": MARKET})
    with pytest.raises(InputError, match="holds p.mtx, q.mtx; name one as FILE:NAME"):
        reading("two", two)
    assert dense(reading("two", two, ":q.mtx").values).tolist() == MATRIX
    with pytest.raises(InputError, match="damaged"):
        reading("cut", collection[:-6])


@pytest.mark.parametrize(("module", "ending"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_any_file_may_be_compressed(module, ending, reading):
    assert reading(f"g.edges.{ending}", module.compress(b"1 2\n2 3")).labels == ["1", "2", "3"]
    np.save(stream := io.BytesIO(), MATRIX)
    assert reading(f"a.npy.{ending}", module.compress(stream.getvalue())).values.tolist() == MATRIX


def test_matlab_7_3(tmp_path):
    import h5py

    A, path = sp.csc_matrix(np.array(MATRIX, float)), tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("Problem/A")
        group.attrs["MATLAB_sparse"] = np.uint64(3)
        group["data"], group["ir"], group["jc"] = A.data, A.indices.astype("u8"), A.indptr.astype("u8")
        file["Problem/b"], file["wide"], file["title"] = [[1.0, 2, 3]], np.arange(6.0).reshape(3, 2), [[72], [105]]
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert dense(read(path, Request()).values).tolist() == MATRIX
    assert read(path, Request(vector=True)).values.tolist() == [[1], [2], [3]]
    assert read(f"{path}:wide", Request()).values.tolist() == [[0, 2, 4], [1, 3, 5]]


def test_a_dm_may_follow_a_mat(tmp_path):
    dm = PETSc.DMDA().create([3], comm=PETSc.COMM_SELF)
    A = PETSc.Mat().createDense(3, array=np.array(MATRIX, float), comm=PETSc.COMM_SELF)
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "A"), "w", PETSc.COMM_SELF)
    for thing in (A, dm):
        thing.view(viewer)
    viewer.destroy()
    assert dense(read(tmp_path / "A", Request()).values[0:3]).tolist() == MATRIX
    with pytest.raises(InputError, match="before a DM"):
        read(tmp_path / "A", Request(vector=True))


@pytest.mark.parametrize(
    ("layout", "cell", "scale"),
    [
        ("(1P,3F12.4)", "{:12.4f}", 10),
        ("(-2P3F12.4)", "{:12.4f}", 0.01),
        ("(1P,3E12.4)", "{:12.4E}", 1),
        ("(3ES12.4)", "{:12.4E}", 1),
        ("(3(1PE12.4))", "{:12.4E}", 1),
        ("(3(1X,E11.4))", "{:12.4E}", 1),
    ],
)
def test_fortran_formats(layout, cell, scale, reading):
    values = "".join(cell.format(scale * value) + "\n" * (k == 2) for k, value in enumerate([4, -1, 4, -2, 5]))
    head = f"title\n 4 1 1 2 0\nRSA 3 3 5 0\n(8I3) (8I3) {layout}\n  1  3  5  6\n  1  2  2  3  3\n"
    assert np.allclose(dense(reading("A.rsa", f"{head}{values}\n").values), MATRIX)


def test_more_of_matrix_market(reading):
    unsigned = "%%MatrixMarket matrix coordinate unsigned-integer symmetric\n2 2 2\n1 1 3\n2 2 4\n"
    assert dense(reading("A.mtx", unsigned).values).tolist() == [[3, 0], [0, 4]]
    for body in ("array real general\n3\n1\n0\n3\n", "coordinate real general\n3 2\n1 1\n3 3\n"):
        assert dense(reading("b.mtx", f"%%MatrixMarket vector {body}", vector=True).values).ravel().tolist() == [
            1,
            0,
            3,
        ]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (",0.5,3m,2\n0.5,4,-1,0\n3m,-1,4,-2\n2,0,-2,5\n", None),
        (",0.5,3m,2\n5e-1,4,-1,0\n3m,-1,4,-2\n2.0,0,-2,5\n", None),
        (",a,b,c,remark\na,4,-1,0,checked\nb,-1,4,-2,\nc,0,-2,5,\n", "'remark'"),
        ('id,note,a,b,c\na,"one, two",4,-1,0\nb,,-1,4,-2\nc,new,0,-2,5\n', "'note'"),
        (",a,b,c,remark\na,4,-1,0,\nb,-1,4,-2,\nc,0,-2,5,\n", "'remark'"),
        ("a,4,-1,0,fine\nb,-1,4,-2,fine\nc,0,-2,5,odd\n", "'number 5'"),
    ],
)
def test_mixed_labels_and_remarks(text, note, reading):
    found = reading("A.csv", text)
    assert found.values.tolist() == MATRIX and len(found.labels) == 3
    assert [note in each for each in found.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("head", "labels"),
    [
        ("", "abc"),
        ("a,b,c,name\n", "abc"),
        (",a,b,c\n", "abc"),
        ("a,b,c,id\n", "123"),
        (",a,b,c\n", "123"),
        ("7,5,9\n", "759"),
    ],
)
def test_row_labels_may_stand_in_the_last_column(head, labels, reading):
    rows = "".join(f"{','.join(map(str, row))},{name}\n" for row, name in zip(MATRIX, labels, strict=True))
    found = reading("A.csv", head + rows)
    assert found.values.tolist() == MATRIX and len(found.labels) == 3


@pytest.mark.parametrize("cell", ["", "about 4"])
def test_a_bad_first_value_is_no_corner_if_the_labels_are_last(cell, reading):
    with pytest.raises(InputError, match="line 2"):
        reading("A.csv", f"a,b,c,d,name\n{cell},-2,0,-1,a\n-2,4,-1,0,b\n0,-1,4,-1,c\n-1,0,-1,4,d\n")


def test_a_last_column_that_happens_to_count_is_not_taken_for_labels(reading):
    assert reading("A.csv", "9,0,0,0\n0,9,0,1\n0,0,9,2\n0,1,2,3\n").values.shape == (4, 4)


@pytest.mark.parametrize(
    ("first", "second", "is_noted"),
    [
        ("Oslo", "oslo", True),
        ("New York", "NewYork", True),
        ("bus 1", "Bus-1", True),
        ("n1-11", "n11-1", False),
        ("\uff21\uff11", "A1", True),
        ("Malm\u00f6", "Malmo", False),
    ],
)
def test_labels_that_look_alike(first, second, is_noted, reading):
    found = reading("A.csv", f"source,target\n{first},hub\n{second},hub\n")
    assert len(found.labels) == 3 and any("differ only by" in note for note in found.notes) == is_noted


@pytest.mark.parametrize(("second", "is_noted"), [("Malmo\u0308", True), ("Malm\u00f6", False)])
def test_labels_that_differ_by_composition_are_one_vertex_with_a_note(second, is_noted, reading):
    found = reading("A.csv", f"source,target\nMalm\u00f6,Lund\n{second},Ystad\n")
    assert len(found.labels) == 3 and any("Unicode composition" in note for note in found.notes) == is_noted


def test_a_dimacs_multigraph_and_a_metis_graph_with_sizes(reading):
    assert dense(reading("A.graph", "3 9 100\n2 2 3 1\n1 1 3\n1 2\n").values).tolist() == triangle(2, 1, 1)
    assert dense(reading("A.graph", "3 3 100\n9 2 3\n9 1 3\n9 1 2\n").values).tolist() == triangle(1, 1, 1)


def test_matlab_hdf5_by_its_version_and_not_its_banner(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "A.mat", "w", userblock_size=512) as file:
        file["K"], file["handle"] = np.array(MATRIX, float), np.ones((6, 6), np.uint32)
        file["handle"].attrs["MATLAB_object_decode"] = 3
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.0 MAT-file".ljust(124) + b"\0\2IM")
    assert read(path, Request()).values.tolist() == MATRIX
