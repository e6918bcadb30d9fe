"""How many iterations CG will take with the diagonal alone, or with nothing, from its first few steps.

Let ρⱼ be the squared residual norms of CG on white noise. The least residual in the same Krylov space has gained
dₖ = ½ log₁₀ Σⱼ≤ₖ ρ₀/ρⱼ digits, which rises smoothly where CG's own residual does not. See `iterations.forecast`.
"""

import math

import numpy as np

from ..engines.base import Task
from ..engines.stock import usable_diagonal
from ..errors import indefinite
from ..iterations.forecast import FEWEST_STEPS, extrapolated
from ..operators import Operator
from ..parallel.jit import kernel
from ..parallel.random import white
from ..solvers.general.trial import forecasts
from ..solvers.traits import DIGITS, EXACT_ITERATIONS, least_iterations
from .limits import MARGIN

# Before any step: few operators take fewer iterations than these.
_PRIOR_ITERATIONS = 15
_PRIOR_DENSE_ITERATIONS = 40
# So many steps keep the pilot within a sixth of a shell's budget.
_MOST_STEPS = 48
# The pilot ends when it has cost this fraction of the solve that it forecasts.
_PILOT_SHARE = 0.1
# Early forecasts are erratic, so no route is bought until the pilot has cost this fraction of its price.
_CONFIRMING_SHARE = 0.04
# A curvature pᵀAp beside the first, or a row beside the largest, is rounding at this share.
_ROUNDING_SHARE = 1e-10
# The iterations of a method that is taken never to converge.
_UNCONVERGED_ITERATIONS = 1e6


@kernel
def _lower_residual(r: np.ndarray, image: np.ndarray, alpha: float, inverse: np.ndarray) -> float:
    """r -= α·image. Returns this rank's part of rᵀD⁻¹r."""
    total = 0.0
    for i in range(len(r)):
        r[i] -= alpha * image[i]
        total += r[i] * inverse[i] * r[i]
    return total


@kernel
def _turn(p: np.ndarray, r: np.ndarray, beta: float, inverse: np.ndarray) -> None:
    for i in range(len(r)):
        p[i] = inverse[i] * r[i] + beta * p[i]


def _least_ground(task: Task) -> float:
    """The least share of its diagonal that a row of a dense operator sums to; zero if any sums to more than all."""
    unit, layout = task.survey.unit, task.layout
    shares = task.survey.ones * (0 if unit is None else unit**2)
    return 0.0 if layout.count(shares > 1) else layout.min(shares.min(initial=1.0))


def _dwarfs_the_rest(task: Task) -> bool:
    """Whether some rows are so large, as a penalty makes them, that most others are rounding beside them."""
    layout, sizes = task.layout, task.survey.sizes
    return 2 * layout.count(
        (sizes > 0) & (sizes < _ROUNDING_SHARE * layout.max(sizes.max(initial=0.0)))
    ) > layout.count(sizes)


def _bump_smoothness(task: Task) -> float:
    """The energy of a smooth function of the points, over its size in the diagonal. It takes one product.

    The function vanishes on the box around them, as a Dirichlet condition may ask; or has no mean if A is singular.
    """
    layout, survey, points = task.layout, task.survey, task.coordinates
    assert points is not None
    least, most = task.box
    z = np.where(survey.lone, 0.0, 1.0)
    for axis in np.flatnonzero(most > least):
        share = (points[:, axis] - least[axis]) / (most - least)[axis]
        z *= share * (1 - share)
    z -= layout.dot(z, survey.sizes) / layout.sum(survey.sizes.sum()) if survey.singular else 0
    mass = layout.dot(z, survey.sizes * z)
    energy = layout.dot(z, task.A(z[:, None])[:, 0])
    return energy / mass if energy > _ROUNDING_SHARE * mass > 0 else 1.0


