"""Symmetric Gauss-Seidel on the large entries of a sparse operator, around an inverse B of its graph.

The graph of a high-order matrix is least accurate on oscillatory modes, which a sweep removes. Let Ã be A without its
small entries, which go to the diagonal, and let M⁻¹ be a forward sweep with it. The result is
M⁻ᵀ(M + Mᵀ - Ã)M⁻¹ + (I - M⁻ᵀÃ) B (I - ÃM⁻¹), which is positive definite whatever Ã and B's scale are.
"""

from dataclasses import dataclass

import numpy as np

from ..compat import PETSc
from ..graphs import sparse
from ..operators import SparseOperator
from ..operators.totals import Part
from ..parallel.indices import distinct
from ..parallel.jit import scalar_kernel
from .base import Around, Inverse, Price, Problem, Solver, read_only, say, scaled
from .gauss_seidel import INDEX, Adjacency, GaussSeidel, blend, single_scale
from .traits import CALL, Traits

SMALL = 0.005
"""Entries below this fraction of the diagonal add to the cost of a sweep, and hardly to its effect."""
_SETUP_ENTRY_WORK = 4
# For each entry that it keeps.
_USE_ENTRY_WORK = 1.5
# Of the iterations that there would be without it.
_ITERATION_SHARE = 0.58


@scalar_kernel
def _lower(
    part: Part,
    cut: np.ndarray,
    scale: float,
    start: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The large entries left of the diagonal, negated. Each is added to the `sums` of its row and its column."""
    kept = np.uint64(0)
    for i in range(len(sums)):
        own, total = cut[i], 0.0
        for p in range(np.uint64(part.indptr[i]), np.uint64(part.indptr[i + 1])):
            j, value = np.uint64(part.columns[p]), part.values[p]
            if j < i:  # the rest has no branch, which would be mispredicted
                ends[kept], weights[kept] = j, -scale * value
                kept += np.uint64(abs(value) > min(own, cut[j]))
        for p in range(np.uint64(start[i]), kept):
            total += weights[p]
            sums[ends[p]] += weights[p]
        start[i + 1], sums[i] = kept, total


class Smoother(Around):
    """It keeps its own copy of Ã, so that the caller is free to change A."""

    def __init__(self, A: SparseOperator, inner: Inverse, correction: float) -> None:
        super().__init__(inner)
        layout, diagonal, capacity = A.layout, A.diagonal(), len(A.parts[0].values) + 1  # mostly untouched
        strongest = A.totals.strongest
        self._correction, self._scale = correction, single_scale(sparse.extremes(layout, strongest[strongest > 0]))
        cut, sums = A.halo.extend(SMALL * diagonal), np.empty(layout.m)
        start, ends, weights = np.zeros(layout.m + 1, INDEX), np.empty(capacity, INDEX), np.empty(capacity, np.float32)
        _lower(A.parts[0], cut, self._scale, start, ends, weights, sums)
        ghosts, across = np.empty(0, np.int64), tuple[np.ndarray, ...]()
        if layout.comm.size > 1:
            ghosts, across = self._across(A, cut)
            sums += np.bincount(across[0], across[2], layout.m)
        lumped = np.where(diagonal > 0, np.maximum(self._scale * A.totals.sums + sums, self._scale * diagonal / 2), 1)
        self._sweep = GaussSeidel(layout, Adjacency(start, ends, weights), lumped, ghosts, across)
        self._spaces: dict[tuple[int, ...], list[np.ndarray]] = {}

    def _across(self, A: SparseOperator, cut: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        (indptr, columns, values, offset), m = A.parts[-1], A.layout.m
        t, places = sparse.beyond(indptr, columns, 0, m - offset)
        j, values = columns[places] + offset, values[places]
        large = np.abs(values) > np.minimum(cut[t], cut[j])
        ghosts, j = distinct(j[large])
        return A.halo.names(ghosts), (t[large], j, -self._scale * values[large])

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        sweep, m, row = self._sweep, len(b), b.shape[1:]
        if row not in self._spaces:
            self._spaces[row] = [np.empty((length, *row)) for length in (m + sweep.copy_count, m, sweep.copy_count)]
        t, e, copies = self._spaces[row]
        sweep.forward(b, x, t)
        if sweep.copies is not None:
            sweep.copies.add_back(t[m:], t[:m])
        self.inner.solve(read_only(t[:m]), e)
        blend(1.0, x.reshape(-1), self._correction / self._scale, e.reshape(-1))
        if sweep.copies is not None:
            sweep.copies.copy(x, copies)
        sweep.backward(b, x, copies, t)
        if self._scale != 1:
            x *= self._scale

    def view(self, viewer: PETSc.Viewer) -> None:
        say(viewer, "  Gauss-Seidel on the operator's large entries, before and after:")
        super().view(viewer)

    def destroy(self) -> None:
        self.unwrapped().destroy()

    def unwrapped(self) -> Inverse:
        """The inner inverse, once the smoother around it has been destroyed."""
        self._sweep.destroy()
        self._spaces.clear()
        return self.inner


@dataclass(frozen=True)
class Smoothed(Solver):
    inner: Solver

    @property
    def name(self) -> str:
        return f"{self.inner.name} and a smoother"

    def applies(self, traits: Traits) -> bool:
        return traits.smoothed > 0 and self.inner.applies(traits)

    def price(self, traits: Traits) -> Price:
        return self._around(self.inner.price(traits), traits)

    def _around(self, price: Price, traits: Traits) -> Price:
        setup, use, iterations, is_optimistic, _ = price
        return Price(
            setup + _SETUP_ENTRY_WORK * traits.stored,
            use + CALL + _USE_ENTRY_WORK * traits.smoothed,
            _ITERATION_SHARE * iterations,
            is_optimistic,
        )

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        found = self.inner.counted(problem, traits, budget)
        return found and (Smoothed(found[0]), self._around(found[1], traits))

    def release(self) -> None:
        self.inner.release()

    def build(self, problem: Problem) -> Inverse:
        return self._smoothed(self.inner.build(problem), problem)

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        assert isinstance(smoother := inverse.unscaled, Smoother)
        return self._smoothed(self.inner.refresh(smoother.unwrapped(), problem), problem)

    def _smoothed(self, inner: Inverse, problem: Problem) -> Inverse:
        return scaled(Smoother(problem.sparse, inner, self.inner.correction), None, problem.model.null)
