"""A positive x with small A x, which undoes a scaling of the rows such as a normalised Laplacian has.

For an M-matrix, XAX is diagonally dominant if x = A⁻¹v for any positive v: that is the paper's lemma. Sweeps find only
the oscillatory part of such an x. A few steps of CG, with the multigrid that those allow, find the rest.
"""

from contextlib import suppress

import numpy as np

from ...errors import BadValues
from ...graphs.graph import Graph
from ...operators import SparseOperator
from ...solvers import Problem
from ...solvers.amg import Contraction

# Where nothing else can be done.
_SWEEPS_ALONE = 30
_SWEEPS_BEFORE_CG = 10
_CG_STEPS = 5


def smooth_vector(A: SparseOperator) -> np.ndarray | None:
    diagonal = np.where(A.diagonal() > 0, A.diagonal(), 1)
    x = _swept(A, diagonal, diagonal**-0.5, _SWEEPS_ALONE if A.census.positive else _SWEEPS_BEFORE_CG)
    if A.layout.count(x > 0) < A.layout.n:
        return None
    if not A.census.positive and (solution := _solved(A, x, diagonal * x)) is not None:
        return solution
    return x


def _swept(A: SparseOperator, diagonal: np.ndarray, x: np.ndarray, sweeps: int) -> np.ndarray:
    """By damped Jacobi on A x = 0, which is kept from changing any sign."""
    for _ in range(sweeps):
        x = x - np.clip(0.4 * A.uncounted(x[:, None])[:, 0] / diagonal, -x, x / 4)
    return x


def _solved(A: SparseOperator, x: np.ndarray, load: np.ndarray) -> np.ndarray | None:
    """A multiple of about A⁻¹·load, in which a null vector outgrows all else. None unless that is positive."""
    layout, off = A.layout, A.entries_above(0, x, signed=False)
    graph, r = Graph.from_matrix(layout, off, x, A.uncounted(x[:, None])[:, 0]), load[:, None]
    solution, p, size = np.zeros_like(r), np.zeros_like(r), 1.0
    with suppress(BadValues), Contraction(loose=True).build(Problem(graph)) as cycle:
        for _ in range(_CG_STEPS):
            last, size = size, layout.dot(r, z := cycle(r))[0]
            p = z + size / last * p
            if not (size > 0 and (curvature := layout.dot(p, image := A.uncounted(p))[0]) > 0):
                break
            solution, r = solution + size / curvature * p, r - size / curvature * image
    if layout.count(solution > 0) < layout.n:
        return None
    return solution[:, 0] / layout.max((solution[:, 0] / x).max(initial=0.0))
