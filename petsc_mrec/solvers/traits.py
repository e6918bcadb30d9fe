"""What the solvers' prices depend on."""

import math
from dataclasses import dataclass, field

from ..operators.fields import System

# CG's iterations over √κ with a graph's exact inverse, and the fewest that it takes with a cycle.
EXACT_ITERATIONS, FEWEST_ITERATIONS = 9.0, 8
# High-order elements stay under this κ on any patch. Where no graph fits, κ grows with the patch's diameter, and on
# the whole it is taken for the second figure times as much.
PATCH_CONDITION, _BEYOND_PATCH = 30, 2.5
# A patch is clamped all round, which hides this factor of Korn's constant.
_KORN = 2.0
# A graph that joins different fields of a system takes a rotation for a strain. No patch is large enough to show how
# poor it is, so its κ is taken for at least this.
_MIXED_CONDITION = 500
# Beyond the first slenderness, iterations grow with it unless multigrid has the rigid-body modes. Beyond the second
# they are in the hundreds.
_STOUT, _SLENDER = 3.0, 6.0
# Under this share of the edges of a ball leave it in a mesh. In an expander over half do.
MESH_LEAK = 0.35


@dataclass(frozen=True)
class Traits:
    n: int
    stored: float
    """A's entries."""
    entries: float
    """Those of the recovered matrix."""
    condition: float
    """Of A relative to that, as far as it was seen."""
    leak: float = 0.0
    """The share of the edges of a ball that leave it."""
    contrast: float = 1.0
    """The ratio of the strong edges to the weak ones, each beside its row's diagonal."""
    eliminated: float = 0.0
    """The entries that approximate Cholesky would work on; zero if it cannot be used, or only by blocks."""
    smoothed: float = 0.0
    """The entries of A that the smoother would keep; zero if it cannot be used."""
    mixes_fields: bool = False
    scaled: bool = False
    """Whether the graph had to undo a scaling of the rows. Multigrid on A takes the constants for smooth."""
    system: System = field(default_factory=System)
    shares: dict[str, float] = field(default_factory=dict)
    """If the graph is poor, or may be: the iterations of each stock route on a patch, over Jacobi's."""
    jacobi: float = 0.0
    """Jacobi's iterations on the whole, as the patch suggests, or as the look forecasts if that is more."""

    @property
    def is_slender(self) -> bool:
        return self.system.slenderness > _SLENDER

    @property
    def has_graph(self) -> bool:
        """False where the patch no longer shows how many iterations the graph would take."""
        return not self.is_slender and not (self.shares and self.condition > PATCH_CONDITION)

    @property
    def root_condition(self) -> float:
        """√κ on the whole, by which the iterations of every solver of the graph grow."""
        condition = self.condition * (_BEYOND_PATCH if self.condition > PATCH_CONDITION else 1)
        condition *= _KORN if self.system.fields > 1 else 1
        return math.sqrt(max(condition, _MIXED_CONDITION * self.mixes_fields)) * bending(self.system)

    @property
    def exact_iterations(self) -> float:
        """With the exact inverse of the recovered matrix."""
        return 2 if self.condition == 1 else EXACT_ITERATIONS * self.root_condition


def bending(system: System) -> float:
    """The factor on the iterations of whatever does not know a slender body's rotations."""
    return max(system.slenderness / _STOUT, 1)
