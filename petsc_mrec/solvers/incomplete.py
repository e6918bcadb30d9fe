"""Incomplete Cholesky of the operator, without fill, on each rank's diagonal block."""

from ..compat import least_pivot
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC
from .matrices import unit_diagonal
from .traits import Traits

# The factor of a matrix that is no M-matrix can be unstable. These shifts of a unit diagonal are tried in turn.
_SHIFTS = (0.003, 0.02, 0.1, 0.3, 1.0, 4.0)
# An exact factor's pivots would be above the shift. An incomplete one is kept if they reach this fraction of it.
_PIVOT = 0.9
# For each entry of A.
_SETUP, _USE = 45, 1.7


class IncompleteCholesky(Solver):
    name, route = "incomplete Cholesky", "icc"

    def applies(self, traits: Traits) -> bool:
        return bool(traits.shares) and traits.system.fields == 1

    def price(self, traits: Traits) -> Price:
        return Price(_SETUP * traits.stored, _USE * traits.stored, traits.jacobi * traits.shares[self.route])

    def build(self, problem: Problem) -> Inverse:
        A, last = problem.sparse, _SHIFTS[0]
        (rows, x), sub = unit_diagonal(A.layout, A.rows(), last), "" if A.layout.comm.size == 1 else "sub_"
        options = {"pc_type": "bjacobi", f"{sub}pc_type": "icc", f"{sub}pc_factor_shift_type": "none"}
        pc = InnerPC(A.layout, rows).set_up(options, problem.prefix)
        for shift in _SHIFTS[1:]:
            if not A.layout.count(not least_pivot(pc.pc) >= _PIVOT * last):
                break
            pc.shift(shift - last)
            last = shift
        return scaled(pc, x, problem.model.null)
