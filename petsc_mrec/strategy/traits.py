"""What the prices of the inner solvers depend on, and how a patch shows it."""

from dataclasses import dataclass, field, replace

from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..operators import SparseOperator
from ..operators.fields import System
from ..solvers import approximate
from . import tuning
from .patch import Patch
from .rivals import Rivals, rivals


@dataclass(frozen=True)
class Traits:
    entries: float
    """Of the graph's matrix."""
    condition: float
    """Of A relative to the graph, as far as it was seen."""
    leak: float = 0.0
    contrast: float = 1.0
    """See `Patch`."""
    eliminated: float = 0.0
    """The entries that approximate Cholesky would work on; zero if it cannot be used, or only by blocks."""
    irregular: bool = False
    """Whether it has long edges or hubs. Only a ball in the graph itself shows that."""
    smoothed: float | None = None
    """The entries of A that the smoother would keep."""
    mixes_fields: bool = False
    scaled: bool = False
    """Whether the graph had to undo a scaling of the rows. Multigrid on A takes the constants for smooth."""
    system: System = field(default_factory=System)
    rivals: Rivals | None = None
    """If the graph is poor, or may be."""
    jacobi: float = 0.0
    """Jacobi's iterations on the whole, as the patch suggests, or as the look forecasts if that is more."""


def entries_of(graph: Graph) -> int:
    return 2 * graph.edge_count + graph.layout.n


def can_eliminate(graph: Graph) -> bool:
    return approximate.is_installed() and not graph.layout.count(graph.ground < -approximate.ROUNDED * graph.degrees)


def of_graph(graph: Graph, condition: float, patch: Patch | None = None) -> Traits:
    """On a patch of A, or else of the graph."""
    is_own, entries = patch is None or condition == 1, entries_of(graph)
    patch = patch or Patch(SparseOperator(graph.layout, graph.rows()))
    serial = graph.layout.comm.size == 1 and can_eliminate(graph)
    eliminated = entries * (1 + (graph.off.data.max(initial=0) > 0)) if serial else 0
    leak, degree = patch.leak(graph), entries / graph.layout.n - 1
    least, most = tuning.IRREGULAR_LEAK
    irregular = leak > (min(max(tuning.DEGREE_LEAK * degree, least), most) if is_own else most)
    return Traits(entries, condition, leak, patch.contrast(graph), eliminated, irregular)


def measured(task: Task, fit: Fit, patch: Patch) -> Traits:
    graph, smoothed = fit.graph, patch.large_share() * patch.A.entries
    if fit.trusted or fit.exact:
        return replace(of_graph(graph, fit.condition, patch), smoothed=smoothed)
    traits, mixes, scaled = (
        of_graph(graph, patch.condition(graph), patch),
        patch.mixes_fields(graph),
        graph.x is not None,
    )
    doubtful = traits.condition > tuning.PATCH_CONDITION or mixes or scaled
    traits = replace(traits, smoothed=smoothed, mixes_fields=mixes, scaled=scaled, system=task.system)
    if not doubtful:
        return traits
    tried, growth = rivals(task.layout, patch.definite()), max(patch.depth(), tuning.LEAST_DEPTH)
    return replace(traits, rivals=tried, jacobi=tried.jacobi * growth * tuning.DIGITS / tuning.RIVAL_DIGITS)
