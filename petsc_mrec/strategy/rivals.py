"""Where no graph fits, the stock methods are tried on the patch. Every rank runs the same small solves by itself."""

import numpy as np
import scipy.sparse as sp

from ..compat import MPI
from ..graphs.graph import Graph
from ..operators import SparseOperator
from ..parallel.layout import Layout
from ..parallel.random import white
from ..solvers import Inverse, Problem, table
from . import tuning


def iterations(layout: Layout, patch: sp.csr_matrix) -> dict[str, float]:
    """CG's, for each stock route."""
    alone, diagonal = Layout(MPI.COMM_SELF, patch.shape[0]), patch.diagonal()
    problem = Problem(Graph.diagonal(alone, diagonal), SparseOperator(alone, patch))
    b, counts = white(0, alone.rows, 1)[:, 0] * np.sqrt(diagonal), {}
    for solver in table.on_patch():
        with solver.build(problem) as inverse:
            counts[solver.route] = layout.max(_iterations(inverse, patch, b))
    return counts


def _iterations(inverse: Inverse, patch: sp.csr_matrix, b: np.ndarray) -> int:
    r, z = b.copy(), np.empty(len(b))
    inverse.solve(r, z)
    p, size = z.copy(), r @ z
    goal = size * 100.0**-tuning.RIVAL_DIGITS
    for step in range(1, tuning.RIVAL_STEPS):
        image = patch @ p
        r -= size / (p @ image) * image
        inverse.solve(r, z)
        last, size = size, r @ z
        if not size > goal:
            return step if size >= 0 else tuning.RIVAL_STEPS
        p = z + size / last * p
    return tuning.RIVAL_STEPS
