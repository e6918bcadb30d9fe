"""The inverse of the recovered matrix's diagonal."""

from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC
from .traits import Traits


class Jacobi(Solver):
    name, route = "Jacobi", "jacobi"

    def price(self, traits: Traits) -> Price:
        return Price(0, traits.n, traits.jacobi)

    def build(self, problem: Problem) -> Inverse:
        rows, x = problem.model.definite()
        pc = InnerPC(problem.model.layout, rows).set_up({"pc_type": "jacobi"}, problem.prefix)
        return scaled(pc, x, problem.model.null)
