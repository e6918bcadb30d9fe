"""PETSc itself: the C functions that petsc4py lacks, and all that differs between versions."""

import atexit
import ctypes
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .errors import MrecError
from .startup import start_petsc

_program, *_arguments = getattr(sys, "argv", None) or [""]
start_petsc([sys.executable if _program in ("", "-m", "-c") else _program, *_arguments])  # those are not PETSc options

from mpi4py import MPI as MPI  # noqa: E402
from petsc4py import PETSc as PETSc  # noqa: E402

VERSION: tuple[int, int, int] = PETSc.Sys.getVersion()
# On graphs of high contrast a higher threshold helps the aggregation of 3.25, and hurts that of 3.18.
GAMG_THRESHOLD = 0.06 if VERSION >= (3, 20) else 0.01
PYTHON_PC_MAY_OUTLIVE_PYTHON = VERSION >= (3, 19)  # earlier, such a PC crashes the program at exit
SNES_MF_REPLACES_PC = VERSION < (3, 26)
EMBEDDED = not sys.orig_argv  # the program is compiled, and PETSc started Python
PETSC_ERR_LIB = 76
PC_SETUP_ERROR = -1
PC_SUBPC_ERROR = 6
_PETSC_ERR_USER_INPUT = 95
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_MATOP_GET_DIAGONAL = 17
Index: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)

# petsc4py's extension module resolves every symbol of the libpetsc it was linked to. PyDLL keeps the GIL, so a
# Python callback underneath can raise.
libpetsc = ctypes.PyDLL(PETSc.__file__)
_process = ctypes.CDLL(None)
_Environment = ctypes.c_uint64 * 16  # no fenv_t is larger
_DEFAULT_TEST = ctypes.cast(libpetsc.KSPConvergedDefault, ctypes.c_void_p).value


def call(name: str, *args: Any) -> None:
    """Call a C function of PETSc. PETSc objects are passed by handle."""
    code = getattr(libpetsc, name)(*(ctypes.c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in args))
    if code:
        raise PETSc.Error(code)


def object_id(thing: PETSc.Object | ctypes.c_void_p) -> int:
    """No later object has it. A handle is an address, which one rank may use again where another does not."""
    call("PetscObjectGetId", thing, ctypes.byref(key := ctypes.c_int64()))
    return key.value


_finalizers: list[Callable[[], None]] = []
_session = 0
"""How often PETSc has been finalised under this interpreter."""


def at_finalize(function: Callable[[], None]) -> Callable[[], None]:
    """Have a function run when Python ends, and whenever a compiled host calls PetscFinalize and Python lives on."""
    _finalizers.append(function)
    return atexit.register(function)


def end_session() -> None:
    """During a compiled host's PetscFinalize: let go of all that belongs to this session of PETSc."""
    global _session
    for function in reversed(_finalizers):
        function()
    cite.cache_clear()
    _session += 1


def resume_session() -> None:
    """After a second PetscInitialize: register petsc4py's types again, which petsc4py itself does only once."""
    PETSc._initialize()
    call("PetscPythonRegisterAll")


def require_real_scalars() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise MrecError(
            f"this PETSc was built for {np.dtype(PETSc.ScalarType).name} scalars; "
            "petsc_mrec needs a real, double-precision build"
        )


def has_package(name: str) -> bool:
    """Whether PETSc was configured with an external package, such as ``hypre``."""
    listed = PETSc.Sys.hasExternalPackage
    # A recent PETSc lists the parts of SuiteSparse and not the whole.
    return bool(listed(name) or (name == "suitesparse" and all(map(listed, ("amd", "cholmod", "klu", "umfpack")))))


def variable(name: str) -> ctypes.c_void_p:
    """One of PETSc's global pointers. A program that names it gets its own copy, and the library's is then dead."""
    try:
        return ctypes.c_void_p.in_dll(_process, name)
    except ValueError:  # the library was not loaded globally, so the program is not linked to it
        return ctypes.c_void_p.in_dll(libpetsc, name)


