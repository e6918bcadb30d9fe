"""Clusters of rows that are near each other, from a few products.

A probe is non-zero on a random set of columns, the *landmarks*. Where a row hears one of them far above the others,
further probes that are multiplied by the digits of each landmark's number say which. Rows that hear the same landmark
share a column, and two rows are the likelier to do so the more of their columns they share.

If A's zeros are exact and its rounding is local, the landmarks' heights span many decades, so that the tallest in a row
nearly always drowns the rest. Otherwise they are equal, and so few that a row often hears only one.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ....graphs.edges import EdgeSet
from ....parallel.jit import kernel, scalar_kernel
from ....parallel.random import scramble, unit
from ...base import Task
from .matching import Groups

_DOUBLE_NOISE = 1e-13
_SINGLE_NOISE = 1e-6
# The heights, as powers of ten, that leave that precision room for A's own entries.
_DOUBLE_RANGE = (-200, 0)
_SINGLE_RANGE = (-34, 6)
# Those that leave few neighbours apart, with such heights in double precision.
_EXACT_PRODUCTS = 18
_NOISY_PRODUCTS = 30
# If A reaches this many times as far as its entries are above the noise, they decay or its zeros are rounded.
_DECAYING_REACH_RATIO = 1.5
# Rows up to this long are all alike, or nearly, so that one density of landmarks suits them.
_SHORT_ROW_ENTRIES = 20
# Equal landmarks are a row's length apart, within bounds.
_LEAST_SPACING = 4
_MOST_SPACING = 200
# Among longer rows, these multiples of it in turn.
_LONG_ROW_SPACINGS = (0.5, 1, 2.5)
# How far from a whole number a digit may be.
_LEAST_DIGIT_SLACK = 0.02
_MOST_DIGIT_SLACK = 0.3
# Different heights are given up if fewer than this fraction of the rows hear a landmark.
_LEAST_REACHED_SHARE = 0.35
# Of a number's digits.
_LEAST_BASE = 30
# Where a second landmark is always faintly heard.
_MOST_FAINT_BASE = 300
_MOST_BASE_TIMES_NOISE = 0.003
# `grown` takes this many steps through clusters, and as many along edges.
_STEPS = 3


class Round(NamedTuple):
    spacing: int
    """There is one landmark among every so many consecutive rows."""
    base: int
    digits: int
    slack: float
    """How far from a whole number a digit may be."""
    top: float = 1.0
    tallest: float = 1.0
    power: float = 0.0
    """The fraction `tallest` have the height `top`. Below them, height falls as this power of a landmark's rank."""


