"""The compiled loops of `regression`, in its notation."""

from typing import NamedTuple

import numpy as np

from ...linalg.select import keep_best
from ...linalg.threads import kernel, scalar_kernel

OPEN, FINISHED, OUTSIDE, INDEFINITE = range(4)
_EPS = float(np.finfo(float).eps)
# Rounding in A moves an entry of M by about eps·Mᵢᵢ·Mⱼⱼ, and a row's probe test by about eps·Mᵢᵢ·|image|.
_WEIGHT_NOISE = 300 * _EPS
_TEST_NOISE = 300 * _EPS
# A row of M A - I this small costs CG nothing.
_NEGLIGIBLE = 1e-9
# A pivot of C this far below zero is not rounding, even of entries stored to six digits.
_NEGATIVE_PIVOT = -1e-2
# In the class every weight is non-negative, on any set. One this far below zero, beside Mᵢᵢ, shows that A is not.
_NEGATIVE_WEIGHT = -1e-3


class View(NamedTuple):
    """C[j, c] = scale[j] · data[j · stride + c - lo] · gain[c], for this rank's columns c."""

    data: np.ndarray
    stride: int
    lo: int
    scale: np.ndarray
    gain: np.ndarray
    diagonal: np.ndarray
    labels: np.ndarray
    pseudo: bool


class Rows(NamedTuple):
    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@kernel
def lowest_neighbour(
    start: int,
    stop: int,
    data: np.ndarray,
    stride: int,
    lo: int,
    unit: np.ndarray,
    floor: float,
    labels: np.ndarray,
    lowest: np.ndarray,
) -> None:
    mine, units = lowest[start:stop], unit[lo + start : lo + stop]
    for j in range(len(labels)):
        row, label, factor = data[j * stride + start :], labels[j], unit[j]
        for c in range(stop - start):
            mine[c] = label if label < mine[c] and abs(row[c]) * units[c] * factor > floor else mine[c]


@kernel
def nearest(start: int, stop: int, C: View, gain: np.ndarray, index: np.ndarray, value: np.ndarray) -> None:
    """The columns where each row of A·diag(gain) is highest."""
    columns, opposite = C.lo + np.arange(len(gain)), -gain
    for i in range(start, stop):
        keep_best(C.data[i * C.stride :], opposite if C.scale[i] < 0 else gain, columns, index[i], value[i])


@kernel
def next_open(
    shortlist: np.ndarray, rows: np.ndarray, is_open: np.ndarray, labels: np.ndarray, lo: int, count: int
) -> np.ndarray:
    """Take up to `count` open vertices of its own component off the front of each row's shortlist."""
    taken = np.full((len(rows), count), -1)
    for t, i in enumerate(rows):
        size, entries = 0, shortlist[i - lo]
        for place, j in enumerate(entries):
            if size < count and j >= 0:
                entries[place] = -1
                if j != i and is_open[j] and labels[j] == labels[i]:
                    taken[t, size] = j
                    size += 1
    return taken


@kernel
def _exclude(score: np.ndarray, columns: np.ndarray, j: int) -> None:
    place = np.searchsorted(columns, j)
    if place < len(columns) and columns[place] == j:
        score[place] = -np.inf


