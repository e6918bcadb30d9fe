"""The compiled loops of `regression`, in its notation."""

from typing import NamedTuple

import numpy as np

from ...graphs.select import keep_best
from ...parallel.jit import kernel, scalar_kernel

OPEN, FINISHED, OUTSIDE, INDEFINITE = range(4)
_EPS = float(np.finfo(float).eps)
# Rounding in A moves an entry of M by about eps·Mᵢᵢ·Mⱼⱼ, and a row's probe test by about eps·Mᵢᵢ·|image|.
_WEIGHT_NOISE = 300 * _EPS
_TEST_NOISE = 300 * _EPS
# A row of M A - I this small costs CG nothing.
_NEGLIGIBLE_RESIDUAL = 1e-9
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


class SparseRows(NamedTuple):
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
    fitted: SparseRows,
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


@scalar_kernel
def targets(
    start: int, stop: int, C: View, sets: np.ndarray, known: SparseRows, places: np.ndarray, records: np.ndarray
) -> None:
    """Append tᵢ[c] to the record of each member c that this rank owns."""
    sources, sums = np.empty(sets.shape[1], np.uint64), np.empty(sets.shape[1])
    for t in range(start, stop):
        count, total = 0, 0.0
        for b in range(sets.shape[1]):
            sources[count], sums[count] = sets[t, b] - C.lo, 0.0
            count += places[t, b] >= 0
        for p in range(known.indptr[t], known.indptr[t + 1]):
            j = known.columns[p]
            row, factor, total = C.data[j * C.stride :], known.values[p] * C.scale[j], total + known.values[p]
            for k in range(count):
                sums[k] += factor * row[sources[k]]
        count, total = 0, total * C.scale[sets[t, 0]]
        for b in range(sets.shape[1]):
            if places[t, b] >= 0:
                target = (total * records[places[t, b]] - sums[count]) * C.gain[sets[t, b]]
                records[places[t, b] + b + 1], count = target + (b == 0), count + 1


@scalar_kernel
def _solve(G: np.ndarray, rhs: np.ndarray, use: np.ndarray, L: np.ndarray, work: np.ndarray, w: np.ndarray) -> float:
    """Solve G w = rhs on the variables in `use`, by LDLᵀ; one with a pivot lost to rounding is set to zero.

    Leaves the inverse pivots on the diagonal of L, and returns the least pivot. The right-hand side is one more row.
    Four rows are worked on at once, as a single sum would wait on each of its terms; L has spare rows for that.
    """
    size, least = np.uint64(len(use)), np.inf
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for b in range(size):
        for a in range(b + one):
            L[b, a] = G[np.uint64(use[b]), np.uint64(use[a])]
        L[size, b], L[size + one, b], L[size + two, b], L[size + three, b] = rhs[use[b]], 0.0, 0.0, 0.0
    for a in range(size):  # below the diagonal, L is kept times the pivots
        for k in range(a):
            work[k] = L[a, k] * L[k, k]
        for b in range(a, size + one, np.uint64(4)):
            p, q, r, s = L[b, a], L[b + one, a], L[b + two, a], L[b + three, a]
            for k in range(a):
                f = work[k]
                p, q, r, s = p - f * L[b, k], q - f * L[b + one, k], r - f * L[b + two, k], s - f * L[b + three, k]
            L[b, a], L[b + one, a], L[b + two, a], L[b + three, a] = p, q, r, s
        least = min(least, L[a, a])
        L[a, a] = 1 / L[a, a] if L[a, a] > 8 * _EPS else 0.0
    for b in range(len(use) - 1, -1, -1):
        w[b] = L[size, b] * L[b, b]
        for a in range(np.uint64(b)):
            L[size, a] -= L[b, a] * w[b]
    return least


@scalar_kernel
def fit(
    start: int,
    stop: int,
    C: View,
    sets: np.ndarray,
    places: np.ndarray,
    records: np.ndarray,
    known: SparseRows,
    first: int,
    probes: np.ndarray,
    images: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    verdict: np.ndarray,
) -> None:
    """Fit and test each row. `centre` gets Mᵢᵢ, and the level of row i of M C on the row's own set."""
    width = sets.shape[1] - 1
    G, L, scales = np.empty((width, width)), np.empty((width + 4, width)), np.empty(width)
    rhs, link, w, use = np.empty(width), np.empty(width), np.empty(width), np.empty(width, np.int64)
    for t in range(start, stop):
        i, size = sets[t, 0], 0
        own, target = C.diagonal[i], records[places[t, 0] + 1]
        while size < width and sets[t, size + 1] >= 0:  # eliminate μ
            c, at = sets[t, size + 1], np.uint64(places[t, size + 1] + 1)
            link[size], use[size], scales[size] = records[at - np.uint64(1)] * C.scale[i] * C.gain[c], size, C.scale[c]
            share, shift, gain = (1.0, own - link[size], C.gain[c]) if C.pseudo else (link[size] / own, 0.0, C.gain[c])
            for a in range(np.uint64(size + 1)):
                G[size, a] = records[at + a] * scales[a] * gain - share * link[a] + shift
            rhs[size] = target * share - records[at + np.uint64(size + 1)]
            size += 1
        mu = total = 0.0
        for p in range(known.indptr[first + t], known.indptr[first + t + 1]):
            total -= known.values[p]
        while True:
            if _solve(G, rhs, use[:size], L, scales, w) < _NEGATIVE_PIVOT:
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
        if verdict[t] == OPEN and error <= _NEGLIGIBLE_RESIDUAL + _TEST_NOISE * (mu + total) * magnitude:
            verdict[t] = FINISHED
