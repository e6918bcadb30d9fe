"""Systems such as elasticity: which fields a sparse operator has, and its rigid-body modes."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..parallel.layout import Layout
from .labels import CANCELS, COUPLED, SHARE, UNKNOWN, by_nodes, in_blocks, mended
from .sparse import SparseOperator

_SAMPLED_ROWS = 64
GUESSES = (3, 2)
# A guess is worth mending if the other fields cancel to this fraction of the diagonal.
_MOST_UNCANCELLED_SHARE = 0.1
# A mode, or an axis, that adds less than this fraction to the others is rounding.
_DEPENDENT_MODE_SHARE = 1e-12


@dataclass(frozen=True)
class System:
    fields: int = 1
    """How many there are, if A vanishes on a constant in each, as it does on translations. Otherwise 1."""
    block_size: int = 1
    """`fields`, if they are interleaved, or else the host's."""
    modes: np.ndarray | None = None
    """An orthonormal block: the host's near-null space, or else the rigid-body modes of its coordinates."""
    labels: np.ndarray | None = None
    """The field of each local row, if there are several."""
    has_rotations: bool = False
    """Whether it is a body whose modes are more than its translations, and no more than its rigid motions."""


def system(A: SparseOperator, coordinates: np.ndarray | None) -> System:
    layout, given, sample, modes = A.layout, A.block_size, A.layout.sample(_SAMPLED_ROWS), _of_host(A)
    if not A.census.positive:  # entries of one sign cannot cancel
        return System(1, given, modes)
    sample = sample[A.totals.negative[sample] > 0]
    entries = A.entries_of(sample, slots=True)
    for count in [given] if given > 1 else GUESSES:
        in_turn = (layout.rows % count).astype(np.uint8)
        best, share = in_turn, _fitting(A, sample, entries, in_turn, count)[0] * (layout.n % count == 0)
        for labels in () if given > 1 else chain(by_nodes(A, count), in_blocks(A, sample, count)):
            # Taking the fields in turn fits most rows even if a missing one has shifted all that come after it.
            differs = layout.count((labels != best) & (labels != UNKNOWN))
            if differs and _fitting(A, sample, entries, labels, count)[1] > max(2 * SHARE, share - SHARE):
                labels = mended(A, labels, count)
                if (found := _fitting(A, sample, entries, labels, count)[0]) >= share:
                    best, share = labels, found
        if share > SHARE and layout.count(best != in_turn):
            return System(count, 1, modes, best, _are_rigid(A, modes, count))
        if share > SHARE:
            modes = _rigid_body(layout, coordinates, count) if modes is None and coordinates is not None else modes
            return System(count, count, modes, best, _are_rigid(A, modes, count))
    return System(1, given, modes)


def _fitting(
    A: SparseOperator, sample: np.ndarray, entries: tuple[np.ndarray, ...], labels: np.ndarray, count: int
) -> tuple[float, float]:
    """The share of the sampled rows whose other fields cancel; and of the labelled ones where they nearly do."""
    layout, (t, j, values), diagonal = A.layout, entries, A.diagonal()[sample, None]
    theirs, shape, limit = A.halo.extend(labels)[j].astype(int), (len(sample), count), max(count, UNKNOWN)
    cells, values = count * np.searchsorted(sample, t) + (theirs - labels[t]) % count, values * (theirs < limit)
    sums, sizes = (np.bincount(cells, each, count * len(sample)).reshape(shape) for each in (values, abs(values)))
    is_known, others = labels[sample] < limit, abs(sums[:, 1:]).max(axis=1, keepdims=True) / diagonal
    is_coupled = is_known[:, None] & (sizes[:, 1:] > COUPLED * diagonal).any(axis=1, keepdims=True)
    exactly, nearly = (layout.count(is_coupled & (others <= most)) for most in (CANCELS, _MOST_UNCANCELLED_SHARE))
    return exactly / max(layout.sum(len(sample)), 1), nearly / max(layout.count(is_known), 1)


def _are_rigid(A: SparseOperator, modes: np.ndarray | None, fields: int) -> bool:
    """Whether there are as many as a body with rotations has, and A nearly vanishes on their sum in many rows."""
    if modes is None or not fields < modes.shape[1] <= fields * (fields + 1) // 2:
        return False
    layout, size = A.layout, np.sqrt(modes.shape[1] / A.layout.n)
    image = A.uncounted(modes.sum(axis=1, keepdims=True))[:, 0]
    cancelled = layout.count(abs(image) < _MOST_UNCANCELLED_SHARE * size * A.diagonal())
    return cancelled > SHARE * layout.count(A.totals.negative > 0)


def _orthonormal(layout: Layout, block: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(layout.sum(block.T @ block))
    kept = values > _DEPENDENT_MODE_SHARE * values[-1]
    return block @ (vectors[:, kept] / np.sqrt(values[kept]))


def _of_host(A: SparseOperator) -> np.ndarray | None:
    space = A.host and A.host.getNearNullSpace()
    if not space:
        return None
    columns = [vec.array_r for vec in space.getVecs()] + [np.ones(A.layout.m)] * space.hasConstant()
    return _orthonormal(A.layout, np.stack(columns, axis=1) * A.frame.sides(A.layout)[1][:, None]) if columns else None


def _rigid_body(layout: Layout, points: np.ndarray, d: int) -> np.ndarray | None:
    """None unless the points span as many of their first axes as there are fields."""
    points = points - layout.sum(points.sum(axis=0)) / layout.n
    extents = layout.dot(points, points) / layout.n
    if np.flatnonzero(extents > _DEPENDENT_MODE_SHARE * extents.max()).tolist() != list(range(d)):
        return None
    along, points = np.eye(d)[layout.rows % d], points / np.sqrt(extents.max())
    turns = [along[:, a] * points[:, b] - along[:, b] * points[:, a] for a in range(d) for b in range(a)]
    return _orthonormal(layout, np.column_stack([along, *turns]))
