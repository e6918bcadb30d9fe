"""hypre's classical algebraic multigrid. Its set-up is dear, and its cycle leaves the fewest iterations."""

from dataclasses import dataclass

from ..compat import has_package
from ..graphs.graph import Graph
from .base import Problem
from .gamg import GAMG
from .inner_pc import InnerPC
from .multigrid import Multigrid
from .traits import Traits


def _prefixed(**values: object) -> dict[str, str]:
    return {f"pc_hypre_boomeramg_{name}": str(value) for name, value in values.items()}


TUNED = {"pc_type": "hypre"} | _prefixed(
    coarsen_type="HMIS",
    interp_type="ext+i",
    P_max=4,
    relax_type_down="l1-Gauss-Seidel",
    relax_type_up="backward-l1-Gauss-Seidel",
    no_CF="true",
)
"""On graphs that were recovered from finite elements."""
# Up to this mean degree, that of a 2D grid, classical coarsening stays sparse and is the quickest.
_PLANAR_DEGREE = 4.2


@dataclass(frozen=True)
class BoomerAMG(Multigrid):
    @property
    def name(self) -> str:
        return "multigrid on the operator" if self.on_operator else "BoomerAMG"

    def applies(self, traits: Traits) -> bool:
        return super().applies(traits) and has_package("hypre") and (self.on_operator or traits.has_graph)

    def options(self, problem: Problem, pc: InnerPC) -> dict[str, str]:
        model = problem.model
        if self.on_operator:
            return TUNED | (_prefixed(strong_threshold=0.5) if problem.system.block_size > 1 else {})
        if not isinstance(model, Graph) or 2 * model.edge_count > _PLANAR_DEGREE * model.layout.n:
            return TUNED
        # Falgout's coarsening is Ruge and Stüben's, and then a pass for the boundaries between ranks.
        coarsening = "Falgout" if model.layout.comm.size > 1 else "Ruge-Stueben"
        return TUNED | _prefixed(coarsen_type=coarsening, interp_type="classical")


def general_multigrid(on_operator: bool = False) -> Multigrid:
    """The better one that this build has."""
    return BoomerAMG(on_operator) if has_package("hypre") else GAMG(on_operator)
