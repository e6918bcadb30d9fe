"""The properties of an operator on which the solvers' prices depend, and the constants that they share."""

import math
from dataclasses import dataclass, field

from ..operators.fields import System

DIGITS = 8
"""Forecasts are for a solve that gains this many."""
EXACT_ITERATIONS = 9.0
"""CG's over √κ, which is ln(2·10^DIGITS) / 2."""
CYCLE_ITERATIONS = 11.0
"""The same, where κ is that of a graph which one strong cycle inverts."""
CALL = 7_000
"""The work of entering one layer of a solver from the interpreter, whatever the size."""
CG_VECTORS = 5
"""The work of an iteration of CG on each row, beside its product."""
GMRES_VECTORS = 20
"""The same for GMRES(30), by which an operator that is unsymmetric as given is solved."""
GRID_ROW = 7
"""The entries in a row of a graph that has not been made yet, where nothing else suggests a number: a 3D grid's."""
# High-order elements stay under this κ on any patch. Where no graph fits, κ grows with the patch's diameter.
PATCH_CONDITION = 30
# A patch is clamped all round, which hides this factor of Korn's constant.
_HIDDEN_KORN_RATIO = 2.0


def least_iterations(smoothness: float) -> float:
    """Of Jacobi, where D⁻¹A has an eigenvalue this small. On grids it takes 6 to 13 over the root."""
    return EXACT_ITERATIONS / 2 / math.sqrt(smoothness) if smoothness else 0.0


@dataclass(frozen=True)
class Traits:
    n: int
    ranks: int
    stored: float
    """A's entries."""
    entries: float = 0.0
    """Those of the recovered matrix."""
    condition: float = 1.0
    """Of A relative to that, as far as it was seen."""
    has_graph: bool = True
    """False where that says little of how many iterations the graph would take."""
    is_mesh: bool = True
    """Whether it has no long edges, as far as was seen."""
    is_banded: bool = False
    """Whether A's entries nearly fill its envelope, on one rank."""
    is_symmetric: bool = True
    zero_diagonal: int = 0
    """The rows that have other entries, and lack that one."""
    smoothness: float = 1.0
    """Of a general operator: see `SparseOperator.smoothness`."""
    transposes: bool = False
    """Whether the Krylov method needs the exact transpose."""
    eliminated: float = 0.0
    """The entries that approximate Cholesky would work on; zero if it cannot be used, or only by blocks."""
    smoothed: float = 0.0
    """The entries of A that the smoother would keep; zero if it cannot be used."""
    system: System = field(default_factory=System)
    jacobi: float = 0.0
    """The iterations that Jacobi is forecast to take."""

    @property
    def root_condition(self) -> float:
        """√κ on the whole, by which the iterations of every solver of the graph grow."""
        return math.sqrt(self.condition * (_HIDDEN_KORN_RATIO if self.system.fields > 1 else 1))

    @property
    def multigrid_iterations(self) -> float:
        """With classical multigrid on the recovered matrix. Its lead over contraction does not grow with κ."""
        return EXACT_ITERATIONS + CYCLE_ITERATIONS * (self.root_condition - 1)

    @property
    def exact_iterations(self) -> float:
        """With the exact inverse of the recovered matrix."""
        return 2 if self.condition == 1 else self.multigrid_iterations
