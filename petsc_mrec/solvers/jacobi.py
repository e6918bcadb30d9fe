"""The inverse of the recovered matrix's diagonal."""

from . import on_patch
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC
from .traits import Traits


class Jacobi(Solver):
    name, route = "Jacobi", "jacobi"

    def price(self, traits: Traits) -> Price:
        return Price(0, traits.n, traits.jacobi)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        return self, self.price(traits)._replace(iterations=on_patch.forecast(self, problem.sparse, 1))

    def build(self, problem: Problem) -> Inverse:
        rows, x = problem.model.definite()
        pc = InnerPC(problem.model.layout, rows).set_up({"pc_type": "jacobi"}, problem.prefix)
        return scaled(pc, x, problem.model.null)
