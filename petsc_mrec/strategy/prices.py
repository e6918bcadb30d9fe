"""What a solve with each inner solver is predicted to cost, from the traits of a graph. Heuristic."""

import math
from typing import NamedTuple

from ..operators import Operator
from . import inner, tuning
from .inner import Inner
from .judge import Traits, Verdict


class Price(NamedTuple):
    setup: float
    use: float
    """Work: to build the inner solver, and to apply it once."""
    iterations: float
    """To gain `tuning.DIGITS` digits."""


def price(way: Inner, traits: Traits, A: Operator) -> Price:
    if way is inner.PRODUCT:
        exact = traits.condition == 1
        return Price(0, traits.entries, 2 if exact else tuning.EXACT_ITERATIONS * math.sqrt(traits.condition))
    n, (setup, use, iterations) = (
        A.layout.n,
        _on_operator(traits, A) if way is inner.ON_OPERATOR else _on_graph(way, traits),
    )
    leaking = max(traits.leak - tuning.MESH_LEAK, 0) * math.sqrt(n)
    fill = 1 + leaking * (tuning.AGGRESSIVE_FILL if way.aggressive else tuning.FILL)
    setup, use = setup * fill, use * math.sqrt(fill)
    if way.smoothed:
        kept = traits.smoothed or min(A.entries, tuning.SMOOTHER_ROW * n)
        setup += tuning.SMOOTHER_SETUP * A.entries
        use += tuning.SMOOTHER_USE * kept + tuning.VECTORS * n
        iterations = max(tuning.SMOOTHED_FRACTION * iterations, tuning.FEWEST_ITERATIONS)
    if way.aggressive:
        chains = traits.entries / n - 1 < tuning.CHAIN_DEGREE
        setup += tuning.AGGRESSIVE_ROW * n
        iterations = (iterations + tuning.AGGRESSIVE_ITERATIONS) * (tuning.CHAIN_FACTOR if chains else 1)
    return Price(setup, use, iterations)


def _on_graph(way: Inner, traits: Traits) -> Price:
    usual = tuning.CLASSICAL_CYCLE if way is inner.CLASSICAL else tuning.CYCLE
    setup, use = tuning.AGGRESSIVE_CYCLE if way.aggressive else usual
    condition = traits.condition * (tuning.BEYOND_PATCH if traits.condition > tuning.PATCH_CONDITION else 1)
    if traits.mixes_fields:
        condition = max(condition, tuning.MIXED_CONDITION)
    iterations = max(tuning.CYCLE_ITERATIONS * math.sqrt(condition), tuning.FEWEST_ITERATIONS)
    return Price(setup * traits.entries, use * traits.entries, iterations)


def _on_operator(traits: Traits, A: Operator) -> Price:
    weak = max(A.entries - traits.entries, 0)
    setup, use = (a * traits.entries + b * weak for a, b in zip(tuning.CYCLE, tuning.WEAK_ENTRY, strict=True))
    return Price(setup, use, tuning.MULTIGRID_ITERATIONS * min(traits.condition, tuning.HARDEST) ** (1 / 3))


def as_tried(verdict: Verdict) -> tuple[Inner, Price]:
    """A trial has set up its solver, and has its own forecast."""
    assert verdict.iterations is not None
    entries = verdict.traits.entries
    if verdict.fit.jacobi:
        return inner.DIAGONAL, Price(0, entries, tuning.ESTIMATED_DIAGONAL * verdict.iterations)
    if verdict.solver is None:
        return inner.PRODUCT, Price(0, entries, verdict.iterations)
    use = tuning.FACTOR_SOLVE if verdict.solver.direct else tuning.CYCLE[1]
    return inner.FROM_TRIAL, Price(0, use * entries, verdict.iterations)