@kernel
def violators(
    start: int,
    stop: int,
    C: View,
    rows: np.ndarray,
    columns: np.ndarray,
    fitted: Rows,
    centre: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    """The columns where the fitted row of -M C is largest, beside their variance given the row's own vertex."""
    score, ones, local = np.empty(len(columns)), np.ones(len(columns)), (columns - C.lo).astype(np.uint64)
    gain, labels, diagonal = C.gain[columns], C.labels[columns], C.diagonal[columns]
    own = np.empty(len(columns))
    for t in range(start, stop):
        i = rows[t]
        row = C.data[i * C.stride :]
        for c in range(len(score)):
            own[c] = row[local[c]] * gain[c] * C.scale[i]
            score[c] = 0.0
        for p in range(fitted.indptr[t], fitted.indptr[t + 1]):
            j = fitted.columns[p]
            row, factor = C.data[j * C.stride :], fitted.values[p] * C.scale[j]
            for c in range(len(score)):
                score[c] += factor * row[local[c]]
        mu, level, label = centre[t, 0], centre[t, 1], C.labels[i]
        for c in range(len(score)):
            residual = score[c] * gain[c] + mu * own[c] - level
            variance = C.diagonal[i] + diagonal[c] - 2 * own[c] if C.pseudo else 1 - own[c] * own[c]
            score[c] = residual * abs(residual) / (abs(variance) * mu + 1) if labels[c] == label else 0.0
        _exclude(score, columns, i)
        for p in range(fitted.indptr[t], fitted.indptr[t + 1]):
            _exclude(score, columns, fitted.columns[p])
        keep_best(score, ones, columns, index[t], value[t])


@kernel
def owned_members(sets: np.ndarray, spans: np.ndarray, lo: int, hi: int) -> tuple[np.ndarray, np.ndarray]:
    """The (set, place) of each member that this rank owns, in each rank's span of sets; and how many for each."""
    asked = np.empty(((spans[:, 1] - spans[:, 0]).sum() * sets.shape[1] + 1, 2), np.int64)
    sent, total = np.zeros(len(spans), np.int64), 0
    for rank in range(len(spans)):
        before = total
        for t in range(spans[rank, 0], spans[rank, 1]):
            for b in range(sets.shape[1]):
                asked[total, 0], asked[total, 1] = t, b
                total += (lo <= sets[t, b]) & (sets[t, b] < hi)
        sent[rank] = total - before
    return asked[:total], sent


@kernel
def record_places(sets: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each member's record will be among those that arrive; and how many arrive from each rank."""
    owners = np.searchsorted(ranges, sets.ravel(), side="right") - 1
    received = np.zeros(len(ranges) - 1, np.int64)
    for owner in owners:
        if owner >= 0:
            received[owner] += 1
    places, free = np.full(sets.size, -1), np.cumsum(received) - received
    for member, owner in enumerate(owners):
        if owner >= 0:
            places[member] = free[owner]
            free[owner] += 1
    return places.reshape(sets.shape), received


@scalar_kernel
def read_records(
    start: int, stop: int, C: View, sets: np.ndarray, known: Rows, asked: np.ndarray, records: np.ndarray
) -> None:
    """For member c in place b of a set: C[c, set[:b + 1]], and last tᵢ[c]."""
    for r in range(start, stop):
        t, b = asked[r, 0], asked[r, 1]
        c = sets[t, b]
        column, factor = C.data[c - C.lo :], C.gain[c]
        for a in range(b):  # nothing but loads, so that many cache misses overlap
            records[r, a] = column[np.uint64(sets[t, a] * C.stride)]
        for a in range(b):
            records[r, a] *= C.scale[np.uint64(sets[t, a])] * factor
        records[r, b] = C.diagonal[c]
        target = 1.0 if b == 0 else 0.0
        for p in range(known.indptr[t], known.indptr[t + 1]):
            j = known.columns[p]
            target -= known.values[p] * (column[j * C.stride] * C.scale[j] * factor - records[r, 0])
        records[r, -1] = target


@scalar_kernel
def _solve(G: np.ndarray, rhs: np.ndarray, use: np.ndarray, L: np.ndarray, w: np.ndarray) -> float:
    """Solve G w = rhs on the variables in `use`, by LDLᵀ; one with a pivot lost to rounding is set to zero.

    Leaves the inverse pivots on the diagonal of L, and returns the least pivot.
    """
    least = np.inf
    for b in range(len(use)):
        for a in range(b):  # row b above the diagonal holds L[b, a] times pivot a
            total = G[use[b], use[a]]
            for k in range(a):
                total -= L[a, k] * w[len(use) + k]
            w[len(use) + a], L[b, a] = total, total * L[a, a]
        pivot, total = G[use[b], use[b]], rhs[use[b]]
        for k in range(b):
            pivot -= L[b, k] * w[len(use) + k]
            total -= L[b, k] * w[k]
        least = min(least, pivot)
        L[b, b], w[b] = 1 / pivot if pivot > 8 * _EPS else 0.0, total
    for b in range(len(use) - 1, -1, -1):
        w[b] *= L[b, b]
        for a in range(b + 1, len(use)):
            w[b] -= L[a, b] * w[a]
    return least


@scalar_kernel
def fit(
    start: int,
    stop: int,
    C: View,
    sets: np.ndarray,
    places: np.ndarray,
    records: np.ndarray,
    known: Rows,
    first: int,
    probes: np.ndarray,
    images: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    verdict: np.ndarray,
) -> None:
    """Fit and test each row. `centre` gets Mᵢᵢ, and the level of row i of M C on the row's own set."""
    width = sets.shape[1] - 1
    G, L = np.empty((width, width)), np.empty((width, width))
    rhs, link, w, use = np.empty(width), np.empty(width), np.empty(2 * width), np.empty(width, np.int64)
    for t in range(start, stop):
        i, size = sets[t, 0], 0
        own, target = records[places[t, 0], 0], records[places[t, 0], -1]
        while size < width and sets[t, size + 1] >= 0:  # eliminate μ
            record = records[places[t, size + 1]]
            link[size], use[size] = record[0], size
            share = 1.0 if C.pseudo else record[0] / own
            for a in range(size + 1):
                G[size, a] = record[a + 1] - share * link[a] + (own - record[0] if C.pseudo else 0.0)
            rhs[size] = target * share - record[-1]
            size += 1
        mu = total = 0.0
        for p in range(known.indptr[first + t], known.indptr[first + t + 1]):
            total -= known.values[p]
        while True:
            if _solve(G, rhs, use[:size], L, w) < _NEGATIVE_PIVOT:
                verdict[t] = INDEFINITE
            mu, stiffest, kept = 0.0 if C.pseudo else target / own, 0.0, 0
            for b in range(size):
                mu += w[b] * (1.0 if C.pseudo else link[use[b]] / own)
                stiffest = max(stiffest, L[b, b])
            floor = abs(mu + total) * (_WEIGHT_NOISE * max(mu + total, stiffest) + 1e-13)
            for b in range(size):
                use[kept] = use[b]
                if w[b] < _NEGATIVE_WEIGHT * abs(mu + total):
                    verdict[t] = max(verdict[t], OUTSIDE)
                kept += w[b] > floor
            if kept == size:
                break
            size = kept
        centre[t, 0], centre[t, 1] = mu + total, mu * own - target
        for b in range(size):
            values[t, use[b]] = -w[b]
            centre[t, 1] -= w[b] * link[use[b]]
        error = magnitude = 0.0
        for k in range(probes.shape[1]):
            miss = mu * images[i, k] - probes[i, k]
            for b in range(size):
                miss -= w[b] * images[sets[t, use[b] + 1], k]
            for p in range(known.indptr[first + t], known.indptr[first + t + 1]):
                miss += known.values[p] * (images[known.columns[p], k] - images[i, k])
            error += abs(miss)
            magnitude += abs(images[i, k]) + np.sqrt(len(images))
        if verdict[t] == OPEN and error <= _NEGLIGIBLE + _TEST_NOISE * (mu + total) * magnitude:
            verdict[t] = FINISHED
