"""Text files as people save them: the same result as a clean file, or a message that names the cause."""

import csv

import numpy as np
import pytest
import scipy.sparse as sp
from support import dense

from petsc_mrec import InputError, recover
from petsc_mrec.compat import MPI
from petsc_mrec.io.contents import Request
from petsc_mrec.io.formats import read
from petsc_mrec.io.inputs import read_matrix, read_vector
from petsc_mrec.io.outputs import write_graph

# The Laplacian of a path with weights 1.5 and 2000.
PATH = [[1.5, -1.5, 0], [-1.5, 2001.5, -2000], [0, -2000, 2000]]
PLAIN = "1.5,-1.5,0\n-1.5,2001.5,-2000\n0,-2000,2000\n"
LABELLED = ",a,b,ç\na,1.5,-1.5,0\nb,-1.5,2001.5,-2000\nç,0,-2000,2000\n"
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n3 3 5\n1 1 1.5\n2 1 -1.5\n2 2 2001.5\n3 2 -2000\n3 3 2000\n"
EDGES = "source,target,weight\na,b,1.5\nb,ç,2000\n"
METIS = "3 2 1\n2 1.5\n1 1.5 3 2000\n2 2000\n"
NAMES = ["a", "b", "ç"]
CLEAN = {"A.csv": PLAIN, "labelled.csv": LABELLED, "A.mtx": MARKET, "edges.csv": EDGES, "A.graph": METIS}

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no final newline": lambda text: text.rstrip().encode(),
    "comments": lambda text: text.encode().replace(b"\n", b"\n% caf\xe9, 1 2\n"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "fortran": lambda text: text.replace("2000", "0.2D+04").replace("2001.5", "2.0015+003").encode(),
    "upper case": lambda text: text.replace(
        head := text.split("\n")[0], head.upper() if head[1] in "%o" else head
    ).encode(),
}


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("way", SAVED_AS)
def test_the_way_a_file_is_saved_does_not_matter(name, way, file):
    contents = read(file(name, SAVED_AS[way](CLEAN[name])), Request())
    assert dense(contents.values).tolist() == PATH
    assert contents.labels == (NAMES if "ç" in CLEAN[name] else None)


@pytest.mark.parametrize(
    ("name", "text", "labels"),
    [
        ("title.csv", "Stiffness, run 7\n,,,\n" + LABELLED, NAMES),
        ("r.csv", '"a","b","ç"\n"a",1.5,-1.5,0\n"b",-1.5,2001.5,-2000\n"ç",0,-2000,2000\n', NAMES),
        ("heads.csv", "a, b, ç\n" + PLAIN, NAMES),
        ("sides.txt", "Matrix 7\na 1.5 -1.5 0\nb -1.5 2001.5 -2000\nç 0 -2000 2000\n", NAMES),
        ("permuted.csv", "b,ç,id,a\n-1.5,0,a,1.5\n2001.5,-2000,b,-1.5\n-2000,2000,ç,0\n", NAMES),
        ("pandas.csv", LABELLED.replace("a", "0").replace("b", "1").replace("ç", "2"), ["0", "1", "2"]),
        ("ids.csv", "id" + LABELLED.replace("a", "007").replace("b", "30").replace("ç", "4"), ["007", "30", "4"]),
        ("counted.csv", "0,1,2\n" + PLAIN, ["0", "1", "2"]),
        ("excel.csv", "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",").replace("200", "2.00"), None),
        ("grouped.csv", '1.5,−1.5,0,\n-1.5,"2,001.5","-2,000",\n0,"-2,000","2,000",\n', None),
        ("spaces.txt", PLAIN.replace(",", "  ").replace(".", ","), None),
        ("bare.edges", "A path\n10 9 2000\n2 9 1.5  # thin\n9 2 1.5\n", ["2", "9", "10"]),
        ("named.txt", "ç b 2000\na b 1.5\n", NAMES),
        ("columns.csv", "Weight,Note,From,To\n1.5,old,a,b\n2000,,b,ç\n", NAMES),
        ("sizes.graph", "% weighted vertices\n3 2 011 2\n1 1 2 1.5\n1 1 1 1.5 3 2000\n1 1 2 2000\n", None),
    ],
)
def test_titles_labels_and_spellings(name, text, labels, file):
    contents = read(file(name, text), Request())
    assert (dense(contents.values).tolist(), contents.labels) == (PATH, labels)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("A.graph", "3 1\n3\n\n1\n"),
        ("A.edges", "source target weight\n1 3 1\n2 2 0\n"),
        ("A.mtx", "%%MatrixMarket matrix coordinate pattern general\n3 3 1\n3 1\n"),
    ],
)
def test_isolated_vertices_are_kept(name, text, file):
    assert dense(read(file(name, text), Request()).values).tolist() == [[1, 0, -1], [0, 0, 0], [-1, 0, 1]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("A.csv", "", "empty"),
        ("A.csv", PLAIN.replace("1.5", "n/a", 1), "line 1: 'n/a' is not a number"),
        ("A.csv", PLAIN.replace("1.5", "#DIV/0!", 1), "line 1: '#DIV/0!'"),
        ("A.csv", PLAIN.replace("2001.5", ""), "line 2: a cell is empty"),
        ("A.csv", PLAIN.replace("2001.5", "NaN"), "line 2: a value is NaN"),
        ("A.csv", PLAIN[:-6], "line 3: expected 3 cells"),
        ("A.csv", "1 2 1\n2 3 1\n", "not square.*--format edges"),
        ("A.csv", "1.5;0\n0;2,5\n", "line 2: '2,5' does not have the decimal point"),
        ("A.csv", "1.500;0\n0;2\n", "line 1: '1.500' could have decimals or thousands"),
        ("A.csv", LABELLED.encode("cp1252"), "line 4: .* not UTF-8.*--encoding"),
        ("A.csv", LABELLED.replace("b", "a"), "line 3: the label 'a' is used twice"),
        ("A.edges", "1 2 1\n2 3 1\n2 1 5\n", "line 3: this edge is also on line 1"),
        ("A.edges", "a b ?\nb c 1\nc d 1\n", "line 1: .* an edge or a heading"),
        ("A.edges", "left right\na b\nb c\n", "line 1: .* an edge or a heading"),
        ("A.mtx", MARKET.replace("3 3 2000\n", ""), "truncated: line 2 promises 5 entries, but 4 follow"),
        ("A.mtx", MARKET.replace("2001.5", "2001.5x"), "line 5: '2001.5x' is not a number"),
        ("A.mtx", MARKET.replace("3 2 -", "4 2 -"), "count from 1"),
        ("A.mtx", MARKET.replace("3 3 2000", "1 2 -1.5"), r"both \(1, 2\) and \(2, 1\)"),
        ("A.mtx", MARKET.replace("3 3 5", "3 3 99999999999999"), "GB of memory"),
        ("A.mtx", "%%MatrixMarket matrix array real general\n9999999 9999999\n1\n", "GB of memory"),
        ("A.mtx", MARKET.replace("real", "complex"), "not complex"),
        ("A.graph", "9999999999999 1\n2\n1\n", "GB of memory"),
        ("A.graph", METIS[:-7], "truncated"),
        ("A.graph", "3 1\n2\n3\n\n", "line 2: vertex 1 lists 2, which does not list it"),
        ("A.graph", "2 1\n1\n0\n", "line 2: '1' is not another of the vertices"),
    ],
)
def test_faults_are_named(name, text, message, file):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(file(name, text), Request())


