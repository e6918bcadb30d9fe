"""The method "barrier": reduce the structure, choose how to evaluate, run the paper's algorithm, scale the result."""

import warnings
from dataclasses import replace

import numpy as np

from ...dictionaries import AllEdges, Combination, Dictionary, Edges, WithConstants
from ...errors import InputError
from ...graphs.graph import Graph
from ...iterations.lanczos import BlockMap, Spectrum
from ...operators import DenseOperator
from ...operators.columns import read_columns
from ...recovery import INVERSE_STRUCTURES
from .. import homotopy, reductions
from ..base import Cost, Engine, Findings, Fit, Task
from ..homotopy import LAMBDA_STEPS, RESERVE, SCALE_RTOL
from ..reductions import Reduction
from ..structure import require_row_sums
from .cost import Run
from .engine import Barrier
from .exact import ExactCase
from .identity import condition
from .two_sided import GOAL, LEAST_GAMMA

DEFAULT_EPS = 0.05
# All n²/2 edges of this order, times a panel of columns, fill 4 GB.
_LISTED_LIMIT = 4_000
_SECONDS_AN_HOUR = 3600
_WORK_A_SECOND = 1e9
# The steps of the last Lanczos run, which sets the scale.
_SCALE_STEPS = 200
# A combination of all the entries with a condition number above this is singular.
_SINGULAR_CONDITION = 1e15
# A product with the dictionary this far below a typical one is a rounded zero.
_ROUNDING = 1e-12


class Proved(Engine):
    def applies(self, task: Task) -> bool:
        return task.settings.method == "barrier"

    def cost(self, task: Task) -> Cost:
        run = _planned(task, AllEdges() if task.dictionary is None else task.dictionary)
        return Cost(task.layout.n, _WORK_A_SECOND * run.seconds(run.prefers_exact))

    def fit(self, task: Task) -> Findings:
        if task.dictionary is None:
            require_row_sums(task)
            yield [_run(task, task.structure, AllEdges())]
        else:
            yield [_run(task, task.asked, task.dictionary)]


def _run(task: Task, structure: str, kind: Dictionary | AllEdges) -> Fit:
    inverse, eps = structure in INVERSE_STRUCTURES, task.settings.eps or DEFAULT_EPS
    exact = evaluate_exactly(task, kind, eps)
    A = DenseOperator(task.layout, read_columns(task.A).T.toarray(order="C")).uncounted if exact else task.A
    reduction = reductions.reduced(task, A, structure, kind)
    entries, beta = _entries(task, kind, reduction)
    engine = Barrier(task, entries, inverse, exact)
    try:
        if exact:  # dense algebra has B⁻¹ and a root of B, which is all that the homotopy is for
            _require_span(entries, beta)
            w, found = engine.fit(reduction.B, beta, eps)
        else:
            with task.reserving(RESERVE):
                w = _spectral_approximate(task, engine, reduction.B, beta, eps)
            w, found = _under_target(task, engine, reduction.B, w)
        model = replace(entries.combination(w), null=reduction.null)
    finally:
        entries.release()
        if isinstance(kind, Dictionary):
            kind.null = None
    _note_gamma(task, engine.gamma, found)
    if reduction.x is not None:
        assert isinstance(model, Graph)
        model = replace(model, x=reduction.x)
    if not inverse:
        structure = "dictionary" if isinstance(model, Combination) else "laplacian"
    # With a null space, `found` includes the entry for the constants, which the model lacks.
    found = replace(found, converged=found.converged and not reduction.null)
    return Fit(model, structure, "barrier", trusted=True, spectrum=found)


def _planned(task: Task, kind: Dictionary | AllEdges) -> Run:
    settings, n = task.settings, task.layout.n
    count = n * (n + 1) // 2 * (1 + kind.signed) if isinstance(kind, AllEdges) else task.layout.sum(kind.size)
    return Run(n, count, settings.eps or DEFAULT_EPS, settings.gamma or 1.0, settings.schedule)


