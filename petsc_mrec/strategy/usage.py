"""What the host's Krylov method needs of its preconditioner, and what earlier solves have shown."""

import math
from dataclasses import dataclass, field

from ..errors import NotSparse
from ..solvers import Price
from ..solvers.traits import DIGITS, Traits

LONG_SOLVE = 100
"""A run of this many iterations is a long one, and no fixed sweep."""


@dataclass(frozen=True)
class Usage:
    """What a Krylov method asks of its preconditioner."""

    iterates: bool = True
    """Whether it goes on until it has converged, and the faster for a spectrum that is only clustered."""
    may_change: bool = True
    """Whether the preconditioner may be another in the next solve."""
    max_it: int = 10_000
    needs_symmetry: bool = False
    """Of the operator, with a definite preconditioner: CG, MINRES and their kin."""
    needs_positive: bool = False
    """A negative definite preconditioner will not do either: MINRES, and CG within a trust region."""
    transposes: bool = False
    tests_image: bool = False
    """Whether it judges a residual by its image under the preconditioner."""
    needs_scale: bool = False
    """Whether it diverges if the preconditioner is too large, as Richardson's iteration alone does."""

    @property
    def forgives(self) -> bool:
        """Whether a preconditioner that is somewhat worse than expected costs only time."""
        return self.iterates and self.max_it > LONG_SOLVE


BARE = Usage(iterates=False, may_change=False)
"""Applied with no KSP at all, as by ``composite`` or an eigensolver."""


@dataclass
class Experience:
    """What one decision hands on to the next."""

    usage: Usage = Usage()
    solves: int = 0
    sudden_changes: int = 0
    """Of the operator: those across which no preconditioner could be kept."""
    digits: float = DIGITS
    """That the KSP asks for."""
    is_strong: bool = False
    """Whether the PC has had to do without a Krylov method of its own."""
    corrections: dict[str, float] = field(default_factory=dict)
    """For each `Offer.key`, its iterations over their forecast."""
    lifetimes: dict[str, float] = field(default_factory=dict)
    """For each `Offer.key`, the solves that one of its set-ups has served."""
    smoothness: float = 0.0
    traits: Traits | None = None
    """Of a sparse operator, and as a patch showed them. They hold for the next one if that is about as smooth."""
    prices: dict[str, Price | None] = field(default_factory=dict)
    """What a general operator's solvers have been counted at, by their names. None for one that cannot be used."""
    defect: str | None = None
    """Why a general operator has been found to have no graph."""
    _not_sparse: tuple[NotSparse, float] | None = None

    @property
    def not_sparse(self) -> NotSparse | None:
        """Why a shell's entries are not to be sought again yet."""
        return self._not_sparse[0] if self._not_sparse and self.solves < self._not_sparse[1] else None

    @not_sparse.setter
    def not_sparse(self, reason: NotSparse | None) -> None:
        """A cause that may pass is looked into again when the solves have doubled."""
        if reason is not self.not_sparse:
            self._not_sparse = (reason, math.inf if reason.is_lasting else 2 * self.solves + 1) if reason else None

    def forget_operator(self) -> None:
        """Drop what was learnt of it, as it has changed too much for that to hold."""
        self.corrections, self.prices, self.traits, self.defect = {}, {}, None, None
