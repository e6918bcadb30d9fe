"""PETSc's smoothed aggregation, which every build has, and which can use a body's rigid-body modes."""

from dataclasses import dataclass

from ..compat import GAMG_THRESHOLD, has_package
from .base import Problem
from .inner_pc import InnerPC
from .multigrid import Multigrid
from .traits import Traits

TUNED = {
    "pc_type": "gamg",
    "pc_gamg_threshold": str(GAMG_THRESHOLD),
    "pc_gamg_threshold_scale": "0",
    "pc_gamg_esteig_ksp_type": "cg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
}
"""Its default Chebyshev smoother relies on an eigenvalue estimate, and is indefinite when that falls short."""
# With several modes, aggregates that are too small for them leave zero pivots, on which SOR fails.
_WITH_MODES = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": "2", "mg_levels_pc_type": "jacobi"}
# Between ranks SOR is Jacobi, which undamped does not converge on a bipartite graph that the ranks divide so.
_DAMPED = {"mg_levels_ksp_richardson_scale": "0.85"}


@dataclass(frozen=True)
class GAMG(Multigrid):
    """It is priced only on the operator: on a graph, contraction is quicker. Without modes it stands in for hypre."""

    takes_modes = True

    @property
    def name(self) -> str:
        return "aggregation on the operator" if self.on_operator else "GAMG"

    def applies(self, traits: Traits) -> bool:
        is_wanted = traits.system.modes is not None or not has_package("hypre")
        return super().applies(traits) and self.on_operator and is_wanted

    def options(self, problem: Problem, pc: InnerPC) -> dict[str, str]:
        return TUNED | (_WITH_MODES if pc.mat.getNearNullSpace() else _DAMPED if pc.layout.comm.size > 1 else {})
