"""Sparse regression of each row of a matrix M on one block of probes, M F = G.

Forward, F holds the probes and G their images; row i is Gᵢ = Mᵢᵢ Fᵢ + Σ Mᵢⱼ Fⱼ. For a Laplacian known through its
inverse the roles are exchanged, and row i is Gᵢ = Σ wᵢⱼ (Fᵢ - Fⱼ) with w ≥ 0. The columns j are chosen greedily from a
pool of candidates, by orthogonal least squares.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel

# The relative error of a product that is exact but for rounding.
ROUNDING = 100 * float(np.finfo(float).eps)
# For each probe, choice and candidate.
_CANDIDATE_WORK = 0.5


class Rule(NamedTuple):
    differences: bool
    """The Laplacian form, with no diagonal unknown and no positive entries."""
    most: int
    """The most columns to choose."""
    significance: float
    """Stop when the best column's t-statistic is below this."""
    tolerance: float
    """A residual this small beside ‖Gᵢ‖ finishes the row."""
    rounding: float
    """The relative error of F."""


class FittedRows(NamedTuple):
    values: np.ndarray
    """Mᵢⱼ for each place in the pool."""
    diagonal: np.ndarray
    residuals: np.ndarray
    done: np.ndarray


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _append(f: np.ndarray, Q: np.ndarray, R: np.ndarray, size: int, r: np.ndarray, b: np.ndarray) -> bool:
    """Add a column to the QR factors and take it out of the residual r. False if it is in the span already."""
    q, before = Q[size], _dot(f, f)
    for k in range(len(q)):
        q[k] = f[k]
    R[: size + 1, size] = 0.0
    norm = before
    for _ in range(2):
        previous = norm
        for a in range(size):
            share = _dot(Q[a], q)
            R[a, size] += share
            for k in range(len(q)):
                q[k] -= share * Q[a, k]
        norm = _dot(q, q)
        if norm > 1e-4 * previous:
            break
    if norm <= 1e-26 * before:
        return False
    R[size, size] = np.sqrt(norm)
    b[size] = _dot(q, r) / R[size, size]
    for k in range(len(q)):
        q[k] /= R[size, size]
        r[k] -= b[size] * q[k]
    return True


@kernel
def back_substitute(R: np.ndarray, b: np.ndarray, size: int, x: np.ndarray) -> None:
    for a in range(size - 1, -1, -1):
        x[a] = (b[a] - _dot(R[a, a + 1 : size], x[a + 1 : size])) / R[a, a]


@kernel
def choose(
    P: np.ndarray, rule: Rule, goal: float, Q: np.ndarray, R: np.ndarray, r: np.ndarray, b: np.ndarray, use: np.ndarray
) -> int:
    """Choose rows of P greedily; without differences the first is the diagonal, and is always chosen."""
    left, full, match = np.empty(len(P)), np.empty(len(P)), np.empty(len(P))
    for c in range(len(P)):
        left[c] = full[c] = _dot(P[c], P[c])
        match[c] = _dot(P[c], r)
    size = 0
    while size < len(use):
        best, gain, residual = -1, 0.0, _dot(r, r)
        for c in range(len(P)):
            remaining = max(left[c], 1e-15 * full[c])
            if full[c] > 0 and match[c] ** 2 > gain * remaining:
                best, gain = c, match[c] ** 2 / remaining
        if size == 0 and not rule.differences and full[0] > 0:
            best = 0
        elif best < 0 or residual <= goal or gain * (len(r) - size) < rule.significance**2 * (residual - gain):
            break
        full[best] = 0.0
        if _append(P[best], Q, R, size, r, b):
            for c in range(len(P)):
                along = _dot(P[c], Q[size])
                left[c] -= along * along
                match[c] -= along * b[size]
            use[size] = best
            size += 1
    return size


