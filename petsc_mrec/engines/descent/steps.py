"""descent: multiplicative steps on a two-sided potential, for any dictionary and from products alone.

Let θ be the eigenvalues of L⁻¹B, where L = Σ wᵢMᵢ and B is the target. The potential is log Σθᵖ + log Σθ⁻ᵖ, which over
p tends to log κ. Samples X ~ N(0, L⁻¹) are drawn through the dictionary's root, and a few Lanczos steps give
U = (L⁻¹B)^(p/2) X and V = (L⁻¹B)^(-p/2) X. Their quadratic forms cᵢ and dᵢ are the paper's C₊•Mᵢ and C₋•Mᵢ, and the
step is wᵢ ← wᵢ (cᵢ/dᵢ)^(η/p). A bounded factor bounds the spectral change, so no packing SDP is needed. U and V share
X, so the noise vanishes as L nears B. If B = A⁻¹, then L⁻¹B = (A L)⁻¹ and products with A suffice. Heuristic.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...dictionaries import Dictionary
from ...graphs.graph import Graph
from ...iterations.lanczos import BlockMap, Krylov, Spectrum, spectrum
from ...parallel.layout import Layout
from ...solvers.cholesky import DIRECT_LIMIT
from ..base import Cost, Task
from . import dense
from .active_edges import CLIP, ActiveEdges, Samples

_STEPS_BETWEEN_CHECKS = 4
_CHECK_STEPS, _CHECK_RTOL = 60, 0.02
ASKED_EPS = 0.05
"""The accuracy of a descent that the user asked for without one."""
# The mean degree allowed when the user sets none.
_DEGREE = 12.0
# For each product and each entry of the graph: a solve with the graph, and a share of the pricing of edges.
_FACTORED_WORK, _ITERATED_WORK = 80, 250


@dataclass(frozen=True)
class Step:
    power: float
    rate: float
    samples: int
    progress: float
    """From 0 at the first step to 1 after the last."""

    @property
    def lanczos(self) -> int:
        return int(3.5 + self.power / 2)


def schedule(eps: float) -> list[Step]:
    """Broad steps on the whole spectrum first; then a higher power, for its ends, with smaller and quieter steps."""
    count = int(np.clip(17 / np.sqrt(eps) - 12, 12, 150))
    last_power, samples = float(np.clip(4.5 / np.sqrt(eps) - 4, 2, 24)), 16 if eps > 0.2 else 32
    fractions = np.arange(count) / count
    return [Step(last_power**t, 0.9 - 0.15 * t, samples * (1 + int(t > 0.7)), t) for t in fractions]


def cost(task: Task, eps: float) -> Cost:
    """Of a whole schedule, for the user's eps or else this one."""
    products = sum(step.samples * step.lanczos for step in schedule(task.settings.eps or eps))
    n, edges = task.layout.n, 0 if task.best is None else task.best.graph.edge_count
    return Cost(products, products * (n + 2 * edges) * (_FACTORED_WORK if n <= DIRECT_LIMIT else _ITERATED_WORK))


def _sample(task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, step: Step) -> Samples:
    layout = dictionary.layout
    LX = dictionary.root(w, task.stream.white(Layout(layout.comm, dictionary.root_size).rows, step.samples))
    X = dictionary.solve(w, LX)
    if inverse:
        krylov = Krylov(layout, A, lambda R: dictionary.apply(w, R), X, LX, step.lanczos, dictionary.null)
    else:
        krylov = Krylov(layout, A, lambda R: dictionary.solve(w, R), LX, X, step.lanczos, dictionary.null)
    values = np.maximum(krylov.values / layout.max(krylov.values.max()), 1e-12)
    values = 1 / values if inverse else values
    basis = krylov.r if inverse else krylov.z
    U = krylov.combine(basis, (values / values.max()) ** (step.power / 2))
    V = krylov.combine(basis, (values.min() / values) ** (step.power / 2))
    c, d = dictionary.quadratic(U), dictionary.quadratic(V)
    up, down = layout.dot(w, c), layout.dot(w, d)
    ratio = np.divide(c / up, d / down, out=np.ones(len(w)), where=d > 0)
    factor = np.clip(ratio ** (step.rate / step.power), 1 / CLIP, CLIP)
    return Samples(X / np.sqrt(step.samples), U / np.sqrt(up), V / np.sqrt(down), factor, step.power)


