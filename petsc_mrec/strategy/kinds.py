"""The kinds of operator, each with the engines that may find a graph in it. The planner goes down a kind's list."""

import math
from dataclasses import dataclass

from ..engines import decoding, entries, factored, flips, probing
from ..engines.barrier import Proved
from ..engines.base import Engine
from ..engines.descent import Descent
from ..engines.descent.engine import REFINED_CONDITION
from ..engines.detect import Examine
from ..engines.refit import Refit
from ..measures.limits import EXPECTED_CONDITION, POOR
from ..solvers import Solver, table


@dataclass(frozen=True, eq=False)
class Route:
    name: str
    engine: Engine
    enough: float = math.inf
    """A graph with at most this condition number ends the search. With no limit, so does a trial that Jacobi wins."""
    expected_condition: float | None = 1.0
    """The condition number that the ledger expects before the engine has run. Without one it is not asked."""
    solvers: tuple[Solver, ...] = table.ON_GRAPHS
    """For what the engine is expected to find."""
    is_second_choice: bool = False
    """Whether it runs only to replace a poor graph."""


@dataclass(frozen=True)
class Kind:
    routes: tuple[Route, ...] = ()
    """The cheapest first, until one gives a graph that is good enough."""
    solvers: tuple[Solver, ...] = ()
    """Those on the operator itself that compete from the start."""


# High-order elements on a fair mesh show a condition number below this with the graph of their points.
_GOOD_GUESS = 25

_INVERSE_SOLVERS = (table.ON_INVERSE,)
_FACTOR_SOLVERS = (table.ON_FACTOR,)

REFIT = Route("the last graph", Refit(), POOR / 4, EXPECTED_CONDITION)
IMPROVEMENTS = (
    Route(
        "a factor",
        factored.FromEntries(),
        expected_condition=EXPECTED_CONDITION,
        solvers=_FACTOR_SOLVERS,
        is_second_choice=True,
    ),
    Route("descent", Descent(improves=True), expected_condition=REFINED_CONDITION),
)
"""After any list, from the best graph that it has given."""

_FLIPS = Route("flipped signs", flips.FullFlips(), solvers=_INVERSE_SOLVERS)
_DENSE_COPY = Route("a dense copy", entries.DenseCopy(), solvers=_INVERSE_SOLVERS)
_SPARSE = (
    REFIT,
    Route("flipped signs", flips.SparseFlips(), expected_condition=EXPECTED_CONDITION),
    _DENSE_COPY,
    Route("strong entries", entries.Strong(), POOR / 2, EXPECTED_CONDITION),
)
_SMALL_PSEUDOINVERSE = Route("regression, as a pseudoinverse", entries.SmallPseudoinverse(), solvers=_INVERSE_SOLVERS)
_DECODING = Route("hashed probes", decoding.Decoded())
_COLUMNS = Route("all the columns", probing.Columns(last_chance=True))
_POTENTIALS = Route("potentials", probing.Potentials(if_promising=True), POOR / 4, solvers=_INVERSE_SOLVERS)
_SECANT = Route("a secant fit", Descent(), POOR, REFINED_CONDITION, _INVERSE_SOLVERS)
_EXACT = Route("potentials", probing.Potentials(), POOR, solvers=_INVERSE_SOLVERS)
_FACTORS = tuple(
    Route("a factor", engine, expected_condition=EXPECTED_CONDITION, solvers=_FACTOR_SOLVERS)
    for engine in (factored.FromOracle(), factored.FromEntries(), factored.FromProducts())
)
_LATE_FACTOR = Route(
    "a factor", factored.FromProducts(), POOR, EXPECTED_CONDITION, _FACTOR_SOLVERS, is_second_choice=True
)
_ALL_ENTRIES = Route("hashed probes", decoding.AllEntries(), solvers=table.GENERAL_SPARSE)

KINDS = {
    # What the user has named.
    "barrier": Kind((Route("barrier", Proved()),)),
    "dictionary": Kind((Route("descent over a dictionary", Descent()),)),
    # Stored.
    "sparse graph": Kind(_SPARSE),
    "sparse definite": Kind(_SPARSE, (table.DIRECT_SPARSE, *table.UNGUIDED)),
    "sparse inverse": Kind((_DENSE_COPY, _POTENTIALS)),
    "dense laplacian": Kind(
        (REFIT, _FLIPS, _SMALL_PSEUDOINVERSE, Route("heavy entries", entries.Heavy(), POOR / 2, EXPECTED_CONDITION))
    ),
    "dense inverse": Kind((REFIT, _FLIPS, Route("regression", entries.Regression(), solvers=_INVERSE_SOLVERS))),
    "covariance": Kind(_FACTORS, (table.DIRECT_DENSE,)),
    # Known by products. Those that find every entry hand a copy to the kinds above.
    "shell": Kind(
        (
            Route("all the columns", probing.Columns()),
            REFIT,
            Route("a known pattern", decoding.OnPattern()),
            Route("a few columns", Examine(), expected_condition=None),
        )
    ),
    "local shell": Kind(
        (
            Route("the points", probing.Points(), _GOOD_GUESS, EXPECTED_CONDITION),
            _DECODING,
            _FLIPS,
            _COLUMNS,
            Route("landmarks", probing.Landmarks(), POOR, EXPECTED_CONDITION),
            Route(
                "hashed probes",
                decoding.Decoded(wide=True),
                expected_condition=REFINED_CONDITION,
                is_second_choice=True,
            ),
        )
    ),
    "inverse shell": Kind((_DECODING, _FLIPS, _POTENTIALS, _SECANT, _EXACT, _LATE_FACTOR, _COLUMNS)),
    "covariance shell": Kind((_DECODING, _FLIPS, _POTENTIALS, _FACTORS[-1], _SECANT, _COLUMNS)),
    # Unsymmetric or indefinite, or not yet known to be neither.
    "sparse": Kind(
        (Route("a survey", entries.Surveyed(), expected_condition=EXPECTED_CONDITION),), table.GENERAL_SPARSE
    ),
    "general sparse": Kind((), table.GENERAL_SPARSE),
    "general dense": Kind((), (table.GENERAL_DENSE,)),
    "general shell": Kind((_ALL_ENTRIES,)),
    "indefinite": Kind((_ALL_ENTRIES, Route("absolute values", entries.AbsoluteValue(), expected_condition=None))),
    # With a stock PC that the user has named; and with too few products allowed to tell anything.
    "named": Kind(),
    "unknown": Kind(),
}
