"""TwoSidedApproximator: weights with (1 - O(ε))γ I ⪯ Σ wᵢM̂ᵢ ⪯ I, for any γ in (0, 1] that some weights attain.

From A = 0 and barriers ℓ = -1/4 and u = 1/4, each step adds a multiple of the oracle's Δ to A and advances both
barriers, without raising Φ. The gap u - ℓ grows at O(ε) times their speed, so when it reaches 1, u/ℓ = 1 + O(ε).

γ need not be known. When the oracle falls short, γ was too high; lowering it lowers Φ, so the run goes on from there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...parallel.random import Stream
from .identity import Decomposition, IdentityCase, condition
from .oracle import SPEED, Direction, OneSidedOracle
from .potential import Barriers, least_distance, psi

# The stated analysis holds for ε up to this.
LARGEST_EPS = 1 / 20
# The long steps stop at a condition number of (1 + GOAL·ε)/γ.
GOAL = 4
# Steps of each packing SDP for a long step: a better Δ than the oracle needs allows a longer one.
_PACKING_STEPS = (4, 24)
# The first step to try, over γ: the distance from the first A to a barrier.
_FIRST_STEP = 0.25
# Under a sketch, a step shorter than the stated one for this ε only follows noise, and γ is lowered instead.
_NOISY_EPS = 0.75
# Below this γ the steps are too short ever to end, and the best weights so far are returned.
LEAST_GAMMA = 1e-4


@dataclass(frozen=True)
class State:
    w: np.ndarray
    A: Decomposition
    barriers: Barriers

    @property
    def potential(self) -> float:
        return self.barriers.potential(self.A.values, self.A.masses)

    def reaches(self, eps: float) -> bool:
        return condition(self.A) * self.barriers.gamma <= 1 + GOAL * eps


def stated_length(n: int, gamma: float, eps: float) -> float:
    """The multiple of Δ that the paper adds."""
    return eps * gamma * least_distance(n) ** 2


def _slack(eps: float) -> float:
    """The ε with which barriers must move for u/ℓ to be the goal at a gap of 1. There 1/ℓ ≈ 24ε/(1 - 12ε)."""
    return min(GOAL * eps / (24 + 12 * GOAL * eps), LARGEST_EPS)


def _first(case: IdentityCase, gamma: float) -> State:
    w = np.zeros(case.dictionary.size)
    return State(w, case.decompose(w), Barriers(gamma=gamma))


def _ask(oracle: OneSidedOracle, state: State, eps: float) -> Direction:
    below, above = state.barriers.distances(state.A.values)
    return oracle(state.A, (1 - 2 * eps) * psi(below), (1 + 2 * eps) * psi(above), state.barriers.gamma, eps)


def _lowered(state: State, eps: float) -> State:
    return replace(state, barriers=replace(state.barriers, gamma=state.barriers.gamma / (1 + eps)))


def _redrawn(case: IdentityCase, state: State) -> State:
    """The same weights under a new sketch. If that shows an eigenvalue too near a barrier, the barrier gives way."""
    if case.exact:
        return state
    barriers, gap = state.barriers, least_distance(case.dictionary.layout.n)
    case.redraw(barriers.gamma)
    A = case.decompose(state.w)
    lower = min(barriers.lower, A.values.min() / barriers.gamma - gap)
    return State(state.w, A, Barriers(lower, max(barriers.upper, A.values.max() + gap), barriers.gamma))


def _running(state: State) -> bool:
    return state.barriers.gap < 1 and state.barriers.gamma >= LEAST_GAMMA


def stated_steps(case: IdentityCase, gamma: float, eps: float, stream: Stream) -> Iterator[State]:
    """Every state of the paper's schedule, which takes Θ(log²n / (γε²)) steps."""
    eps = min(eps, LARGEST_EPS)
    oracle, state = OneSidedOracle(case, stream), _first(case, gamma)
    yield state
    while _running(state):
        state = _redrawn(case, state)
        direction = _ask(oracle, state, eps)
        if direction.sufficient:
            length = stated_length(case.dictionary.layout.n, state.barriers.gamma, eps)
            w = state.w + length * direction.alpha
            state = State(w, case.decompose(w), state.barriers.moved(SPEED * length, eps))
        else:
            state = _lowered(state, eps)
        yield state


def longest_steps(case: IdentityCase, gamma: float, eps: float, stream: Stream) -> Iterator[State]:
    """Every state when each step is the longest, within a factor 2, that does not raise Φ. Ends at the goal."""
    slack = _slack(eps)
    oracle, state = OneSidedOracle(case, stream, *_PACKING_STEPS), _first(case, gamma)
    length = _FIRST_STEP * gamma
    yield state
    while _running(state) and not state.reaches(eps):
        state = _redrawn(case, state)
        direction = _ask(oracle, state, slack)
        shortest = stated_length(case.dictionary.layout.n, state.barriers.gamma, eps if case.exact else _NOISY_EPS)
        found = _longest(case, state, direction.alpha, length, shortest, slack) if direction.sufficient else None
        state, length = found or (_lowered(state, eps), length)
        yield state


def _longest(
    case: IdentityCase, state: State, alpha: np.ndarray, guess: float, shortest: float, eps: float
) -> tuple[State, float] | None:
    ceiling = state.potential

    def attempt(length: float) -> State | None:
        w = state.w + length * alpha
        A = case.decompose(w)
        after = State(w, A, _advanced(state.barriers, A, SPEED * length, eps))
        return after if after.potential <= ceiling else None

    to_the_end = (1 - state.barriers.gap) / (state.barriers.moved(SPEED, eps).gap - state.barriers.gap)
    length = min(guess, max(to_the_end, shortest))
    if best := attempt(length):
        while length < to_the_end and (longer := attempt(2 * length)):
            best, length = longer, 2 * length
        return best, length
    while length > shortest:
        length /= 2
        if best := attempt(length):
            return best, length
    return None


def _advanced(barriers: Barriers, A: Decomposition, least: float, eps: float) -> Barriers:
    """The barriers moved by at `least` the paper's distance, and further while that lowers Φ."""
    from scipy.optimize import minimize_scalar  # slow to load, and the table of routes imports this module

    start = barriers.moved(least, eps)
    below, above = (distance.min() for distance in start.distances(A.values))
    if below <= max(above, 0):
        return start
    limits = max(-above, 0), below

    def height(distance: float) -> float:
        return min(np.log(start.moved(distance, eps).potential(A.values, A.masses)), 1e3)

    if limits[0] >= limits[1]:
        return start
    return start.moved(minimize_scalar(height, bounds=limits, method="bounded", options={"xatol": 1e-4}).x, eps)
