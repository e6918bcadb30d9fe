"""hypre's classical algebraic multigrid. Its set-up is dear, and its cycle leaves the fewest iterations."""

from dataclasses import dataclass

from ..compat import has_package
from ..graphs.graph import Graph
from .base import Price, Problem
from .gamg import GAMG
from .inner_pc import InnerPC
from .multigrid import CYCLE, Multigrid, filled
from .traits import MESH_LEAK, Traits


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
# Up to this mean degree, that of a 2D grid, classical coarsening stays sparse. These are its set-up and its cycle.
_PLANAR_DEGREE, _PLANAR_CYCLE = 4.2, (220, 11)
# CG's iterations over √κ.
_ITERATIONS = 10.5


@dataclass(frozen=True)
class BoomerAMG(Multigrid):
    @property
    def name(self) -> str:
        return "multigrid on the operator" if self.on_operator else "BoomerAMG"

    def applies(self, traits: Traits) -> bool:
        return has_package("hypre") and (not traits.is_slender if self.on_operator else traits.has_graph)

    def price(self, traits: Traits) -> Price:
        if self.on_operator:
            return self.operator_price(traits)
        is_planar = traits.entries <= (_PLANAR_DEGREE + 1) * traits.n and traits.leak <= MESH_LEAK
        setup, use = (each * traits.entries for each in (_PLANAR_CYCLE if is_planar else CYCLE))
        return filled(Price(setup, use, _ITERATIONS * traits.root_condition), traits)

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
