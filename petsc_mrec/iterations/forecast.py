"""How many steps a Krylov method will take, from the digits that its first few have gained. Heuristic.

The forecast continues the digits dₖ at their rate over the latter half of the steps. It allows for that rate to fall
once more as it has, by at most half, unless few eigenvalues are left below what those steps resolve: there are about
n·100^(-dₖ).
"""

FEWEST_STEPS = 3
"""A rate and its change take so many steps to show."""
# The forecast is raised by up to this power of the number of eigenvalues that are not yet resolved.
_SLOWING_POWER = 1 / 6


def extrapolated(digits: list[float], n: int, goal: float) -> float:
    """The steps that reach `goal` digits, from those after 0, 1, 2, … steps on white noise of length n."""
    now = len(digits) - 1
    if digits[now] >= goal:
        return now
    earlier, rate = (max(digits[k] - digits[k // 2], 0) / (k - k // 2) + 1e-12 for k in (now // 2, now))
    unresolved = n * 100.0 ** -digits[now]
    slowing = min(earlier / rate, 2, unresolved**_SLOWING_POWER)
    return now + (goal - digits[now]) / rate * max(slowing, 1)
