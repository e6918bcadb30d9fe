"""Which reader a file needs: its first bytes say, or else its name, or else the look of its rows."""

import os
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from . import arrays, bundles, dense_text, edge_list, harwell_boeing, matrix_market, metis, packed, petsc_binary
from .columns import looks_like_list, without_attributes
from .contents import Contents, Request, as_graph
from .disk import FilePath, reading
from .table import Table
from .text import read_text

EDGE_SUFFIXES = (".edges", ".edgelist", ".el")
_BY_SUFFIX = {
    **dict.fromkeys(EDGE_SUFFIXES, "edges"),
    ".mtx": "mtx",
    ".mm": "mtx",
    ".graph": "metis",
    ".metis": "metis",
}
# With one of these formats, a matrix holds the weights of a graph.
_GRAPHS = ("edges", "adjacency")
# A header is looked for among this many characters.
_HEADER_SEARCH_CHARACTERS = 4096


def suffix(path: FilePath) -> str:
    """The extension in lower case, before any ``.gz``."""
    return Path(str(path).lower().removesuffix(".gz")).suffix


def _binary_format(path: FilePath) -> str | None:
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        return None  # a pipe can be read only once
    with open(path, "rb") as file:
        start = file.read(8)
    marks = {"npy": arrays.NPY_MAGIC, "npz": arrays.ZIP_MAGIC}
    if start.startswith(bundles.MAT_MAGIC) and start[7:].isdigit() or (suffix(path) == ".mat" and b"\0\0" in start):
        return "mat"
    if petsc_binary.index_type(start):
        return "petsc"
    return next((name for name, mark in marks.items() if start.startswith(mark)), None)


def _split(path: FilePath) -> tuple[FilePath, str | None]:
    """``FILE:NAME`` names an array inside a file."""
    file, _, name = str(path).rpartition(":")
    return (file, name) if not os.path.exists(path) and os.path.isfile(file) else (path, None)


def is_mapped(path: FilePath, request: Request) -> bool:
    """Whether `read` maps the file, so that every rank can open it and read only its own rows."""
    with reading(path):
        return request.format not in _GRAPHS and _binary_format(_split(path)[0]) in ("npy", "petsc")


def _read_text(path: FilePath, request: Request) -> Contents:
    text = read_text(path, request.encoding)
    kind = (
        "mtx"
        if matrix_market.BANNER.search(text[:_HEADER_SEARCH_CHARACTERS])
        else request.format or _BY_SUFFIX.get(suffix(path))
    )
    if kind == "mtx":
        return matrix_market.read_matrix_market(text, request)
    if kind == "metis":
        return metis.read_metis(text, request)
    if header := harwell_boeing.HEADER.match(text[:_HEADER_SEARCH_CHARACTERS]):
        return harwell_boeing.read_harwell_boeing(text, header, request)
    attributed = None if request.vector else without_attributes(text, request)
    text, notes = attributed or (text, [])
    table, listed = Table(text, request.decimal), attributed is not None
    del text, attributed
    if not table:
        raise InputError("it has nothing but comments")
    if not request.vector and (listed or kind in ("edges", "triplets") or (kind != "dense" and looks_like_list(table))):
        contents = edge_list.read_list(table, request, listed)
        contents.notes += notes
        return contents
    if not request.vector:
        dense_text.lead_with_last_labels(table)
    notes = [] if request.vector else dense_text.drop_remarks(table)
    table.lead_with_labels()
    contents = dense_text.read_vector(table, request) if request.vector else dense_text.read_matrix(table)
    contents.notes += notes
    return contents


def _read(file: FilePath, request: Request, depth: int = 0) -> Contents:
    if depth < 2 and packed.is_packed(file):  # an archive may hold a compressed file
        with packed.unpacked(file, request) as (inner, member):
            contents = _read(inner, replace(request, variable=None) if member else request, depth + 1)
        contents.description += f" in {member}" if member else ""
        return contents
    kind = _binary_format(file)
    if request.variable is not None and kind not in ("npz", "mat"):
        raise InputError(f"it has no array {request.variable!r}: only archives, .npz and .mat files have names")
    if kind == "npy":
        return Contents(arrays.map_npy(file), "NumPy .npy")
    readers = {"npz": bundles.read_zipped, "mat": bundles.read_matlab, "petsc": petsc_binary.read_petsc}
    return readers.get(kind or "", _read_text)(file, request)


def read(path: FilePath, request: Request) -> Contents:
    """What one process finds in a file."""
    file, variable = _split(path)
    with reading(file):
        contents = _read(file, replace(request, variable=variable))
        return as_graph(contents) if request.format in _GRAPHS and not request.resistances else contents
