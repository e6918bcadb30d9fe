"""What the solvers' prices depend on, as a patch shows it."""

from dataclasses import replace

from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..operators import SparseOperator
from ..solvers import Traits
from ..solvers.approximate import entries_to_eliminate
from ..solvers.traits import PATCH_CONDITION
from . import tuning
from .patch import Patch
from .rivals import iterations


def entries_of(graph: Graph) -> int:
    return 2 * graph.edge_count + graph.layout.n


def measured(task: Task, fit: Fit, A: SparseOperator, last: Traits | None) -> Traits:
    graph, entries = fit.graph, entries_of(fit.graph)
    traits = Traits(task.layout.n, A.entries, entries, fit.condition, eliminated=entries_to_eliminate(graph, entries))
    if fit.exact:
        return replace(traits, leak=float(A.smoothness > tuning.MESH_SMOOTHNESS))
    if (
        last
        and last.smoothed
        and graph.x is None
        and 1 / tuning.ALIKE_GRAPH < entries / last.entries < tuning.ALIKE_GRAPH
    ):
        return replace(last, entries=entries, system=task.system)
    patch = Patch(A)
    smoothed = patch.large_share() * A.entries if graph.x is None else 0
    traits = replace(traits, leak=patch.leak(graph), contrast=patch.contrast(graph), smoothed=smoothed)
    if fit.trusted:
        return traits
    traits = replace(
        traits,
        condition=patch.condition(graph),
        mixes_fields=patch.mixes_fields(graph),
        scaled=graph.x is not None,
        system=task.system,
    )
    if not (traits.condition > PATCH_CONDITION or traits.mixes_fields or traits.scaled):
        return traits
    counts, growth = iterations(task.layout, patch.definite()), max(patch.depth(), tuning.LEAST_DEPTH)
    shares = {route: count / counts["jacobi"] for route, count in counts.items()}
    return replace(traits, shares=shares, jacobi=counts["jacobi"] * growth * tuning.DIGITS / tuning.RIVAL_DIGITS)
