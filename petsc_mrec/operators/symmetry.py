"""How far an operator is from symmetric, and a symmetric one to stand in for it where that is not far.

Asymmetry is ‖K‖/‖A‖ in the Frobenius norm, for the skew part K of A. A is first scaled to rows of one size.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import NotDefinite
from ..graphs import sparse
from ..graphs.synchronise import synchronise
from ..parallel.layout import Halo, Layout
from ..parallel.random import Stream
from .base import Operator
from .sparse import SparseOperator

# The asymmetry that storing entries to six digits can leave.
ROUNDED_ENTRIES = 3e-6
# That of products which hide an inner solve.
ROUNDED_PRODUCTS = 2e-4
# Over all entries.
_MOST_SLIGHT_ASYMMETRY = 0.1
# For any one entry of K. One-sided boundary stencils reach a quarter.
_MOST_SLIGHT_ENTRY = 0.3
# An entry of K above this may come from a scaling of the rows.
_LEAST_SCALED_ENTRY = 0.05
# That is undone if it cuts the asymmetry by this factor.
_LEAST_SCALING_GAIN = 2.0
# Of the diagonal. The scaling that hides convection spreads it further.
_MOST_SCALING_SPREAD = 1e3
# Logarithms of ratios are carried as angles this much smaller, which never wrap.
_ANGLE_SCALE = 1e-3
_PROBES = 5
# So many skew entries show whether they follow the diagonal, which must leave at most this share of their logarithms.
_SAMPLED_SKEW_ENTRIES = 500
_MOST_UNEXPLAINED_SKEW = 0.6


def not_symmetric(asymmetry: float) -> NotDefinite:
    return NotDefinite(f"the operator is not symmetric: xᵀAy and yᵀAx differ by a relative {asymmetry:.0e}")


def asymmetries(layout: Layout, block: np.ndarray, images: np.ndarray) -> np.ndarray:
    """An estimate from each pair of a block's columns. Each is the truth times the size of a standard normal."""
    found = []
    for a, b in itertools.combinations(range(block.shape[1]), 2):
        forward, backward = block[:, a] * images[:, b], block[:, b] * images[:, a]
        size = layout.norm(forward) + layout.norm(backward)
        found.append(abs(layout.sum(np.subtract(forward, backward, out=forward).sum())) / (size or 1))
    return np.array(found)


def asymmetry_of(A: Operator, stream: Stream) -> float:
    """For any operator, with its rows evened out by its diagonal. It is zero if rounding can account for it."""
    diagonal, probes = A.diagonal(), stream.white(A.layout.rows, 3 if A.stored else 2)
    if diagonal is not None:
        probes = probes / np.sqrt(np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1))[:, None]
    found = float(asymmetries(A.layout, probes, A(probes)).max())
    return found if found > (ROUNDED_ENTRIES if A.stored and A.copy is None else ROUNDED_PRODUCTS / 2) else 0.0


def symmetrised(A: Operator, stream: Stream, unit: np.ndarray | None = None, hastily: bool = False) -> Operator:
    """For an A that has been found unsymmetric. Raises if it is far from symmetric.

    The search for a scaling of its rows costs as much as a multigrid set-up. Done `hastily`, it is made only if the
    diagonal suggests one.
    """
    if A.sparse is not None:
        return _from_entries(A.sparse, hastily)
    if unit is None:  # or else the heaviest rows would hide all the others
        sizes = np.abs(A(stream.white(A.layout.rows, _PROBES))).mean(axis=1)
        unit = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    probes = stream.white(A.layout.rows, _PROBES) * unit[:, None]
    asymmetry = float(np.sqrt(np.mean(asymmetries(A.layout, probes, A(probes)) ** 2)))
    if asymmetry > _MOST_SLIGHT_ASYMMETRY:
        raise not_symmetric(asymmetry)
    return A.symmetric_part(asymmetry)


class _Skew(NamedTuple):
    overall: float
    largest: float
    rows: sp.csr_matrix
    transpose: sp.csr_matrix
    """Both with a unit diagonal."""


