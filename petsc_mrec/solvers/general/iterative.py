"""Incomplete LU and multigrid. Nothing is known of them on a general matrix, so each is priced by a trial."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace

from ...compat import GAMG_THRESHOLD, has_package
from ...iterations.forecast import FEWEST_STEPS
from .. import boomeramg, incomplete, multigrid
from ..base import Failed, Inverse, Price, Problem, Solver
from ..traits import GRID_ROW, Traits, least_iterations
from .pc import General
from .trial import forecasts, growth, is_singular

# A trial ends when it has taken this share of the iterations that it forecasts.
_TRIAL_SHARE = 0.1
_MOST_TRIAL_STEPS = 15
# The iterations that a method is expected to take: as a rule, and where the diagonal has zeros.
_EXPECTED_ITERATIONS = 10
_EXPECTED_ITERATIONS_WITH_ZEROS = 300
# A cycle on an indefinite matrix, or an unstable factor, can magnify a few directions enormously. GMRES gets past
# those, but the rounding that they leave parts its own residual from the true one, and it reports success too early.
# Sound ones stay under 10. Beyond this growth the price rises with it, so that the method is a last resort.
_SAFE_GROWTH = 300


@dataclass(frozen=True)
class _Tried(General):
    tried: list[Inverse] = field(default_factory=list, compare=False)
    """What `counted` has left for `build`."""

    @abstractmethod
    def _work(self, traits: Traits) -> tuple[float, float]:
        """Of its set-up, and of one use."""

    def price(self, traits: Traits) -> Price:
        """The trial takes a whole set-up and may fail, so an optimistic price must save as much again."""
        expected = min(_EXPECTED_ITERATIONS, incomplete.EXPECTED_SHARE * traits.jacobi)
        setup, use = self._work(traits)
        return Price(setup, use, _EXPECTED_ITERATIONS_WITH_ZEROS if traits.zero_diagonal else expected, True, setup)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        try:
            pc = super().build(problem)
        except Failed:
            return None
        (setup, use), iterations = self._work(traits), math.inf
        for steps, iterations in enumerate(forecasts(problem.sparse, pc), FEWEST_STEPS):
            if steps >= min(_TRIAL_SHARE * iterations, _MOST_TRIAL_STEPS):
                break
        iterations *= max(growth(problem.sparse, pc) / _SAFE_GROWTH, 1)
        if not iterations < math.inf:
            pc.destroy()
            return None
        if is_singular(problem.sparse):  # so that the trial has not seen the smooth modes
            iterations = max(iterations, self.price(traits).iterations)
        return replace(self, tried=[pc]), Price(setup, use, iterations, once=-setup)

    def build(self, problem: Problem) -> Inverse:
        return self.tried.pop() if self.tried else super().build(problem)

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        return Solver.refresh(self, inverse, problem) if self.tried else super().refresh(inverse, problem)

    def release(self) -> None:
        while self.tried:
            self.tried.pop().destroy()


class IncompleteLU(_Tried):
    """Without fill, and on several ranks by overlapping blocks."""

    name, route = "incomplete LU", "ilu"

    def applies(self, traits: Traits) -> bool:
        """Elimination fills the zeros of a saddle point's diagonal, but not a diagonal that is mostly missing."""
        return 2 * traits.zero_diagonal <= traits.n

    def _work(self, traits: Traits) -> tuple[float, float]:
        return incomplete.work(traits)

    def price(self, traits: Traits) -> Price:
        """It does little for smooth modes."""
        optimistic, least = super().price(traits), incomplete.EXPECTED_SHARE * least_iterations(traits.smoothness)
        return optimistic._replace(iterations=max(optimistic.iterations, least))

    def options(self, problem: Problem) -> dict[str, str]:
        if problem.sparse.layout.comm.size == 1:
            return {"pc_type": "ilu", "pc_factor_shift_type": "nonzero"}
        return {"pc_type": "asm", "sub_pc_type": "ilu", "sub_pc_factor_shift_type": "nonzero"}


class Multigrid(_Tried):
    name, route = "multigrid on the operator", "multigrid"

    def applies(self, traits: Traits) -> bool:
        """Its cycle has no exact transpose."""
        return not (traits.zero_diagonal or traits.transposes)

    def _work(self, traits: Traits) -> tuple[float, float]:
        strong = min(traits.stored, GRID_ROW * traits.n)
        return multigrid.work(strong, traits.stored - strong)

    def options(self, problem: Problem) -> dict[str, str]:
        if has_package("hypre"):
            return boomeramg.TUNED
        # Smoothing the aggregates, and Chebyshev's iteration, both count on a real spectrum.
        levels = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "sor"}
        plain = {"pc_gamg_agg_nsmooths": "0", "pc_mg_cycle_type": "w"}
        return {"pc_type": "gamg", "pc_gamg_threshold": str(GAMG_THRESHOLD)} | plain | levels
