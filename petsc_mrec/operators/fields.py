"""Systems such as elasticity: how many fields are interleaved in a sparse operator, and its rigid-body modes."""

from dataclasses import dataclass

import numpy as np

from ..parallel.layout import Halo, Layout
from .sparse import SparseOperator

_SAMPLE = 64
# A row belongs to a system if its entries in each other field cancel to the first fraction of its diagonal, without
# being all below the second. Rows next to a clamped side do not, so the third fraction of the sample decides.
_CANCELS, _COUPLED, _SHARE = 1e-4, 1e-2, 0.25
_GUESSES = (3, 2)
# A mode, or an axis, that adds less than this fraction to the others is rounding.
_DEPENDENT = 1e-12


@dataclass(frozen=True)
class System:
    fields: int = 1
    """How many are interleaved, if A vanishes on a constant in each, as it does on translations. Otherwise 1."""
    block_size: int = 1
    """The host's, or else `fields`."""
    modes: np.ndarray | None = None
    """An orthonormal block: the host's near-null space, or else the rigid-body modes of its coordinates."""
    slenderness: float = 1.0
    """The body's length over its thickness, as far as the modes show it."""
    ground: float = 0.0
    """A typical row's sum over its diagonal, which is the share of the mass in a time step."""


def system(A: SparseOperator, coordinates: np.ndarray | None) -> System:
    layout, given, sample = A.layout, A.block_size, A.layout.sample(_SAMPLE)
    sample = sample[A.totals.negative[sample] > 0]
    fields = _fields(A, sample, [given] if given > 1 else [count for count in _GUESSES if layout.n % count == 0])
    modes = _of_host(A)
    if modes is None and coordinates is not None and fields > 1:
        modes = _rigid_body(layout, coordinates, fields)
    if fields == 1:
        return System(1, given, modes)
    shares = layout.gather(np.abs(A.totals.sums[sample]) / A.diagonal()[sample])
    slenderness = _slenderness(layout, modes, fields) if modes is not None and fields in _GUESSES else 1.0
    return System(fields, fields, modes, slenderness, float(np.quantile(shares, _SHARE)))


def _fields(A: SparseOperator, sample: np.ndarray, counts: list[int]) -> int:
    layout, (t, j, values), diagonal = A.layout, A.entries_of(sample), A.diagonal()[sample, None]
    for count in counts:
        cells, shape = count * np.searchsorted(sample, t) + (j - t - layout.lo) % count, (len(sample), count)
        sums, sizes = (np.bincount(cells, each, count * len(sample)).reshape(shape) for each in (values, abs(values)))
        fits = (abs(sums[:, 1:]) <= _CANCELS * diagonal).all(axis=1) & (sizes[:, 1:] > _COUPLED * diagonal).any(axis=1)
        if layout.count(fits) > _SHARE * layout.sum(len(sample)):
            return count
    return 1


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
