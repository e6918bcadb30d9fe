"""Our multigrid: one hierarchy, in stages, with two presets. Start at `blended`, or at `contraction`."""

from .solver import Blended, Contraction, SignedContraction

__all__ = ["Blended", "Contraction", "SignedContraction"]
