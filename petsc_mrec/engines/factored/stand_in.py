"""The sparse part from products alone: Vecchia's factor of a `model` that stands in for A. Heuristic.

The rows of a low-rank part are points, whose distances are a smooth distortion of the true ones. Covariances that are
equally rough have equivalent spectra under such a distortion, so only the roughness and the noise must be right. They
are fitted to the energies that A gives a sample of the factor's rows, and the rows are then scaled to equal energies.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from ...graphs.factor import SparsePart
from ...graphs.select import largest
from ...parallel.jit import kernel
from ...parallel.layout import Halo, Layout, Sets
from ..base import Task
from . import model
from .by_position import ByPosition
from .groups import Batch
from .regress import regress

_NEIGHBOURS = 40
# That the points keep.
_MOST_DIMENSIONS = 48
# Of each level, whose energies are measured.
_SAMPLED_GROUPS = 12
# The probes for the energies, and for the scaling.
_PROBES = 4
PRODUCTS = 2 * _PROBES
# The rows are fitted in so many classes, in each of which their neighbours are half as far as in the last.
_DISTANCE_CLASSES = 24
# A group's diagonal entries are taken for at least this share of its rows' norms, as their estimate is noisy.
_LEAST_DIAGONAL = 0.3
# A level with fewer rows shows little but its coupling to the others.
_LEAST_LEVEL_ROWS = 100
# The sampled rows are those of this mixture, which cancel slopes as well as constants.
_PILOT = np.array([1e-12, 0, 1, 0])
_COMPARED_POINTS = 32
# An unknown has its own scale if its point's length is this many times as rough as its direction.
_OWN_SCALE_RATIO = 2.0


@kernel
def _energies(
    matrices: np.ndarray, firsts: np.ndarray, indptr: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """sᵀC s for each row s of a batch, from lower triangles. `firsts` has each group's first row."""
    t = -1
    for r in range(len(out)):
        s, total = values[indptr[r] : indptr[r + 1]], 0.0
        t += t + 1 < len(firsts) and r == firsts[t + 1]
        for b in range(len(s)):
            inner = -matrices[t, b, b] * s[b] / 2
            for a in range(b + 1):
                inner += matrices[t, b, a] * s[a]
            total += 2 * inner * s[b]
        out[r] = max(total, 0.0)


