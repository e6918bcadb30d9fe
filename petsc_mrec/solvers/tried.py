"""The inverse that was built for a trial, so that none is built twice."""

from dataclasses import dataclass

from .base import Inverse, Price, Problem, Solver
from .traits import Traits


@dataclass(frozen=True)
class Tried(Solver):
    use: float = 0.0
    iterations: float = 0.0

    name = "the solver of its trial"

    def price(self, traits: Traits) -> Price:
        return Price(0, self.use, self.iterations)

    def build(self, problem: Problem) -> Inverse:
        assert problem.built is not None
        return problem.built.once()
