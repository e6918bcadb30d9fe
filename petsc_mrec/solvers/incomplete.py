"""Incomplete Cholesky of the operator, without fill, on each rank's diagonal block."""

import math

from ..compat import least_pivot
from ..parallel.random import white
from . import on_patch
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC
from .matrices import unit_diagonal
from .traits import EXACT_ITERATIONS, Traits

# The factor of a matrix that is no M-matrix can break down. These shifts of a unit diagonal are tried in turn.
_SHIFTS = (0.0, 0.003, 0.02, 0.1, 0.3, 1.0, 4.0)
# An exact factor's pivots would be above the shift. An incomplete one is kept if they are above this fraction of it.
_LEAST_PIVOT_OVER_SHIFT = 0.9
# And if M⁻¹A raises the energy of noise by less than this. Sound factors stay under 1.2, and unstable ones pass 10,000.
_MOST_ENERGY_GROWTH = 4
_SETUP_ENTRY_WORK = 12
# More for each entry, for each other in its row.
_SETUP_PAIR_WORK = 0.08
_USE_ENTRY_WORK = 1.7
# It is expected to take this share of Jacobi's iterations.
EXPECTED_SHARE = 0.2


def work(traits: Traits) -> tuple[float, float]:
    """Of the set-up of a factor without fill, and of one use."""
    return (
        _SETUP_ENTRY_WORK + _SETUP_PAIR_WORK * traits.stored / traits.n
    ) * traits.stored, _USE_ENTRY_WORK * traits.stored


class IncompleteCholesky(Solver):
    name, route = "incomplete Cholesky", "icc"

    def applies(self, traits: Traits) -> bool:
        return traits.is_banded or not traits.has_graph

    def price(self, traits: Traits) -> Price:
        """A band that has no gaps leaves nothing out, so the factor is complete."""
        return Price(*work(traits), 2 if traits.is_banded else EXPECTED_SHARE * traits.jacobi, is_optimistic=True)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        """The patch has no cuts between ranks. With those, even exact blocks would only take the root of Jacobi's κ."""
        least = math.sqrt(EXACT_ITERATIONS * traits.jacobi) if traits.ranks > 1 else 0
        iterations = max(on_patch.forecast(self, problem.sparse, 1), least)
        return self, Price(*self.price(traits)[:2], iterations)

    def build(self, problem: Problem) -> Inverse:
        A, sub = problem.sparse, "" if problem.model.layout.comm.size == 1 else "sub_"
        options = {"pc_type": "bjacobi", f"{sub}pc_type": "icc", f"{sub}pc_factor_shift_type": "none"}
        for shift in _SHIFTS:  # each has a new Mat, as not every PETSc refactors the blocks of one that was shifted
            rows, x = unit_diagonal(A, shift)
            pc = InnerPC(A.layout, rows).set_up(options, problem.prefix)
            has_pivots = not A.layout.count(pc.has_failed() or not least_pivot(pc.pc) > _LEAST_PIVOT_OVER_SHIFT * shift)
            if shift == _SHIFTS[-1] or (has_pivots and (A.is_banded or _is_stable(pc))):
                break
            pc.destroy()
        return scaled(pc, x, problem.model.null)


def _is_stable(pc: InnerPC) -> bool:
    """Good pivots do not prevent the triangular solves from growing without bound, as they do on a plate."""
    x, image = pc.vectors
    x.array_w[:] = white(0, pc.layout.rows, 1)[:, 0]
    pc.mat.mult(x, image)
    before = x.dot(image)
    pc.pc.apply(image, x)
    pc.mat.mult(x, image)
    return bool(x.dot(image) < _MOST_ENERGY_GROWTH * before)
