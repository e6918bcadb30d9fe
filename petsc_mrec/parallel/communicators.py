"""Private communicators, so that our messages never meet the host's, and a result may outlive the host's objects."""

import atexit
from typing import Any

from ..compat import MPI, PETSc

# One for each group of ranks, for the life of the program. PETSc frees its own copy of a communicator with the last
# object on it, which garbage collection can bring about on some ranks only; so each is held by an object too.
_private: list[tuple[MPI.Intracomm, PETSc.IS]] = []


def private(comm: Any) -> MPI.Intracomm:
    """For the ranks of an mpi4py or a PETSc communicator, in their order. Collective the first time."""
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    for own, _ in _private:
        if own is comm or MPI.Comm.Compare(own, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return own
    own = comm.Create(group := comm.Get_group())  # unlike Dup, this copies none of PETSc's attributes
    group.Free()
    _private.append((own, PETSc.IS().createStride(0, comm=own)))
    return own


def collect_garbage(comm: Any) -> None:
    """On several ranks, a PETSc object that Python has dropped waits for this. Collective."""
    for each in (private(comm), comm):
        PETSc.garbage_cleanup(each)


@atexit.register
def _release() -> None:
    while _private and not PETSc.Sys.isFinalized():
        _, holder = _private.pop()
        holder.destroy()
