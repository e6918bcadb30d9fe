"""The large entries of A that a block of white probes supports.

With Z the random signs and R = (A - Â) Z, both Rᵢ·Zⱼ/k and Rⱼ·Zᵢ/k estimate what is left of Aᵢⱼ. The unknown
entries act as noise, of a size that each row's residual shows. A step moves every entry of Â by the mean of its two
estimates, weighted by their precisions, and drops those that do not reach their bar in standard deviations.
"""

from typing import NamedTuple

import numpy as np

from ....graphs.bits import LANES, SIGNS, add_signs, ones, pack_below, signed_sum
from ....graphs.edges import EdgeSet, Incidence, Pairs
from ....parallel.jit import kernel, scalar_kernel
from ....parallel.threads import in_parallel
from ...base import Task
from . import codes
from .fields import by_fields

SKETCHED = 128
"""The most probes that a sketch covers."""
BLOCK = 8
"""Probes in one block of products. More would be most of the memory."""
# A residual this small beside its row is the rounding of single precision, in which the images are kept.
_FINISHED_RESIDUAL = 3e-7
# A row is solved by itself for as long as a sweep over its entries explains this fraction of its residual.
_LEAST_EXPLAINED_SHARE = 0.3
# A sketch keeps the signs of the residuals above this fraction of their root mean square, which loses least: a fifth.
_SKETCH_THRESHOLD = 0.61
# A positive entry serves only to lower the noise, which it does not do below this many standard deviations.
_POSITIVE_BAR = 3.8


class RowEstimates(NamedTuple):
    """What is known of each local row. All but its `size` is relative to that."""

    size: np.ndarray
    diagonal: np.ndarray
    variance: np.ndarray
    """Of its estimate of an entry."""
    sketches: np.ndarray
    """Two words each of the residual's signs, of a mask on its large values and of the row's code; then the
    bits of two floats, for `matching`: the weight of its matches, and their precision, which is zero if it is finished.
    """


@kernel
def _store(start: int, stop: int, images: np.ndarray, size: np.ndarray, Y: np.ndarray, first: int) -> None:
    for i in range(start, stop):
        inverse = 1 / size[i]
        for c in range(len(images)):
            Y[i, first + c] = images[c, i] * inverse


@kernel
def _squares(r: np.ndarray, level: np.float32) -> tuple[np.float32, np.float32]:
    """Σ r², and Σ |r| over those above a level."""
    squares = large = np.float32(0)
    for c in range(len(r)):
        squares += r[c] * r[c]
        large += abs(r[c]) if abs(r[c]) > level else np.float32(0)
    return squares, large


@kernel
def _sort(near: Incidence, i: int, names: np.ndarray) -> None:
    """Row i's edges by the global number of their other ends."""
    for p in range(near.indptr[i] + 1, near.indptr[i + 1]):
        q, slot, end = p, near.slots[p], near.ends[p]
        while q > near.indptr[i] and names[near.slots[q - 1]] > names[slot]:
            near.slots[q], near.ends[q] = near.slots[q - 1], near.ends[q - 1]
            q -= 1
        near.slots[q], near.ends[q] = slot, end


@kernel
def _sweep(r: np.ndarray, i: int, Z: np.ndarray, near: Incidence, left: np.ndarray, table: np.ndarray) -> np.float32:
    """Gauss-Seidel on the least squares of row i alone. Returns by how much ‖r‖² fell."""
    k, explained = np.float32(len(r)), np.float32(0)
    for p in range(near.indptr[i], near.indptr[i + 1]):
        change = signed_sum(r, Z, near.slots[p], table) / k
        add_signs(r, -change, Z, near.slots[p], table)
        left[near.ends[p]] += change
        explained += k * change**2
    return explained


@kernel
def _without_own(r: np.ndarray, i: int, Z: np.ndarray, table: np.ndarray) -> np.float32:
    """Take the row's own code out of r, and return its coefficient."""
    own = signed_sum(r, Z, i, table) / np.float32(len(r))
    add_signs(r, -own, Z, i, table)
    return own


@kernel
def _sketch(
    r: np.ndarray,
    mean: float,
    size: float,
    spare: float,
    planes: np.ndarray,
    words: np.ndarray,
    out: np.ndarray,
    i: int,
) -> None:
    """Of a residual with this mean square, in a row with this fraction of its equations to spare."""
    level = np.float32(_SKETCH_THRESHOLD * np.sqrt(mean))
    pack_below(r, np.float32(0), planes, 0)
    pack_below(r, -level, planes, 1)
    pack_below(r, level, planes, 2)
    for w in range(2):
        valid = ~np.uint64(0) >> np.uint64(max(64 * (w + 1) - len(r), 0)) if len(r) > 64 * w else np.uint64(0)
        out[i, w], out[i, 2 + w] = words[0, w], (words[1, w] | ~words[2, w]) & valid
    squares, large = _squares(r, level)
    gain = size * squares / (len(r) * large)  # an entry is this times its match with the sketch
    weight = spare / (gain**2 * (ones(out[i, 2]) + ones(out[i, 3])))
    live = mean > _FINISHED_RESIDUAL**2 and large > 0
    out[i, 6] = np.float64(weight * gain if live else 0).view(np.uint64)
    out[i, 7] = np.float64(weight if live else 0).view(np.uint64)


