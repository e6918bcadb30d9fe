"""Files of several named arrays: ``.npz`` and MATLAB's ``.mat``."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from ..errors import InputError
from .arrays import check_npz, read_npz
from .contents import Contents, Request, choose, require_capacity
from .disk import FilePath

MAT_MAGIC = b"MATLAB "
# The end of the header, in either order of bytes, whatever its text says.
_HDF5_VERSION = b"\x00\x02IM", b"\x02\x00MI"


def _checked(values: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix unless it is asked to check them."""
    if hasattr(values, "check_format"):
        values.check_format(full_check=True)
    return values


def read_zipped(path: FilePath, request: Request) -> Contents:
    names = check_npz(path)
    if not names:
        raise InputError("it is a zip archive with no NumPy array in it; save a spreadsheet as CSV")
    if "header" in names and {"off.data", "matrix.data"} & set(names):
        raise InputError("it is a saved recovery, not an operator; pass it as -pc_mrec_load")
    if {"format", "shape", "data"} <= set(names):
        with np.load(path, allow_pickle=False) as bundle:
            shape = [int(length) for length in bundle["shape"]]
        require_capacity(shape[0], shape[-1], 0)
        return Contents(_checked(sp.load_npz(path)), "SciPy .npz")
    arrays = {name: array for name, array in read_npz(path).items() if array.dtype.kind in "fiubc"}
    name = choose({name: array.shape for name, array in arrays.items()}, request)
    return Contents(arrays[name], f"array {name} of a .npz file")


def _numeric(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A numeric variable, or those inside a struct, such as the SuiteSparse collection's ``Problem.A``."""
    if name.startswith("__") or isinstance(value, MatlabOpaque | MatlabFunction):
        return
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiubc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())


def _read_hdf5(path: FilePath, request: Request) -> Contents:
    """MATLAB 7.3, which stores a dense array transposed, and a sparse one as a group of compressed columns."""
    try:
        import h5py
    except ImportError:
        raise InputError(
            "it is a MATLAB 7.3 file, which needs h5py: pip install h5py, or save it again with save(..., '-v7')"
        ) from None
    if not h5py.is_hdf5(path):
        raise InputError("it is a damaged MATLAB 7.3 file; save it again, with save(..., '-v7') if it is under 2 GB")
    shapes: dict[str, tuple[int, ...]] = {}

    def visit(name: str, node: Any) -> None:
        is_object = any("MATLAB_object_decode" in each.attrs for each in (node, node.parent))
        if (
            name.startswith("#")
            or is_object
            or "MATLAB_empty" in node.attrs
            or node.attrs.get("MATLAB_class") in (b"char", "char")
        ):
            return
        if "MATLAB_sparse" in node.attrs:
            shapes[name.replace("/", ".")] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        elif isinstance(node, h5py.Dataset) and node.dtype.kind in "fiubV" and "MATLAB_sparse" not in node.parent.attrs:
            shapes[name.replace("/", ".")] = node.shape[::-1]

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        name = choose(shapes, request)
        node, shape = file[name.replace(".", "/")], shapes[name]
        if isinstance(node, h5py.Dataset):
            require_capacity(shape[0], int(np.prod(shape[1:])))
            values = node[()].T
        else:
            require_capacity(shape[0], shape[1], len(node.get("ir", ())))
            data, rows = (node[part][()] if part in node else np.zeros(0) for part in ("data", "ir"))
            if data.dtype.names:
                raise InputError("the matrix must have real entries, not complex ones")
            values = sp.csc_matrix((data, rows.astype(np.int64), node["jc"][()].astype(np.int64)), shape=shape)
    return Contents(_checked(values), f"MATLAB variable {name}", first=1)


def read_matlab(path: FilePath, request: Request) -> Contents:
    with open(path, "rb") as file:
        head = file.read(128)
        if head.startswith(MAT_MAGIC + b"7.3") or (head.startswith(MAT_MAGIC) and head[124:] in _HDF5_VERSION):
            return _read_hdf5(path, request)
        file.seek(0)
        for _, shape, kind in scipy.io.whosmat(file):
            if len(shape) == 2:
                require_capacity(int(shape[0]), int(shape[1]), 0 if kind in ("sparse", "logical") else None)
        file.seek(0)
        arrays = dict(found for name, value in scipy.io.loadmat(file).items() for found in _numeric(name, value))
    name = choose({name: array.shape for name, array in arrays.items()}, request)
    return Contents(_checked(arrays[name]), f"MATLAB variable {name}", first=1)
