"""Signs or phases p on the vertices of a graph, with pᵢ ≈ pⱼ·zᵢⱼ/|zᵢⱼ| on as much of the weight |zᵢⱼ| as possible.

Each vertex joins its heaviest neighbour, and the trees become the vertices of a smaller graph whose entries are sums,
so that the edges between two trees vote. Signs are then improved on the way back, level by level. The result is exact
where one exists. The best is NP-hard to find otherwise, and this one is heuristic.
"""

import numpy as np
import scipy.sparse as sp

from ..parallel.layout import Halo, Layout
from . import sparse

# Equal weights would join whole regions at once, before their edges could vote.
_JITTER = 0.01
_SWEEPS = 8


def synchronise(layout: Layout, Z: sp.csr_matrix) -> np.ndarray:
    """For this rank's rows of a symmetric or Hermitian Z with no diagonal. The result has Z's type."""
    Z.eliminate_zeros()
    (i, j, z), across = sparse.entries(layout, Z), Halo(layout, Z.indices)
    parent, turn = _forest(layout, Z, i, j, across)
    if not layout.count(parent != layout.rows):
        return turn
    mine, theirs = parent[i - layout.lo], across.fetch(parent)
    between, turned = mine != theirs, turn.conj()[i - layout.lo] * z * across.fetch(turn)
    coarse = sparse.from_entries(layout, *layout.route(mine[between], theirs[between], turned[between]))
    phases = turn * Halo(layout, parent).fetch(synchronise(layout, coarse))
    return phases if np.iscomplexobj(phases) else _improved(layout, Z, across, phases)


def _row_maxima(indptr: np.ndarray, values: np.ndarray) -> np.ndarray:
    maxima, stored = np.zeros(len(indptr) - 1), np.diff(indptr) > 0
    maxima[stored] = np.maximum.reduceat(values, indptr[:-1][stored])
    return maxima


def _forest(layout: Layout, Z: sp.csr_matrix, i: np.ndarray, j: np.ndarray, across: Halo) -> tuple[np.ndarray, ...]:
    """Each vertex's root, and its phase relative to that. A parent ranks above its child, so there is no cycle."""
    t, weights = i - layout.lo, np.abs(Z.data) * (1 + _JITTER * (0.618034 * ((i ^ j) * 40503 % 65521 + i + j) % 1))
    best = _row_maxima(Z.indptr, weights)
    chosen = np.flatnonzero(weights == best[t])
    theirs = across.extend(best)[across.slots[chosen]]
    chosen = chosen[(theirs > weights[chosen]) | ((theirs == weights[chosen]) & (j[chosen] < i[chosen]))]
    parent, turn = layout.rows.copy(), np.ones(layout.m, Z.dtype)
    parent[t[chosen]], turn[t[chosen]] = j[chosen], Z.data[chosen] / np.abs(Z.data[chosen])
    while True:
        above = Halo(layout, parent)
        grandparent = above.fetch(parent)
        if not layout.count(grandparent != parent):
            return parent, turn
        parent, turn = grandparent, turn * above.fetch(turn)


def _improved(layout: Layout, Z: sp.csr_matrix, across: Halo, signs: np.ndarray) -> np.ndarray:
    """Flip the vertices that gain by it, and gain more than their neighbours."""
    for _ in range(_SWEEPS):
        gain = -signs * sparse.row_sums(Z, Z.data * across.fetch(signs))
        if not layout.count(gain > 0):
            break
        gain *= 1 + _JITTER * (0.618034 * layout.rows % 1)
        signs = np.where(gain > np.maximum(_row_maxima(Z.indptr, across.fetch(gain)), 0), -signs, signs)
    return signs
