"""The vectors V on which an operator nearly vanishes, in the form that the levels carry them.

A coarse node has one unknown for each vector, so below the finest level V is the identity. The leading vectors are the
*translations*, a constant in each field, by which the strength of an edge is judged.

Where the fields do not take turns within each rank, every row is a node, and a group keeps to one field. Each field
then needs only those combinations of the vectors that differ on it.
"""

from dataclasses import dataclass

import numpy as np

from ...operators import SparseOperator
from ...operators.fields import System
from ...parallel.layout import Layout

# A vector that adds less than this share of its square to the others is no new one.
_DEPENDENT_SHARE = 1e-10
# Vectors that hold all but this share of a translation's square are taken to hold it.
_MISSING_SHARE = 1e-6


@dataclass(frozen=True)
class NearNull:
    count: int
    translations: int
    guide: np.ndarray
    """For each node, the sum of the translations."""
    vectors: np.ndarray | None = None
    """For each node a matrix in single precision, with a column for each vector. None for the identity."""
    fields: np.ndarray | None = None
    """Of each node, if groups must keep to one."""

    @property
    def size(self) -> int:
        """The unknowns of a node."""
        return self.guide.shape[1]

    def on_groups(self, groups: int, fields: np.ndarray | None) -> "NearNull":
        guide = np.tile(np.float32(np.arange(self.count) < self.translations), (groups, 1))
        return NearNull(self.count, self.translations, guide, fields=fields)


def _beyond(layout: Layout, modes: np.ndarray, constants: np.ndarray, are_null: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `constants`, whose supports are apart, the modes hold; and an orthogonal basis of what is left.

    All count as held if they `are_null`, as a system's are known to be.
    """
    gram, overlaps = layout.sum(modes.T @ modes), layout.sum(constants.T @ modes)
    squares = np.maximum(layout.dot(constants, constants), np.finfo(float).tiny)
    held = np.einsum("ak,ak->a", overlaps @ np.linalg.pinv(gram, _DEPENDENT_SHARE, hermitian=True), overlaps)
    is_held = are_null | (held > (1 - _MISSING_SHARE) * squares)
    shares = overlaps[is_held] / squares[is_held, None]
    values, basis = np.linalg.eigh(gram - overlaps[is_held].T @ shares)
    is_new = values > _DEPENDENT_SHARE * np.trace(gram)
    basis = (basis[:, is_new] * np.sqrt(squares.max() / values[is_new]))[:, ::-1]
    return is_held, modes @ basis - constants[:, is_held] @ (shares @ basis)


def near_null(A: SparseOperator, system: System, smooth: np.ndarray | None) -> NearNull:
    """From the system's modes, or else a constant in each field. For a scalar, `smooth` takes the constant's place.

    A system vanishes on its constants, whatever scaling was fitted to its graph.
    """
    layout, modes, size = A.layout, system.modes, system.block_size
    is_free = A.totals.negative + A.totals.positive > 0  # a fixed unknown belongs to no group
    constant = is_free * (1.0 if smooth is None or system.fields > 1 else smooth / layout.max(smooth.max(initial=0.0)))
    if modes is not None and layout.count(~is_free):
        modes = modes * is_free[:, None]
    is_in_turn = size > 1 and not layout.count(layout.m % size) and (system.fields == size or modes is not None)
    if is_in_turn and (found := _of_nodes(layout, constant, modes, size, system.fields == size)):
        return found
    labels = system.labels if system.labels is not None and system.fields > 1 else None
    bases = [
        _of_field(layout, constant, modes, None if labels is None else labels == field)
        for field in range(1 if labels is None else system.fields)
    ]
    vectors = np.zeros((layout.m, 1, max(basis.shape[1] for basis in bases)), np.float32)
    for basis in bases:
        vectors[:, 0, : basis.shape[1]] += basis
    return NearNull(vectors.shape[2], 1, vectors[:, :, 0], vectors, None if labels is None else labels.astype(float))


def _of_nodes(
    layout: Layout, constant: np.ndarray, modes: np.ndarray | None, size: int, are_null: bool
) -> NearNull | None:
    """None if the modes hold no translation."""
    constants = (constant.reshape(-1, size, 1) * np.eye(size)).reshape(-1, size)
    is_held, others = (
        (np.ones(size, bool), constants[:, :0]) if modes is None else _beyond(layout, modes, constants, are_null)
    )
    if not (count := int(is_held.sum())):
        return None
    vectors = np.empty((layout.m, count + others.shape[1]), np.float32)
    vectors[:, :count], vectors[:, count:] = constants[:, is_held], others
    guide = (constant.reshape(-1, size) * is_held).astype(np.float32)
    return NearNull(vectors.shape[1], count, guide, vectors.reshape(-1, size, vectors.shape[1]))


def _of_field(layout: Layout, constant: np.ndarray, modes: np.ndarray | None, rows: np.ndarray | None) -> np.ndarray:
    constant = (constant if rows is None else constant * rows)[:, None]
    if modes is None:
        return constant
    is_held, others = _beyond(layout, modes if rows is None else modes * rows[:, None], constant, rows is not None)
    return np.hstack([constant, others]) if is_held[0] or not others.shape[1] else others
