"""The threads that run kernels: never more than the cores that this rank owns."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from ..compat import MPI
from .cores import quota, usable_cores

# Below this many memory accesses, waking a thread costs more than it saves.
_SERIAL_WORK = 200_000


@cache
def thread_count() -> int:
    return usable_cores(MPI.COMM_WORLD.size)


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


@cache
def _is_confined() -> bool:
    """By more than BLAS can see for itself."""
    return MPI.COMM_WORLD.size > 1 or quota() < (os.cpu_count() or 1)


@contextmanager
def limited_blas() -> Iterator[None]:
    """Keep BLAS to this rank's share of the cores."""
    if not _is_confined():
        yield
        return
    with _blas().limit(limits=min([thread_count(), *(library["num_threads"] for library in _blas().info())])):
        yield
