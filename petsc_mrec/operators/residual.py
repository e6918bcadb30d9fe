"""A matrix-free Jacobian J with its columns scaled to the unknowns, at the host's state or at one nearby."""

import copy
import math

import numpy as np

from .. import snes
from ..compat import PETSc, quiet_errors
from ..errors import InputError
from ..parallel.random import uniform
from ..parallel.vectors import by_columns
from .base import Operator

# The step of a difference, as a share of each unknown's scale. It is a power of two, so that it is added exactly.
_DIFFERENCE_STEP = 2.0**-24
_LONG_STEP_RATIO = 16
# The mean relative error of an addition, over the step that PETSc takes by default.
_ROUNDING = 3e-9
# No unknown's scale is taken for less than this, unless all are zero.
_LEAST_SCALE = 2.0**-10
# The host's product and ours are of one function if they differ by less than this share.
_SAME_FUNCTION = 1e-4
# A perturbation that leaves the residual's domain is shortened by this factor, up to so many times.
_RETREAT_RATIO = 32
_MOST_RETREATS = 2


def _scales(A: Operator, state: np.ndarray) -> np.ndarray:
    """Powers of two. An unknown that is near zero gets the mean size, or at most 1, as in PETSc's own differences."""
    mean = A.layout.sum(np.abs(state).sum()) / A.layout.n
    floor = min(max(mean, _LEAST_SCALE), 1.0) if mean else 1.0
    return np.ldexp(0.5, np.frexp(np.maximum(np.abs(state), floor))[1])


class ScaledJacobian(Operator):
    """J diag(scale), by the host's own products. Its state cannot be changed."""

    step = 0.0
    """Of the differences, as a share of the scale, if they are ours."""

    rounding = 0.0
    """The relative error that the host's differences leave in each entry of a vector, by adding it to the state."""

    def __init__(self, given: Operator, scale: np.ndarray) -> None:
        super().__init__(given.layout)
        self.tally, self.block_size, self.scale, self._given = given.tally, given.block_size, scale, given

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        return self._given.uncounted(X * self.scale[:, None])

    def perturbed(self, key: int, share: float) -> "ScaledJacobian":
        """At a state whose unknowns are moved at random, by up to this `share` of their scales, if that can be had."""
        return self

    def with_step(self, factor: float) -> "ScaledJacobian":
        """With the step of its differences multiplied by this, if that is ours to choose."""
        return self


class _Differences(ScaledJacobian):
    """By one-sided differences of the SNES's residual. Neither its vectors nor its Jacobian are written to."""

    def __init__(self, given: Operator, residual: snes.Residual, state: np.ndarray, step: float) -> None:
        self._residual, self._bounds, self.step, scale = residual, residual.bounds(), step, _scales(given, state)
        if self._bounds is not None:  # each step goes towards the farther bound
            scale[self._bounds[1] - state < state - self._bounds[0]] *= -1
        super().__init__(given, scale)
        self._state, self._value, size = state, self._value_at(state), given.layout.norm(state)
        self.rounding = _ROUNDING * size / math.sqrt(1 + size)

    def _evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        with self.layout.agreement("the residual"), self.tally.timing():
            self._residual(x, f)

    def _value_at(self, state: np.ndarray) -> np.ndarray:
        self.tally.products += 1
        return by_columns(self.layout, self._evaluate, state[:, None], self._given.vectors())[:, 0]

    def _inside(self, states: np.ndarray) -> np.ndarray:
        return states if self._bounds is None else np.clip(states.T, *self._bounds).T

    def _multiply(self, X: np.ndarray) -> np.ndarray:
        states = X * (self.step * self.scale)[:, None]
        states += self._state[:, None]
        Y = by_columns(self.layout, self._evaluate, self._inside(states), self._given.vectors())
        with np.errstate(invalid="ignore"):
            Y -= self._value[:, None]
        Y *= 1 / self.step
        return Y

    def with_step(self, factor: float) -> ScaledJacobian:
        (other := copy.copy(self)).step *= factor
        return other

    def perturbed(self, key: int, share: float) -> ScaledJacobian:
        """No unknown changes its sign, and none grows unless it is near zero: so densities and fractions stay valid."""
        state, size, other = self._state, np.abs(self.scale), copy.copy(self)
        direction = np.where(np.abs(state) < size, 1.0, -1.0) * np.where(state < 0, -size, size)
        direction = self.scale if self._bounds is not None else direction
        direction = direction * (0.1 + 0.9 * uniform(key, self.layout.rows, 1)[:, 0])
        for retreats in range(_MOST_RETREATS + 1 if share and self._residual.knows_bounds else 0):
            other._state = self._inside(state + share / _RETREAT_RATIO**retreats * direction)
            try:
                with quiet_errors():
                    other._value = self._value_at(other._state)
            except InputError:  # some residuals raise where they should flag a domain error
                continue
            if not self.layout.count(~np.isfinite(other._value)):
                return other
        return self

    def has_hosts_function(self, key: int) -> bool:
        """By one of the host's products, and the same difference of ours. Our step is then no shorter than its."""
        layout, host = self.layout, self._given.host
        assert host is not None
        probe = 0.5 + uniform(key, layout.rows, 1)
        theirs = self._given(probe * self.scale[:, None])[:, 0]
        if not (step := snes.last_step(host)):
            return False
        miss = self.with_step(step / self.step)(probe)[:, 0] - theirs
        if null_space := host.getNullSpace():  # which the host's product has removed
            (vector := layout.vec()).array_w[:] = miss
            null_space.remove(vector)
            miss = vector.array_r.copy()
            vector.destroy()
        self.step = max(self.step, 2.0 ** math.floor(math.log2(abs(step))))
        return bool(layout.norm(miss) <= _SAME_FUNCTION * layout.norm(theirs))


def scaled_jacobian(A: Operator, key: int, step: float | None) -> ScaledJacobian:
    """For a Mat of the type MFFD. The `step` is that of the last one for this Mat, if there was one."""
    assert A.host is not None
    residual = snes.Residual.behind(A.host)
    state = residual.state() if residual else None
    if residual is None or state is None or A.layout.count(len(state) != A.layout.m):
        return ScaledJacobian(A, np.ones(A.layout.m))
    if step != 0:
        own = _Differences(A, residual, state, step or _DIFFERENCE_STEP)
        if step or own.has_hosts_function(key):
            return own
    return ScaledJacobian(A, _scales(A, state))


def accurate_product(A: Operator, x: np.ndarray, scale: np.ndarray, step: float) -> np.ndarray | None:
    """J x with far less roundoff than the host's has, by a difference that is longer than the usual `step`.

    None if that would cross a bound, or leaves the residual's domain.
    """
    assert A.host is not None
    layout, residual = A.layout, snes.Residual.behind(A.host)
    assert residual is not None
    length = _LONG_STEP_RATIO * step / layout.max(np.abs(x / scale).max(initial=0.0))
    states = np.array([state := residual.state(), state + length * x])
    if (bounds := residual.bounds()) is not None and layout.count((states[1] < bounds[0]) | (states[1] > bounds[1])):
        return None
    try:
        with quiet_errors(), layout.agreement("the residual"):
            values = by_columns(layout, residual, states.T, A.vectors())
    except InputError:  # some residuals raise where they should flag a domain error
        return None
    return None if layout.count(~np.isfinite(values)) else (values[:, 1] - values[:, 0]) / length
