"""The paper's homotopy, which needs only products with A: fit A + sD for shifts s that fall from λ to μ, and then A.

With μD ⪯ A ⪯ λD, the first shifted operator is within a factor 2 of λD, each is within a constant factor of the next,
and the last is within a factor 2 of A. So every fit preconditions the next, and none starts far from its answer.

SpectralApproximate fits the shifted operators, and D is in the dictionary. MMatrixInvSolver and LapInvSolver fit
their inverses with D = I, since the inverse of A + sI is SDDM, or a Laplacian, whenever that of A is.
"""

from typing import Protocol, TypeVar

import numpy as np

from ..iterations.lanczos import BlockMap, Spectrum
from ..operators import BudgetSpent
from .base import Task

Model = TypeVar("Model")

# The accuracy of the fits on the way, which only have to precondition the next.
STAGE_EPS = 0.5
# Lanczos steps for λ, which is needed to within a factor 2 only.
LAMBDA_STEPS = 12
# Of the last Lanczos run, which sets the scale of the result.
SCALE_RTOL = 1e-3
# The most products that are kept back for it.
RESERVE = 60
# A shift this far below λ is lost to rounding.
_LEAST_SHIFT = 1e-16
# A fit that preconditions A within this factor of how it does A + sD shows that s is down to μ.
_FINAL_CONDITION_RATIO = 2.0


class Fitter(Protocol[Model]):
    """A way to fit an operator, or its inverse, from a model that is within a constant factor of it."""

    def fit(self, A: BlockMap, start: Model, eps: float) -> tuple[Model, Spectrum]:
        """A better model, and the spectrum of A preconditioned by it."""

    def measure(self, A: BlockMap, model: Model) -> Spectrum:
        """The spectrum of A preconditioned by the model, roughly."""


def shifted(A: BlockMap, D: BlockMap, shift: float) -> BlockMap:
    def product(X: np.ndarray) -> np.ndarray:
        return A(X) + shift * D(X)

    return product


def follow(
    task: Task,
    engine: Fitter[Model],
    A: BlockMap,
    D: BlockMap,
    start: Model,
    eps: float,
    lam: float,
    mu: float | None = None,
) -> Model:
    """A model of A, or of its inverse if that is what the engine fits, from a `start` that models λD.

    The shift halves at each stage. Without μ it falls until a fit is found to precondition A itself.
    If the budget runs out the last fit is returned, and it is then not scaled to A.
    """
    model, shift = start, lam
    try:
        while shift > max(mu or 0, _LEAST_SHIFT * lam):
            shift /= 2
            model, found = engine.fit(shifted(A, D, shift), model, STAGE_EPS)
            task.report(f"homotopy: shift {shift / lam:.2g} of the first, κ ≈ {found.condition:.3g}")
            if mu is None and engine.measure(A, model).condition <= _FINAL_CONDITION_RATIO * found.condition:
                break
        return engine.fit(A, model, eps)[0]
    except BudgetSpent:
        task.note_budget()
        return model
