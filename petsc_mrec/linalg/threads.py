"""Compiled kernels, and the threads that run them: never more than the cores that this rank owns."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba

from ..compat import MPI

# Ranks on this node, as Open MPI, MPICH and Slurm announce it.
_LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
# Below this many memory accesses, waking a thread costs more than it saves.
_SERIAL_WORK = 200_000


def _compiled(function: Callable[..., Any], fastmath: set[str]) -> Any:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, with a disk cache where one can be written. It runs without the GIL.

    Sums may be reordered so that they vectorise. NaN and Inf keep their meaning.
    """
    return _compiled(function, {"reassoc", "contract", "nsz"})


def scalar_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose sums stay in order. For sums over indirect indices, where vector gathers are slower."""
    return _compiled(function, {"contract"})


def _integers(names: tuple[str, ...]) -> list[int]:
    return [int(text) for name in names if (text := os.environ.get(name, "")).isdigit() and int(text)]


@cache
def thread_count() -> int:
    """The cores this process may run on, shared among the ranks of its node."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ranks = (_integers(_LOCAL_RANKS) or [MPI.COMM_WORLD.size])[0]
    return max(1, min([cores // ranks, *_integers(_THREAD_LIMITS)]))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), thread_name_prefix="mrec")


def in_parallel(function: Callable[..., Any], count: int, work: float, *args: Any, even: bool = False) -> list[Any]:
    """Run ``function(start, stop, *args)`` over pieces of ``range(count)``; return the results in order.

    `even` gives each thread one piece, for a pass over a dense array that is the quicker for long runs of memory.
    """
    threads = thread_count() if work > _SERIAL_WORK else 1
    if threads == 1:
        return [function(0, count, *args)]
    # Threads take pieces as they come, as one of them often shares its core with an idle, spinning BLAS thread.
    pieces = threads if even else threads * int(min(4, 1 + work / (4 * _SERIAL_WORK)))
    queue, results = iter(range(pieces)), [None] * pieces

    def drain() -> None:
        for piece in queue:
            results[piece] = function(count * piece // pieces, count * (piece + 1) // pieces, *args)

    others = [_pool().submit(drain) for _ in range(threads - 1)]
    drain()
    for other in others:
        other.result()
    return results


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loaded first, so that its BLAS is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def limited_blas() -> Iterator[None]:
    """Keep BLAS to this rank's share of the cores."""
    if MPI.COMM_WORLD.size == 1:
        yield
        return
    with _blas().limit(limits=min([thread_count(), *(library["num_threads"] for library in _blas().info())])):
        yield
