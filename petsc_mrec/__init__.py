"""PETSc preconditioners that recover the sparse graph hidden in an operator.

Importing the package registers ``-pc_type mrec`` and its relatives. If PETSc has not been initialised yet, the
import initialises it from ``sys.argv``. The numerical modules load on first use.
"""

import gc
import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import gallery as gallery
    from .api import recover as recover
    from .api import recover_sparse as recover_sparse
    from .api import solve as solve
    from .recovery import Recovery as Recovery
    from .recovery import load as load
    from .resistances import recover_from_resistances as recover_from_resistances

_HOMES = {
    "api": ("recover", "recover_sparse", "solve"),
    "dictionaries": (
        "AllEdges",
        "Diagonal",
        "Dictionary",
        "Matrices",
        "PatternEdges",
        "WithConstants",
        "check_dictionary",
    ),
    "errors": ("ConvergenceError", "InputError", "MrecError"),
    "pc.classes": ("AutoPC",),
    "pc.named": ("DictionaryPC", "FactorPC", "InverseMMatrixPC", "LaplacianPC", "PseudoinversePC", "SparsePC"),
    "pc.registry": ("register",),
    "recovery": ("Recovery", "load"),
    "resistances": ("recover_from_resistances",),
}
__all__ = sorted(["gallery", *(name for names in _HOMES.values() for name in names)])


def _load(module: str) -> Any:
    """Import with the garbage collector paused: it would scan Numba's many new objects again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(f".{module}", __name__)
    finally:
        if not sys.orig_argv:  # in a compiled host the interpreter is ours, and modules are never garbage
            gc.freeze()
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name == "gallery":
        return importlib.import_module(".gallery", __name__)
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_load(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_the_command() -> bool:
    """Whether this process is ``petsc-mrec``, whose ``exec`` and ``doctor`` must run without starting MPI."""
    program = sys.argv[0] if getattr(sys, "argv", None) else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)] in (__name__, f"-m{__name__}")
    return os.path.basename(program) == "petsc-mrec"


if not _is_the_command():
    importlib.import_module(".pc.registry", __name__).register_builtin_types()
