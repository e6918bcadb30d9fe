"""The second half of a route: the inner solver and the smoother that make a preconditioner of a fit."""

from dataclasses import dataclass, field

import numpy as np

from ..compat import has_package, options_under
from ..dictionaries import Combination
from ..engines.base import Task
from ..graphs.components import Components
from ..graphs.graph import Graph
from ..operators import Operator, SparseOperator
from ..operators.fields import System
from ..preconditioner import Preconditioner
from ..recovery import INVERSE_STRUCTURES, Recovery, parts
from ..settings import INNER_PREFIX
from ..solvers import approximate, cholesky
from ..solvers.dense_cholesky import dense_inverse
from ..solvers.smoother import Smoother
from ..solvers.solvers import DIRECT_LIMIT, Solver, can_factor
from . import tuning


@dataclass(frozen=True)
class Inner:
    name: str
    aggressive: bool = False
    smoothed: bool = False
    eliminates: bool = False


ELIMINATION = Inner("approximate Cholesky", eliminates=True)
ON_GRAPHS = (
    Inner("multigrid"),
    Inner("aggressive multigrid", aggressive=True),
    Inner("multigrid and a smoother", smoothed=True),
    Inner("aggressive multigrid and a smoother", aggressive=True, smoothed=True),
    ELIMINATION,
    Inner("approximate Cholesky and a smoother", smoothed=True, eliminates=True),
)
CLASSICAL = Inner("classical multigrid")
FROM_TRIAL, PRODUCT = Inner("the solver of its trial"), Inner("one sparse product")
DIAGONAL, ON_OPERATOR = Inner("Jacobi"), Inner("multigrid on the operator")
WITH_MODES = Inner("multigrid on the operator, with its near-null space")
INCOMPLETE, COMPLETE = Inner("incomplete Cholesky"), Inner("Cholesky")
FACTOR, TILED = Inner("its products"), Inner("dense Cholesky")
ON_ITSELF = ON_OPERATOR, WITH_MODES, INCOMPLETE


def _boomeramg(**values: object) -> dict[str, str]:
    return {f"pc_hypre_boomeramg_{name}": str(value) for name, value in values.items() if has_package("hypre")}


@dataclass(frozen=True)
class Host:
    """What the user has said of the inner PC."""

    prefix: str = INNER_PREFIX
    options: dict[str, str] = field(default_factory=lambda: options_under(INNER_PREFIX))
    """Named without the prefix."""
    smooth: bool | None = None

    @property
    def demand(self) -> str | None:
        """Options of the inner PC are about a graph, and so ask for one."""
        return next((f"-{self.prefix}{name} was given" for name in self.options), None)


def precondition(
    recovery: Recovery,
    A: Operator | None,
    host: Host,
    inner: Inner | None = None,
    built: Solver | None = None,
    task: Task | None = None,
) -> Preconditioner:
    """With the `inner` solver chosen for a `task`, or else the usual one. It takes over one that is `built`."""
    model, _, decoded, *_ = parts(recovery)
    if inner is TILED:
        assert task is not None and task.dense is not None
        return Preconditioner(recovery, A, direct=dense_inverse(task.dense, model.null))
    if recovery.structure in INVERSE_STRUCTURES:
        return Preconditioner(recovery, A)
    stored, system = (task.decoded if task else None), task.system if task else System()
    if stored is None:
        stored = SparseOperator(model.layout, decoded) if decoded is not None else A.sparse if A else None
    if inner in (*ON_ITSELF, COMPLETE):
        assert stored is not None
        return Preconditioner(recovery, A, _on_itself(stored, model.null, system, host, inner))
    smoother = None
    if stored is not None and _smooths(recovery, stored, host, inner):
        smoother = Smoother(stored, inner is not None and inner.aggressive and has_package("hypre"))
    if built is not None:
        built.pc.setOptionsPrefix(host.prefix)
        return Preconditioner(recovery, A, built.once(), smoother)
    # Our own multigrid does best on a system's graph as a scalar matrix. The user's own PC is told all that is known.
    told = "pc_type" in host.options
    solver = Solver.of(model, system.fields).near(system.modes) if told and system.fields > 1 else Solver.of(model)
    try:
        if isinstance(model, Graph):
            solver.cycle(host.prefix, _coarsening(model, smoother is not None, host, inner) | host.options)
        elif told or not can_factor(model.layout, DIRECT_LIMIT):
            solver.cycle(host.prefix, host.options)
        else:  # multigrid is not known to suit a user's dictionary
            solver.accurate().pc.setOptionsPrefix(host.prefix)
    except Exception:
        solver.destroy()
        raise
    return Preconditioner(recovery, A, solver, smoother)


