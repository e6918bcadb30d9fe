"""The solvers that the planner chooses among, by what they work on; and the usual ones, where no cost is weighed."""

from typing import Any

from ..graphs.factor import Factor
from ..graphs.graph import Graph
from . import general
from .amg import Blended, Contraction, SignedContraction
from .approximate import ApproximateCholesky
from .base import Problem, Solver
from .boomeramg import BoomerAMG, general_multigrid
from .cholesky import DIRECT_LIMIT, Cholesky, can_factor
from .dense_cholesky import DenseCholesky
from .gamg import GAMG
from .incomplete import IncompleteCholesky
from .jacobi import Jacobi
from .named import Named
from .product import FactorProducts, Product
from .smoother import Smoothed
from .tried import Tried

_STRONG = Contraction(twice=True), BoomerAMG(), ApproximateCholesky(), Cholesky()
_SIGNED = SignedContraction(loose=True), SignedContraction(twice=True)
ON_GRAPHS: tuple[Solver, ...] = (
    Contraction(),
    *_SIGNED,
    *_STRONG,
    *map(Smoothed, (Contraction(loose=True), *_STRONG)),
)
ON_BODIES: tuple[Solver, ...] = (Blended(),)
"""In their place, if a body's rotations are known. A graph lacks those, and fails by as much as the body bends."""
UNGUIDED: tuple[Solver, ...] = (IncompleteCholesky(),)
"""For the sparse operator itself. Unlike the others, they can be priced before its graph is known."""
ON_SPARSE: tuple[Solver, ...] = (*UNGUIDED, BoomerAMG(on_operator=True), GAMG(on_operator=True))
ON_DIAGONAL = Jacobi()
ON_INVERSE = Product()
ON_FACTOR = FactorProducts()
DIRECT_SPARSE = Cholesky(on_operator=True)
DIRECT_DENSE = DenseCholesky()
GENERAL_SPARSE: tuple[Solver, ...] = general.LU(), general.IncompleteLU(), general.Multigrid()
GENERAL_DENSE = general.DenseLU()
GENERAL_NAMED = general.Named()

# With more entries a row than this, products with A dominate CG, and smoothing saves more of them than it costs.
_LONG_ROWS = 40
# Up to this order a graph's Cholesky factor is cheaper than multigrid, even if it has long edges.
_LARGEST_FACTORED_ORDER = 2_000


def is_diagonal(model: Any) -> bool:
    return not model.edge_count if isinstance(model, Graph) else model.layout.sum(model.rows().nnz) <= model.layout.n


def cycle_for(model: Any) -> Solver:
    """A strong one, as it may have to serve without a Krylov method, or save the products of a shell."""
    if is_diagonal(model):
        return ON_DIAGONAL
    return Contraction(twice=True) if isinstance(model, Graph) else general_multigrid()


def _unnamed(problem: Problem) -> Solver:
    model = problem.model
    if is_diagonal(model):
        return ON_DIAGONAL
    if isinstance(model, Graph):  # options without a type are about PETSc's multigrid
        return general_multigrid() if problem.options else cycle_for(model)
    # Multigrid is not known to suit a user's dictionary.
    return Cholesky() if can_factor(model.layout, DIRECT_LIMIT) else cycle_for(model)


def for_trial(model: Any, is_weighed: bool) -> Solver:
    """For a graph that is only near the operator. A second visit saves few iterations there, and no time."""
    if can_factor(model.layout, _LARGEST_FACTORED_ORDER) and not is_diagonal(model):
        return Cholesky()
    return Contraction(loose=True) if is_weighed and not is_diagonal(model) else cycle_for(model)


def usual(problem: Problem, inverse: bool, smooth: bool | None, heuristic: bool) -> Solver:
    """For a model that fits A's `inverse` or else A, closely or only by a `heuristic`. The user may say to `smooth`."""
    model, A, is_named = problem.model, problem.A, "pc_type" in problem.options
    if inverse:
        return ON_FACTOR if isinstance(model, Factor) else ON_INVERSE
    solver = Named() if is_named else Tried() if problem.built else _unnamed(problem)
    if A is None or not isinstance(model, Graph) or not model.edge_count or model.x is not None:
        return solver
    pays = heuristic and not is_named and A.entries > _LONG_ROWS * A.layout.n
    return Smoothed(solver) if (pays if smooth is None else smooth) else solver
