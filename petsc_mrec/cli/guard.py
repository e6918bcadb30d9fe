"""How a command ends: a mistake gets one line and no traceback, and no rank is left waiting for another."""

import ctypes
import gc
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..compat import MPI, PETSc, call
from ..errors import ConvergenceError, MrecError
from .report import Reported, show_json, warn

NOT_CONVERGED = 1
BAD_INPUT = 2
DEFECT = 70
INTERRUPTED = 130
BROKEN_PIPE = 141
# A rank that has failed waits this many seconds for the others to fail too, and then stops them.
_SECONDS_FOR_OTHER_RANKS = 20
# PETSc reads these as it finishes.
_READ_LATER = ("-options_", "-log_", "-malloc", "-memory_", "-objects_", "-citations")


@contextmanager
def passed_options(options: dict[str, str | None], insert: bool) -> Iterator[None]:
    """If PETSc was running before the command, its options are in the database only while it runs."""
    database = PETSc.Options()
    before = {name: database.getString(name, "") for name in options if insert and database.hasName(name)}
    for name in options if insert else ():
        database.setValue(name, options[name])
    try:
        yield
    finally:
        for name in options if insert else ():
            database.setValue(name, before[name]) if name in before else database.delValue(name)


def _was_used(name: str) -> bool:
    used = ctypes.c_int()
    call("PetscOptionsUsed", None, name[1:].encode(), ctypes.byref(used))
    return bool(used.value) or name.startswith(_READ_LATER)


def petsc_message(error: PETSc.Error) -> str:
    """PETSc's own words, without the C call stack."""
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    return lines[-1].strip() if lines else "PETSc failed"


def _diagnosis(error: BaseException) -> tuple[int, str]:
    if isinstance(error, MrecError):
        return NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT, str(error)
    if isinstance(error, PETSc.Error):
        return _diagnosis(error.__cause__) if error.__cause__ else (BAD_INPUT, f"PETSc: {petsc_message(error)}")
    if isinstance(error, MemoryError):
        return BAD_INPUT, f"out of memory: {error}"
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted"
    return DEFECT, "this is a defect in petsc_mrec\n" + "".join(traceback.format_exception(error))


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_FOR_OTHER_RANKS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def exit_status(command: Callable[[], None], options: list[str], as_json: bool = False) -> int:
    """Run a collective command, and report its failure or the PETSc options that nothing read."""
    comm = MPI.COMM_WORLD.Dup()
    try:
        command()
        if unused := [name for name in options if not _was_used(name)]:
            warn(f"nothing used {' '.join(unused)}; is the spelling right?")
        return 0
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        status, message = _diagnosis(error)
        if not _all_arrive(comm):
            print(f"petsc-mrec: on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(status)
        warn(message)
        if as_json and not isinstance(error, Reported):
            show_json({"error": message, "status": status})
        comm.Barrier()  # mpiexec stops every rank when one exits, perhaps before the first has printed
    finally:
        comm.Free()
    # The traceback's frames hold PETSc objects in a cycle. Were each rank to collect them in its own time, some would
    # free PETSc's inner communicator before others, and the next collective would hang.
    gc.collect()
    return status