def _skew(A: SparseOperator) -> _Skew:
    layout, diagonal = A.layout, A.diagonal()
    rows = sparse.scaled(layout, A.rows(), np.where(diagonal > 0, diagonal, 1) ** -0.5)
    transpose = sparse.transpose(layout, rows)
    skew = (rows - transpose).data / 2
    overall = np.sqrt(layout.dot(skew, skew) / layout.dot(rows.data, rows.data))
    return _Skew(float(overall), layout.max(np.abs(skew).max(initial=0.0)), rows, transpose)


def _follows_diagonal(A: SparseOperator, skew: _Skew) -> bool:
    """Whether the ratios aᵢⱼ/aⱼᵢ of most of a sample of the skew entries go with aᵢᵢ/aⱼⱼ, or with its inverse."""
    layout, difference = A.layout, skew.rows - skew.transpose
    places = np.flatnonzero(np.abs(difference.data) > 2 * _LEAST_SCALED_ENTRY)
    places = places[:: 1 + layout.sum(len(places)) // _SAMPLED_SKEW_ENTRIES]
    t, j = np.searchsorted(difference.indptr, places, side="right") - 1, difference.indices[places]
    forward = np.asarray(skew.rows[t, j]).ravel() if len(t) else np.empty(0)
    with np.errstate(all="ignore"):
        ratios = np.log(forward / (forward - difference.data[places]))
        steps = np.log(A.diagonal()[t] / Halo(layout, j).fetch(A.diagonal()))
        following = (
            layout.count(np.abs(ratios + sign * steps) < _MOST_UNEXPLAINED_SKEW * np.abs(ratios)) for sign in (-1, 1)
        )
        return 2 * max(following) > layout.sum(len(t))


def _from_entries(A: SparseOperator, hastily: bool) -> Operator:
    skew = _skew(A)
    may_be_scaled = skew.largest > _LEAST_SCALED_ENTRY and (not hastily or _follows_diagonal(A, skew))
    if may_be_scaled and (scaled := _rescaled(A, skew)) is not None:
        after = _skew(scaled)
        if _LEAST_SCALING_GAIN * after.overall <= skew.overall:
            A, skew = scaled, after
    if skew.overall > _MOST_SLIGHT_ASYMMETRY or skew.largest > _MOST_SLIGHT_ENTRY:
        raise not_symmetric(max(skew.overall, skew.largest * (skew.largest > _MOST_SLIGHT_ENTRY)))
    return A.symmetric_part(skew.overall if skew.overall > ROUNDED_ENTRIES else 0.0)


def _rescaled(A: SparseOperator, skew: _Skew) -> SparseOperator | None:
    """B for A = D B or A = B D, whichever is the smoother on the constants. The ratios aᵢⱼ/aⱼᵢ give D."""
    layout, diagonal, ones = A.layout, A.diagonal(), np.ones(A.layout.m)
    i, j, products = sparse.entries(layout, skew.rows.multiply(skew.transpose).tocsr())
    paired = (i != j) & (products > 0)
    i, j, sizes = i[paired], j[paired], np.sqrt(products[paired])
    entries = np.asarray(skew.rows[i - layout.lo, j]).ravel() if len(i) else sizes
    turns = np.exp(2j * _ANGLE_SCALE * np.log(np.abs(entries) / sizes))
    logs = np.angle(synchronise(layout, sparse.from_entries(layout, i, j, sizes * turns))) / _ANGLE_SCALE
    linked = A.totals.negative + A.totals.positive > 0

    def spread(values: np.ndarray) -> float:
        return layout.max(values.max(initial=-np.inf)) - layout.min(values.min(initial=np.inf))

    own = np.log(diagonal[linked])
    if min(spread(own - logs[linked]), spread(own + logs[linked])) > spread(own) + np.log(_MOST_SCALING_SPREAD):
        return None
    forms = A.scaled(np.exp(logs), ones), A.scaled(ones, np.exp(-logs))
    shortfalls = [form.shortfall(form.totals.sums) for form in forms]
    return forms[shortfalls[1] < shortfalls[0]]
