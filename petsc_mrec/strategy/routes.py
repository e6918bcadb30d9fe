"""The table of routes. The planner goes down it; those that can serve one kind of operator stand cheapest first."""

import math
from dataclasses import dataclass

from ..engines import entries, probing, stock
from ..engines.barrier import Proved
from ..engines.base import Engine
from ..engines.descent import LastResort, OverDictionary, Refine
from . import inner, tuning
from .inner import Inner


@dataclass(frozen=True, eq=False)
class Route:
    name: str
    engine: Engine
    enough: float = math.inf
    """A graph with at most this condition number ends the search. With no limit, so does a trial that Jacobi wins."""
    hope: float = 1.0
    """The condition number that the ledger expects before the engine has run."""
    inners: tuple[Inner, ...] = inner.ON_GRAPHS
    """The inner solvers and smoothers that the ledger chooses among, unless the engine fits an inverse."""
    inverse: bool = False
    """Whether it is expected to."""
    afterwards: bool = False
    """Whether it runs after the search, and goes by the best graph that the search found."""
    optional: bool = False
    """Whether it must pay for itself even when a graph was asked for."""
    stock: bool = False
    """Whether it recovers nothing, and so cannot serve when a graph was asked for."""


_POOR, _HOPED, _REFINED = tuning.POOR, tuning.HOPED_CONDITION, tuning.REFINED_CONDITION
_WHITE = tuning.WHITE_PROBES[0]
_SMALL_PINV = entries.SmallPseudoinverse(tuning.TINY)
_STRONG = entries.Strong(tuning.OTHER_THETAS, tuning.RETRIAL_PRODUCTS)
_HASHED = probing.Hashed(
    tuning.DECODING_PRODUCTS, tuning.LARGE, tuning.LARGE_DECODING_PRODUCTS, tuning.PROBING_PRODUCTS
)
_WHITE_AGAIN = probing.White(tuning.WHITE_PROBES_AGAIN, tuning.TRIAL_PRODUCTS, again=True)

PLAIN = Route("the diagonal", stock.Diagonal(), inners=(inner.DIAGONAL,), stock=True)
"""What every other route has to beat."""

ROUTES = (
    # On request.
    Route("barrier", Proved()),
    Route("descent over a dictionary", OverDictionary(tuning.ASKED_EPS)),
    # From products. Those that find every entry of A hand a copy to the routes for stored operators.
    Route("all the columns", probing.Columns(tuning.PROBING_PRODUCTS, on_tight_budget=_WHITE)),
    Route("the last pattern", probing.OnPattern(again=True)),
    Route("the last graph", _WHITE_AGAIN, _POOR / 4, _HOPED),
    Route("the last inverse", probing.Potentials(again=True), _POOR, inverse=True),
    Route("the given pattern", probing.OnPattern()),
    Route("hashed probes", _HASHED),
    # From entries.
    Route("a dense copy", entries.DenseCopy(_SMALL_PINV, tuning.FULL_INVERSE, tuning.FULL_LAPLACIAN), inverse=True),
    Route("regression, as a pseudoinverse", _SMALL_PINV, inverse=True),
    Route("regression", entries.Regression(), inverse=True),
    Route("heavy entries", entries.Heavy(_STRONG, tuning.FEW_ELEMENTS, tuning.TINY), _POOR / 2, _HOPED),
    Route("strong entries", _STRONG, _POOR / 2, _HOPED),
    # From products again, where A is not exactly sparse.
    Route("potentials", probing.Potentials(), _POOR, inverse=True),
    Route("the homotopy", LastResort(tuning.HOMOTOPY_PRODUCTS), _POOR, _REFINED, inverse=True),
    Route("all the columns", probing.Columns(_WHITE, despite_hints=False)),
    Route("white probes", probing.White(tuning.WHITE_PROBES, tuning.TRIAL_PRODUCTS), _POOR, _HOPED),
    # Afterwards.
    Route("the operator itself", stock.Itself(tuning.SMALL), inners=(inner.ON_OPERATOR,), afterwards=True, stock=True),
    Route("descent", Refine(tuning.ASKED_EPS, on_request=True), afterwards=True),
    Route("descent", Refine(tuning.QUICK_EPS, on_request=False), hope=_REFINED, afterwards=True, optional=True),
)
