"""The Cholesky factor of a dense matrix, by LAPACK on tiles. Each rank holds the tiles of its own rows."""

from collections.abc import Callable

import numpy as np
import scipy

from ..parallel.layout import Layout

# Threaded OpenBLAS can crash in dpotrf and dsyrk on orders near 20,000. Tiles this large lose no speed.
_TILE_ORDER = 10_240
# On several ranks they are sent whole, and smaller ones keep more of the ranks busy.
_SHARED_TILE_ORDER = 512


class TiledCholesky:
    def __init__(self, layout: Layout, tile: Callable[[slice, slice], np.ndarray]) -> None:
        """`tile(rows, columns)` gives a new array in Fortran order, for global rows that are this rank's.

        Raises LinAlgError on every rank if the matrix is not positive definite.
        """
        self.layout, comm, size = layout, layout.comm, _TILE_ORDER if layout.comm.size == 1 else _SHARED_TILE_ORDER
        ends = zip(layout.ranges[:-1], layout.ranges[1:], strict=True)
        self._spans = spans = [slice(at, min(at + size, hi)) for lo, hi in ends for at in range(lo, hi, size)]
        self._owners = layout.owner(np.array([span.start for span in spans])).tolist()
        mine = [i for i, owner in enumerate(self._owners) if owner == comm.rank]
        self._tiles = L = {(i, j): tile(spans[i], spans[j]) for i in mine for j in range(i + 1)}
        for k in range(len(spans)):
            failed = 0
            if k in mine:
                L[k, k], failed = scipy.linalg.lapack.dpotrf(L[k, k], lower=1, clean=0, overwrite_a=1)
            if layout.count(failed):
                raise scipy.linalg.LinAlgError("the matrix is not positive definite")
            pivot = self._shared(k, k)
            for i in (i for i in mine if i > k):
                L[i, k] = scipy.linalg.blas.dtrsm(1.0, pivot, L[i, k], side=1, lower=1, trans_a=1, overwrite_b=1)
            for j in range(k + 1, len(spans)):
                across = self._shared(j, k)
                if j in mine:
                    L[j, j] = scipy.linalg.blas.dsyrk(-1.0, across, 1.0, L[j, j], lower=1, overwrite_c=1)
                for i in (i for i in mine if i > j):
                    L[i, j] = scipy.linalg.blas.dgemm(-1.0, L[i, k], across, 1.0, L[i, j], trans_b=1, overwrite_c=1)

    def _shared(self, i: int, j: int) -> np.ndarray:
        tile = self._tiles.get((i, j))
        if tile is None:
            tile = np.empty([span.stop - span.start for span in (self._spans[i], self._spans[j])], order="F")
        self.layout.comm.Bcast(tile.T, self._owners[i])
        return tile

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For this rank's rows of one vector."""
        layout, L, spans = self.layout, self._tiles, self._spans
        x = np.array(layout.gather(b))
        for i, span in enumerate(spans):
            if (i, i) in L:
                x[span] = scipy.linalg.blas.dtrsv(
                    L[i, i], x[span] - sum(L[i, j] @ x[spans[j]] for j in range(i)), lower=1
                )
            layout.comm.Bcast(x[span], self._owners[i])
        for j, span in reversed(list(enumerate(spans))):
            below = (x[spans[i]] @ L[i, j] for i in range(j + 1, len(spans)) if (i, j) in L)
            rest = x[span] - layout.sum(sum(below, np.zeros(len(x[span]))))
            if (j, j) in L:
                x[span] = scipy.linalg.blas.dtrsv(L[j, j], rest, lower=1, trans=1)
        return x[layout.lo : layout.hi]
