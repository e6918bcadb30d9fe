"""How the operator A that the user gave relates to the symmetric positive semidefinite B that the engines see.

    A ≈ diag(left) · B · diag(right)

The two vectors hold a negative operator's sign, the signs S of S·L·S, and a scaling of the rows or columns. B also
lacks the columns of A's Dirichlet rows, and A's skew part. Each reduction of an `Operator` adds itself to its frame.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..graphs import sparse
from ..graphs.components import Components
from ..parallel.layout import Layout


@dataclass(frozen=True, eq=False)
class Frame:
    left: np.ndarray | None = None
    right: np.ndarray | None = None
    """Both are None where they would be all ones."""
    fixed: np.ndarray | None = None
    """A's diagonal on the Dirichlet rows that a symmetric Krylov method must not see, and zero elsewhere."""
    coupling: sp.csr_matrix | None = None
    """If A's entries could be read: its other entries in the columns of those rows, over `fixed`."""
    asymmetry: float = 0.0
    """The relative size of the skew part that was left out."""
    is_absolute: bool = False
    """Whether B is no reduction of A, which is indefinite, but a definite matrix with entries of the same sizes."""

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "Frame":
        if self.left is None or self.right is None:
            return replace(self, left=left, right=right)
        return replace(self, left=self.left * left, right=self.right * right)

    def with_fixed(self, layout: Layout, diagonal: np.ndarray, columns: sp.csr_matrix | None = None) -> "Frame":
        """From B's diagonal on the Dirichlet rows, and B's other entries in their columns."""
        left, right = self.sides(layout)
        fixed = diagonal * left * right
        if columns is not None:
            inverse = np.divide(right, fixed, out=np.zeros(layout.m), where=fixed != 0)
            columns = sparse.scaled(layout, columns, left, inverse)
        return replace(self, fixed=fixed, coupling=columns)

    def sides(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        return (np.ones(layout.m),) * 2 if self.left is None or self.right is None else (self.left, self.right)

    def outside(self, layout: Layout, rows: sp.csr_matrix, inverse: bool = False) -> sp.csr_matrix:
        """From the rows of a matrix that approximates B, or its `inverse`, to those of one that does so for A."""
        if self.left is None or self.right is None:
            return rows
        sides = (1 / self.right, 1 / self.left) if inverse else (self.left, self.right)
        return sparse.scaled(layout, rows, *sides)

    def null(self, of_b: Components | None) -> Components | None:
        """What A's range is orthogonal to."""
        return of_b if of_b is None or self.left is None else Components(of_b.layout, of_b.labels, 1 / self.left)

    def boundary_values(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Put the solution on the Dirichlet rows into x. A Krylov method that starts from it sees only B."""
        return x if self.fixed is None else np.divide(b, self.fixed, out=x, where=self.fixed != 0)

    def is_rescaled(self, layout: Layout) -> bool:
        """Whether the two sides differ by more than a sign, Dirichlet rows apart."""
        if self.left is None or self.right is None:
            return False
        ratio = (self.left / self.right)[slice(None) if self.fixed is None else self.fixed == 0]
        return layout.max(ratio.max(initial=-np.inf)) > layout.min(ratio.min(initial=np.inf))

    def flips(self, layout: Layout) -> int:
        """How many unknowns have their signs flipped."""
        return 0 if self.right is None else layout.count(self.right < 0)

    def has_negative_rows(self, layout: Layout) -> bool:
        return self.left is not None and layout.count(self.left * self.right < 0) > 0

    def is_skew(self, layout: Layout) -> bool:
        """Whether A is unsymmetric for more than its Dirichlet rows."""
        return bool(self.asymmetry) or self.is_rescaled(layout)

    def notes(self, layout: Layout) -> list[str]:
        """What the user should know of it. Collective."""
        if self.is_absolute:
            return ["the operator is indefinite, and the preconditioner is that of a definite matrix like it"]
        if self.left is None and not self.asymmetry:
            return []
        left, right = self.sides(layout)
        said = {
            "the operator is negative, and so is the preconditioner": 2 * layout.count(left * right < 0) > layout.n,
            f"the signs of {(flips := self.flips(layout))} unknowns were flipped to find the graph": flips,
            "the operator is not symmetric: its rows or columns were rescaled to make it so": self.is_rescaled(layout),
            f"the operator is not symmetric: its skew part is a relative {self.asymmetry:.0e}": self.asymmetry,
        }
        return [note for note, holds in said.items() if holds]
