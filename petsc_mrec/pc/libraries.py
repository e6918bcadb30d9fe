"""Which shared libraries this Python, its petsc4py and its mpi4py use, found without starting MPI."""

import ctypes
import os
import sysconfig
from functools import cache
from types import ModuleType
from typing import Any


class _Place(ctypes.Structure):
    """dladdr's Dl_info."""

    _fields_ = [
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("symbol", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    ]


@cache
def process() -> ctypes.CDLL:
    """The symbols that are loaded globally. Each new handle would be garbage in a cycle."""
    return ctypes.CDLL(None)


def file_of(function: Any) -> str:
    """The file that holds a C function, or "" for one that was made at run time."""
    place = _Place()
    found = process().dladdr(function, ctypes.byref(place))
    return os.path.realpath(os.fsdecode(place.file)) if found else ""


@cache
def function_at(address: int) -> str:
    """The name of the exported C function that holds an address, or "". Each search takes up to a millisecond."""
    place = _Place()
    return (place.symbol or b"").decode() if process().dladdr(ctypes.c_void_p(address), ctypes.byref(place)) else ""


def provider(extension: ModuleType, symbol: str) -> str:
    """The file in which an extension module finds a C function."""
    return file_of(getattr(ctypes.CDLL(extension.__file__), symbol))


def mpi_extension() -> ModuleType:
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    return MPI


def petsc_extension() -> ModuleType:
    import petsc4py.lib

    mpi_extension()  # a PETSc from a wheel finds its MPI only once mpi4py has loaded it
    return petsc4py.lib.ImportPETSc()


def libpython() -> str | None:
    """The shared library that a compiled program loads to run this Python, if there is one."""
    for folder in ("LIBDIR", "LIBPL", "PYTHONFRAMEWORKPREFIX"):
        stem = f"libpython{sysconfig.get_config_var('LDVERSION')}"
        for name in (sysconfig.get_config_var("INSTSONAME") or stem, f"{stem}.so", f"{stem}.dylib"):
            path = os.path.join(sysconfig.get_config_var(folder) or os.devnull, name)
            if not path.endswith(".a") and os.path.isfile(path):
                return path
    return None