def _measure(task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool) -> Spectrum:
    """The extreme eigenvalues of A preconditioned by the combination."""
    layout, steps = dictionary.layout, int(min(_CHECK_STEPS, task.A.remaining))
    start = dictionary.root(w, task.stream.white(Layout(layout.comm, dictionary.root_size).rows, 1))
    if inverse:
        return spectrum(
            layout, A, lambda R: dictionary.apply(w, R), dictionary.solve(w, start), steps, _CHECK_RTOL, dictionary.null
        )
    return spectrum(layout, A, lambda R: dictionary.solve(w, R), start, steps, _CHECK_RTOL, dictionary.null)


def _affordable(task: Task, eps: float) -> Iterator[tuple[Step, bool]]:
    """The steps that the budget allows, and whether to measure after each."""
    steps = schedule(eps)
    for number, step in enumerate(steps, 1):
        cost = step.samples * step.lanczos
        if task.A.remaining < cost + _CHECK_STEPS:
            task.note_budget()
            return
        last = number == len(steps) or task.A.remaining < 3 * cost + 2 * _CHECK_STEPS
        yield step, last or number % _STEPS_BETWEEN_CHECKS == 0


def _under_target(found: Spectrum, inverse: bool) -> tuple[float, Spectrum]:
    """The factor that puts a combination just under its target, and the spectrum after it."""
    end = found.hi if inverse else found.lo
    return 1 / end if inverse else end, Spectrum(found.lo / end, found.hi / end, found.converged)


def descend(
    task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, eps: float
) -> tuple[np.ndarray, Spectrum]:
    """From positive weights, the best ones found for the target A, or A⁻¹ if `inverse`, scaled to lie under it."""
    try:
        if dense.applies(task):
            best = dense.descend(task, A, dictionary, w, inverse, eps)
        else:
            best = w, _measure(task, A, dictionary, w, inverse)
            for number, (step, check) in enumerate(_affordable(task, eps), 1):
                if best[1].condition <= 1 + eps:
                    break
                w = w * _sample(task, A, dictionary, w, inverse, step).factor
                if check:
                    found = _measure(task, A, dictionary, w, inverse)
                    task.report(f"descent step {number}: κ ≈ {found.condition:.4g}")
                    best = min(best, (w, found), key=lambda pair: pair[1].condition)
    finally:
        dictionary.release()
    factor, found = _under_target(best[1], inverse)
    return best[0] * factor, found


def adapt(
    task: Task, A: BlockMap, start: Graph, inverse: bool, eps: float, signed: bool = False
) -> tuple[Graph, Spectrum]:
    """The same over all edges and the diagonal. Only the edges in use have weights; the others are priced."""
    A = _in_graph_units(A, start, inverse)
    active = ActiveEdges(
        task, start, signed, task.settings.max_degree or max(_DEGREE, 2 * start.edge_count / start.layout.n)
    )
    if active.list_all():
        w, _ = descend(task, A, active.dictionary, active.w, inverse, eps)
        if active.keep_significant(w, eps):
            active.w = descend(task, A, active.dictionary, active.w, inverse, eps)[0]
        best = active.graph(), _measure(task, A, active.dictionary, active.w, inverse)
    else:
        best = active.graph(), _measure(task, A, active.dictionary, active.w, inverse)
        for number, (step, check) in enumerate(_affordable(task, eps), 1):
            if best[1].condition <= 1 + eps:
                break
            samples = _sample(task, A, active.dictionary, active.w, inverse, step)
            active.update(samples, grow=step.progress < 0.75 and not check)
            if check:
                found = _measure(task, A, active.dictionary, active.w, inverse)
                task.report(f"descent step {number}: κ ≈ {found.condition:.4g}, mean degree {active.degree():.1f}")
                if found.condition < best[1].condition:
                    best = active.graph(), found
    active.dictionary.release()
    factor, found = _under_target(best[1], inverse)
    return best[0].times(factor), found


def _in_graph_units(A: BlockMap, graph: Graph, inverse: bool) -> BlockMap:
    """A under the graph's scaling."""
    x = 1.0 if graph.x is None else graph.x[:, None] ** (-1 if inverse else 1)
    return lambda X: x * A(x * X)
