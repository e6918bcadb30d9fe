"""What a solve with each inner solver is predicted to cost, from the traits of a graph. Heuristic."""

import math
from typing import TYPE_CHECKING, NamedTuple

from ..compat import has_package
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..operators import Operator
from ..operators.fields import System
from ..solvers import approximate
from . import inner, tuning
from .inner import Inner
from .traits import Traits, can_eliminate, of_graph

if TYPE_CHECKING:
    from .judge import Verdict


class Price(NamedTuple):
    setup: float
    use: float
    """Work: to build the inner solver, and to apply it once."""
    iterations: float
    """To gain `tuning.DIGITS` digits."""


def applies(way: Inner, traits: Traits) -> bool:
    if way in (inner.FACTOR, inner.TILED):
        return True
    slender = traits.system.slenderness > tuning.SLENDER
    if way is inner.ON_OPERATOR:
        return not slender
    if way is inner.WITH_MODES:
        return traits.system.modes is not None
    if way is inner.INCOMPLETE:
        return traits.rivals is not None and traits.system.fields == 1
    if slender or (traits.rivals is not None and traits.condition > tuning.PATCH_CONDITION):
        return False  # the patch no longer shows how many iterations the graph would take
    return traits.eliminated > 0 if way.eliminates else not (traits.eliminated and traits.irregular)


def price(way: Inner, traits: Traits, A: Operator) -> Price:
    if way is inner.PRODUCT:
        exact = traits.condition == 1
        return Price(0, traits.entries, 2 if exact else tuning.EXACT_ITERATIONS * math.sqrt(traits.condition))
    n = A.layout.n
    if way is inner.FACTOR:
        return Price(0, tuning.FACTOR_ROW * n, tuning.EXACT_ITERATIONS * math.sqrt(traits.condition))
    if way is inner.TILED:
        return Price(n**2 * (tuning.CHOLESKY[0] * n + tuning.CHOLESKY[1]), tuning.DENSE_ENTRY * n**2, 1.5)
    if way in inner.ON_ITSELF:
        return _on_itself(way, traits, A)
    setup, use, iterations = _on_graph(way, traits, n)
    if way.smoothed:
        kept = traits.smoothed or min(A.entries, tuning.SMOOTHER_ROW * n)
        setup += tuning.SMOOTHER_SETUP * A.entries
        use += tuning.SMOOTHER_USE * kept + tuning.VECTORS * n
        fraction = tuning.SMOOTHED_SYSTEM if traits.system.fields > 1 else tuning.SMOOTHED_FRACTION
        iterations = max(fraction * iterations, tuning.FEWEST_ITERATIONS)
    if way.aggressive:
        chains = traits.entries / n - 1 < tuning.CHAIN_DEGREE and traits.system.fields == 1
        iterations = (iterations + tuning.AGGRESSIVE_ITERATIONS) * (tuning.CHAIN_FACTOR if chains else 1)
    return Price(setup, use, iterations * _bending(traits.system))


def _bending(system: System) -> float:
    """The factor on the iterations of whatever does not know a slender body's rotations."""
    return max(system.slenderness / tuning.STOUT, 1)


def least_with_jacobi(system: System, n: int) -> float:
    """On an elastic body, which has as many dimensions as fields; fewer if it has mass."""
    d = system.fields
    static = tuning.BODY_ITERATIONS * (d - 1) * n ** (1 / d) * _bending(system) if d <= 3 else 0.0
    return min(static, tuning.EXACT_ITERATIONS / math.sqrt(system.ground)) if system.ground else static


def _filled(cycle: Price, traits: Traits, n: int, rate: float = tuning.FILL) -> Price:
    leak = max(traits.leak - tuning.MESH_LEAK, 0) if traits.system.fields == 1 else 0
    fill = 1 + rate * leak * math.sqrt(n) / max(traits.contrast / tuning.MILD_CONTRAST, 1) ** tuning.CONTRAST_POWER
    return Price(cycle.setup * fill, cycle.use * math.sqrt(fill), cycle.iterations)


