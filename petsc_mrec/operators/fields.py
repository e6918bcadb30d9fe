"""Systems such as elasticity: which fields a sparse operator has, and its rigid-body modes."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..parallel.layout import Halo, Layout
from .labels import CANCELS, COUPLED, SHARE, UNKNOWN, by_nodes, in_blocks, mended
from .sparse import SparseOperator

_SAMPLE = 64
_GUESSES = (3, 2)
# A later guess must fit this much more of the sample. Taking the fields in turn can fit part of it by chance.
_CLEARLY = 0.1
# A mode, or an axis, that adds less than this fraction to the others is rounding.
_DEPENDENT = 1e-12


@dataclass(frozen=True)
class System:
    fields: int = 1
    """How many there are, if A vanishes on a constant in each, as it does on translations. Otherwise 1."""
    block_size: int = 1
    """`fields`, if they are interleaved, or else the host's."""
    modes: np.ndarray | None = None
    """An orthonormal block: the host's near-null space, or else the rigid-body modes of its coordinates."""
    slenderness: float = 1.0
    """The body's length over its thickness, as far as the modes show it."""
    labels: np.ndarray | None = None
    """The field of each local row, if there are several."""


def system(A: SparseOperator, coordinates: np.ndarray | None) -> System:
    layout, given, sample, modes = A.layout, A.block_size, A.layout.sample(_SAMPLE), _of_host(A)
    if not A.census.positive:  # entries of one sign cannot cancel
        return System(1, given, modes)
    sample = sample[A.totals.negative[sample] > 0]
    entries = A.entries_of(sample, slots=True)
    best, share = System(1, given, modes), SHARE
    for count in [given] if given > 1 else _GUESSES:
        in_turn = (layout.rows % count).astype(np.uint8)
        others = () if given > 1 else chain(by_nodes(A, sample, count), in_blocks(A, sample, count))
        for labels in chain([in_turn] * (layout.n % count == 0), others):
            if share < 1 - SHARE and (found := _share_that_fits(A, sample, entries, labels, count)) > share:
                best, share = System(count, count if labels is in_turn else 1, modes, 1.0, labels), found + _CLEARLY
    if best.labels is not None and best.block_size == 1:
        return replace(best, labels=mended(A, best.labels, best.fields))
    if best.fields > 1 and modes is None and coordinates is not None:
        modes = _rigid_body(layout, coordinates, best.fields)
    if modes is None or best.fields not in _GUESSES:
        return best
    return replace(best, modes=modes, slenderness=_slenderness(layout, modes, best.fields))


def _share_that_fits(
    A: SparseOperator, sample: np.ndarray, entries: tuple[np.ndarray, ...], labels: np.ndarray, count: int
) -> float:
    layout, (t, j, values), diagonal = A.layout, entries, A.diagonal()[sample, None]
    theirs, mine = A.halo.extend(labels)[j].astype(int), labels[t].astype(int)
    is_open = (count <= UNKNOWN) & ((theirs == UNKNOWN) | (mine == UNKNOWN))
    rows, shape = np.searchsorted(sample, t), (len(sample), count)
    cells = count * rows + (theirs - mine) % count
    sums, sizes = (np.bincount(cells, each, count * len(sample)).reshape(shape) for each in (values, abs(values)))
    fits = (abs(sums[:, 1:]) <= CANCELS * diagonal).all(axis=1) & (sizes[:, 1:] > COUPLED * diagonal).any(axis=1)
    judged = np.bincount(rows, is_open, len(sample)) == 0
    return layout.count(fits & judged) / max(layout.count(judged), SHARE * layout.sum(len(sample)), 1)


def _orthonormal(layout: Layout, block: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(layout.sum(block.T @ block))
    kept = values > _DEPENDENT * values[-1]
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
    if np.flatnonzero(extents > _DEPENDENT * extents.max()).tolist() != list(range(d)):
        return None
    along, points = np.eye(d)[layout.rows % d], points / np.sqrt(extents.max())
    turns = [along[:, a] * points[:, b] - along[:, b] * points[:, a] for a in range(d) for b in range(a)]
    return _orthonormal(layout, np.column_stack([along, *turns]))


def _slenderness(layout: Layout, modes: np.ndarray, d: int) -> float:
    """The rotations of a rod hardly move it lengthwise, and those of a plate do little but move it out of its plane.

    Σ vvᵀ over the points and the orthonormal rotations v is free of the basis. For a box with sides s, its eigenvalue
    along the axis a is the sum of s_b² / (s_a² + s_b²) over the other axes.
    """
    if modes.shape[1] != d * (d + 1) // 2:
        return 1.0
    rows = layout.rows[layout.rows % d == 0, None] + np.arange(d)
    nodes = Halo(layout, rows.ravel()).fetch(modes).reshape(-1, d, modes.shape[1])
    shares = np.linalg.eigvalsh(layout.sum(np.einsum("nak,nbk->ab", nodes, nodes))) - 1  # less the translations
    return float(np.sqrt(max((d - 1) / max(min(shares[0], d - 1 - shares[-1]), _DEPENDENT) - 1, 1)))
