"""What PETSc's two multigrids share: each works on the recovered matrix, or on the operator itself."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from ..graphs.components import pinned_rows
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC, is_plain
from .traits import MESH_LEAK, Traits, bending

CYCLE = 370, 12
"""For each entry of a graph: the set-up, and one cycle. They were fitted to BoomerAMG on elements and grids."""
# What each other entry of the operator adds to those.
_WEAK_ENTRY = 80, 6
# Each unit of leak beyond a mesh's adds this times √n to the factor on the set-up; a cycle grows by its root. Beyond
# the contrast of weights over two decades, the second figure, that falls with the third as a power.
_FILL, _MILD_CONTRAST, _CONTRAST_POWER = 0.15, 40, 0.4
# On the operator it takes this times κ^⅓: what is hard for the graph is hard for it too, but less so. Beyond the second
# figure κ says only that there is no graph, and its lead over Jacobi on a patch is taken to grow by the third.
_ITERATIONS, _HARDEST, _LEAD = 7.0, 300, 2.2


@dataclass(frozen=True)
class Multigrid(Solver):
    on_operator: bool = False
    takes_modes = False

    @property
    def route(self) -> str:  # type: ignore[override]
        return "multigrid" if self.on_operator else "graph"

    @abstractmethod
    def options(self, problem: Problem, pc: InnerPC) -> dict[str, str]:
        """Every choice keeps the cycle symmetric, as CG needs."""

    def build(self, problem: Problem) -> Inverse:
        rows, x = (None, None) if self.on_operator else problem.model.definite()
        pc = self._of_operator(problem) if rows is None else InnerPC(problem.model.layout, rows)
        return scaled(pc.set_up(self.options(problem, pc) | problem.options, problem.prefix), x, problem.model.null)

    def _of_operator(self, problem: Problem) -> InnerPC:
        """It shares the host's own Mat if that is all that it should be."""
        A, system, null = problem.sparse, problem.system, problem.model.null
        modes = system.modes if self.takes_modes else None
        is_told = A.mat and A.block_size == system.block_size and (modes is None or A.mat.getNearNullSpace())
        if is_told and null is None and is_plain(A.layout, A.diagonal()):
            return InnerPC(A.layout, A.mat)
        rows = pinned_rows(A.layout, (A.unsymmetric or A).rows(), null)
        return InnerPC(A.layout, rows, system.block_size, A.unsymmetric is None).near(modes)

    def operator_price(self, traits: Traits) -> Price:
        weak = max(traits.stored - traits.entries, 0)
        setup, use = (a * traits.entries + b * weak for a, b in zip(CYCLE, _WEAK_ENTRY, strict=True))
        return filled(Price(setup, use, self.operator_iterations(traits) * bending(traits.system)), traits)

    def operator_iterations(self, traits: Traits) -> float:
        if traits.shares and traits.system.fields == 1 and (traits.scaled or traits.condition > _HARDEST):
            return traits.jacobi * traits.shares[self.route] / _LEAD
        return _ITERATIONS * min(traits.condition, _HARDEST) ** (1 / 3)


def filled(price: Price, traits: Traits) -> Price:
    """With the fill of the coarse levels on a graph that is no mesh."""
    leak = max(traits.leak - MESH_LEAK, 0) if traits.system.fields == 1 else 0
    fill = 1 + _FILL * leak * math.sqrt(traits.n) / max(traits.contrast / _MILD_CONTRAST, 1) ** _CONTRAST_POWER
    return Price(price.setup * fill, price.use * math.sqrt(fill), price.iterations)