@kernel
def _pursue(
    start: int,
    stop: int,
    F: np.ndarray,
    G: np.ndarray,
    floor: np.ndarray,
    slots: np.ndarray,
    rule: Rule,
    out: FittedRows,
) -> None:
    """Row t of `slots` has the places in F of the row's own vertex and of its pool, padded with -1."""
    k, most = F.shape[1], rule.most + 1
    pool, Q, R = np.empty((slots.shape[1], k)), np.empty((most, k)), np.empty((most, most))
    b, x, use = np.empty(most), np.empty(most), np.empty(most, np.int64)
    for t in range(start, stop):
        own, r, count = F[slots[t, 0]], out.residuals[t], 0
        while count < slots.shape[1] and slots[t, count] >= 0:
            other, column = F[slots[t, count]], pool[count]
            for c in range(k):
                column[c] = other[c] - own[c] if rule.differences else other[c]
            count += 1
        for c in range(k):
            r[c] = G[t, c]
        size = choose(pool[:count], rule, floor[t] ** 2, Q, R, r, b, use)
        while True:  # drop what has the wrong sign or is lost in the tolerance, and fit again
            back_substitute(R, b, size, x)
            goal = floor[t] + rule.rounding * np.abs(x[:size]).sum() * np.sqrt(_dot(own, own))
            done, chosen, size = _dot(r, r) <= goal**2, size, 0
            for a in range(chosen):
                small = done and abs(x[a]) * np.sqrt(_dot(pool[use[a]], pool[use[a]])) <= goal
                if use[a] == 0 or not (small or (rule.differences and x[a] >= 0)):
                    use[size] = use[a]
                    size += 1
            if size == chosen:
                break
            for c in range(k):
                r[c] = G[t, c]
            kept, size = size, 0
            for a in range(kept):
                use[size] = use[a]
                size += _append(pool[use[a]], Q, R, size, r, b)
        out.done[t] = done
        for a in range(size):
            if use[a] == 0:
                out.diagonal[t] = x[a]
            else:
                out.values[t, use[a] - 1] = x[a]


def pursue(
    layout: Layout,
    F: np.ndarray,
    G: np.ndarray,
    rows: np.ndarray,
    pools: np.ndarray,
    known: sp.csr_matrix,
    rule: Rule,
    stand_in: np.ndarray | None = None,
) -> FittedRows:
    """Fit the given global rows on their pools, after taking the `known` entries to the right-hand side.

    A `stand_in` is one more row of F, which joins every pool. A row that needs it is not done.
    """
    local, known = rows - layout.lo, known[rows - layout.lo]
    members = np.hstack([rows[:, None], pools])
    halo = Halo(layout, np.concatenate((members[members >= 0], known.indices)))
    slots, extended = np.full(members.shape, -1), np.ascontiguousarray(halo.extend(F))
    slots[members >= 0] = halo.slots[: len(halo.slots) - known.nnz]
    target = np.ascontiguousarray(G[local])
    floor = rule.tolerance * np.sqrt(np.einsum("ik,ik->i", target, target))
    if known.nnz:
        target -= sparse.csr(known.data, halo.slots[-known.nnz :], known.indptr, halo.size) @ extended
        own, weight = F[local], sparse.row_sums(known, np.abs(known.data))
        floor += rule.rounding * weight * np.sqrt(np.einsum("ik,ik->i", own, own))
        if rule.differences:
            target -= weight[:, None] * own
    if stand_in is not None:
        slots, extended = np.insert(slots, 1, len(extended), axis=1), np.vstack([extended, stand_in])
    out = FittedRows(
        np.zeros(slots[:, 1:].shape), np.zeros(len(rows)), np.empty(target.shape), np.zeros(len(rows), bool)
    )
    in_parallel(_pursue, len(rows), 10 * slots.size * F.shape[1], extended, target, floor, slots, rule, out)
    return out if stand_in is None else out._replace(values=out.values[:, 1:], done=out.done & (out.values[:, 0] == 0))


def work(layout: Layout, pools: np.ndarray, chosen: np.ndarray, probes: int) -> float:
    """Of a call of `pursue` in which each row chose this many of its pool, in the unit of `Cost`."""
    return _CANDIDATE_WORK * probes * layout.dot(chosen + 1, chosen + 1 + np.count_nonzero(pools >= 0, axis=1))
