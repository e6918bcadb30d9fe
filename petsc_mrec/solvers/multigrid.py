"""What PETSc's two multigrids share: each works on the recovered matrix, or on the operator itself."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from ..graphs.components import pinned_rows
from . import on_patch
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC, is_plain
from .traits import EXACT_ITERATIONS, PATCH_CONDITION, Traits

# Of the set-up and of one cycle, for each entry of a graph.
_STRONG_ENTRY_WORK = (300, 12)
# For an entry of the operator that is not in its graph.
_WEAK_ENTRY_WORK = (80, 6)
# Where there are long edges the coarse levels fill in, which costs this factor.
_LONG_EDGE_WORK_RATIO = 4
# The fewest iterations on a system, where a ball with no blocks in it shows nothing. What is hard for its graph is
# hard for multigrid too.
_SYSTEM_ITERATIONS = 25


def work(strong: float, weak: float) -> tuple[float, float]:
    """Of the set-up and of one cycle, for a matrix with so many entries in its graph and outside it."""
    setup, use = (a * strong + b * weak for a, b in zip(_STRONG_ENTRY_WORK, _WEAK_ENTRY_WORK, strict=True))
    return setup, use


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

    def applies(self, traits: Traits) -> bool:
        """On an unsymmetric operator a cycle has no exact transpose."""
        return not (self.on_operator and traits.transposes and not traits.is_symmetric)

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

    def price(self, traits: Traits) -> Price:
        weak = max(traits.stored - traits.entries, 0) if self.on_operator else 0
        setup, use = work(traits.entries, weak)
        fill, system = 1 if traits.is_mesh else _LONG_EDGE_WORK_RATIO, traits.system
        if not self.on_operator:
            return Price(fill * setup, math.sqrt(fill) * use, traits.multigrid_iterations)
        if system.fields == 1:
            expected = EXACT_ITERATIONS * math.sqrt(1 if traits.has_graph else PATCH_CONDITION)
            return Price(fill * setup, math.sqrt(fill) * use, expected, is_optimistic=traits.condition > 1)
        iterations = max(_SYSTEM_ITERATIONS, EXACT_ITERATIONS * math.sqrt(traits.condition))
        return Price(setup, use, iterations)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        return self, Price(*self.price(traits)[:2], on_patch.forecast(self, problem.sparse, 0.5))