def _smooths(recovery: Recovery, A: SparseOperator, host: Host, inner: Inner | None) -> bool:
    model = parts(recovery).model
    if not isinstance(model, Graph) or not model.edge_count or model.x is not None:
        return False
    if inner is not None or host.smooth is not None:
        return inner.smoothed if inner else bool(host.smooth)
    heuristic = recovery.method in ("entries", "probing") and not recovery.exact
    return heuristic and "pc_type" not in host.options and A.entries > tuning.LONG_ROWS * A.layout.n


def _coarsening(graph: Graph, smoothed: bool, host: Host, inner: Inner | None) -> dict[str, str]:
    """The inner PC's options for this graph, where they differ from the usual ones."""
    degree = 2 * graph.edge_count / graph.layout.n
    if not degree or host.options.get("pc_type", "hypre") != "hypre":
        return {}
    if inner is not None and inner.eliminates:
        return {"pc_type": approximate.NAME}
    if inner is not None and inner is not CLASSICAL:
        # Long-range interpolation is poor along weak edges, so fewer of them count as strong.
        return _boomeramg(agg_nl=1, strong_threshold=0.5) if inner.aggressive else {}
    if smoothed:
        return _boomeramg(agg_nl=1) if degree > tuning.AGGRESSIVE_DEGREE else {}
    if degree > tuning.PLANAR_DEGREE:
        return {}
    # Falgout's coarsening is Ruge and Stüben's, and then a pass for the boundaries between ranks.
    return _boomeramg(coarsen_type="Falgout" if graph.layout.comm.size > 1 else "Ruge-Stueben", interp_type="classical")


def for_shell(graph: Graph, solves: float | None) -> dict[str, str]:
    """BoomerAMG's settings for a shell's graph.

    In three dimensions the usual set-up costs as much as a solve, and aggressive coarsening saves two thirds of it.
    """
    if 2 * graph.edge_count <= tuning.SOLID_DEGREE * graph.layout.n:
        return {}
    aggressive = solves is not None and solves <= tuning.FEW_SOLVES
    return _boomeramg(strong_threshold=0.5, agg_nl=int(aggressive))


def _on_itself(A: SparseOperator, null: Components | None, system: System, host: Host, inner: Inner | None) -> Solver:
    """Multigrid shares the host's own Mat if that is all that it should be."""
    layout = A.layout
    if inner is INCOMPLETE:
        return cholesky.incomplete(layout, A.rows(), null, host.prefix)
    if inner is COMPLETE:
        return cholesky.complete(layout, A.rows(), null)
    aggregates = inner is WITH_MODES or not has_package("hypre")
    options = {"pc_type": "gamg"} if aggregates else _boomeramg(strong_threshold=0.5) if system.block_size > 1 else {}
    modes = system.modes if aggregates else None
    is_told = A.mat is not None and A.block_size == system.block_size and (modes is None or A.mat.getNearNullSpace())
    if is_told and null is None and Solver.suits(layout, A.diagonal()):
        return Solver(layout, A.mat).cycle(host.prefix, options)
    matrix = Combination(layout, (A.unsymmetric or A).rows(), np.empty(0), null)
    return Solver.of(matrix, system.block_size, A.unsymmetric is None).near(modes).cycle(host.prefix, options)
