"""Ghost values that a solver needs in every application, exchanged by a PETSc star forest."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from ..compat import MPI, PETSc
from .layout import Layout


@cache
def _unit(row: tuple[int, ...]) -> MPI.Datatype:
    return MPI.DOUBLE.Create_contiguous(*row).Commit() if row else MPI.DOUBLE


class Ghosts:
    """Copies of some global rows of a vector, or of a block in C order. Call `destroy` when done."""

    def __init__(self, layout: Layout, rows: np.ndarray) -> None:
        owners = layout.owner(rows)
        self._forest = PETSc.SF().create(layout.comm)
        self._forest.setType("basic")
        self._forest.setGraph(
            layout.m, None, np.column_stack((owners, rows - layout.ranges[owners])).astype(PETSc.IntType)
        )
        self._forest.setUp()

    @contextmanager
    def copying(self, own: np.ndarray, copies: np.ndarray) -> Iterator[None]:
        """The copies have arrived when the block ends. It must not write to either array."""
        exchange = _unit(own.shape[1:]), own, copies, MPI.REPLACE
        self._forest.bcastBegin(*exchange)
        yield
        self._forest.bcastEnd(*exchange)

    def copy(self, own: np.ndarray, copies: np.ndarray) -> None:
        with self.copying(own, copies):
            pass

    def add_back(self, copies: np.ndarray, own: np.ndarray) -> None:
        """The transpose of `copy`, added to the rows' owners."""
        exchange = _unit(own.shape[1:]), copies, own, MPI.SUM
        self._forest.reduceBegin(*exchange)
        self._forest.reduceEnd(*exchange)

    def destroy(self) -> None:
        self._forest.destroy()