def _on_graph(way: Inner, traits: Traits, n: int) -> Price:
    condition = traits.condition * (tuning.BEYOND_PATCH if traits.condition > tuning.PATCH_CONDITION else 1)
    if traits.system.fields > 1:
        condition *= tuning.KORN
    if traits.mixes_fields:
        condition = max(condition, tuning.MIXED_CONDITION)
    iterations = max(tuning.CYCLE_ITERATIONS * math.sqrt(condition), tuning.FEWEST_ITERATIONS)
    if way.eliminates:
        setup, use = (each * traits.eliminated for each in tuning.ELIMINATION)
        return Price(setup, use, iterations + tuning.ELIMINATION_ITERATIONS[traits.irregular])
    usual = tuning.CLASSICAL_CYCLE if way is inner.CLASSICAL else tuning.CYCLE
    setup, use = (each * traits.entries for each in (tuning.AGGRESSIVE_CYCLE if way.aggressive else usual))
    setup, use, _ = _filled(Price(setup, use, 0), traits, n, tuning.AGGRESSIVE_FILL if way.aggressive else tuning.FILL)
    if traits.irregular and not has_package("hypre"):
        setup, use = (each * traits.entries for each in tuning.FILLED_GAMG)
    return Price(setup + tuning.AGGRESSIVE_ROW * n * way.aggressive, use, iterations)


def _on_itself(way: Inner, traits: Traits, A: Operator) -> Price:
    rivals = traits.rivals
    if way is inner.INCOMPLETE:
        assert rivals is not None
        setup, use = (each * A.entries for each in tuning.INCOMPLETE)
        return Price(setup, use, traits.jacobi * rivals.incomplete / rivals.jacobi)
    iterations = tuning.MULTIGRID_ITERATIONS * min(traits.condition, tuning.HARDEST) ** (1 / 3)
    if rivals is not None and traits.system.fields == 1 and (traits.scaled or traits.condition > tuning.HARDEST):
        iterations = traits.jacobi * rivals.multigrid / rivals.jacobi / tuning.MULTIGRID_LEAD
    if way is inner.WITH_MODES:
        setup, use = (each * A.entries for each in tuning.AGGREGATION)
        return Price(setup, use, tuning.AGGREGATION_FACTOR * iterations)
    weak = max(A.entries - traits.entries, 0)
    setup, use = (a * traits.entries + b * weak for a, b in zip(tuning.CYCLE, tuning.WEAK_ENTRY, strict=True))
    return _filled(Price(setup, use, iterations * _bending(traits.system)), traits, A.layout.n)


def quote(way: Inner, traits: Traits, A: Operator) -> tuple[Inner, Price]:
    """Without hypre, approximate Cholesky stands in for multigrid on a graph, as it takes half GAMG's time or less.

    On an inexact graph it keeps BoomerAMG's price, so that it is weighed fairly against multigrid on A, which does too.
    """
    on_graph = way is inner.CLASSICAL or way in inner.ON_GRAPHS
    if has_package("hypre") or not (on_graph and traits.eliminated and A.layout.n > tuning.FACTORED):
        return way, price(way, traits, A)
    stand_in = next(other for other in inner.ON_GRAPHS if other.eliminates and other.smoothed == way.smoothed)
    return stand_in, price(stand_in if traits.condition == 1 else way, traits, A)


def elimination_wins(graph: Graph) -> bool:
    """For a graph that the ledger has not priced. By blocks, on several ranks, it beats only a GAMG that fills in."""
    serial, gamg = graph.layout.comm.size == 1, not has_package("hypre")
    if graph.layout.n <= tuning.FACTORED or not (graph.edge_count and (serial or gamg) and can_eliminate(graph)):
        return False
    traits = of_graph(graph, 1.0)
    return traits.irregular or (serial and gamg and traits.contrast > tuning.GAMG_CONTRAST)


def unpriced(graph: Graph, solves: float | None) -> dict[str, str]:
    """The inner PC's options for a shell's graph, whose solver is built before anything is known of its quality."""
    return {"pc_type": approximate.NAME} if elimination_wins(graph) else inner.for_shell(graph, solves)


def as_tried(verdict: "Verdict") -> tuple[Inner, Price]:
    """A trial has set up its solver, and has its own forecast."""
    assert verdict.iterations is not None
    if isinstance(model := verdict.fit.model, Factor):
        return inner.FACTOR, Price(
            0, 2 * (model.sparse_entries + tuning.DENSE_ENTRY * model.dense_entries), verdict.iterations
        )
    entries = verdict.traits.entries
    if verdict.fit.jacobi:
        return inner.DIAGONAL, Price(0, entries, tuning.ESTIMATED_DIAGONAL * verdict.iterations)
    if verdict.solver is None:
        return inner.PRODUCT, Price(0, entries, verdict.iterations)
    use = tuning.FACTOR_SOLVE if verdict.solver.direct else tuning.CYCLE[1]
    return inner.FROM_TRIAL, Price(0, use * entries, verdict.iterations)
