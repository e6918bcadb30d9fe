"""Which reader a file needs: its first bytes say, or else its name, or else the look of its rows."""

import os
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from . import arrays, bundles, dense_text, edge_list, matrix_market, metis, petsc_binary
from .contents import Contents, Request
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
# A Matrix Market banner is looked for among this many characters.
_HEAD = 4096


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


def is_mapped(path: FilePath) -> bool:
    """Whether `read` maps the file, so that every rank can open it and read only its own rows."""
    with reading(path):
        return _binary_format(_split(path)[0]) in ("npy", "petsc")


def _read_text(path: FilePath, request: Request) -> Contents:
    text = read_text(path, request.encoding)
    kind = "mtx" if matrix_market.BANNER.search(text[:_HEAD]) else request.format or _BY_SUFFIX.get(suffix(path))
    if kind == "mtx":
        return matrix_market.read_matrix_market(text, request)
    if kind == "metis":
        return metis.read_metis(text, request)
    table = Table(text, request.decimal)
    if not table:
        raise InputError("it has nothing but comments")
    if not request.vector and (kind == "edges" or (kind != "dense" and edge_list.looks_like_edges(table))):
        return edge_list.read_edges(table, request)
    table.lead_with_labels()
    return dense_text.read_vector(table, request) if request.vector else dense_text.read_matrix(table)


def read(path: FilePath, request: Request) -> Contents:
    """What one process finds in a file."""
    file, variable = _split(path)
    request = replace(request, variable=variable)
    with reading(file):
        kind = _binary_format(file)
        if variable is not None and kind not in ("npz", "mat"):
            raise InputError(f"it has no array {variable!r}: only .npz and .mat files have names")
        if kind == "npy":
            return Contents(arrays.map_npy(file), "NumPy .npy")
        readers = {"npz": bundles.read_zipped, "mat": bundles.read_matlab, "petsc": petsc_binary.read_petsc}
        return readers.get(kind or "", _read_text)(file, request)