@kernel
def _measure(
    start: int,
    stop: int,
    which: np.ndarray,
    Y: np.ndarray,
    Z: np.ndarray,
    near: Incidence,
    names: np.ndarray,
    values: np.ndarray,
    rows: RowEstimates,
    left: np.ndarray,
    table: np.ndarray,
) -> None:
    """Form each row's residual. From it, update `rows`, and put in `left` what this end sees left of each edge."""
    k, (indptr, slots, ends), zero = Y.shape[1], near, np.float32(0)
    r, planes = np.empty(k, np.float32), np.zeros((3, SKETCHED // 8), np.uint8)
    words, sketched = planes.view(np.uint64), r[:SKETCHED]
    for i in which[start:stop]:
        inverse, count = 1 / rows.size[i], indptr[i + 1] - indptr[i]
        for c in range(k):
            r[c] = Y[i, c]
        for p in range(indptr[i], indptr[i + 1]):
            add_signs(r, np.float32(-values[ends[p] >> 1] * inverse), Z, slots[p], table)
        own, squares, explained = _without_own(r, i, Z, table), _squares(r, zero)[0], zero
        damping = np.float32(1 / (k - 1 + count))  # the Gram matrix of the row's codes is below 2 (k + count)
        for p in range(indptr[i], indptr[i + 1]):
            left[ends[p]] = change = signed_sum(r, Z, slots[p], table) * damping
            explained += np.float32(k) * change**2
        # The row may be complete, so solve it by itself.
        if explained > _LEAST_EXPLAINED_SHARE * squares and 3 * count < k:
            _sort(near, i, names)  # for the same result on any number of ranks
            for p in range(indptr[i], indptr[i + 1]):
                add_signs(r, -left[ends[p]], Z, slots[p], table)
            while explained > _LEAST_EXPLAINED_SHARE * squares > k * (0.1 * _FINISHED_RESIDUAL) ** 2:
                squares, change = _squares(r, zero)[0], _without_own(r, i, Z, table)
                own, explained = own + change, np.float32(k) * change**2 + _sweep(r, i, Z, near, left, table)
            squares = _squares(r, zero)[0]
        spare = max(k - 1 - count, k / 4)
        rows.diagonal[i], rows.variance[i] = own, max(squares / k, _FINISHED_RESIDUAL**2) / spare
        _sketch(sketched, squares / k, rows.size[i], spare / k, planes, words, rows.sketches, i)


@scalar_kernel
def _step(
    ends: np.ndarray, values: np.ndarray, bars: np.ndarray, left: np.ndarray, size: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    keep = np.empty(len(ends), np.bool_)
    for e in range(len(ends)):
        i, j = ends[e, 0], ends[e, 1]
        p, q = precision[i], precision[j]
        values[e] += (p * size[i] * left[e, 0] + q * size[j] * left[e, 1]) / (p + q)
        bar = bars[e] if values[e] < 0 else max(bars[e], _POSITIVE_BAR)
        keep[e] = values[e] ** 2 * (p + q) > bar**2
    return keep


@scalar_kernel
def _unscaled(ends: np.ndarray, values: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    entries = np.empty(len(values))
    for e in range(len(values)):
        entries[e] = values[e] * (inverse[ends[e, 0]] * inverse[ends[e, 1]])
    return entries


class Estimate:
    def __init__(self, task: Task, scale: np.ndarray | None = None) -> None:
        """With a `scale` s, the entries estimated are those of diag(s) A diag(s)."""
        task, self.fields = by_fields(task)
        self.task, self.layout = task, task.layout
        m, sizes = self.layout.m, task.survey.sizes
        live, self.is_scaled = sizes > 0, scale is not None
        if scale is None:  # this keeps the squares of the entries in range
            scale = np.full(m, np.exp(-0.5 * self.layout.sum(np.log(sizes[live]).sum()) / self.layout.count(live)))
        self.scale = scale
        self.edges = EdgeSet(self.layout)
        self.rows = RowEstimates(
            np.where(live, sizes * scale**2, 1), np.zeros(m), np.ones(m), np.zeros((m, 8), np.uint64)
        )
        self.near = self.edges.incidence()
        """Of the last step, with the edges that it dropped."""
        self.keys = np.empty(0, np.int64)
        self._first_images: np.ndarray | None = None
        self._Y, self._Z = np.empty((m, 0), np.float32), np.empty((m, 0), np.uint8)

    @property
    def probes(self) -> int:
        return self._Y.shape[1]

    @property
    def diagonal(self) -> np.ndarray:
        """Of A. Positive: no less than its own standard deviation."""
        return np.maximum(self.rows.diagonal, np.sqrt(self.rows.variance)) * self.rows.size / self.scale**2

    def row_norms(self) -> np.ndarray:
        """Of A, from the first `BLOCK` probes and the survey's two. The `diagonal` would need many more."""
        if self._first_images is None:
            self._first_images = self._images(self._words(BLOCK), 0)
        survey, unit = self.task.survey, self.scale**2
        images = np.vstack((self._first_images, survey.images.T)) * unit
        return np.where(
            survey.lone, np.abs(survey.ones), np.sqrt(np.einsum("ki,ki->i", images, images) / len(images)) / unit
        )

    @property
    def unexplained(self) -> np.ndarray:
        """The norm of what is left of each row, or zero if that is rounding."""
        return (
            np.where(self.rows.sketches[:, 7] != 0, np.sqrt(self.rows.variance * self.probes) * self.rows.size, 0)
            / self.scale**2
        )

    @property
    def screen(self) -> float:
        """The fraction of its bar that an entry must reach in the sketches, so that most at the bar do."""
        return 0.85 * min(SKETCHED / self.probes, 1) ** 0.5

    def entries(self) -> np.ndarray:
        """Of A, for each of the edges. Those between components only serve to lower the noise, and are zero here."""
        entries = _unscaled(self.edges.ends, self.edges.values, self.edges.halo.extend(1 / self.scale))
        if self.fields > 1:
            labels = (self.edges.names % self.fields).astype(np.uint8)[self.edges.ends]
            entries[labels[:, 0] != labels[:, 1]] = 0
        return entries

    def _words(self, probes: int) -> np.ndarray:
        """Each row's signs in at least so many probes."""
        new_words = max(probes + 31, SKETCHED) // 32 - len(self.keys)
        self.keys = np.r_[self.keys, [self.task.stream.key() % 2**32 for _ in range(new_words)]].astype(np.int64)
        return codes.codes(self.keys, self.layout.rows)

    def _images(self, words: np.ndarray, first: int) -> np.ndarray:
        """As rows, of a block of probes."""
        if (images := self._first_images) is not None:
            self._first_images = None
            return images
        codes.fill_probes(words[:, first // 32].copy(), first % 32, X := np.empty((BLOCK, self.layout.m)))
        return np.ascontiguousarray(self.task.A((X * self.scale if self.is_scaled else X).T).T)

    def widen(self, count: int) -> None:
        """By a multiple of `LANES` probes."""
        assert count % LANES == 0
        layout, old = self.layout, self.probes
        words, Y = self._words(old + count), np.empty((layout.m, old + count), np.float32)
        Y[:, :old], size = self._Y, self.rows.size
        factor = self.scale if self.is_scaled else self.scale**2
        for first in range(old, old + count, BLOCK):
            images = self._images(words, first)
            if first == 0:
                size[:] = np.maximum(size, np.maximum(images.max(axis=0), -images.min(axis=0)) * factor)
            in_parallel(_store, layout.m, images.size, images, size / factor, Y, first)
            del images
        self._Y, self._Z = Y, words.view(np.uint8)
        self.rows.sketches[:, 4:6] = np.ascontiguousarray(words[:, :4]).view(np.uint64)

    def step(self, proposals: list[tuple[Pairs, float]], wanted: np.ndarray) -> None:
        """Take the proposals out of their list. Only their rows, and those `wanted`, are measured again.

        The sketches are those of the residuals before the step.
        """
        edges, rows = self.edges, self.rows
        del self.near
        which = np.flatnonzero(wanted | edges.add(proposals))
        left, Z = np.zeros(edges.ends.shape, np.float32), edges.halo.extend(self._Z)
        self.near = edges.incidence()
        arguments = which, self._Y, Z, self.near, edges.names, edges.values, rows, left.ravel(), SIGNS
        in_parallel(_measure, len(which), len(which) * self.probes, *arguments)
        edges.complete(left)
        size, precision = edges.halo.extend(rows.size), edges.halo.extend(1 / (rows.variance * rows.size**2))
        edges.keep(_step(edges.ends, edges.values, edges.bars, left, size, precision))
