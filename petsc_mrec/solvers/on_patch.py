"""Where no graph fits, a stock method is tried on a ball of rows. Every rank runs the same small solve by itself."""

import numpy as np
import scipy.sparse as sp

from ..compat import MPI
from ..graphs.graph import Graph
from ..operators import SparseOperator
from ..operators.ball import Ball
from ..parallel.layout import Layout
from ..parallel.random import white
from .base import Inverse, Problem, Solver
from .traits import DIGITS

# The ball is solved to half the digits, in at most so many steps.
_MOST_STEPS = 400
# The whole is taken for at least this many times as deep as the ball.
_LEAST_DEPTH = 2.0


def forecast(solver: Solver, A: SparseOperator, power: float) -> float:
    """CG's iterations on the whole, if they grow with this `power` of its depth. On a hard problem they are more."""
    ball = Ball(A)
    patch = ball.definite()
    alone, diagonal = Layout(MPI.COMM_SELF, patch.shape[0]), patch.diagonal()
    with solver.build(Problem(Graph.diagonal(alone, diagonal), SparseOperator(alone, patch))) as inverse:
        count = _iterations(inverse, patch, white(0, alone.rows, 1)[:, 0] * np.sqrt(diagonal))
    count, depth = A.layout.max(count), max(ball.depth(), _LEAST_DEPTH)
    return 2 * count * (depth**power if count > 1 else 1)


def _iterations(inverse: Inverse, patch: sp.csr_matrix, r: np.ndarray) -> int:
    z = inverse(r[:, None])[:, 0]
    p, size = z, r @ z
    goal = size * 10.0**-DIGITS
    for step in range(1, _MOST_STEPS):
        image = patch @ p
        r = r - size / (p @ image) * image
        last, size = size, r @ (z := inverse(r[:, None])[:, 0])
        if not size > goal:
            return step if size >= 0 else _MOST_STEPS
        p = z + size / last * p
    return _MOST_STEPS
