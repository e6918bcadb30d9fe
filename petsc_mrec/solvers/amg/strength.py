"""The graph of which nodes are near each other: an edge weighs minus the trace of its block, on the translations.

For a scalar operator that is the graph of its negative entries. Positive ones make no edge, nor do weak ones.
"""

import numpy as np

from ...parallel.jit import scalar_kernel
from ...parallel.nodes import Size, size_of
from ..gauss_seidel import INDEX, Adjacency
from .blocks import Blocks
from .near_null import NearNull
from .triangle import RelabelledEdges, Triangle, is_mine, joined


@scalar_kernel
def _weigh(
    first: int,
    last: int,
    start: np.ndarray,
    ends: np.ndarray,
    values: np.ndarray,
    size: Size,
    guide: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    heaviest: np.ndarray,
) -> None:
    B, base = len(size), np.uint64(start[first])
    for i in range(np.uint64(first), np.uint64(last)):
        for p in range(np.uint64(start[i]), np.uint64(start[i + np.uint64(1)])):
            j, weight = ends[p], 0.0
            for a in range(B):
                term = guide[i, a] * values[(p - base) * np.uint64(B * B) + np.uint64(a * B + a)] * guide[j, a]
                sums[i, a] += term
                sums[j, a] += term
                weight -= term
            weights[p] = weight
            heaviest[i], heaviest[j] = max(heaviest[i], weights[p]), max(heaviest[j], weights[p])


@scalar_kernel
def _keep_strong(
    start: np.ndarray, ends: np.ndarray, weights: np.ndarray, least: np.ndarray, starts: np.ndarray, kept: np.ndarray
) -> None:
    """The weights are moved up in place. Every edge is written, and kept by advancing past it."""
    count = np.uint64(0)
    for i in range(len(start) - 1):
        for p in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            kept[count], weights[count] = ends[p], weights[p]
            count += np.uint64(weights[count] > min(least[i], least[ends[p]]))
        starts[i + 1] = count


def _within_fields(A: Blocks, fields: np.ndarray, weights: np.ndarray, heaviest: np.ndarray) -> None:
    rows = np.repeat(np.arange(A.layout.m), np.diff(A.start))
    weights[fields[rows] != fields[A.ends]] = 0
    heaviest[:] = 0
    for ends in (rows, A.ends):
        np.maximum.at(heaviest, ends, weights)


def graph_of(A: Blocks, V: NearNull, threshold: float) -> Triangle:
    """An edge is kept if it is above `threshold` times the heaviest of either end.

    The ground is what the translations' energies leave over. A node that is held in some fields only has none.
    """
    layout, guide, (ghosts, rows, ends, blocks) = A.layout, np.ascontiguousarray(V.guide), A.cut
    weights, heaviest = np.empty(len(A.ends) + 1, np.float32), np.zeros(layout.m, np.float32)
    sums = np.einsum("iaa->ia", A.diagonal) * guide * guide
    for first, last, values in A.chunks():
        _weigh(first, last, A.start, A.ends, values, size_of(A.size), guide, weights, sums, heaviest)
    terms = guide[rows] * np.einsum("iaa->ia", blocks) * A.halo.remote(guide)[ends]
    np.add.at(sums, rows, terms)
    across = -terms.sum(axis=1).astype(np.float32)
    if V.fields is not None:
        _within_fields(A, V.fields, weights[:-1], heaviest)
        across *= V.fields[rows] == A.halo.remote(V.fields)[ends]
    np.maximum.at(heaviest, rows, across)
    least, start, kept = heaviest * np.float32(threshold), np.zeros(layout.m + 1, INDEX), np.empty(len(weights), INDEX)
    _keep_strong(A.start, A.ends, weights, least, start, kept)
    within = Adjacency(start, kept[: start[-1]], weights[: start[-1]])
    ground = sums[:, 0] if A.size == 1 else V.translations * np.where(guide != 0, sums, np.inf).min(axis=1)
    ground = np.where((ground > 0) & (ground < np.inf), ground, 0)
    if layout.comm.size == 1:
        return Triangle(layout, within, ground, ghosts)
    i, j = rows.astype(np.int64) + layout.lo, ghosts[ends]
    mine = (across > np.minimum(least[rows], A.halo.remote(least)[ends])) & is_mine(i, j)
    labels = np.arange(layout.m, dtype=INDEX)
    return joined(layout, ground, RelabelledEdges(within, labels, labels), i[mine], j[mine], across[mine])