class StandIn:
    def __init__(self, task: Task, F: np.ndarray, unit: np.ndarray) -> None:
        """F is a low-rank part of diag(unit) A diag(unit)."""
        layout = self._layout = task.layout
        self._task, points = task, np.array(F[:, :_MOST_DIMENSIONS], order="C")
        lengths = np.sqrt(np.einsum("ik,ik->i", points, points))
        self.is_zero, sizes = lengths == 0, np.full(layout.m, np.sqrt(layout.dot(lengths, lengths) / layout.n))
        sizes = np.where(self.is_zero, sizes, lengths) if _has_own_scales(layout, points, lengths) else sizes
        self._points, self._unit = np.divide(points, sizes[:, None], out=points), unit / sizes
        self._groups = ByPosition(layout, self._points, ~self.is_zero)
        self._rows = layout.sum(np.bincount(self._groups.levels, self._groups.sizes, self._groups.depth).astype(float))
        """Of each level."""
        self._fit_mixture()

    def _product(self, S: SparsePart, Z: np.ndarray) -> np.ndarray:
        return S.times(self._task.A(S.transposed_times(Z)))

    def _signs(self, count: int) -> np.ndarray:
        return np.sign(self._task.stream.white(Layout(self._layout.comm, count).rows, _PROBES))

    def _fit_mixture(self) -> None:
        layout, groups, count = self._layout, self._groups, self._groups.depth
        sample = groups.sample(_SAMPLED_GROUPS)
        batch = Batch(*map(np.concatenate, zip(*groups.batches(_NEIGHBOURS, sample), strict=True)))
        sizes = groups.sizes[sample]
        S = regress(layout, [batch], partial(model.submatrices, self._points, _PILOT), np.ones(layout.m))
        sets = Sets(layout, batch.sets)
        terms, levels = np.empty((model.TERMS, S.shape[0])), np.repeat(groups.levels[sample], sizes)
        for mixture, out in zip(np.eye(model.TERMS), terms, strict=True):
            matrices = model.submatrices(self._points, mixture, sets)
            _energies(matrices, np.cumsum(sizes) - sizes, S.indptr.astype(np.int64), S.data, out)
        rough = terms[1] + _PILOT[0] * terms[0]  # rows of one energy under this do not drown each other
        S.data *= Halo(layout, S.indices).fetch(self._unit) * np.repeat(rough**-0.5, np.diff(S.indptr))
        Z, terms = self._signs(len(levels)), terms / rough
        measured = (Z * self._product(SparsePart(layout, S), Z)).mean(axis=1)
        is_fine = (levels > 0) | (count < 3)  # the first group has no neighbours
        mixture = _mixture(layout, terms[:, is_fine], measured[is_fine])
        noisy = np.bincount(levels, terms[0] * mixture[0] / (mixture @ terms + 1e-300), count)
        noisy = layout.sum(noisy.astype(float)) / np.maximum(layout.sum(np.bincount(levels, minlength=count)), 1)
        self._mixture, self._unit = mixture / mixture.sum(), self._unit / np.sqrt(mixture.sum())
        self.resolved = float((1 - noisy) @ self._rows)
        """About how many eigenvalues stand above the noise."""
        self._task.report(
            f"a stand-in: noise and three smoothnesses weigh {', '.join(f'{w:.2g}' for w in self._mixture)}"
        )

    def rows(self) -> tuple[sp.csr_matrix, float]:
        """This rank's share of S; and the least evenness of S A Sᵀ on a level, which is 1 if that is the identity.

        A group is scaled as one, since so few probes say little of a single row.
        """
        layout, sizes = self._layout, self._groups.sizes
        submatrices = partial(model.submatrices, self._points, self._mixture)
        S = regress(layout, self._groups.batches(_NEIGHBOURS), submatrices, self._unit)
        Z = self._signs(S.shape[0])
        images, group = self._product(SparsePart(layout, S), Z), np.repeat(np.arange(len(sizes)), sizes)
        moments = [np.einsum("ik,ik->i", block, images) / _PROBES for block in (Z, images)]
        diagonal, squares = (np.bincount(group, each, len(sizes)) / sizes for each in moments)
        norms = np.sqrt(np.where(squares > 0, squares, 1))
        S.data *= np.repeat(
            ((norms * np.maximum(diagonal, _LEAST_DIAGONAL * norms)) ** -0.25)[group], np.diff(S.indptr)
        )
        levels, rows = self._groups.levels[group], self._rows
        diagonal, squares = layout.sum(np.array([np.bincount(levels, each, len(rows)) for each in moments], float))
        return S, float((diagonal**2 / (rows * squares + 1e-300))[rows >= _LEAST_LEVEL_ROWS].min(initial=1.0))


def _mixture(layout: Layout, terms: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The weights of the `terms` that give the measured energies, to relative errors. The second term's are 1."""
    from scipy.optimize import nnls

    scales = np.clip(np.log2(terms[0] + 1e-300) + 4, 0, _DISTANCE_CLASSES - 1).astype(int)
    rows, mixture = layout.sum(np.bincount(scales, minlength=_DISTANCE_CLASSES)), np.eye(model.TERMS)[1]
    for _ in range(4):
        weights = 1 / (mixture @ terms + 1e-300)
        sums = [np.bincount(scales, each * weights, _DISTANCE_CLASSES) for each in (*terms, measured)]
        *sums, found = layout.sum(np.array(sums, float))
        if not (used := found > 0).any():
            break
        system = (np.array(sums)[:, used] * np.sqrt(rows[used]) / found[used]).T
        norms = np.linalg.norm(system, axis=0) + 1e-300
        mixture = layout.comm.bcast(nnls(system / norms, np.sqrt(rows[used]))[0] / norms)
    return mixture


def _has_own_scales(layout: Layout, points: np.ndarray, lengths: np.ndarray) -> bool:
    sample = layout.spread(lengths > 0, _COMPARED_POINTS)
    own = layout.rows_at(lengths, sample)
    cosines = (layout.rows_at(points, sample) / own[:, None]) @ points.T
    cosines /= np.where(lengths > 0, lengths, np.inf)
    cosines[sample[:, None] == layout.rows] = -1
    nearest, best = (each[:, 0] for each in largest(layout, cosines, 1))
    ratios, chords = np.maximum(layout.rows_at(lengths, nearest) / own, 1e-300), np.sqrt(np.maximum(2 - 2 * best, 0))
    return bool(np.mean(np.abs(np.log(ratios)) > _OWN_SCALE_RATIO * chords) > 0.25)
