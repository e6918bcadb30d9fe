"""The compiled loops of the `decoder`.

A *round* hashes the columns into buckets, and sends probes for some of those: random amplitudes sⱼ, and sⱼ times each
digit of a name for j. A row's answers to one bucket are a *cell*, which is kept as a bound on its squared error, the
sum Σ aᵢⱼsⱼ, and those with the digits. The bound is negated while the cell is known not to hold a single entry.
"""

from typing import NamedTuple

import numpy as np

from ...parallel.jit import kernel, scalar_kernel
from ...parallel.random import scramble
from ..pursuit import Rule, back_substitute, choose

KEY, BUCKETS, USED, DIGITS, BITS, AT, INVERSE = range(7)
"""The columns of a table of rounds. The last two are the round's place in a row of cells, and what undoes its key."""
ROUNDS = 3
"""The first ones, which peeling needs."""
EMPTY = 3.0
"""A cell is empty if it is within this factor of its error."""
# A digit may be this far from a whole number, at most.
_MOST_DIGIT_ERROR = 0.3
# Of a regression on guesses.
_MOST_EQUATIONS = 96
_SPARE_EQUATIONS = 2
_MOST_GUESSES = 192
# Neighbours' neighbours are guessed up to so many equations. Longer rows have too many of them.
_MOST_EQUATIONS_FOR_SECOND_RING = 40
# The square of the t-statistic that the last guess to be kept must have.
_LEAST_T_SQUARED = 30
# The part of an equation that each cell must have to spare.
_LEAST_UNUSED_EQUATION = 0.1
_MOST_MISFIT_IN_ERRORS = 8
# The rows on either side whose patterns, and whose own columns, are guesses.
_ADJACENT_ROWS = 4


class Found(NamedTuple):
    """Entries, each relative to the size of its row. One that was false is cancelled by another in its place."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    squares: np.ndarray
    """Of their errors."""

    @classmethod
    def empty(cls, capacity: int) -> "Found":
        return cls(np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity))

    @classmethod
    def joined(cls, pieces: list["Found"]) -> "Found":
        return pieces[0] if len(pieces) == 1 else cls(*map(np.concatenate, zip(*pieces, strict=True)))

    def at(self, index: np.ndarray) -> "Found":
        return Found(*(array[index] for array in self))


def new_round(key: int, buckets: int, used: int, digits: int, n: int, at: int) -> list[int]:
    bits = -(-max(n - 1, 1).bit_length() // digits)
    return [key | 1, buckets, used, digits, bits, at, pow(key | 1, -1, 1 << bits * digits)]


@kernel
def _hash(rounds: np.ndarray, r: int, j: int) -> tuple[int, float]:
    """The place of column j's cell, or -1 if its bucket is not used; and its amplitude."""
    bits = scramble(rounds[r, KEY], j)
    bucket = ((bits & 0xFFFFFFFF) * rounds[r, BUCKETS]) >> 32
    return rounds[r, AT] + bucket * (2 + rounds[r, DIGITS]) if bucket < rounds[r, USED] else -1, 1 + (
        bits >> 32
    ) * 2.0**-30


