"""Scatter a file's rows from the first rank to their owners, and gather them back for writing."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..parallel.layout import Layout

T = TypeVar("T")


def on_first(comm: Any, doing: str, work: Callable[[], T]) -> T | None:
    """The result of `work` on the first rank, and None on the others. Its failure is raised on all."""
    layout = Layout(comm, 0)
    with layout.agreement(doing):
        return work() if layout.comm.rank == 0 else None


def _move(layout: Layout, block: np.ndarray, counts: np.ndarray, outward: bool) -> np.ndarray:
    as_first, with_first = counts * (layout.comm.rank == 0), np.zeros_like(counts)
    with_first[0] = counts[layout.comm.rank]
    return layout.exchange(block, *((as_first, with_first) if outward else (with_first, as_first)))


def collect(layout: Layout, block: np.ndarray) -> np.ndarray:
    """Every rank's array, joined on the first rank; empty on the others."""
    return _move(layout, block, np.array(layout.comm.allgather(len(block))), outward=False)


def collect_rows(layout: Layout, rows: sp.csr_matrix) -> sp.csr_matrix:
    """The whole sparse matrix on the first rank; no rows on the others."""
    indptr = np.append(0, np.cumsum(collect(layout, np.diff(rows.indptr).astype(np.int64))))
    return sparse.csr(collect(layout, rows.data), collect(layout, rows.indices.astype(np.int64)), indptr, layout.n)


def _spread_array(layout: Layout, whole: Any, count: int) -> np.ndarray:
    first = layout.comm.rank == 0
    shape, dtype = layout.comm.bcast(
        (whole.shape[1:], np.int64 if whole.dtype.kind == "i" else float) if first else None
    )
    # mpi4py knows no type whose byte order is spelled out, as that of an array from a file can be.
    block = np.asarray(whole, dtype).view(dtype) if first else np.empty((0, *shape), dtype)
    return _move(layout, block, np.array(layout.comm.allgather(count)), outward=True)


def spread(layout: Layout, whole: Any) -> Any:
    """This rank's rows of the first rank's array or CSR matrix. The other ranks' argument is ignored."""
    if not layout.comm.bcast(sp.issparse(whole)):
        return _spread_array(layout, whole, layout.m)
    lengths, values, columns = (
        (np.diff(whole.indptr), whole.data, whole.indices) if not layout.comm.rank else [None] * 3
    )
    indptr = np.append(0, np.cumsum(_spread_array(layout, lengths, layout.m)))
    values, columns = (_spread_array(layout, array, int(indptr[-1])) for array in (values, columns))
    return sparse.csr(values, columns, indptr, layout.n)
