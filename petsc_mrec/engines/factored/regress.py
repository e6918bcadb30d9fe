"""The sparse part: each row of S is the normalised residual of a regression on earlier unknowns (Vecchia's factor).

A group shares one set of neighbours, and so one small Cholesky factorisation, whose last rows give all of its own.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from ...errors import indefinite
from ...graphs import sparse
from ...parallel.jit import kernel
from ...parallel.layout import Layout, Sets
from ...parallel.threads import in_parallel
from .groups import Batch

# Added to a unit diagonal in turn, until a set's matrix factorises. Points may coincide, and entries may be rounded.
_JITTERS = np.array([1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3])


@kernel
def _factorise(C: np.ndarray, size: int, jitter: float, U: np.ndarray) -> bool:
    """UᵀU = C + jitter·I, from C's lower triangle."""
    for k in range(size):
        row = U[k, k:size]
        for c in range(len(row)):
            row[c] = C[k + c, k]
        for q in range(0, k - 3, 4):
            a, b, d, e = U[q, k:size], U[q + 1, k:size], U[q + 2, k:size], U[q + 3, k:size]
            fa, fb, fd, fe = a[0], b[0], d[0], e[0]
            for c in range(len(row)):
                row[c] -= fa * a[c] + fb * b[c] + fd * d[c] + fe * e[c]
        for q in range(k - k % 4, k):
            a, fa = U[q, k:size], U[q, k]
            for c in range(len(row)):
                row[c] -= fa * a[c]
        row[0] += jitter
        if not row[0] > jitter / 2:
            return False
        inverse = 1 / np.sqrt(row[0])
        for c in range(len(row)):
            row[c] *= inverse
    return True


@kernel
def _rows(
    start: int,
    stop: int,
    matrices: np.ndarray,
    sets: np.ndarray,
    slots: np.ndarray,
    known: np.ndarray,
    unit: np.ndarray,
    at: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> bool:
    """The columns of U⁻¹ for the members after the `known` neighbours. False if a set's matrix is indefinite."""
    U = np.empty(matrices.shape[1:])
    for t in range(start, stop):
        size, place, definite = np.count_nonzero(sets[t] >= 0), at[t], False
        for jitter in _JITTERS:
            definite = definite or _factorise(matrices[t], size, jitter, U)
        if not definite:
            return False
        for last in range(known[t], size):
            x = values[place : place + last + 1]
            x[last] = 1 / U[last, last]
            for k in range(last - 1, -1, -1):
                row, rest, total = U[k, k + 1 : last + 1], x[k + 1 :], 0.0
                for c in range(len(row)):
                    total += row[c] * rest[c]
                x[k] = -total / U[k, k]
            for k in range(last + 1):
                columns[place + k] = sets[t, k]
                x[k] *= unit[slots[t, k]]
            place += last + 1
    return True


def regress(
    layout: Layout,
    batches: Iterable[Batch],
    submatrices: Callable[[Sets], np.ndarray],
    unit: np.ndarray,
    F: np.ndarray | None = None,
) -> sp.csr_matrix:
    """This rank's share of the rows of S, a group at a time, for A less its low-rank part.

    The `submatrices` on some sets, and F, are those of diag(unit) A diag(unit).
    """
    pieces, definite = [(np.empty(0), np.empty(0, sparse.INDEX), np.empty(0, np.int64))], True
    for sets, known in batches:
        matrices, sizes = submatrices(members := Sets(layout, sets)), np.count_nonzero(sets >= 0, axis=1)
        if F is not None and F.shape[1]:
            _subtract(members.of(F), members.slots, matrices)
        at = np.append(0, np.cumsum((sizes * (sizes + 1) - known * (known + 1)) // 2))
        values, columns, place = np.empty(at[-1]), np.empty(at[-1], sparse.INDEX), np.arange(sets.shape[1])
        arguments = matrices, sets, members.slots, known, members.of(unit), at, columns, values
        definite &= all(in_parallel(_rows, len(sets), 10 * matrices.size, *arguments))
        pieces.append((values, columns, 1 + np.nonzero((place >= known[:, None]) & (place < sizes[:, None]))[1]))
    if layout.count(not definite):
        raise indefinite("one of its small principal submatrices has a negative eigenvalue")
    values, columns, lengths = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    return sparse.csr(values, columns, sparse.pointers(lengths), layout.n)


def _subtract(F: np.ndarray, slots: np.ndarray, matrices: np.ndarray) -> None:
    for matrix, members in zip(matrices, slots, strict=True):
        rows = F[members[members >= 0]]
        with np.errstate(invalid="ignore", over="ignore"):  # the upper triangle is junk
            matrix[: len(rows), : len(rows)] -= rows @ rows.T
