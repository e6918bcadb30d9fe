"""A dense operator's inverse by Cholesky, on a copy of this rank's rows."""

import numpy as np

from ..errors import indefinite
from ..graphs.components import Components
from ..iterations.lanczos import BlockMap
from ..operators.dense import DenseOperator
from .base import Inverse, Price, Problem, Solver
from .product import DENSE_ENTRY, Function
from .tiled import TiledCholesky
from .traits import Traits

# The diagonal is raised by these fractions in turn, for a matrix that is singular to rounding or to its stored digits.
_SHIFTS = (0.0, 1e-12, 1e-9, 1e-6, 1e-4)
_CUBIC_SETUP_WORK = 1 / 120
_QUADRATIC_SETUP_WORK = 3


class DenseCholesky(Solver):
    name, route = "dense Cholesky", "cholesky"
    is_direct = True

    def applies(self, traits: Traits) -> bool:
        return traits.is_symmetric

    def price(self, traits: Traits) -> Price:
        return Price(
            traits.n**2 * (_CUBIC_SETUP_WORK * traits.n + _QUADRATIC_SETUP_WORK),
            DENSE_ENTRY * traits.n**2,
            1.5,
            is_optimistic=True,
        )

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        layout = problem.model.layout
        return (self, Price(*self.price(traits)[:3])) if 8 * layout.max(layout.m) * layout.n <= problem.memory else None

    def build(self, problem: Problem) -> Inverse:
        A = problem.dense
        assert A is not None
        return Function(A.layout, _inverse(A, problem.model.null), "by dense Cholesky")


def _inverse(A: DenseOperator, null: Components | None) -> BlockMap:
    layout, diagonal = A.layout, A.diagonal()
    # A null space is filled with a typical eigenvalue, and then projected out.
    labels = None if null is None else layout.gather(null.labels)
    level = layout.sum(diagonal.sum()) / layout.n

    def tile(rows: slice, columns: slice) -> np.ndarray:
        local = slice(rows.start - layout.lo, rows.stop - layout.lo)
        block = A.block(columns, local).T
        if labels is not None and null is not None:
            block += (labels[rows, None] == labels[columns]) * (level / layout.n * (labels[rows, None] >= 0))
        if rows == columns:
            block[np.diag_indices(len(block))] += np.where(diagonal[local] > 0, shift * diagonal[local], level)
        return block

    for shift in _SHIFTS:  # noqa: B007
        try:
            factor = TiledCholesky(layout, tile)
        except np.linalg.LinAlgError:
            continue
        project: BlockMap = np.asarray if null is None else null.project
        return lambda X: project(np.stack([factor.solve(x) for x in project(X).T], axis=1))  # noqa: B023
    raise indefinite("its Cholesky factorisation meets a negative pivot")
