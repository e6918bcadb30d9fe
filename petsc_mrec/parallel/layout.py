"""Rows divided over ranks, and the ways they are exchanged.

A *block* is a NumPy array whose first axis is this rank's rows. Every method that communicates is collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..compat import MPI, PETSc
from ..errors import InputError, MrecError
from .communicators import private
from .delivery import Delivery, Runs, arriving, runs_of, transfer
from .indices import by_owner, distinct

_HISTOGRAM_BINS = 256
_SAFE_SQUARES = 1e-280, 1e280
# MPI counts and places the parts of a gathered array by 32-bit integers.
_MOST_GATHERED = 2**31 - 1
# A piece of all ranks' rows has half as many as the smallest rank, within these bounds.
_SMALLEST_PIECE = 512
_LARGEST_PIECE = 8192


class Layout:
    """Contiguous ownership of `n` rows: this rank has the `m` rows from `lo` up to `hi`."""

    def __init__(self, comm: Any, m: int) -> None:
        self.comm = private(comm)
        self.ranges = np.zeros(self.comm.size + 1, np.int64)
        self.comm.Allgather(np.array(m, np.int64), self.ranges[1:])
        self.ranges.cumsum(out=self.ranges)
        self.lo, self.hi = (int(bound) for bound in self.ranges[self.comm.rank : self.comm.rank + 2])
        self.m, self.n = int(m), int(self.ranges[-1])

    @classmethod
    def even(cls, comm: Any, n: int) -> "Layout":
        """PETSc's default division of `n` rows."""
        comm = private(comm)
        return cls(comm, n // comm.size + (comm.rank < n % comm.size))

    @cached_property
    def rows(self) -> np.ndarray:
        """The global numbers of this rank's rows."""
        return np.arange(self.lo, self.hi, dtype=np.int64)

    @property
    def sizes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The size argument of a square PETSc Mat."""
        return (self.m, self.n), (self.m, self.n)

    def vec(self) -> PETSc.Vec:
        """A new PETSc vector, which the caller destroys."""
        vec = PETSc.Vec().create(self.comm)
        vec.setSizes((self.m, self.n))
        vec.setType("standard")
        return vec

    def sample(self, count: int) -> np.ndarray:
        """This rank's local rows among about `count` that are spread over all, in step with no period of theirs."""
        rows = np.unique((self.n * (0.5 + 0.618034 * np.arange(count)) % self.n).astype(np.int64))
        return rows[(rows >= self.lo) & (rows < self.hi)] - self.lo

    def spread(self, mask: np.ndarray, count: int, with_ends: bool = True) -> np.ndarray:
        """Up to `count` global rows, at even steps among those that a mask has. Every rank gets them."""
        held, margin = Layout(self.comm, np.count_nonzero(mask)), 0 if with_ends else 1
        places = np.unique(np.linspace(0, held.n - 1, count + 2 * margin).astype(np.int64)[margin : margin + count])
        return self.gather(self.rows[mask][places[(places >= held.lo) & (places < held.hi)] - held.lo])

    def owner(self, index: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ranges, index, side="right") - 1

    def _reduce(self, value: Any, op: Any) -> Any:
        result = np.array(value, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, result, op)
        return result if result.ndim else result.item()

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a number or, elementwise, of an array. Integers are added in 64 bits."""
        value = np.asarray(value)
        return self._reduce(value.astype(np.int64) if value.dtype.kind in "biu" else value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    def count(self, mask: Any) -> int:
        """How many elements of a mask are set, over all ranks."""
        return self.sum(np.count_nonzero(mask))

    def first(self, mask: np.ndarray) -> int | None:
        """The lowest global row where a mask is set."""
        row = self.min(self.lo + int(mask.argmax()) if mask.any() else self.n)
        return row if row < self.n else None

    def cutoff(self, values: np.ndarray, most: float) -> float:
        """The least level that at most `most` of the positive values of all ranks exceed."""
        low, high = 0, int(np.float64(np.inf).view(np.int64))  # positive floats are ordered as their bits are
        positive = values[values > 0]
        lesser = len(positive) - 1 - int(min(most, len(positive)))  # these cannot change the answer
        ordered = np.sort(np.partition(positive, lesser)[lesser:] if lesser > 0 else positive).view(np.int64)
        while low < high:  # each reduction tries many levels, so eight of them do
            levels = np.minimum(low + max((high - low) // _HISTOGRAM_BINS, 1) * np.arange(_HISTOGRAM_BINS), high)
            failed = np.count_nonzero(self.sum(len(ordered) - np.searchsorted(ordered, levels, side="right")) > most)
            low, high = (
                int(levels[failed - 1]) + 1 if failed else low,
                int(levels[failed]) if failed < _HISTOGRAM_BINS else high,
            )
        return float(np.int64(low).view(np.float64))

    def dot(self, X: np.ndarray, Y: np.ndarray) -> Any:
        """The inner product of two vectors, or of each pair of columns of two blocks."""
        return self.sum(np.einsum("i...,i...->...", X, Y))

    def norm(self, vector: np.ndarray) -> float:
        """The 2-norm, without overflow."""
        if _SAFE_SQUARES[0] < (square := self.dot(vector, vector)) < _SAFE_SQUARES[1]:
            return np.sqrt(square)
        largest = self.max(np.abs(vector).max(initial=0.0)) or 1.0
        return largest * np.sqrt(self.dot(vector / largest, vector / largest))

    def gather(self, block: np.ndarray) -> np.ndarray:
        """Every rank's array, of any length, joined along the first axis."""
        if self.comm.size == 1:
            return block
        self.comm.Allgather(np.array(len(block), np.int64), counts := np.empty(self.comm.size, np.int64))
        if (size := int(counts.sum()) * _width(block)) > _MOST_GATHERED:
            raise InputError(f"this needs {size} numbers on every rank, but MPI can gather only {_MOST_GATHERED}")
        whole = np.empty((counts.sum(), *block.shape[1:]), block.dtype)
        self.comm.Allgatherv(np.ascontiguousarray(block), (whole, counts * _width(block)))
        return whole

    def in_pieces(self, *blocks: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The rows of all ranks' blocks, a bounded number at a time."""
        length, size = len(blocks[0]), min(max(int(np.diff(self.ranges).min()) // 2, _SMALLEST_PIECE), _LARGEST_PIECE)
        pieces = 1 if self.comm.size == 1 else max(-(-self.sum(length) // size), 1)
        for piece in range(pieces):
            yield tuple(
                self.gather(block[piece * length // pieces : (piece + 1) * length // pieces]) for block in blocks
            )

    def rows_at(self, block: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A few global rows of a block, on every rank."""
        mine, found = (rows >= self.lo) & (rows < self.hi), np.zeros((len(rows), *block.shape[1:]))
        found[mine] = block[rows[mine] - self.lo]
        return self.sum(found)

    def exchange(self, block: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        """Send consecutive runs of `sent` rows to the ranks in turn; return the rows that arrive."""
        if self.comm.size == 1:
            return block
        return transfer(self.comm, runs_of(sent), runs_of(received), block)[0]

    def delivery(self, index: np.ndarray) -> Delivery:
        """Of items that are addressed to global rows, to their owners."""
        return Delivery(self.comm, *by_owner(self.ranges, np.require(index, np.int64, ["C", "W"])))

    def route(self, index: np.ndarray, *payload: np.ndarray) -> tuple[np.ndarray, ...]:
        """Deliver each item to the owner of its global row; return the rows and payload that arrive."""
        return (index, *payload) if self.comm.size == 1 else tuple(self.delivery(index).send(index, *payload))

    @contextmanager
    def agreement(self, doing: str) -> Iterator[None]:
        """Turn an exception on some ranks into the same error on all of them."""
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        failed_rank = self.min(self.comm.size if failure is None else self.comm.rank)
        if failed_rank < self.comm.size:
            cause = failure.__cause__ or failure if isinstance(failure, PETSc.Error) else failure
            text = str(cause) if isinstance(cause, MrecError) else f"{doing} raised {type(cause).__name__}: {cause}"
            raise InputError(self.comm.bcast(text, root=failed_rank)) from failure


class Halo:
    """A fixed list of global rows, local or not, whose values this rank needs."""

    def __init__(self, layout: Layout, index: np.ndarray, are_ghosts: bool = False) -> None:
        """If they `are_ghosts`, they are all remote, distinct and ascending, and need no sorting out."""
        self.layout, self._asked, self._served = layout, Runs(), Runs()
        self.ghosts = self._wanted = np.empty(0, np.int64)
        if layout.comm.size == 1:
            self.slots = index.astype(np.int64)
            """Where each listed row is in an extended block."""
        elif are_ghosts:
            self.ghosts, self.slots = np.asarray(index, np.int64), np.arange(layout.m, layout.m + len(index))
        else:
            self.slots = np.subtract(index, layout.lo, dtype=np.int64)
            remote = np.flatnonzero(self.slots.view(np.uint64) >= np.uint64(layout.m))
            self.ghosts, position = distinct(index.take(remote))
            self.slots[remote] = layout.m + position
        self.size = layout.m + len(self.ghosts)
        if layout.comm.size > 1:
            ends = self.ghosts.searchsorted(layout.ranges)
            self._asked, self._served = runs_of(counts := ends[1:] - ends[:-1]), arriving(layout.comm, counts)
            self._wanted = transfer(layout.comm, self._asked, self._served, self.ghosts)[0] - layout.lo

    def names(self, slots: np.ndarray) -> np.ndarray:
        """The global numbers of a few rows of an extended block."""
        names, is_remote = slots + self.layout.lo, slots >= self.layout.m
        names[is_remote] = self.ghosts[slots[is_remote] - self.layout.m]
        return names

    def extend(self, block: np.ndarray) -> np.ndarray:
        """The local rows followed by the remote ones, in ascending order."""
        if self.layout.comm.size == 1:
            return block
        return np.concatenate((block, self.remote(block)))

    def remotes(self, *blocks: np.ndarray) -> list[np.ndarray]:
        """The remote rows alone of several blocks, in one exchange."""
        return self._sent(*(_rows_of(block, self._wanted) for block in blocks))

    def remote(self, block: np.ndarray, table: np.ndarray | None = None) -> np.ndarray:
        """Those of one block, or what each stands for in its owner's `table`."""
        rows = _rows_of(block, self._wanted)
        return self._sent(rows if table is None else _rows_of(table, rows))[0]

    def _sent(self, *rows: np.ndarray) -> list[np.ndarray]:
        return (
            list(rows) if self.layout.comm.size == 1 else transfer(self.layout.comm, self._served, self._asked, *rows)
        )

    def fetch(self, block: np.ndarray) -> np.ndarray:
        """The listed rows of a block."""
        if self.layout.comm.size == 1 or 2 * len(self.slots) >= self.layout.m:
            return self.extend(block)[self.slots]
        rows, is_remote = block[np.minimum(self.slots, self.layout.m - 1)], self.slots >= self.layout.m
        rows[is_remote] = self.remote(block)[self.slots[is_remote] - self.layout.m]
        return rows

    def fold(self, extended: np.ndarray, op: np.ufunc = np.add) -> np.ndarray:
        """The transpose of `extend`: combine the remote rows into their owners' rows."""
        block, comm = extended[: self.layout.m], self.layout.comm
        if comm.size > 1:
            (arrived,) = transfer(comm, self._asked, self._served, extended[self.layout.m :])
            for _, run in self._served:  # a rank names no row twice
                block[self._wanted[run]] = op(block[self._wanted[run]], arrived[run])
        return block


def _rows_of(block: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`take` is the quicker, but would first copy a block that is not in C order."""
    return block.take(rows, axis=0) if block.flags.c_contiguous else block[rows]


class Sets:
    """Sets of global rows, as an array that is padded with -1, and the means to read their members' values."""

    def __init__(self, layout: Layout, names: np.ndarray) -> None:
        self.names = self.slots = names
        """`slots` has each member's place in what `of` returns."""
        self._halo = None
        if layout.comm.size > 1:
            members, places = distinct(names[names >= 0])
            self._halo, self.slots = Halo(layout, members), np.full(names.shape, -1)
            self.slots[names >= 0] = places

    def of(self, block: np.ndarray) -> np.ndarray:
        """The rows of a block that the sets need."""
        return block if self._halo is None else self._halo.fetch(block)


def _width(block: np.ndarray) -> int:
    return int(np.prod(block.shape[1:]))