def test_options_settle_ambiguity(file):
    assert read(file("A.csv", LABELLED.encode("cp1252")), Request(encoding="cp1252")).labels == NAMES
    for decimal, value in (("point", 1.5), ("comma", 1500)):
        assert read(file("A.csv", "1.500;0\n0;2\n"), Request(decimal=decimal)).values[0, 0] == value
    assert dense(read(file("A.txt", "1 2 1.5\n2 3 2000\n"), Request(format="edges")).values).tolist() == PATH


def test_right_hand_sides(file):
    like = read_matrix(file("A.csv", LABELLED), MPI.COMM_SELF)
    for text, request in (
        ("load\n1.5\n2\n3\n", None),
        ("name;load\nç;3\na;1,5\nb;2\n", None),
        ("b,a,ç\n2,1.5,3\n", None),
        (",0\n0,1.5\n1,2\n2,3\n", None),
        ("1,5\n2,0\n3,0\n", Request(decimal="comma")),
    ):
        assert read_vector(file("b.csv", text), like, request).array_r.tolist() == [1.5, 2, 3]
    for text, message in (
        ("1,5\n2,0\n3,0\n", "line 1: '1,5' could be one number"),
        ("a,1\nb,2\nz,3\n", "no value for the matrix's row 'ç'"),
        ("a,1\nb,2\nç,3\ntotal,6\n", "wrong size: the right-hand side has 4 rows, but the matrix has 3"),
        ("1\ninf\n3\n", "NaN or Inf"),
    ):
        with pytest.raises(InputError, match=message):
            read_vector(file("b.csv", text), like)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".edges"])
def test_labels_reach_the_edge_list_and_stay_text(suffix, file, tmp_path):
    names = sorted(["007", "1E5", "SEPT2", "=1+1", "-x", "#1", "São Paulo, SP", 'a "b"', "x;y", "TRUE", "plain", "12"])
    matrix = sp.diags([-1, 3, -1], [-1, 0, 1], (12, 12), dtype=float).toarray()
    with open(tmp_path / "A.csv", "w", encoding="utf-8", newline="") as text:
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([names, *matrix.tolist()])
    source, path = read_matrix(tmp_path / "A.csv", MPI.COMM_SELF), tmp_path / f"graph{suffix}"
    write_graph(path, recover(source.mat), source)
    again = read(path, Request())
    assert again.labels == names
    np.testing.assert_allclose(dense(again.values), matrix)
    if suffix == ".csv":
        cells = {cell for row in csv.reader(path.read_text("utf-8").splitlines()) for cell in row}
        assert {'="007"', '="1E5"', '="SEPT2"', '="=1+1"', '="-x"', '="TRUE"', "plain", "12"} <= cells
        assert path.read_bytes().startswith(b"\xef\xbb\xbf")
