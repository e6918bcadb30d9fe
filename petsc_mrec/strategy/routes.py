"""The table of routes. The planner goes down it; those that can serve one kind of operator stand cheapest first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..engines import entries, probing, secant
from ..engines.barrier import Proved
from ..engines.base import Engine, Fit, Task
from ..engines.decoding import Decoded
from ..engines.descent import OverDictionary, Refine
from ..engines.factored import FromEntries, FromOracle, FromProducts
from ..engines.flips import FullFlips, SparseFlips
from ..solvers import Solver, table
from ..solvers.traits import EXACT_ITERATIONS
from .tuning import HOPED_CONDITION, POOR, REFINED_CONDITION


def _for_a_graph(task: Task) -> bool:
    looks_graphless = task.dense is not None and task.factors == "first" and task.signs.graphless
    return task.asked != "factor" and not looks_graphless


@dataclass(frozen=True, eq=False)
class Route:
    name: str
    engine: Engine
    enough: float = math.inf
    """A graph with at most this condition number ends the search. With no limit, so does a trial that Jacobi wins."""
    hope: float = 1.0
    """The condition number that the ledger expects before the engine has run."""
    solvers: tuple[Solver, ...] = table.ON_GRAPHS
    """For what the engine is expected to find."""
    when: Callable[[Task], bool] = _for_a_graph
    """From the results so far: whether it is wanted, even if its engine applies."""


def _factor_if(unnamed: Callable[[Task], bool]) -> Callable[[Task], bool]:
    return lambda task: task.best is None if task.asked == "factor" else unnamed(task)


@_factor_if
def _looks_graphless(task: Task) -> bool:
    return task.factors == "first" and task.signs.graphless


@_factor_if
def _looks_smooth(task: Task) -> bool:
    return task.factors == "first" and not task.A.stored and task.signs.smooth


@_factor_if
def _graph_is_poor(task: Task) -> bool:
    best = task.best
    is_poor = best is not None and best.structure != "factor" and (best.jacobi or best.condition > POOR)
    return task.factors != "never" and is_poor


def _inverse_fits(task: Task) -> list[Fit]:
    return [fit for attempt in task.attempts if attempt.for_inverse for fit in attempt.fits]


@_factor_if
def _has_no_sparse_inverse(task: Task) -> bool:
    has_factor = any(fit.structure == "factor" for attempt in task.attempts for fit in attempt.fits)
    return not task.A.stored and not has_factor and bool(_inverse_fits(task)) and _graph_is_poor(task)


def _has_nothing_else(task: Task) -> bool:
    """A few rows spoke against an exact inverse, and yet no other engine has given a graph."""
    return _for_a_graph(task) and task.meter is None and task.best is None and bool(task.samples.count)


def _may_be_exact_after_all(task: Task) -> bool:
    fits = _inverse_fits(task)
    return any(fit.may_be_exact for fit in fits) and not any(fit.method == "probing" for fit in fits)


def _is_weighed(task: Task) -> bool:
    return task.meter is not None and _for_a_graph(task)


def _refining_pays(task: Task) -> bool:
    """A ledger sees to that itself. For a graph that was asked for, it must save more products than it takes."""
    if task.best is None or task.meter is not None:
        return _for_a_graph(task)
    saved = EXACT_ITERATIONS * (math.sqrt(task.best.condition) - math.sqrt(REFINED_CONDITION)) * task.settings.solves
    if not (_for_a_graph(task) and _REWEIGHTED.applies(task)):
        return False
    cost, A = _REWEIGHTED.cost(task), task.A
    return saved > cost.products * (_DENSE_BLOCK if A.dense else 1) + (cost.work / A.entries if A.stored else 0)


# A dense product with a block costs about this much a column, beside one with a vector.
_DENSE_BLOCK = 0.15
_REWEIGHTED = secant.Reweighted()
_INVERSE = partial(Route, solvers=(table.ON_INVERSE,))
_FACTOR = partial(Route, "a factor", hope=HOPED_CONDITION, solvers=(table.ON_FACTOR,))

SEARCH = (
    # On request.
    Route("barrier", Proved()),
    Route("descent over a dictionary", OverDictionary()),
    _FACTOR(FromOracle(), when=lambda _: True),
    # From products. Those that find every entry of A hand a copy to the routes for stored operators.
    Route("all the columns", probing.Columns()),
    Route("the last pattern", probing.OnPattern(again=True)),
    Route("the last fit", secant.Refitted(), POOR / 2, REFINED_CONDITION),
    Route("the last graph", probing.LastGraph(), POOR / 4, HOPED_CONDITION),
    _INVERSE("the last inverse", probing.LastInverse(), POOR),
    Route("the given pattern", probing.OnPattern()),
    Route("hashed probes", Decoded()),
    # From entries, and the reduction that any operator may need first.
    Route("flipped signs", SparseFlips(), hope=HOPED_CONDITION),
    _INVERSE("a dense copy", entries.DenseCopy()),
    _FACTOR(FromEntries(), when=_looks_graphless),
    _INVERSE("flipped signs", FullFlips()),
    _INVERSE("regression, as a pseudoinverse", entries.SmallPseudoinverse()),
    _INVERSE("regression", entries.Regression()),
    Route("heavy entries", entries.Heavy(), POOR / 2, HOPED_CONDITION),
    Route("strong entries", entries.Strong(), POOR / 2, HOPED_CONDITION),
    # From products again, where A is not exactly sparse.
    _INVERSE("potentials", probing.Potentials(if_promising=True), POOR / 4),
    _FACTOR(FromProducts(), when=_looks_smooth),
    _INVERSE("a secant fit", secant.NearlyInverse(), POOR, REFINED_CONDITION),
    _INVERSE("potentials", probing.Potentials(), POOR, when=_has_nothing_else),
    _FACTOR(FromProducts(), POOR, when=_has_no_sparse_inverse),
    Route("all the columns", probing.Columns(last_chance=True)),
    Route("landmarks", probing.Landmarks(), POOR, HOPED_CONDITION),
    Route("hashed probes", Decoded(after_all=True), hope=REFINED_CONDITION, when=_is_weighed),
)
"""Until one gives a graph that is good enough."""

AFTERWARDS = (
    _INVERSE("potentials", probing.Potentials(), when=_may_be_exact_after_all),
    _FACTOR(FromEntries(), when=_graph_is_poor),
    Route("descent", Refine()),
    Route("a secant fit", _REWEIGHTED, hope=REFINED_CONDITION, when=_refining_pays),
)
"""These go by the best graph that the search has found."""
