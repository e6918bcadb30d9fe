"""The table of routes. The planner goes down it; those that can serve one kind of operator stand cheapest first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..engines import entries, probing, stock
from ..engines.barrier import Proved
from ..engines.base import Engine, Task
from ..engines.descent import LastResort, OverDictionary, Refine
from ..engines.factored import FromEntries, FromProducts
from ..engines.flips import FullFlips, SparseFlips
from ..solvers import Solver, table
from . import tuning


@dataclass(frozen=True, eq=False)
class Route:
    name: str
    engine: Engine
    enough: float = math.inf
    """A graph with at most this condition number ends the search. With no limit, so does a trial that Jacobi wins."""
    hope: float = 1.0
    """The condition number that the ledger expects before the engine has run."""
    solvers: tuple[Solver, ...] = table.ON_GRAPHS
    """Those that the ledger chooses among, unless the engine fits an inverse."""
    inverse: bool = False
    """Whether it is expected to."""
    afterwards: bool = False
    """Whether it runs after the search, and goes by the best graph that the search found."""
    optional: bool = False
    """Whether it must pay for itself even when a graph was asked for."""
    stock: bool = False
    """Whether it recovers nothing, and so cannot serve when a graph was asked for."""
    for_stock: bool = False
    """Whether it is run only for the sake of such a route."""
    when: Callable[[Task], bool] | None = None
    """For a factor, which is no graph: when it is tried without having been named."""


def _looks_graphless(task: Task) -> bool:
    return task.factors == "first" and task.signs.graphless


def _looks_smooth(task: Task) -> bool:
    return task.factors == "first" and not task.A.stored and task.signs.smooth


def _has_no_sparse_inverse(task: Task) -> bool:
    failed = task.inverse_sought and (task.best is None or task.best.jacobi)
    return task.factors == "first" and not task.A.stored and failed and not task.signs.smooth


def _graph_is_poor(task: Task) -> bool:
    best = task.best
    is_poor = best is not None and best.structure != "factor" and (best.jacobi or best.condition > tuning.POOR)
    return task.factors != "never" and is_poor


_POOR, _HOPED, _REFINED = tuning.POOR, tuning.HOPED_CONDITION, tuning.REFINED_CONDITION
_SMALL_PINV = entries.SmallPseudoinverse(tuning.TINY)
_STRONG = entries.Strong(tuning.OTHER_THETAS, tuning.RETRIAL_PRODUCTS)
_DECODING = tuning.DECODING_PRODUCTS, tuning.EXACT_PRODUCTS, tuning.PROBING_PRODUCTS
_PROBES = tuning.WHITE_PROBES, tuning.MORE_PROBES, tuning.CHECK_PRODUCTS
_LOW_RANK = FromProducts(tuning.FACTOR_STEPS)
_FACTOR = partial(Route, "a factor", hope=tuning.FACTORED_CONDITION, solvers=(table.ON_FACTOR,))
_CHOLESKY = partial(Route, "dense Cholesky", stock.Whole(tuning.MOST_COPIED), solvers=(table.DIRECT_DENSE,), stock=True)

PLAIN = Route("the diagonal", stock.Diagonal(), solvers=(table.ON_DIAGONAL,), stock=True)
"""What every other route has to beat."""
ITSELF = Route("the operator itself", stock.Itself(tuning.SMALL), solvers=table.ON_SPARSE, afterwards=True, stock=True)

ROUTES = (
    # On request.
    Route("barrier", Proved()),
    Route("descent over a dictionary", OverDictionary(tuning.ASKED_EPS)),
    # From products. Those that find every entry of A hand a copy to the routes for stored operators.
    Route("all the columns", probing.Columns(tuning.PROBING_PRODUCTS, on_tight_budget=tuning.EXACT_PRODUCTS)),
    Route("the last pattern", probing.OnPattern(again=True)),
    Route("the last graph", probing.LastGraph(*_PROBES), _POOR / 4, _HOPED),
    Route("the last inverse", probing.LastInverse(), _POOR, inverse=True),
    Route("the given pattern", probing.OnPattern()),
    Route("hashed probes", probing.Hashed(*_DECODING)),
    # From entries, and the reduction that any operator may need first.
    Route("flipped signs", SparseFlips(tuning.MASS_LIKE), hope=_HOPED),
    Route("a dense copy", entries.DenseCopy(_SMALL_PINV, tuning.FULL_INVERSE, tuning.FULL_LAPLACIAN), inverse=True),
    _CHOLESKY(),
    _FACTOR(FromEntries(), when=_looks_graphless),
    Route("flipped signs", FullFlips(), inverse=True),
    Route("regression, as a pseudoinverse", _SMALL_PINV, inverse=True),
    Route("regression", entries.Regression(), inverse=True),
    Route("heavy entries", entries.Heavy(_STRONG, tuning.FEW_ELEMENTS, tuning.TINY), _POOR / 2, _HOPED),
    Route("strong entries", _STRONG, _POOR / 2, _HOPED),
    # From products again, where A is not exactly sparse.
    _FACTOR(_LOW_RANK, _POOR / 4, when=_looks_smooth),
    Route("potentials", probing.Potentials(), _POOR, inverse=True),
    _FACTOR(_LOW_RANK, _POOR / 4, when=_has_no_sparse_inverse),
    Route("the homotopy", LastResort(tuning.HOMOTOPY_PRODUCTS), _POOR, _REFINED, inverse=True),
    Route("all the columns", probing.Columns(tuning.EXACT_PRODUCTS, last_chance=True)),
    Route("landmarks", probing.Landmarks(*_PROBES), _POOR, _HOPED),
    Route("hashed probes", probing.HashedAfterAll(*_DECODING), hope=_REFINED, for_stock=True),
    # Afterwards.
    ITSELF,
    _CHOLESKY(afterwards=True),
    _FACTOR(FromEntries(), when=_graph_is_poor, afterwards=True),
    Route("descent", Refine(tuning.ASKED_EPS, on_request=True), afterwards=True),
    Route("descent", Refine(tuning.QUICK_EPS, on_request=False), hope=_REFINED, afterwards=True, optional=True),
)
