"""Solving A x = b for a singular A that is close to a Laplacian, with no knowledge of its null space.

With λ the least non-zero eigenvalue, C = A + λI is close to an SDDM matrix, which is recovered. That preconditions
Richardson for C, and C preconditions Richardson for A: each outer step at least halves the residual.
"""

import math

import numpy as np

from ...dictionaries import AllEdges
from ...errors import ConvergenceError
from ...iterations.lanczos import spectrum
from ...iterations.richardson import richardson, richardson_solver
from ..base import Task
from ..homotopy import STAGE_EPS, follow, shifted
from .engine import Barrier
from .run import evaluate_exactly

# The relative error of a solve with C, beside the outer tolerance. An error in the null space is never corrected.
_INNER_RTOL_SHARE = 0.1
# Lanczos's intervals are widened by this factor, as Ritz values lie inside the spectrum.
_INTERVAL_WIDENING = 1.2


def solve_perturbed(task: Task, b: np.ndarray, least: float, rtol: float) -> np.ndarray:
    """A⁺b for a block b in the range of A, given a positive `least` at most its least non-zero eigenvalue."""
    layout, A, exact = task.layout, task.A, evaluate_exactly(task, AllEdges(), STAGE_EPS)
    C = shifted(A, np.copy, least)
    edges = AllEdges().listed(layout)
    engine, identity = Barrier(task, edges, exact=exact), (edges.sign == 0).astype(float)
    try:
        if exact:
            w, _ = engine.fit(C, identity, STAGE_EPS)
        else:
            lam = spectrum(layout, C, np.copy, task.stream.white(layout.rows, 1), layout.n, 0.1).hi
            w = follow(task, engine, C, np.copy, lam * identity, STAGE_EPS, lam, least)
        found = engine.measure(C, w)
        solve = richardson_solver(
            C,
            engine.preconditioner(w),
            found.lo / _INTERVAL_WIDENING,
            found.hi * _INTERVAL_WIDENING,
            _INNER_RTOL_SHARE * rtol,
        )
        x = richardson(A, solve, b, 1.0, math.ceil(-math.log2(rtol)) + 1)
    finally:
        edges.release()
    residual = A(x) - b
    if (layout.dot(residual, residual) > rtol**2 * layout.dot(b, b)).any():
        raise ConvergenceError(f"b is not in the range of A, or A has a non-zero eigenvalue below {least:.3g}")
    return x
