"""Items sent to other ranks, and answers sent back. It costs nothing for the ranks that are not involved."""

import ctypes

import numpy as np

from ..compat import MPI, call, free, view_of

Runs = list[tuple[int, slice]]
"""Some ranks in ascending order, each with its run of an array's rows."""

# Up to so many ranks, one count from each to each is the quickest way to learn who will send.
_ALL_TO_ALL_RANKS = 16


def runs_of(counts: np.ndarray, ranks: np.ndarray | None = None) -> Runs:
    """For the `ranks`, or for all, leaving out those with no rows."""
    runs, start, used = Runs(), 0, counts.nonzero()[0]
    for rank, count in zip((used if ranks is None else ranks[used]).tolist(), counts[used].tolist(), strict=True):
        runs.append((rank, slice(start, start := start + count)))
    return runs


def arriving(comm: MPI.Intracomm, counts: np.ndarray) -> Runs:
    """What the ranks will send here, if each has these `counts` for the others. Collective."""
    if comm.size <= _ALL_TO_ALL_RANKS:
        comm.Alltoall(counts, from_each := np.empty_like(counts))
        return runs_of(from_each)
    to = counts.nonzero()[0].astype(np.intc)
    sent, number, ranks, received = counts[to], ctypes.c_int(), ctypes.c_void_p(), ctypes.c_void_p()
    handles = ctypes.c_void_p(MPI._handleof(comm)), 1, ctypes.c_void_p(MPI._handleof(MPI.INT64_T))
    arrays = (ctypes.c_void_p(array.ctypes.data) for array in (to, sent))
    call(
        "PetscCommBuildTwoSided",
        *handles,
        len(to),
        *arrays,
        ctypes.byref(number),
        ctypes.byref(ranks),
        ctypes.byref(received),
    )
    order = np.argsort(senders := view_of(ranks, number.value, np.intc))
    runs = runs_of(view_of(received, number.value, np.int64)[order], senders[order])
    free(ranks)
    free(received)
    return runs


def transfer(comm: MPI.Intracomm, sent: Runs, received: Runs, *blocks: np.ndarray) -> list[np.ndarray]:
    """The rows of each block that arrive. All the messages are under way at once."""
    rank, length = comm.rank, received[-1][1].stop if received else 0
    arrived, requests = [np.empty((length, *block.shape[1:]), block.dtype) for block in blocks], []
    for block, target in zip(map(np.ascontiguousarray, blocks), arrived, strict=True):
        for other, run in received:
            if other != rank:
                requests.append(comm.Irecv(target[run], other))
            else:
                target[run] = block[next(own for to, own in sent if to == rank)]
        requests += [comm.Isend(block[run], other) for other, run in sent if other != rank]
    MPI.Request.Waitall(requests)
    return arrived


class Delivery:
    """Of some items, each to one rank. They arrive in the order of their senders. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, order: np.ndarray, counts: np.ndarray) -> None:
        """`order` sorts the items by their ranks, for which there are so many `counts`."""
        self._comm, self._order, self._sent, self._received = comm, order, runs_of(counts), arriving(comm, counts)
        self.arrivals = self._received[-1][1].stop if self._received else 0

    def send(self, *blocks: np.ndarray) -> list[np.ndarray]:
        return transfer(self._comm, self._sent, self._received, *(block.take(self._order, axis=0) for block in blocks))

    def answer(self, *blocks: np.ndarray) -> list[np.ndarray]:
        """From a row for each item that has arrived, to one for each that was sent."""
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places))
        return [each.take(places, axis=0) for each in transfer(self._comm, self._received, self._sent, *blocks)]
