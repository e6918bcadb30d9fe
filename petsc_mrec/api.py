"""The Python interface: `recover` finds an operator's graph, `recover_sparse` its entries, and `solve` solves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .compat import PETSc, without_traps
from .engines import decoding
from .engines.base import Task
from .errors import ConvergenceError, InputError, NotSparse
from .krylov import conjugate_gradients, row_weights
from .operators import Operator, as_operator
from .operators.hints import local_rows
from .operators.survey import survey
from .parallel.random import Stream
from .parallel.threads import limited_blas
from .recovery import Recovery, parts
from .settings import Settings
from .strategy import Host, Plan, Request, built, precondition, recovered


@without_traps
def recover(
    A: Any,
    structure: str = "auto",
    *,
    dictionary: Any = None,
    pattern: Any = None,
    coordinates: Any = None,
    entries: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    start: Recovery | None = None,
    comm: Any = None,
    method: str = "auto",
    eps: float | None = None,
    max_products: int | None = None,
    max_degree: float | None = None,
    max_factor_memory: float = Settings.max_factor_memory,
    solves: int = 1,
    seed: int = 0,
    monitor: bool | Callable[[str], None] = False,
    gamma: float | None = None,
    lam: float | None = None,
    mu: float | None = None,
    schedule: str = "longest",
    sketch: bool | None = None,
) -> Recovery:
    """Find a sparse matrix that is spectrally close to A, to A⁻¹ or to A⁺.

    A is symmetric and semidefinite, of either sign: a PETSc Mat of any type, a NumPy array, a SciPy sparse matrix or a
    LinearOperator. It is never modified. For a Mat the call is collective; the others are each rank's own problem
    unless they are the same on all ranks of `comm`, which then share the work.

    structure     ``auto``, ``laplacian`` (fit A), ``inverse`` or ``pinv`` (fit A⁻¹ or A⁺), or ``factor``
                  (GᵀG ≈ A⁻¹, which ``auto`` gives a dense A only if its graph is poor)
    dictionary    a `Dictionary`, a list of matrices, or ``edges``, ``signed``, ``pattern`` or ``diagonal``
    pattern       a matrix whose non-zeros should include the graph's edges
    coordinates   a point for each unknown
    entries       for a covariance that is not stored: a function from row and column indices to that submatrix
    start         an earlier recovery of a similar operator, whose graph is tried first
    method        ``auto``, ``entries``, ``probing``, ``descent`` or ``barrier``
    eps           optimise to within 1 + O(eps) of the best condition number; None aims at the least total time
    max_products  the most products with A to spend
    max_degree    the most that the average vertex degree may be
    max_factor_memory
                  the most MB on a rank for a stock factor. Only `solve` and the PC ever choose one
    solves        how many right-hand sides to expect, when weighing set-up time against solve time
    monitor       True to print a line a round, or a function that takes the line

    The barrier engine also takes the paper's `gamma`, `lam` (λ) and `mu`, which it otherwise estimates; `schedule`,
    ``longest`` or ``stated``; and `sketch`, to force or forbid the sketched oracle.

    >>> from petsc_mrec import gallery, recover
    >>> recover(gallery.inverse(gallery.grid((10, 10)))).edge_count
    180
    """
    settings = Settings(
        method,
        eps,
        max_products,
        max_degree,
        solves,
        seed,
        monitor,
        gamma,
        lam,
        mu,
        schedule,
        sketch,
        max_factor_memory,
    )
    request = Request(settings, structure, dictionary, pattern, coordinates, start, entries, factors="last")
    return recovered(as_operator(A, comm), request)


@without_traps
def recover_sparse(A: Any, *, comm: Any = None, max_products: int | None = None, seed: int = 0) -> PETSc.Mat:
    """All the entries of a sparse operator, from its products, as a new AIJ Mat with the operator's block size.

    A is in any form that `recover` takes, and need be neither symmetric nor definite. Its products may be exact, in
    single precision, or differences of a function. Raises `InputError` unless every row passes a check on fresh probes.

    >>> import scipy.sparse as sp
    >>> from scipy.sparse.linalg import aslinearoperator
    >>> from petsc_mrec import recover_sparse
    >>> mat = recover_sparse(aslinearoperator(sp.diags([-3.0, 4.0, -1.0], [-1, 0, 1], (500, 500))))
    >>> mat.getRow(7)[1].round(9).tolist()
    [-3.0, 4.0, -1.0]
    """
    task = Request.of(max_products=max_products, seed=seed).begin(as_operator(A, comm))
    with limited_blas():
        copy = decoding.copied(task, persists=True)
    if copy.unfinished:
        raise NotSparse(copy.notes[0])
    return copy.mat()


@without_traps
def solve(
    A: Any,
    b: Any,
    rtol: float = 1e-8,
    *,
    max_it: int = 10_000,
    recovery: Recovery | None = None,
    comm: Any = None,
    least_eigenvalue: float | None = None,
    **options: Any,
) -> Any:
    """Solve A x = b by CG, preconditioned by `recovery` or else as ``-pc_type mrec`` would be.

    The `options` are the keywords of `recover`, and
    `product_cost`: what a shell's product costs in sparse entries a row, which is otherwise timed.

    b is a Vec, or an array of one or several columns with all the rows or this rank's; x has the same form.
    Raises `ConvergenceError` unless the true residual meets ‖b - A x‖ ≤ rtol·‖b‖, and nearly so with every row
    brought to one size. For a singular A, b must be in its range, and x is.

    With `least_eigenvalue`, a positive lower bound on A's non-zero eigenvalues, the paper's perturbed-Laplacian solver
    replaces CG. It has a proof and needs no null space, but is only for a few dozen unknowns.

    >>> import numpy as np
    >>> from petsc_mrec import gallery, solve
    >>> A, b = gallery.spectral_poisson(4, 3, 2), np.ones(121)
    >>> bool(np.linalg.norm(b - A @ solve(A, b)) <= 1e-8 * np.linalg.norm(b))
    True
    """
    if not 0 < rtol < 1:
        raise InputError(f"rtol must be between 0 and 1, exclusive, not {rtol!r}")
    if least_eigenvalue is not None and recovery is not None:
        raise InputError("least_eigenvalue selects a solver that makes its own recovery; pass one or the other")
    operator = as_operator(A, comm)
    layout, given = operator.layout, b.array_r if isinstance(b, PETSc.Vec) else b
    rows = local_rows(layout, given, "right-hand side")
    columns = rows.reshape(layout.m, int(np.prod(rows.shape[1:])))
    if least_eigenvalue is None:
        x = _by_cg(operator, columns, rtol, max_it, recovery, options)
    else:
        x = _by_the_paper(operator, columns, rtol, least_eigenvalue, options)
    x = x.reshape(rows.shape)
    if isinstance(b, PETSc.Vec):
        result = b.duplicate()
        result.array_w[:] = x
        return result
    return x if layout.min(int(len(given) == layout.m)) else layout.gather(x)


def _by_cg(
    operator: Operator, b: np.ndarray, rtol: float, max_it: int, recovery: Recovery | None, options: dict[str, Any]
) -> np.ndarray:
    layout, host = operator.layout, Host()
    if recovery is None:
        options.setdefault("solves", b.shape[1] or 1)
        request = Request.of(**options, host=host)
        plan = Plan(request.begin(operator), request).decide()
        try:
            preconditioner = built(plan).preconditioner
        finally:
            plan.release()
    elif not np.array_equal(parts(recovery).model.layout.ranges, layout.ranges):
        raise InputError(f"the recovery, of order {recovery.size}, does not have the operator's size and layout")
    else:
        reduced, flips = survey(operator, Stream(0)).operator, np.sign(parts(recovery).frame.sides(layout)[1])
        reduced = reduced.scaled(flips, flips) if parts(recovery).frame.flips(layout) else reduced
        preconditioner = precondition(recovery, reduced, host)
    x = np.empty(b.shape)
    with limited_blas():
        try:
            weights = row_weights(operator)
            for column in range(b.shape[1]):
                found = conjugate_gradients(operator, preconditioner, weights, b[:, column], rtol, max_it)
                if not found.converged:
                    raise ConvergenceError(
                        f"CG stopped after {found.iterations} iterations at a true relative residual of "
                        f"{found.shortfall()}, above rtol = {rtol:.1e}"
                    )
                x[:, column] = found.x
        finally:
            preconditioner.destroy()
    return x


def _by_the_paper(operator: Operator, b: np.ndarray, rtol: float, least: float, options: dict[str, Any]) -> np.ndarray:
    from .engines.barrier.perturbed import solve_perturbed

    if not 0 < least < np.inf:
        raise InputError(f"least_eigenvalue must be a positive number, not {least!r}")
    request = Request.of(**{"method": "barrier", **options})
    if request.settings.method != "barrier" or not Request.KEYWORDS.isdisjoint(options):
        raise InputError("least_eigenvalue selects the barrier method over all edges, which takes no other, nor hints")
    stream = Stream(request.settings.seed)
    found = survey(operator, stream)
    if found.operator is not operator:
        raise InputError("least_eigenvalue needs a symmetric positive semidefinite operator as it stands")
    with limited_blas():
        return solve_perturbed(Task(operator, found, request.settings, stream), b, least, rtol)