def _numbered(task: Task, spacing: float, base: float, slack: float | None = None) -> Round:
    noise, spacing = task.survey.noise, max(int(spacing), 1)
    count, base = -(-task.layout.n // spacing), max(min(base, _MOST_BASE_TIMES_NOISE / max(noise, 1e-16)), _LEAST_BASE)
    digits = max(1, math.ceil(math.log(count) / math.log(base)))
    least = math.ceil(count ** (1 / digits)) + 1
    return Round(spacing, least, digits, slack or min(max(100 * noise * least, _LEAST_DIGIT_SLACK), _MOST_DIGIT_SLACK))


def _graded(task: Task) -> Round | None:
    """The round with different heights, if it may work and is needed."""
    noise, evidence = task.survey.noise, task.evidence
    if evidence.reach > _DECAYING_REACH_RATIO * evidence.row_length or noise > (
        _SINGLE_NOISE if evidence.reach > _SHORT_ROW_ENTRIES else _DOUBLE_NOISE
    ):
        return None
    reach, double = max(evidence.reach, _SHORT_ROW_ENTRIES), noise <= _DOUBLE_NOISE
    plain = (
        _numbered(task, reach / 40, math.inf)
        if double
        else _numbered(task, reach / 20, _MOST_FAINT_BASE, _MOST_DIGIT_SLACK / 2)
    )
    (low, high), tallest = _DOUBLE_RANGE if double else _SINGLE_RANGE, plain.spacing / (reach * (20 if double else 8))
    return plain._replace(top=10.0**high, tallest=tallest, power=(low - high) / math.log10(tallest))


def _equal(task: Task) -> list[Round]:
    """The rounds with equal heights, to be taken in turn."""
    length = max(task.evidence.row_length, _LEAST_SPACING)
    # The nearest landmark then drowns the others, if only just.
    decays = task.evidence.reach > _DECAYING_REACH_RATIO * length
    spacings = (
        [min(length, _MOST_SPACING) * factor for factor in _LONG_ROW_SPACINGS]
        if length > _SHORT_ROW_ENTRIES
        else [length]
    )
    return [
        _numbered(task, each, _MOST_FAINT_BASE, _MOST_DIGIT_SLACK) if decays else _numbered(task, each, math.inf)
        for each in spacings
    ]


def products(task: Task) -> int:
    """As many as `clusters` should have."""
    return _EXACT_PRODUCTS if task.survey.noise <= _DOUBLE_NOISE and _graded(task) else _NOISY_PRODUCTS


def clusters(task: Task, most: int) -> list[Groups]:
    """Of each round that at most so many products allow."""
    layout, graded, found = task.layout, _graded(task), list[Groups]()
    rounds, linked = itertools.cycle([graded] if graded else _equal(task)), ~task.survey.lone
    while (most := most - 1 - (one := next(rounds)).digits) >= 0:
        labels = _heard(task, one)
        if (
            one is graded
            and not found
            and layout.count(linked & (labels >= 0)) < _LEAST_REACHED_SHARE * layout.count(linked)
        ):
            rounds = itertools.cycle(_equal(task))
        else:
            found.append(Groups.labelled(layout, labels))
    return found


@kernel
def _landmark(key: int, spacing: int, number: int) -> int:
    return number * spacing + scramble(key, number) % spacing


@kernel
def _rough_power(x: float, power: float) -> float:
    """About x to the -power, ten times as fast: a number's bits are nearly linear in its logarithm."""
    one = np.float64(1).view(np.int64)
    return float(np.int64(one - np.int64(power * (np.float64(x).view(np.int64) - one))).view(np.float64))


@kernel
def _fill(key: int, lo: int, one: Round, X: np.ndarray) -> None:
    for number in range(lo // one.spacing, (lo + X.shape[1]) // one.spacing + 1):
        t, rest = _landmark(key, one.spacing, number) - lo, number
        if 0 <= t < X.shape[1]:
            X[0, t] = one.top * _rough_power(max(unit(key + 1, number) / one.tallest, 1.0), one.power)
            for digit in range(1, len(X)):
                X[digit, t], rest = X[0, t] * (rest % one.base + 1) / one.base, rest // one.base


@kernel
def _decode(key: int, n: int, one: Round, Y: np.ndarray) -> np.ndarray:
    labels = np.full(Y.shape[1], -1)
    for t in range(len(labels)):
        number = 0
        for digit in range(len(Y) - 1, 0, -1):
            value = Y[digit, t] / Y[0, t] * one.base - 1
            if not (-0.5 < value < one.base - 0.5 and abs(value - np.rint(value)) <= one.slack):
                break
            number = number * one.base + int(np.rint(value))
        else:
            name = _landmark(key, one.spacing, number)
            labels[t] = name if name < n else -1
    return labels


def _heard(task: Task, one: Round) -> np.ndarray:
    """For each local row the landmark that it hears, or -1. A wrong answer wastes a few tests."""
    layout, key, X = task.layout, task.stream.key(), np.zeros((1 + one.digits, task.layout.m))
    _fill(key, layout.lo, one, X)
    return _decode(key, layout.n, one, np.ascontiguousarray(task.A(X.T).T))


@scalar_kernel
def _lowest(ends: np.ndarray, marks: np.ndarray) -> np.ndarray:
    lowest = marks.copy()
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        lowest[i], lowest[j] = min(lowest[i], marks[j]), min(lowest[j], marks[i])
    return lowest


@kernel
def _marks(key: int, names: np.ndarray, n: int) -> np.ndarray:
    """Numbers in a random order, whose remainders modulo n are the names."""
    marks = np.empty_like(names)
    for t in range(len(names)):
        marks[t] = (scramble(key, names[t]) >> 36) * n + names[t]
    return marks


def grown(edges: EdgeSet, near: list[Groups], key: int) -> np.ndarray:
    """Labels of larger clusters, without products: for each row, the first in a random order that a few steps reach."""
    marks = _marks(key, edges.layout.rows, edges.layout.n)
    for turn in range(min(len(near), _STEPS)):
        marks = near[(key + turn) % len(near)].lowest(marks)
    for _ in range(_STEPS):
        marks = _lowest(edges.ends, edges.halo.extend(marks))[: len(marks)]
    return marks % edges.layout.n
