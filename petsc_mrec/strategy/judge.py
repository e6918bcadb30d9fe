"""Is a heuristic graph a good preconditioner? A look at one patch costs almost nothing; a trial costs a short solve."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..compat import MPI
from ..engines.task import Fit, Task
from ..errors import InputError
from ..linalg import sparse
from ..linalg.graph import Graph
from ..linalg.lanczos import BlockMap, race, spectrum
from ..linalg.layout import Layout
from ..linalg.random import white
from ..linalg.solvers import Solver
from ..operators import DenseOperator, SparseOperator
from ..operators.pencil import range_product

# A fit with a condition number above this is called poor.
POOR = 60
_PATCH = 800
# High-order elements stay under this on any patch. Where no graph fits, it grows with the patch's diameter squared.
_PATCH_CONDITION = 30
_TRIAL_STEPS = 60
_TRIAL_GOAL = 1e-3
# The graph must gain this many times Jacobi's digits in the trial, as an iteration with it costs more.
_LEAD = 1.3


def looks_good(A: SparseOperator, graph: Graph) -> bool:
    """Whether the graph fits A on a connected patch of each rank's rows. False means that a trial is needed."""
    layout = A.layout
    mass_like = layout.sum(graph.ground.sum()) > 0.2 * layout.sum(graph.degrees.sum())
    if graph.x is not None or mass_like or layout.n < 5 * _PATCH:
        return False
    condition = _patch_condition(A, graph) if layout.m >= _PATCH else 0.0
    return 0 < layout.max(condition) <= _PATCH_CONDITION


def _patch_condition(A: SparseOperator, graph: Graph) -> float:
    layout = A.layout
    indptr, columns, values, _ = A.parts[0]
    block = sparse.csr(values, columns, indptr, A.halo.size)
    patch = np.array([layout.m // 2 + int(np.diff(indptr)[layout.m // 2 :].argmax())])
    while len(patch) < _PATCH:
        reached = np.setdiff1d(block[patch].indices, patch)
        reached = reached[reached < layout.m]
        if not len(reached):
            return np.inf
        patch = np.concatenate((patch, reached[: _PATCH - len(patch)]))
    a = block[patch][:, patch]
    if a.nnz < 0.3 * _PATCH * A.local_entries / layout.m:  # the rows are scattered over the ranks
        return np.inf
    try:
        factor = splu(sp.csc_matrix(graph.off[patch][:, patch + layout.lo] + sp.diags(graph.degrees[patch])))
        start = white(0, patch, 1) * np.sqrt(graph.degrees[patch])[:, None]
        return spectrum(Layout(MPI.COMM_SELF, _PATCH), a.dot, factor.solve, start, 20, 0.05).condition
    except (RuntimeError, InputError):  # singular or indefinite: the trial will say so on every rank
        return np.inf


def trial(task: Task, fits: list[Fit], diagonal: np.ndarray, inverse: bool, jacobi_only: bool) -> tuple[Fit, bool]:
    """The fit with which CG gains most, and False if that is just the `diagonal` of A."""
    layout, null = task.layout, fits[0].model.null
    diagonal = np.where(diagonal > 0, diagonal, 1)
    jacobi = Fit(Graph.diagonal(layout, 1 / diagonal if inverse else diagonal, null), fits[0].method)
    steps = min(_TRIAL_STEPS, task.A.remaining // (len(fits) + 1))
    if steps < 5:
        task.note_budget()
        return fits[0], True

    fits = [] if jacobi_only else fits

    def project(X: np.ndarray) -> np.ndarray:
        return X if null is None else null.project(X)

    # A weak multigrid must not be taken for a poor graph where the cure would be more products.
    solving = Solver.cheap if isinstance(task.A, (DenseOperator, SparseOperator)) else Solver.accurate
    with ExitStack() as stack:
        rivals: list[BlockMap] = [
            range_product(fit.model) if inverse else stack.enter_context(solving(Solver.of(fit.model))) for fit in fits
        ]
        rivals.append(lambda R: project(project(R) / diagonal[:, None]))
        size = np.sqrt(diagonal)[:, None]
        b = project(task.stream.white(layout.rows, 1) * size)
        results = race(layout, task.A, rivals, b, 1 / size, int(steps), _TRIAL_GOAL, null)
    digits = -np.log10(np.maximum([left for left, _ in results], 1e-12))
    digits[-1] = max(_LEAD * digits[-1], 0.5)
    best = len(fits) if digits[-1] >= digits.max() else int(digits.argmax())
    chosen = replace([*fits, jacobi][best], spectrum=results[best][1])
    task.report(f"trial: {'Jacobi' if best == len(fits) else 'the graph'} leads, κ ≥ {results[best][1].condition:.3g}")
    return chosen, best < len(fits)
