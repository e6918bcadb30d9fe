"""A solver that hands on the preconditioner of a trial solve, so that it is not built twice."""

from .base import Inverse, Price, Problem, Solver
from .traits import Traits


class Tried(Solver):
    name = "the solver of its trial"

    def price(self, traits: Traits) -> Price:
        raise NotImplementedError("its trial has measured that")

    def build(self, problem: Problem) -> Inverse:
        assert problem.built is not None
        return problem.built.once()