def _variadic(name: str, *fixed: Any) -> Any:
    """Some platforms pass the arguments after the `fixed` ones differently, so ctypes must know where they begin."""
    function = libpetsc[name]
    function.argtypes = fixed
    return function


_free = _variadic("PetscFreeA", ctypes.c_int, ctypes.c_int, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_void_p)
_error = _variadic(
    "PetscError", ctypes.c_void_p, ctypes.c_int, *[ctypes.c_char_p] * 2, *[ctypes.c_int] * 2, ctypes.c_char_p
)


def free(pointer: ctypes.c_void_p) -> None:
    """``PetscFree``, which is a macro."""
    _free(1, 0, b"free", b"petsc_mrec", ctypes.byref(pointer))


def view_of(pointer: ctypes.c_void_p, count: int, dtype: Any) -> np.ndarray:
    size = count * np.dtype(dtype).itemsize
    memory: Any = (ctypes.c_char * size).from_address(pointer.value) if pointer.value else b""
    array = np.frombuffer(memory, dtype)
    array.flags.writeable = False
    return array


def _seqaij_arrays(handle: ctypes.c_void_p, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, done = Index(), ctypes.c_int()
    indptr, indices, values = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    pattern = (handle, Index(0), 0, 0, *map(ctypes.byref, (count, indptr, indices, done)))
    call("MatGetRowIJ", *pattern)
    call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    starts = view_of(indptr, rows + 1, PETSc.IntType)
    arrays = starts, view_of(indices, starts[-1], PETSc.IntType), view_of(values, starts[-1], np.float64)
    call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
    call("MatRestoreRowIJ", *pattern)
    return arrays


def aij_arrays(mat: PETSc.Mat) -> tuple[list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
    """The storage of a seqaij or mpiaij Mat, read-only and not copied; valid until the Mat next changes.

    Returns the CSR arrays of the diagonal block and, on several ranks, of the off-diagonal block, with the global
    numbers of the latter's columns.
    """
    rows = mat.getLocalSize()[0]
    if mat.getType() == "seqaij":
        return [_seqaij_arrays(ctypes.c_void_p(mat.handle), rows)], np.empty(0, np.int64)
    diagonal, off, columns = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_void_p()
    call("MatMPIAIJGetSeqAIJ", mat, *map(ctypes.byref, (diagonal, off, columns)))
    ghosts = Index()
    call("MatGetSize", off, None, ctypes.byref(ghosts))
    blocks = [_seqaij_arrays(diagonal, rows), _seqaij_arrays(off, rows)]
    return blocks, view_of(columns, ghosts.value, PETSc.IntType).astype(np.int64)


def is_plain(vec: PETSc.Vec) -> bool:
    """Whether it is only an array: with no ghosts, no local numbering, no DM and no nested parts."""
    call("VecGetDM", vec, ctypes.byref(dm := ctypes.c_void_p()))
    call("VecGetLocalToGlobalMapping", vec, ctypes.byref(numbering := ctypes.c_void_p()))
    return vec.getType() in ("seq", "mpi") and not dm and not numbering


def _object_of(kind: str, handle: ctypes.c_void_p) -> Any:
    """petsc4py's C interface makes an object of a handle, with a reference of its own."""
    api, capsule = ctypes.pythonapi, PETSc.__pyx_capi__[f"PyPetsc{kind}_New"]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(pointer(capsule, name))(handle)


@contextmanager
def borrowed(kind: str, handle: ctypes.c_void_p) -> Iterator[Any]:
    """An object that only C has, such as a ``Vec``."""
    thing = _object_of(kind, handle)
    try:
        yield thing
    finally:
        thing.destroy()


def shell_diagonal(mat: PETSc.Mat, diagonal: PETSc.Vec) -> np.ndarray | None:
    """This rank's part of ``MatGetDiagonal`` into a work vector, or None if the Mat has none. Collective."""
    if mat.getType() == "python":  # which claims every operation
        offered = hasattr(mat.getPythonContext(), "getDiagonal")
    else:
        call("MatHasOperation", mat, _MATOP_GET_DIAGONAL, ctypes.byref(flag := ctypes.c_int()))
        offered = bool(flag.value)
    if not offered:
        return None
    with quiet_errors(), suppress(PETSc.Error, NotImplementedError):  # a wrapper claims it for what it wraps
        return mat.getDiagonal(diagonal).array_r.copy()
    return None


def nonzero_state(mat: PETSc.Mat) -> int:
    """A count that rises, on every rank alike, whenever the Mat's pattern changes."""
    call("MatGetNonzeroState", mat, ctypes.byref(state := ctypes.c_int64()))
    return state.value


def has_block_product(mat: PETSc.Mat) -> bool:
    """One of its own. PETSc's loop over `mult` would hand it the plain columns of a dense Mat."""
    if mat.getType() == "python":
        return hasattr(mat.getPythonContext(), "productNumeric")
    dense, found = "seqdense" if mat.comm.size == 1 else "mpidense", ctypes.c_void_p()
    name = f"MatProductSetFromOptions_shell_{dense}_C".encode()
    call("PetscObjectQueryFunction_Private", mat, name, ctypes.byref(found))
    return mat.getType() == "shell" and bool(found.value)


def failed_reason(pc: PETSc.PC) -> int:
    """On this rank; zero if it has not failed."""
    reason = ctypes.c_int()
    call("PCGetFailedReason", pc, ctypes.byref(reason))
    return reason.value


def _flag(function: str, thing: PETSc.Object) -> bool:
    flag = ctypes.c_int()  # wide enough for the PetscBool of every version
    getattr(libpetsc, function)(ctypes.c_void_p(thing.handle), ctypes.byref(flag))
    return bool(flag.value)


def raises_on_failure(ksp: PETSc.KSP) -> bool:
    return _flag("KSPGetErrorIfNotConverged", ksp)


def is_reused(pc: PETSc.PC) -> bool:
    """Whether the host has said that the PC is to stay as it is."""
    return _flag("PCGetReusePreconditioner", pc)


def has_default_test(ksp: PETSc.KSP) -> bool:
    call("KSPGetConvergenceTest", ksp, ctypes.byref(test := ctypes.c_void_p()), None, None)
    return test.value == _DEFAULT_TEST


def gmres_restart(ksp: PETSc.KSP) -> int | None:
    """None for a method that has none."""
    call("PetscObjectQueryFunction_Private", ksp, b"KSPGMRESGetRestart_C", ctypes.byref(getter := ctypes.c_void_p()))
    if not getter:
        return None
    call("KSPGMRESGetRestart", ksp, ctypes.byref(restart := Index()))
    return int(restart.value)


def nest_level(ksp: PETSc.KSP) -> int:
    """How many KSPs this one is within. Zero where PETSc does not count them, as before 3.20."""
    level = Index()
    if hasattr(libpetsc, "KSPGetNestLevel"):
        call("KSPGetNestLevel", ksp, ctypes.byref(level))
    return int(level.value)


def initial_residual(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> float:
    """‖b - A x‖, with the transpose if the solve that is about to begin has that. Only the KSP knows."""
    work, had_guess = [b.duplicate() for _ in range(3)], ksp.getInitialGuessNonzero()
    ksp.setInitialGuessNonzero(True)
    try:
        call("KSPInitialResidual", ksp, x, *work, b)
        return float(work[1].norm())
    finally:
        ksp.setInitialGuessNonzero(had_guess)
        for vector in work:
            vector.destroy()


def set_failed_reason(pc: PETSc.PC, reason: int) -> None:
    call("PCSetFailedReason", pc, reason)


def without_traps(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """The infinities that NumPy and our kernels work with would end a program that traps them.

    PETSc knows of ``-fp_trap``, and the C library of those that the host has set itself. Its flags are kept too.
    """
    hold, push, pop, restore = (
        libpetsc.feholdexcept,
        libpetsc.PetscFPTrapPush,
        libpetsc.PetscFPTrapPop,
        libpetsc.fesetenv,
    )

    @wraps(function)
    def masked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        hold(environment := _Environment())
        push(0)
        try:
            return function(*arguments, **keywords)
        finally:
            pop()
            restore(environment)

    return masked


def empty_factor(mat: PETSc.Mat, package: str) -> PETSc.Mat:
    """``MatGetFactor`` for Cholesky, which petsc4py reaches only through a PC. It has the Mat's prefix."""
    pc = PETSc.PC().create(mat.comm)
    pc.setOptionsPrefix(mat.getOptionsPrefix())
    pc.setOperators(mat)
    pc.setType("cholesky")
    pc.setFactorSolverType(package)
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    pc.destroy()
    factor.setOptionsPrefix(mat.getOptionsPrefix())
    return factor


def _factor_info() -> Any:
    """A ``MatFactorInfo`` with room for every version's. Its sixth field is the fill that is expected."""
    call("MatFactorInfoInitialize", info := (ctypes.c_double * 32)())
    info[5] = 5.0
    return info


def factor_symbolically(factor: PETSc.Mat, mat: PETSc.Mat, ordering: PETSc.IS | None) -> None:
    call("MatCholeskyFactorSymbolic", factor, mat, ordering, _factor_info())


def factor_numerically(factor: PETSc.Mat, mat: PETSc.Mat) -> bool:
    """Whether it succeeded on this rank. Some packages raise an error, and others leave one on the factor."""
    try:
        with quiet_errors():
            call("MatCholeskyFactorNumeric", factor, mat, _factor_info())
    except PETSc.Error:
        return False
    call("MatFactorGetError", factor, ctypes.byref(error := ctypes.c_int()))
    return not error.value


def clear_hypre_errors() -> None:
    """hypre keeps one error flag for the whole process, and would fail every later call, the host's too."""
    if hasattr(libpetsc, "HYPRE_ClearAllErrors"):
        libpetsc.HYPRE_ClearAllErrors()


@contextmanager
def quiet_errors() -> Iterator[None]:
    """For calls whose errors are expected and caught, so that a compiled host's handler does not print them."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


def least_pivot(pc: PETSc.PC) -> float:
    """Of this rank's factor in a PC of the type ``icc``, or ``bjacobi`` with one such block a rank."""
    handle, factor = ctypes.c_void_p(pc.handle), ctypes.c_void_p()
    if pc.getType() == "bjacobi":
        solvers = ctypes.POINTER(ctypes.c_void_p)()
        call("PCBJacobiGetSubKSP", pc, None, None, ctypes.byref(solvers))
        call("KSPGetPC", ctypes.c_void_p(solvers[0]), ctypes.byref(handle))
    call("PCFactorGetMatrix", handle, ctypes.byref(factor))
    pivots = PETSc.Vec().createSeq(pc.getOperators()[1].getLocalSize()[0], comm=PETSc.COMM_SELF)
    call("MatGetDiagonal", factor, pivots)
    least = pivots.array_r.min(initial=np.inf)
    pivots.destroy()
    return least


def options_under(prefix: str) -> dict[str, str]:
    """A copy of the options that have this prefix, named without it."""
    given = PETSc.Options().getAll().items()
    return {name[len(prefix) :]: value or "" for name, value in given if name.lower().startswith(prefix.lower())}


@contextmanager
def default_options(prefix: str, values: dict[str, str]) -> Iterator[None]:
    """Put options in the database for the length of a block, except those that are there already."""
    database, given = PETSc.Options(), {name.lower() for name in options_under(prefix)}  # a lookup would count as a use
    added = [prefix + name for name in values if name.lower() not in given]
    for name in added:
        database.setValue(name, values[name[len(prefix) :]])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@contextmanager
def event(name: str) -> Iterator[None]:
    """Time a block as an event of ``-log_view``."""
    logged = PETSc.Log.Event(f"{name}\0{_session}")  # petsc4py caches it by the whole name, and C stops at the NUL
    logged.begin()
    try:
        yield
    finally:
        logged.end()


def help_wanted() -> bool:
    wanted = ctypes.c_int()  # wide enough for the PetscBool of every version
    call("PetscOptionsHasHelp", None, ctypes.byref(wanted))
    return bool(wanted.value)


@cache
def cite(bibtex: str) -> None:
    """Add an entry to ``-citations``, once. PetscCitationsRegister is an inline function that does the same."""
    text, place = bibtex.encode(), ctypes.c_void_p()
    call("PetscSegBufferGet", variable("PetscCitationsList"), ctypes.c_size_t(len(text)), ctypes.byref(place))
    ctypes.memmove(place, text, len(text))


def view_from_options(viewed: PETSc.Object, owner: PETSc.Object, name: str, viewer: str) -> None:
    """View an object as the option `name` under the owner's prefix says, or would if its value were `viewer`."""
    with default_options(owner.getOptionsPrefix() or "", {name: viewer}):
        call("PetscObjectViewFromOptions", viewed, owner, f"-{name}".encode())


@contextmanager
def errors_to_host(function: str) -> Iterator[None]:
    """Give PETSc's error handler the message of an exception, which a compiled program would otherwise never see."""
    try:
        yield
    except Exception as error:
        if EMBEDDED and not isinstance(error, PETSc.Error):
            text = str(error) if isinstance(error, MrecError) else "".join(traceback.format_exception(error))
            # On a larger communicator PETSc's handler ends all ranks but the first, with status 0.
            comm = ctypes.c_void_p(MPI._handleof(MPI.COMM_SELF))
            place = 0, _kept(function), _kept("petsc_mrec")
            _error(comm, *place, _PETSC_ERR_USER_INPUT, 0, b"%s", ctypes.c_char_p(text.encode()))
        raise


@cache
def _kept(text: str) -> bytes:
    """A C string that PETSc may keep a pointer to."""
    return text.encode()


_SetCoordinates = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, Index, Index, ctypes.c_void_p)
_coordinate_receivers: dict[int, Callable[[np.ndarray], None]] = {}


@_SetCoordinates
def _set_coordinates(handle: int, dimension: int, count: int, values: int | None) -> int:
    if dimension > 0 and (values or not count):
        points = view_of(ctypes.c_void_p(values), dimension * count, PETSc.RealType)
        _coordinate_receivers[handle](points.reshape(count, dimension).copy())
    return 0


def receive_coordinates(pc: PETSc.PC, receiver: Callable[[np.ndarray], None] | None) -> None:
    """Pass the points of ``PCSetCoordinates``, which PCPYTHON ignores, to a function; None stops that."""
    call("PetscObjectComposeFunction_Private", pc, b"PCSetCoordinates_C", _set_coordinates if receiver else None)
    if receiver:
        _coordinate_receivers[pc.handle] = receiver
    else:
        _coordinate_receivers.pop(pc.handle, None)


def has_operator(pc: PETSc.PC) -> bool:
    """Whether Pmat is set. It no longer is when a PC is being destroyed."""
    is_set = ctypes.c_int()
    call("PCGetOperatorsSet", pc, None, ctypes.byref(is_set))
    return bool(is_set.value)


def dm_of(pc: PETSc.PC) -> PETSc.DM | None:
    """Unless it is the empty shell that a KSP or a SNES makes for itself."""
    dm = ctypes.c_void_p()
    call("PCGetDM", ctypes.c_void_p(pc.handle), ctypes.byref(dm))
    return found if dm and (found := pc.getDM()).getType() != "shell" else None


def unknowns_a_node(pc: PETSc.PC) -> int:
    """By the PC's DM, if that describes Pmat. A matrix-free Jacobian is not given its block size."""
    dm = dm_of(pc)
    if dm is None or dm.getType() != "da":
        return 1
    fits = dm.getDof() * np.prod(dm.getSizes()) == pc.getOperators()[1].getSize()[0]
    return dm.getDof() if fits else 1
