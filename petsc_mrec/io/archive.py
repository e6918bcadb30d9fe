"""A recovery on disk, in a form that does not depend on the number of ranks.

The file is a NumPy ``.npz`` archive, whose checksums reveal damage. Its member ``header`` is JSON with the format's
name and version and the recovery's attributes. The others are whole arrays, in global numbering:

a graph        ``off`` and ``ground``, and ``x`` if it is scaled
a combination  ``matrix`` and ``weights``
a factor       ``F``, ``support`` and ``T``, ``d``, and ``S`` if it has a sparse part (version 2)
any            ``null`` (component labels), ``decoded`` and ``fixed`` (Dirichlet rows), if there are any
any, version 2 ``left`` and ``right``, or ``asymmetry`` in the header: see `Frame`

A file has the lowest version that can hold it.
A sparse matrix is three members, such as ``off.data``, ``off.indices`` and ``off.indptr``.
"""

import json
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..dictionaries import Combination
from ..errors import InputError
from ..graphs.components import Components
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..operators.frame import Frame
from ..parallel.layout import Layout
from .arrays import ZIP_MAGIC, read_npz
from .disk import FilePath, reading, replacing
from .ranks import collect, collect_rows, on_first, spread

FORMAT = "petsc_mrec.recovery"
VERSIONS = (1, 2)
ATTRIBUTES = ("structure", "method", "products", "exact", "notes")
_CSR = ("data", "indices", "indptr")
_MATRICES = ("off", "matrix", "decoded", "S")
_VECTORS = ("d", "ground", "x", "null", "fixed", "left", "right")


class Contents(NamedTuple):
    model: Graph | Combination | Factor
    attributes: dict[str, Any]
    """Those in `ATTRIBUTES`, and ``extremes``."""
    decoded: sp.csr_matrix | None
    frame: Frame


def write(path: FilePath, contents: Contents) -> None:
    """Collective. The first rank collects the sparse result and writes it."""
    model, layout, frame = contents.model, contents.model.layout, contents.frame
    parts = {name: getattr(model, name, None) for name in ("off", "matrix", "ground", "x")}
    parts["null"] = None if model.null is None else model.null.labels
    parts |= {"decoded": contents.decoded, "fixed": frame.fixed, "left": frame.left, "right": frame.right}
    if isinstance(model, Factor):
        parts |= {"F": model.F, "T": model.T, "d": model.d, "support": model.support + layout.lo}
        parts["S"] = None if model.S is None else model.square()
    arrays: dict[str, Any] = {}
    for name, part in parts.items():
        if sp.issparse(part):
            whole = collect_rows(layout, part)
            arrays |= {f"{name}.{field}": getattr(whole, field) for field in _CSR}
        elif part is not None:
            arrays[name] = collect(layout, np.asarray(part, np.int64 if name in ("null", "support") else np.float64))
    if isinstance(model, Combination):
        arrays["weights"] = model.weights if model.whole else collect(layout, model.weights)
    header = {"format": FORMAT, "version": 1, "size": layout.n, **contents.attributes}
    if frame.left is not None or frame.asymmetry or isinstance(model, Factor):
        header |= {"version": 2, "asymmetry": frame.asymmetry}

    def store() -> None:
        with replacing(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=np.array(json.dumps(header, default=lambda scalar: scalar.item())), **arrays)

    on_first(layout.comm, f"writing {path}", store)


def _whole(path: FilePath) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header, and the whole matrices and vectors, checked so that no kernel can index out of bounds."""
    with reading(path):
        with open(path, "rb") as file:
            parts: dict[str, Any] = read_npz(path) if file.read(len(ZIP_MAGIC)) == ZIP_MAGIC else {}
        header = json.loads(str(parts.pop("header", "{}")))
        if header.get("format") != FORMAT:
            raise InputError("it is not a recovery written by Recovery.save")
        if (version := header["version"]) not in VERSIONS:
            raise InputError(f"it has format version {version}, but this petsc_mrec reads up to version {VERSIONS[-1]}")
        n = header["size"]
        for name in _MATRICES:
            if f"{name}.data" in parts:
                parts[name] = sp.csr_matrix(tuple(parts.pop(f"{name}.{field}") for field in _CSR), (n, n), float)
                parts[name].check_format(full_check=True)
        if "F" in parts:
            _order_factor(parts, n)
        elif not ({"off", "ground"} <= parts.keys() or {"matrix", "weights"} <= parts.keys()):
            raise ValueError("it has neither a graph nor a combination")
        for name, part in parts.items():
            finite = np.isfinite(part.data if sp.issparse(part) else part).all()
            if not finite or (name in _VECTORS and part.shape != (n,)) or (name == "null" and part.max() >= n):
                raise ValueError(f"its array {name!r} is not valid")
        if any(name in parts for name in ("left", "right")) and not (parts["left"].all() and parts["right"].all()):
            raise ValueError("its scaling has a zero")
        header["asymmetry"] = float(header.get("asymmetry", 0))
        return {name: header[name] for name in ("size", "extremes", "asymmetry", *ATTRIBUTES)}, parts


def _order_factor(parts: dict[str, Any], n: int) -> None:
    """Check it, and sort its support, so that the ranks' shares of T are consecutive."""
    F, T, support = parts["F"], parts["T"], parts["support"]
    if F.ndim != 2 or len(F) != n or T.shape != (len(support), F.shape[1]) or not (parts["d"] >= 0).all():
        raise ValueError("its factor's arrays do not fit together")
    order = np.argsort(support)
    parts["T"], parts["support"] = T[order], support[order]
    if not np.array_equal(np.intersect1d(support, np.arange(n)), parts["support"]):
        raise ValueError("its array 'support' is not valid")


def _factor(layout: Layout, whole: dict[str, Any], parts: dict[str, Any], null: Components | None) -> Factor:
    first = layout.comm.rank == 0
    counts = layout.comm.bcast(np.diff(np.searchsorted(whole["support"], layout.ranges)) if first else None)
    shares = Layout(layout.comm, counts[layout.comm.rank])
    support, T = (spread(shares, whole.get(name)) for name in ("support", "T"))
    return Factor(layout, spread(layout, whole.get("F")), support - layout.lo, T, parts["d"], parts.get("S"), null)


def read(path: FilePath, comm: Any, layout: Layout | None) -> Contents:
    """Collective. The first rank reads, and divides the rows as `layout` does, or else evenly."""
    header, whole = on_first(comm, f"reading {path}", lambda: _whole(path)) or ({}, {})
    header, names, weights = comm.bcast((header, list(whole), whole.get("weights")))
    size, extremes = header.pop("size"), header.pop("extremes")
    layout = layout or Layout.even(comm, size)
    if layout.n != size:
        raise InputError(f"wrong size: the recovery in {path} has order {size}, but the operator has order {layout.n}")
    parts: dict[str, Any] = {name: spread(layout, whole.get(name)) for name in _MATRICES + _VECTORS if name in names}
    null = Components(layout, parts["null"]) if "null" in parts else None
    model: Graph | Combination | Factor
    if "F" in names:
        model = _factor(layout, whole, parts, null)
    elif "off" in parts:
        model = Graph(layout, parts["off"], parts["ground"], parts.get("x"), null)
    else:
        model = Combination(layout, parts["matrix"], weights, null, whole=True)
    header["extremes"] = extremes and tuple(extremes)
    frame = Frame(parts.get("left"), parts.get("right"), parts.get("fixed"), asymmetry=header.pop("asymmetry"))
    return Contents(model, header, parts.get("decoded"), frame)
