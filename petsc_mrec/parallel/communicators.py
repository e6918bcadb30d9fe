"""Private communicators, so that our messages never meet the host's, and a result may outlive the host's objects."""

from typing import Any

from ..compat import MPI, PETSc, at_finalize

# One for each group of ranks, for the life of the program. PETSc frees its own copy of a communicator with the last
# object on it, which garbage collection can bring about on some ranks only; so each is held by an object too.
_private: list[tuple[MPI.Intracomm, PETSc.IS]] = []


def private(comm: Any) -> MPI.Intracomm:
    """For the ranks of an mpi4py or a PETSc communicator, in their order. Collective the first time."""
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    own, holder = _find(comm)
    if not holder:
        holder.createStride(0, comm=own)
    return own


def _find(comm: MPI.Intracomm) -> tuple[MPI.Intracomm, PETSc.IS]:
    for own, holder in _private:
        if own is comm or MPI.Comm.Compare(own, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return own, holder
    own = comm.Create(group := comm.Get_group())  # unlike Dup, this copies none of PETSc's attributes
    group.Free()
    _private.append((own, PETSc.IS()))
    return _private[-1]


def collect_garbage(comm: Any) -> None:
    """On several ranks, a PETSc object that Python has dropped waits for this. Collective."""
    for each in (private(comm), comm):
        PETSc.garbage_cleanup(each)


@at_finalize
def _release() -> None:
    if not PETSc.Sys.isFinalized():
        for _, holder in reversed(_private):
            holder.destroy()
