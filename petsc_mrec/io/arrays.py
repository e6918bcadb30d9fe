"""NumPy's files, read without pickle and only after their headers have been checked."""

import math
import os
import zipfile
from typing import IO

import numpy as np

from ..errors import InputError
from .disk import FilePath, require_memory

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = b"PK\x03\x04"


def _promised(file: IO[bytes], length: int) -> int:
    """The bytes that a ``.npy`` header promises, which a file of this length must hold."""
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded; save a plain numeric array")
    size, held = math.prod(shape) * dtype.itemsize, length - file.tell()
    if size > held:
        raise InputError(f"the file is truncated: its header promises shape {shape}, {size} bytes, but {held} follow")
    return size


def map_npy(path: FilePath) -> np.ndarray:
    """The array of a ``.npy`` file, mapped and not yet read."""
    with open(path, "rb") as file:
        _promised(file, os.path.getsize(path))
    return np.load(path, mmap_mode="r", allow_pickle=False)


def check_npz(path: FilePath) -> list[str]:
    """The names of the arrays in a ``.npz`` file, once it is known that they fit in memory."""
    total = 0
    with zipfile.ZipFile(path) as bundle:
        members = [member for member in bundle.infolist() if member.filename.endswith(".npy")]
        for member in members:
            with bundle.open(member) as file:
                total += _promised(file, member.file_size)
    require_memory(total, "what its headers promise")
    return [member.filename.removesuffix(".npy") for member in members]


def read_npz(path: FilePath) -> dict[str, np.ndarray]:
    names = check_npz(path)
    with np.load(path, allow_pickle=False) as bundle:
        return {name: bundle[name] for name in names}