class PilotSolve:
    """Takes only the steps that the questions put to it need. The first is free: it is a product of the survey."""

    is_consulted = True

    def __init__(self, task: Task) -> None:
        spare = task.A.remaining - task.layout.n + 1  # a small shell must be left enough to read its columns
        most_steps = min(_MOST_STEPS, spare if spare >= FEWEST_STEPS else math.inf)
        may_hide_graph = task.A.dense is not None and not (task.stored and task.evidence.graphless)
        self.forecast: float = _PRIOR_DENSE_ITERATIONS if may_hide_graph else _PRIOR_ITERATIONS
        if may_hide_graph and (ground := _least_ground(task)) > 0:  # then a Laplacian has κ ≤ 2 / ground
            self.forecast = min(self.forecast, max(EXACT_ITERATIONS * math.sqrt(2 / ground), _PRIOR_ITERATIONS))
        self._forecasts: list[float] = []
        self._task, self._A, self._most_steps, self._least = task, task.A, most_steps, 0.0
        self._norms: list[float] = []
        self._has_points = task.has_points and not task.A.stored
        self.has_diagonal = task.A.sparse is not None or usable_diagonal(task) is not None
        self._key = 0 if self.has_diagonal == (task.survey.unit is not None) else task.stream.key()
        self._most = MARGIN * task.layout.n  # rounding can delay CG many times over, but no pilot shows that
        if task.sparse is not None and task.sparse.smoothness:
            self.expect_at_least(least_iterations(task.sparse.smoothness))
        elif not self.has_diagonal and _dwarfs_the_rest(task):
            self._least = self.forecast = max(self._most, 1 / _ROUNDING_SHARE**0.5)

    def _start(self) -> None:
        task = self._task
        layout, survey, diagonal = task.layout, task.survey, usable_diagonal(task)
        self._inverse = np.ones(layout.m) if diagonal is None else 1 / diagonal
        self._p, self._image = survey.probes[:, 0].copy(), np.ascontiguousarray(survey.images[:, 0])
        self._is_current = self.has_diagonal == (survey.unit is not None)
        if not self._is_current:  # the probe is not white in this scaling
            self._p = white(self._key, layout.rows, 1)[:, 0] * np.sqrt(self._inverse)
        if survey.singular:  # this leaves A p as it is, and puts r in the range
            self._p -= layout.dot(self._p, 1 / self._inverse) / layout.sum((1 / self._inverse).sum())
        self._r = self._p / self._inverse
        self._norms, self._digits, self._curvature = [layout.dot(self._r, self._p)], [0.0], 0.0

    @property
    def steps(self) -> int:
        return max(len(self._norms) - 1, 0)

    def reaches(self, iterations: float) -> bool:
        """Whether the forecast is above this many iterations, after more steps for as long as that is in doubt."""
        task = self._task
        if task.detected and task.evidence.finest > 0 and self._most_steps and not self.has_diagonal:
            # Such an operator has eigenvalues all the way from that quotient to the constants'.
            condition = max(task.layout.sum(task.survey.ones.sum()), 0) / task.layout.n / task.evidence.finest
            self.expect_at_least(EXACT_ITERATIONS / MARGIN * math.sqrt(condition))
        if self._has_points and self._most_steps and self._A.remaining >= 1 and self.forecast <= iterations:
            self._has_points = False
            self.expect_at_least(EXACT_ITERATIONS / math.sqrt(_bump_smoothness(task)))
        while self.steps < self._most_steps and self._A.remaining >= 1 and self._in_doubt(iterations):
            self._step()
        return self.forecast > iterations

    def _in_doubt(self, iterations: float) -> bool:
        if max(iterations, self._least) >= self._most:
            return False
        if 0 < self.steps < FEWEST_STEPS * (1 if self._A.stored else 2):
            return True
        if self.forecast > iterations:
            return self._least <= iterations and 0 < self.steps < _CONFIRMING_SHARE * iterations
        # A cluster of eigenvalues makes the forecast dip for a few steps, so it is the recent peak that ends the pilot.
        peak = max([self.forecast, *self._forecasts[self.steps // 2 :]])
        within_reach = peak * self._most_steps > iterations * self.steps  # on a mesh it grows with the steps
        return not self.steps or (within_reach and self.steps < _PILOT_SHARE * peak)

    def expect_at_least(self, iterations: float) -> None:
        """From other evidence. White noise hardly shows the few modes that make a stiff problem slow."""
        self._least = max(self._least, min(iterations, self._most))
        self.forecast = max(self.forecast, self._least)

    def stop(self) -> None:
        self._most_steps = 0

    def _step(self) -> None:
        if not self._norms:
            self._start()
        layout = self._A.layout
        image = self._image if self._is_current else np.ascontiguousarray(self._A(self._p[:, None])[:, 0])
        self._is_current, norm = False, self._norms[-1]
        curvature = layout.dot(self._p, image) / norm
        self._curvature = self._curvature or curvature
        if curvature < -_ROUNDING_SHARE * self._curvature:
            raise indefinite("CG met a direction x with xᵀAx < 0")
        if curvature <= _ROUNDING_SHARE * self._curvature:  # a null vector, so all else has converged
            self.stop()
            return
        self._norms.append(layout.sum(_lower_residual(self._r, image, 1 / curvature, self._inverse)))
        if self._norms[-1] <= 100.0**-DIGITS * self._norms[0]:
            self.forecast = self.steps
            self.stop()
            return
        _turn(self._p, self._r, self._norms[-1] / norm, self._inverse)
        self._digits.append(math.log10(sum(self._norms[0] / each for each in self._norms)) / 2)
        if self.steps >= FEWEST_STEPS:
            self.forecast = min(max(extrapolated(self._digits, layout.n, DIGITS), self._least), self._most)
        self._forecasts.append(self.forecast)


class GeneralPilotSolve:
    """The same for GMRES with no preconditioner. Sparse entries need no pilot, as a factor of theirs always pays."""

    has_diagonal = False

    def __init__(self, A: Operator) -> None:
        self.is_consulted, self.steps = A.sparse is None, 0
        self.forecast: float = _PRIOR_ITERATIONS if self.is_consulted else _UNCONVERGED_ITERATIONS
        self._forecasts = forecasts(A, np.asarray) if self.is_consulted else iter(())

    def reaches(self, iterations: float) -> bool:
        while self.steps < 2 * FEWEST_STEPS or (
            self.forecast <= iterations and self.steps < min(_PILOT_SHARE * MARGIN * self.forecast, _MOST_STEPS)
        ):
            if (forecast := next(self._forecasts, None)) is None:
                break
            self.forecast, self.steps = min(forecast, _UNCONVERGED_ITERATIONS), max(self.steps + 1, FEWEST_STEPS)
        return self.forecast > iterations

    def expect_at_least(self, iterations: float) -> None:
        self.forecast = max(self.forecast, iterations)

    def stop(self) -> None:
        self._forecasts = iter(())
