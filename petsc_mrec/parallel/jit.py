"""Compiled kernels, each handed to Numba when it is first called. The disk cache can cost time but never a result."""

import fcntl
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property, update_wrapper
from typing import Any

from ..compat import MPI


class _Kernel:
    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, options

    @cached_property
    def _dispatcher(self) -> Any:
        return _dispatcher(self._function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **self._options)

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees it when another kernel calls it."""
        return self._dispatcher._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self._dispatcher(*args)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, with a disk cache where one can be written. It runs without the GIL.

    Sums may be reordered so that they vectorise. NaN and Inf keep their meaning.
    """
    return _Kernel(function, fastmath={"reassoc", "contract", "nsz"})


def scalar_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose sums stay in order. For sums over indirect indices, where vector gathers are slower."""
    return _Kernel(function, fastmath={"contract"})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A `scalar_kernel` that allocates nothing and returns no array, and so need count no references.

    Those counts are atomic, and would outweigh a short loop that calls another kernel or takes views.
    """
    return _Kernel(function, fastmath={"contract"}, _nrt=False, forceinline=True)


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    import numba

    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written
        dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        guard = _GuardedCache(
            vars(dispatcher)["_cache"], dispatcher.compile, f"{function.__module__}.{function.__name__}"
        )
        vars(dispatcher).update(_cache=guard, compile=guard.compile)
    return dispatcher


class _GuardedCache:
    """Stands between a dispatcher and its cache. Numba holds its own lock around all of this, so threads take turns."""

    def __init__(self, disk: Any, compile_: Callable[[Any], Any], name: str) -> None:
        self._disk, self._compile, self._name, self._held = disk, compile_, name, list[ExitStack]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._disk, name)

    def compile(self, signature: Any) -> Any:
        from numba.core.compiler_lock import global_compiler_lock
        from numba.core.types import unliteral

        signature = tuple(map(unliteral, signature))  # or else each constant that a caller passes gets its own version
        with global_compiler_lock, ExitStack() as stack:
            self._held.append(stack)
            stack.callback(self._held.pop)
            start = time.perf_counter()
            try:
                return self._compile(signature)
            finally:
                _seconds[0] += time.perf_counter() - start

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._load(signature, context)) is None:
            _announce()
            self._held[-1].enter_context(_one_process_at_a_time(self._name))
            found = self._load(signature, context)  # another may have compiled it meanwhile
        if found is None:
            context.refresh()
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        """Numba's own method first imports all that a compiler needs, which takes longer than a small solve."""
        from numba.core.runtime import rtsys

        with suppress(Exception):
            rtsys.initialize(context)
            return getattr(self._disk, "_load_overload", self._disk.load_overload)(signature, context)
        with suppress(Exception):  # a damaged index is started afresh
            self._disk.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            self._disk.save_overload(signature, compiled)


_announced: list[bool] = []
_seconds = [0.0]


def seconds_compiling() -> float:
    """How long this process has spent on compiling and loading kernels. One that another calls may count twice."""
    return _seconds[0]


def keep_quiet() -> None:
    """Do not say that kernels are being compiled."""
    _announced.append(True)


def _announce() -> None:
    if not _announced and (MPI.Is_finalized() or MPI.COMM_WORLD.rank == 0):
        text = "compiling kernels, once, which adds to this set-up's time; `petsc-mrec warm` does it ahead"
        print(f"petsc_mrec: {text}", file=sys.stderr, flush=True)
    keep_quiet()


@contextmanager
def _one_process_at_a_time(name: str) -> Iterator[None]:
    """Among all that share the cache, as two writers would corrupt a kernel's index.

    A kernel's lock is taken before those of the kernels that it calls, and none communicates, so no wait is for ever.
    """
    with ExitStack() as stack:
        with suppress(OSError, RuntimeError):  # no folder, or a file system without locks
            fcntl.flock(stack.enter_context(open(os.path.join(_folder(), f"{name}.lock"), "a")), fcntl.LOCK_EX)
        yield


@cache
def _folder() -> str:
    from numba.core.caching import FunctionCache

    return FunctionCache(kernel).cache_path
