"""Build the inner PC that the user's ``-mrec_`` options describe."""

from ..compat import PETSc
from .amg import Blended, Contraction
from .approximate import ApproximateCholesky
from .base import Inverse, Price, Problem, Solver, scaled
from .boomeramg import BoomerAMG
from .gamg import GAMG
from .inner_pc import InnerPC
from .traits import Traits

OURS: dict[str, Solver] = {
    "contraction": Contraction(twice=True),
    "blended": Blended(),
    "approx_chol": ApproximateCholesky(),
}
_TUNED = {"hypre": BoomerAMG(), "gamg": GAMG()}


class Named(Solver):
    """A PC of PETSc's is told all that is known of a system: its block size and its near-null space."""

    name = "the inner PC that was named"

    def price(self, traits: Traits) -> Price:
        raise NotImplementedError("it is asked for, and never weighed")

    def build(self, problem: Problem) -> Inverse:
        model, system, kind = problem.model, problem.system, problem.options["pc_type"]
        if kind in OURS:
            PETSc.Options().getString(problem.prefix + "pc_type", "")  # so that it counts as used
            return OURS[kind].build(problem)
        rows, x = model.definite()
        pc = InnerPC(model.layout, rows, system.block_size if system.fields > 1 else 1).near(
            system.modes if system.fields > 1 else None
        )
        options = _TUNED[kind].options(problem, pc) if kind in _TUNED else {}
        return scaled(pc.set_up(options | problem.options, problem.prefix), x, model.null)