@kernel
def _shuffled(name: int, key: int, bits: int) -> int:
    """One to one, and undone by the key's inverse. Were it linear, the digits of neighbouring columns would be too."""
    name = (name * key) & ((1 << bits) - 1)
    return ((name ^ (name >> (bits + 1) // 2)) * key) & ((1 << bits) - 1)


@kernel
def _digit(rounds: np.ndarray, r: int, j: int, place: int) -> float:
    """In (0, 1]."""
    bits = rounds[r, BITS]
    return ((_shuffled(j + 1, rounds[r, KEY], bits * rounds[r, DIGITS]) >> place * bits & (1 << bits) - 1) + 1) / (
        1 << bits
    )


@kernel
def fill_probes(start: int, stop: int, rounds: np.ndarray, r: int, lo: int, bucket: int, Xt: np.ndarray) -> None:
    """Of as many buckets as there is room for, from this `bucket` on."""
    digits = rounds[r, DIGITS]
    for i in range(start, stop):
        at, amplitude = _hash(rounds, r, lo + i)
        first = ((at - rounds[r, AT]) // (2 + digits) - bucket) * (1 + digits)
        if at >= 0 and 0 <= first < len(Xt):
            Xt[first, i] = amplitude
            for place in range(digits):
                Xt[first + 1 + place, i] = amplitude * _digit(rounds, r, lo + i, place)


@kernel
def store(
    start: int,
    stop: int,
    Yt: np.ndarray,
    one: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    errors: np.ndarray,
    cells: np.ndarray,
) -> None:
    """`Yt` has the answers of the open `rows` alone."""
    width = 1 + one[DIGITS]
    for t in range(start, stop):
        i, at = np.uint64(rows[t]), one[AT]
        inverse = 1 / sizes[i]
        for bucket in range(one[USED]):
            cells[t, at] = (errors[i] * inverse) ** 2
            for c in range(width):
                cells[t, at + 1 + c] = Yt[bucket * width + c, t] * inverse
            at += 1 + width


@scalar_kernel
def _subtract(cells: np.ndarray, t: int, j: int, value: float, square: float, rounds: np.ndarray) -> None:
    for r in range(len(rounds)):
        at, amplitude = _hash(rounds, r, j)
        if at >= 0:
            cells[t, at] = abs(cells[t, at]) + square * amplitude**2
            cells[t, at + 1] -= value * amplitude
            for place in range(rounds[r, DIGITS]):
                cells[t, at + 2 + place] -= value * amplitude * _digit(rounds, r, j, place)


@scalar_kernel
def subtract(cells: np.ndarray, slots: np.ndarray, found: Found, rounds: np.ndarray) -> None:
    """`slots` has each local row's place among the cells."""
    for e in range(len(found.rows)):
        _subtract(cells, slots[found.rows[e]], found.columns[e], found.values[e], found.squares[e], rounds)


@scalar_kernel
def lacks(indptr: np.ndarray, columns: np.ndarray, found: Found) -> np.ndarray:
    """For each entry, whether these unsorted rows have none in its place."""
    missing = np.ones(len(found.rows), np.bool_)
    for e in range(len(missing)):
        for p in range(indptr[found.rows[e]], indptr[found.rows[e] + 1]):
            missing[e] &= columns[p] != found.columns[e]
    return missing


@scalar_kernel
def _empty_cells(cells: np.ndarray, t: int, j: int, rounds: np.ndarray) -> int:
    """Of column j's. One rules the column out, unless a false entry has emptied it."""
    count = 0
    for r in range(len(rounds)):
        at = _hash(rounds, r, j)[0]
        count += at >= 0 and cells[t, at + 1] ** 2 <= abs(cells[t, at])
    return count


@scalar_kernel
def _single(cells: np.ndarray, t: int, r: int, at: int, rounds: np.ndarray, n: int) -> int:
    """The column of the cell's entry if it holds just one, and otherwise -1."""
    base, name = 1 << rounds[r, BITS], 0
    gain = base / cells[t, at + 1]
    slack = 2 * np.sqrt(cells[t, at]) * abs(gain)
    if slack > 2 * _MOST_DIGIT_ERROR:
        return -1
    for place in range(rounds[r, DIGITS] - 1, -1, -1):
        digit = cells[t, at + 2 + place] * gain - 1
        if not (-0.5 < digit < base - 0.5 and abs(digit - np.rint(digit)) <= min(slack, _MOST_DIGIT_ERROR)):
            return -1
        name = name * base + np.int64(np.rint(digit))
    bits = rounds[r, BITS] * rounds[r, DIGITS]
    j = (_shuffled(name, rounds[r, INVERSE], bits) - 1) & ((1 << bits) - 1)
    return (
        j
        if j < n and _hash(rounds, r, j)[0] == at and _empty_cells(cells, t, j, rounds) <= (len(rounds) > ROUNDS)
        else -1
    )


@scalar_kernel
def peel(
    start: int,
    stop: int,
    found: Found,
    cells: np.ndarray,
    rows: np.ndarray,
    rounds: np.ndarray,
    n: int,
    left: np.ndarray,
) -> int:
    """Subtract each row's single entries, which uncovers others. Returns how many were put in `found`.

    For each row `left` gets its fullest cell over its error, and the share of the widest round's that are not empty.
    """
    count, widest = 0, np.argmax(rounds[:, USED])
    for t in range(start, stop):
        before, most = -1, count + rounds[:, USED].sum()
        while before < count:
            before, fullest, full = count, 0.0, 0
            for r in range(len(rounds)):
                width = 2 + rounds[r, DIGITS]
                for at in range(rounds[r, AT], rounds[r, AT] + width * rounds[r, USED], width):
                    total, square = cells[t, at + 1], cells[t, at]
                    if total**2 <= EMPTY**2 * abs(square):
                        continue
                    j = _single(cells, t, r, at, rounds, n) if square > 0 and count < most else -1
                    if j < 0:
                        cells[t, at], fullest, full = (
                            -abs(square),
                            max(fullest, total**2 / abs(square)),
                            full + (r == widest),
                        )
                        continue
                    amplitude = _hash(rounds, r, j)[1]
                    value, square = total / amplitude, square / amplitude**2
                    found.rows[count], found.columns[count], found.values[count], found.squares[count] = (
                        rows[t],
                        j,
                        value,
                        square,
                    )
                    _subtract(cells, t, j, value, square, rounds)
                    count += 1
        left[t, 0], left[t, 1] = np.sqrt(fullest), full / rounds[widest, USED]
    return count


@scalar_kernel
def _propose(cells: np.ndarray, t: int, j: int, rounds: np.ndarray, n: int, guesses: np.ndarray) -> None:
    """The last of `guesses` counts the others."""
    count = guesses[-1]
    if 0 <= j < n and count < _MOST_GUESSES and not _empty_cells(cells, t, j, rounds):
        for k in range(count):
            if guesses[k] == j:
                return
        guesses[count], guesses[-1] = j, count + 1


@scalar_kernel
def _equations(cells: np.ndarray, t: int, rounds: np.ndarray, first: np.ndarray, target: np.ndarray) -> tuple[int, int]:
    """Those of the cells that are not empty, each over its error, and where each cell's begin.

    Returns their number, and that of the rounds for which there was room.
    """
    count = 0
    for r in range(len(rounds)):
        width, before = 2 + rounds[r, DIGITS], count
        for at in range(rounds[r, AT], rounds[r, AT] + width * rounds[r, USED], width):
            if cells[t, at + 1] ** 2 > abs(cells[t, at]):
                if count + width - 1 > len(target):
                    return before, r
                first[at] = count
                for c in range(1, width):
                    target[count], count = cells[t, at + c] / np.sqrt(abs(cells[t, at])), count + 1
    return count, len(rounds)


@scalar_kernel
def _explain(
    cells: np.ndarray,
    t: int,
    rounds: np.ndarray,
    first: np.ndarray,
    target: np.ndarray,
    guesses: np.ndarray,
    found: Found,
    count: int,
) -> int:
    """Orthogonal least squares on the guesses. If that leaves only noise, the count with its entries; otherwise -1."""
    k = len(target)
    most, P, r = min(k - _SPARE_EQUATIONS, k // 2 + 1, len(guesses)), np.zeros((len(guesses), k)), target.copy()
    for g in range(len(guesses)):
        for one in range(len(rounds)):
            at, amplitude = _hash(rounds, one, guesses[g])
            if at >= 0:
                P[g, first[at]] = amplitude = amplitude / np.sqrt(abs(cells[t, at]))
                for place in range(rounds[one, DIGITS]):
                    P[g, first[at] + 1 + place] = amplitude * _digit(rounds, one, guesses[g], place)
    Q, R, b, x, use = (
        np.empty((most, k)),
        np.empty((most, most)),
        np.empty(most),
        np.empty(most),
        np.empty(most, np.int64),
    )
    size = choose(P, Rule(True, most, 0.0, 0.0, 0.0), 1.0 * k, Q, R, r, b, use)
    left = (r * r).sum()
    while size and b[size - 1] ** 2 < _LEAST_T_SQUARED * max(left / (k - size), 1.0):  # the best of many can be chance
        size -= 1
        left += b[size] ** 2
    misfit = max(left / (k - size), 1.0)
    if misfit > _MOST_MISFIT_IN_ERRORS**2:
        return -1
    for one in range(len(rounds)):  # a cell whose equations are all used up would hide any entry
        width = 2 + rounds[one, DIGITS]
        for at in range(rounds[one, AT], rounds[one, AT] + width * rounds[one, USED], width):
            if cells[t, at + 1] ** 2 > abs(cells[t, at]):
                unused = width - 1.0
                for a in range(size):
                    for e in range(first[at], first[at] + width - 1):
                        unused -= Q[a, e] ** 2
                if unused < _LEAST_UNUSED_EQUATION:
                    return -1
    back_substitute(R, b, size, x)
    for a in range(size):
        found.columns[count], found.values[count], found.squares[count] = (
            guesses[use[a]],
            x[a],
            4 * misfit / R[a, a] ** 2,
        )
        count += 1
    return count


@scalar_kernel
def guess(
    start: int,
    stop: int,
    found: Found,
    cells: np.ndarray,
    rows: np.ndarray,
    rounds: np.ndarray,
    n: int,
    lo: int,
    named: tuple[np.ndarray, np.ndarray],
    known: tuple[np.ndarray, np.ndarray],
    left: np.ndarray,
) -> int:
    """Finish the rows that guesses explain. Returns how many entries were put in `found`.

    The first guesses are those `named`, and what is `known` of the rows beside; then the neighbours' neighbours.
    Both are the pointers and columns of local rows.
    """
    first = np.empty(cells.shape[1], np.int64)
    target = np.empty(_MOST_EQUATIONS)
    guesses = np.empty(_MOST_GUESSES + 1, np.int64)
    count, (indptr, columns), m = int(np.int64(0)), known, len(known[0]) - 1
    for t in range(start, stop):
        k, used = _equations(cells, t, rounds, first, target)
        if k <= _SPARE_EQUATIONS or used < 2:
            continue
        i, guesses[-1], tried = rows[t], 0, 0
        for p in range(named[0][i], named[0][i + 1]):
            _propose(cells, t, named[1][p], rounds, n, guesses)
        _propose(cells, t, lo + i, rounds, n, guesses)
        for tier in range(3 if k <= _MOST_EQUATIONS_FOR_SECOND_RING else 2):
            beside = _ADJACENT_ROWS if tier == 1 else 0
            for other in range(max(i - beside, 0), min(i + beside + 1, m) if tier else 0):
                _propose(cells, t, lo + other, rounds, n, guesses)
                for p in range(indptr[other], indptr[other + 1]):
                    j = columns[p]
                    if tier == 1:
                        _propose(cells, t, j + i - other, rounds, n, guesses)
                        _propose(cells, t, j, rounds, n, guesses)
                    elif 0 <= j - lo < m:
                        for q in range(indptr[j - lo], indptr[j - lo + 1]):
                            _propose(cells, t, columns[q], rounds, n, guesses)
            if guesses[-1] > tried:
                tried = guesses[-1]
                after = _explain(cells, t, rounds[:used], first, target[:k], guesses[:tried], found, count)
                if after >= 0:
                    for e in range(count, after):
                        found.rows[e] = i
                    left[t, 0], count = 0.0, after
                    break
    return count
