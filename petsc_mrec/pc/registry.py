"""PC types by name. petsc4py has no call for this, so PCRegister is reached through ctypes.

The constructor of each type runs PCPYTHON's own and then installs a context.
"""

import ctypes
import gc
import importlib
import re
import sys
import traceback
import warnings
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from .. import compat
from ..compat import EMBEDDED, PETSC_ERR_LIB, PYTHON_PC_MAY_OUTLIVE_PYTHON, PETSc, call, libpetsc, without_traps
from ..errors import InputError, MrecError
from .libraries import file_of
from .names import BUILTIN_TYPES, ENTRY_POINT_GROUP, SHIM_FILE

_constructors: dict[str, Any] = {}  # PETSc holds bare pointers to these
_factories: dict[str, Callable[[], Any]] = {}
_has_ended: list[bool] = []  # whether PETSc has been finalised since the last PC was made


def find_constructor(name: str) -> int | None:
    found = ctypes.c_void_p()
    try:
        call("PCInitializePackage")
        call("PetscFunctionListFind_Private", compat.variable("PCList"), name.encode(), ctypes.byref(found))
    except (AttributeError, ValueError) as error:
        raise MrecError(
            "this PETSc does not let Python register a PC type; use -pc_type python -pc_python_type petsc_mrec.AutoPC"
        ) from error
    return found.value


def python_constructor() -> Callable[[int], int]:
    """That of PCPYTHON."""
    return ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(find_constructor("python") or 0)


def constructor(create: Callable[[int], int]) -> Any:
    """A function of a PC's handle, as one that C can call. An exception, or a Ctrl-C, becomes an error of PETSc's."""

    def guarded(handle: int) -> int:
        try:
            return without_traps(create)(handle)  # the first call imports the numerical modules
        except BaseException:  # ctypes would swallow it and report success
            traceback.print_exc()
            return PETSC_ERR_LIB

    return ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(guarded)


def _register(name: str, context: str) -> None:
    """Register `name` as PCPYTHON with the context that the dotted name `context` makes."""
    create_python = python_constructor()
    _constructors[name] = constructor(
        lambda handle: create_python(handle) or libpetsc.PCPythonSetType(ctypes.c_void_p(handle), context.encode())
    )
    call("PCRegister", name.encode(), _constructors[name])


def construct(name: str, handle: int) -> int:
    """Run a type's constructor on a PC, for ``shim.c``, and return PETSc's error code."""
    if _has_ended:
        _has_ended.clear()
        compat.resume_session()
    register_builtin_types()
    return _constructors[name](handle)


def end_session() -> None:
    """For ``shim.c``, in PetscFinalize. The interpreter stays, as NumPy cannot be loaded into a second one."""
    compat.end_session()
    _has_ended.append(True)
    for stream in (sys.stdout, sys.stderr):
        stream.flush()


def __getattr__(name: str) -> Callable[[], Any]:
    """PCPythonSetType looks a user's type up here, as ``petsc_mrec.pc.registry.NAME``."""
    try:
        return _factories[name.removeprefix("type_")]
    except KeyError:
        raise AttributeError(name) from None


def register(name: str, factory: Callable[[PETSc.Mat], Any]) -> None:
    """Add a dictionary as the PC type `name`.

    At each set-up ``factory(Pmat)`` returns a `Dictionary` or a list of matrices. A `Dictionary` subclass whose
    constructor takes the Mat is such a factory.

    >>> import scipy.sparse as sp
    >>> from petsc_mrec import register
    >>> register("multiple_of_identity", lambda P: [sp.identity(P.getSize()[0], format="csr")])
    >>> pc = PETSc.PC().create(PETSc.COMM_SELF)
    >>> pc.setType("multiple_of_identity")
    >>> type(pc.getPythonContext()).__name__
    'DictionaryPC'
    >>> _ = pc.destroy()
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]*", name):
        raise InputError(f"a PC type's name has letters, digits, _ and -, and starts with a letter; not {name!r}")
    if not callable(factory):
        raise InputError(f"the factory for PC type {name!r} must be a function from a Mat to a dictionary")
    if name not in _factories:
        taken = find_constructor(name)
        if taken and not file_of(ctypes.c_void_p(taken)).endswith(SHIM_FILE):  # the shim only holds our places
            raise InputError(f"there is a PC type named {name!r} already")
        _register(name, f"{__name__}.type_{name}")
    _factories[name] = lambda: importlib.import_module("petsc_mrec").DictionaryPC(factory)


def register_builtin_types() -> None:
    """Register our types, and those that installed packages offer. Their code loads only when they are used."""
    if _constructors:
        return
    try:
        for name, context in BUILTIN_TYPES.items():
            _register(name, f"petsc_mrec.{context}")
        for offer in entry_points(group=ENTRY_POINT_GROUP):
            register(offer.name, lambda mat, offer=offer: offer.load()(mat))  # type: ignore[misc]
    except MrecError as error:
        warnings.warn(str(error), stacklevel=2)


_live: dict[int, Any] = {}


def track(pc: PETSc.PC, context: Any) -> None:
    """PETSc 3.18 crashes at exit if a Python PC outlives the interpreter, so live ones are reset before that."""
    if not PYTHON_PC_MAY_OUTLIVE_PYTHON:
        _live[id(context)] = pc.handle, context


def untrack(context: Any) -> None:
    _live.pop(id(context), None)


@compat.at_finalize
def _reset_live_pcs() -> None:
    if EMBEDDED:  # the interpreter is ours, and no later collection may destroy what is left of this session
        gc.freeze()
    while _live and not PETSc.Sys.isFinalized():
        handle, context = _live.pop(next(iter(_live)))
        context.reset(None)
        call("PCSetType", ctypes.c_void_p(handle), b"none")
    if not (EMBEDDED or PYTHON_PC_MAY_OUTLIVE_PYTHON):
        gc.collect()  # the host's objects in a cycle, as of a caught error's traceback, would be freed too late
