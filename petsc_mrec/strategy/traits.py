"""What the solvers' prices depend on: known of the operator, hoped of a graph, or measured on a patch."""

from dataclasses import replace

from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..operators import SparseOperator
from ..solvers import Traits
from ..solvers.approximate import entries_to_eliminate
from ..solvers.traits import PATCH_CONDITION
from . import tuning
from .patch import Patch

# The entries in a row of a graph that has not been made yet, where no sparse rows suggest a number: a 3D grid's.
_GRID_ROW = 7


def of(task: Task) -> Traits:
    A, traits = task.sparse, Traits(task.layout.n, task.layout.comm.size, task.A.entries)
    if A is None:
        return traits
    is_mesh = A.smoothness < tuning.MESH_SMOOTHNESS
    return replace(
        traits, is_mesh=is_mesh, is_banded=A.is_banded, is_symmetric=A.unsymmetric is None, system=task.system
    )


def hoped(task: Task, condition: float) -> Traits:
    A, n = task.sparse, task.layout.n
    if A is None:
        return replace(of(task), entries=_GRID_ROW * n, condition=condition)
    entries = n + round(A.census.strong) / task.system.fields
    smoothed = 0 if A.is_graph else min(A.entries, _GRID_ROW * entries)
    return replace(of(task), entries=entries, condition=1 if A.is_graph else condition, smoothed=smoothed)


def entries_of(graph: Graph) -> int:
    return 2 * graph.edge_count + graph.layout.n


def measured(task: Task, fit: Fit, A: SparseOperator, last: Traits | None) -> Traits:
    """The `last` operator's stand for this one's, if its graph was about as large."""
    graph, entries = fit.graph, entries_of(fit.graph)
    traits = replace(
        of(task), entries=entries, condition=fit.condition, eliminated=entries_to_eliminate(graph, entries)
    )
    if fit.exact:
        return traits
    if last and last.smoothed and graph.x is None and abs(entries / last.entries - 1) < tuning.PATCH_RTOL:
        return replace(last, entries=entries, system=task.system)
    patch = Patch(A)
    traits = replace(traits, is_mesh=patch.is_mesh, smoothed=patch.large_share() * A.entries if graph.x is None else 0)
    if fit.trusted:
        return traits
    condition = patch.condition(graph)
    has_graph = condition <= PATCH_CONDITION and not (task.system.fields == 1 and patch.mixes_fields(graph))
    return replace(traits, condition=condition, has_graph=has_graph)
