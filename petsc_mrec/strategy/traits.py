"""What the solvers' prices depend on, as a patch shows it."""

from dataclasses import replace

from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..solvers import Traits
from ..solvers.approximate import entries_to_eliminate
from ..solvers.traits import PATCH_CONDITION
from . import tuning
from .patch import Patch
from .rivals import iterations


def entries_of(graph: Graph) -> int:
    return 2 * graph.edge_count + graph.layout.n


def measured(task: Task, fit: Fit, patch: Patch) -> Traits:
    graph, entries, is_known = fit.graph, entries_of(fit.graph), fit.trusted or fit.exact
    traits = Traits(
        task.layout.n,
        task.A.entries,
        entries,
        fit.condition if is_known else patch.condition(graph),
        patch.leak(graph),
        patch.contrast(graph),
        entries_to_eliminate(graph, entries),
        0 if fit.exact or graph.x is not None else patch.large_share() * patch.A.entries,
    )
    if is_known:
        return traits
    traits = replace(traits, mixes_fields=patch.mixes_fields(graph), scaled=graph.x is not None, system=task.system)
    if not (traits.condition > PATCH_CONDITION or traits.mixes_fields or traits.scaled):
        return traits
    counts, growth = iterations(task.layout, patch.definite()), max(patch.depth(), tuning.LEAST_DEPTH)
    shares = {route: count / counts["jacobi"] for route, count in counts.items()}
    return replace(traits, shares=shares, jacobi=counts["jacobi"] * growth * tuning.DIGITS / tuning.RIVAL_DIGITS)