def evaluate_exactly(task: Task, kind: Dictionary | AllEdges, eps: float) -> bool:
    """Choose between dense algebra and sketches, and warn if the run will be long."""
    layout, settings, n, plan = task.layout, task.settings, task.layout.n, _planned(task, kind)
    exact = plan.prefers_exact and task.A.remaining >= n if settings.sketch is None else not settings.sketch
    hours = plan.seconds(exact, layout.comm.size) / _SECONDS_AN_HOUR
    advice = "use method 'descent' (-pc_mrec_method descent)"
    if settings.schedule == "stated":
        advice += " or schedule 'longest' (-pc_mrec_schedule longest)"
    message = f"method 'barrier' would take roughly {hours:,.0f} hours at n = {n} and eps = {eps:g}; {advice} instead"
    if isinstance(kind, AllEdges) and n > _LISTED_LIMIT:
        raise InputError(f"{message}: it lists all n²/2 edges, which it refuses to do above n = {_LISTED_LIMIT}")
    if hours >= 1 and (exact or settings.max_products is None):
        task.note(message)
        if layout.comm.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return exact


def _entries(task: Task, kind: Dictionary | AllEdges, reduction: Reduction) -> tuple[Dictionary, np.ndarray]:
    """The dictionary for B, and the paper's β: weights that give I if the edges can, and otherwise all ones."""
    if isinstance(kind, AllEdges):
        edges = reductions.edges_within(kind.listed(task.layout), reduction)
        beta = reductions.identity_weights(edges, reduction) if kind.diagonal else np.ones(edges.size)
        kind = edges
    else:
        if isinstance(kind, Edges) and reduction.null is not None and task.layout.count(kind.sign < 0):
            kind = reductions.edges_within(kind, reduction)
        beta = np.ones(kind.size)
    layout, null = task.layout, reduction.null
    noise = task.stream.white(layout.rows, 1)
    typical = np.abs(kind.apply(beta, noise))
    constants = np.ones(noise.shape) if null is None else null.means(noise)
    vanishes = not layout.count(np.abs(kind.apply(beta, constants)) > _ROUNDING * layout.max(typical.max(initial=0.0)))
    if null is not None and vanishes:
        entries = WithConstants(kind, null)
        return entries, np.append(beta, 1.0)[: entries.size]
    if vanishes or layout.count(typical == 0):
        raise _does_not_span()
    return kind, beta


def _does_not_span() -> InputError:
    return InputError("every combination of the dictionary is singular where the operator is not")


def _require_span(entries: Dictionary, beta: np.ndarray) -> None:
    if condition(ExactCase(entries, np.copy).decompose(beta)) > _SINGULAR_CONDITION:
        raise _does_not_span()


def _spectral_approximate(task: Task, engine: Barrier, B: BlockMap, beta: np.ndarray, eps: float) -> np.ndarray:
    entries, settings = engine.dictionary, task.settings
    lam = settings.lam or engine.measure(B, beta, LAMBDA_STEPS).hi
    if settings.mu and settings.mu > lam:
        raise InputError(f"mu = {settings.mu:g} must be at most lam, which is {lam:g}")

    def anchor(X: np.ndarray) -> np.ndarray:
        return entries.solve(beta, X) if engine.inverse else entries.apply(beta, X)

    start = beta / lam if engine.inverse else beta * lam
    return homotopy.follow(task, engine, B, anchor, start, eps, lam, settings.mu)


def _under_target(task: Task, engine: Barrier, B: BlockMap, w: np.ndarray) -> tuple[np.ndarray, Spectrum]:
    found = engine.measure(B, w, int(min(_SCALE_STEPS, task.A.remaining)), SCALE_RTOL)
    if not found.converged:
        task.note("the scale of the fit is an estimate, so it may exceed its target")
    top = (found.hi if engine.inverse else 1 / found.lo) * (1 + SCALE_RTOL)
    factor = 1 / top if engine.inverse else top
    return w / top, Spectrum(found.lo * factor, found.hi * factor, found.converged)


def _note_gamma(task: Task, gamma: float, found: Spectrum) -> None:
    given = task.settings.gamma
    task.report(f"barrier: κ ≈ {found.condition:.4g} with γ = {gamma:.3g}")
    if gamma < LEAST_GAMMA:
        task.note(f"the barrier engine stopped early: no combination was found with gamma above {LEAST_GAMMA:g}")
    elif given and gamma < given and found.condition * given > 1 + GOAL * (task.settings.eps or DEFAULT_EPS):
        task.note(f"gamma = {given:g} is more than the dictionary attains; it was lowered to {gamma:.3g}")
