"""Multiplicative steps that lower a two-sided potential, for any dictionary and from products alone.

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
from .. import pricing
from ..active_edges import ActiveEdges
from ..base import Cost, Task
from ..secant import Effort, OverEdges, over_dictionary
from . import dense

_STEPS_BETWEEN_CHECKS = 4
_MOST_CHECK_STEPS = 60
_CHECK_RTOL = 0.02
# A start that is worth keeping shows that in so many.
_FIRST_STEPS = 16
ASKED_EPS = 0.05
"""The accuracy of a descent that the user asked for without one."""
# A semicircle is four standard deviations wide. A spectrum has tails if it is wider than this.
_TAILED_SPECTRUM_WIDTH = 5.5
# The most that a step multiplies or divides a weight by.
_MOST_WEIGHT_RATIO = 4.0
# Of an edge's two quadratic forms.
_ENTERING_RATIO = 1.3
_ENTERING_LEVERAGE = 0.3
_LEAVING_LEVERAGE = 0.01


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


# Two of these show whether there is a gradient.
_PROBING_STEP = Step(5, 1.0, 3, 0.0)
# They must agree on a step of this size in the weights' logarithms.
_LEAST_AGREED_STEP = 0.09


@dataclass
class Samples:
    X: np.ndarray
    """Scaled so that ‖Xᵀb‖² estimates bᵀL⁻¹b."""
    U: np.ndarray
    V: np.ndarray
    factor: np.ndarray
    """What the step multiplies each weight by."""


def schedule(eps: float) -> list[Step]:
    """Broad steps on the whole spectrum first; then a higher power, for its ends, with smaller and quieter steps."""
    count = int(np.clip(17 / np.sqrt(eps) - 12, 12, 150))
    last_power, samples = float(np.clip(4.5 / np.sqrt(eps) - 4, 2, 24)), 16 if eps > 0.2 else 32
    fractions = np.arange(count) / count
    return [Step(last_power**t, 0.9 - 0.15 * t, samples * (1 + int(t > 0.7)), t) for t in fractions]


def cost(task: Task) -> Cost:
    """Of the secant fit, which as a rule is all."""
    edges = 0 if task.best is None else task.best.graph.edge_count
    return Effort.of(task.settings.eps or ASKED_EPS).cost(task.layout.n + 2 * edges) + Cost(_MOST_CHECK_STEPS)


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
    factor = np.clip(ratio ** (step.rate / step.power), 1 / _MOST_WEIGHT_RATIO, _MOST_WEIGHT_RATIO)
    return Samples(X / np.sqrt(step.samples), U / np.sqrt(up), V / np.sqrt(down), factor)


def _measure(
    task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, most: int = _MOST_CHECK_STEPS
) -> Spectrum:
    """The extreme eigenvalues of A preconditioned by the combination."""
    layout, steps = dictionary.layout, int(min(most, task.A.remaining))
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
        if task.A.remaining < cost + _MOST_CHECK_STEPS:
            task.note_budget()
            return
        last = number == len(steps) or task.A.remaining < 3 * cost + 2 * _MOST_CHECK_STEPS
        yield step, last or number % _STEPS_BETWEEN_CHECKS == 0


def _under_target(found: Spectrum, inverse: bool) -> tuple[float, Spectrum]:
    """The factor that puts a combination just under its target, and the spectrum after it."""
    end = found.hi if inverse else found.lo
    return 1 / end if inverse else end, Spectrum(found.lo / end, found.hi / end, found.converged)


def _can_gain(
    task: Task,
    A: BlockMap,
    dictionary: Dictionary,
    w: np.ndarray,
    inverse: bool,
    eps: float,
    found: Spectrum,
    misfit: float,
) -> bool:
    """Whether a secant fit has left these steps something to do. It has minimised the variance of log θ, so they can
    only draw in tails that reach beyond the bulk, or follow a gradient on which two small samples agree."""
    if found.condition <= 1 + eps:
        return False
    is_thorough = task.settings.method == "descent" or eps < ASKED_EPS or task.sparse is not None  # products are cheap
    if is_thorough or np.log(found.condition) > _TAILED_SPECTRUM_WIDTH * np.sqrt(misfit):
        return True
    if task.A.remaining < 2 * _PROBING_STEP.samples * _PROBING_STEP.lanczos + _MOST_CHECK_STEPS:
        return False
    first, second = (_sample(task, A, dictionary, w, inverse, _PROBING_STEP) for _ in range(2))
    layout, leverage = task.layout, w * (dictionary.quadratic(first.X) + dictionary.quadratic(second.X))
    a, b = (np.log(each.factor) for each in (first, second))
    total, mean_a, mean_b, both = layout.sum(np.array([leverage @ each for each in (np.ones(len(w)), a, b, a * b)]))
    return both / total - mean_a * mean_b / total**2 > _LEAST_AGREED_STEP**2


def descend(
    task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, eps: float
) -> tuple[np.ndarray, Spectrum]:
    """From positive weights, the best ones found for the target A, or A⁻¹ if `inverse`, scaled to lie under it."""
    try:
        if dense.applies(task):
            best = dense.descend(task, A, dictionary, w, inverse, eps)
        else:
            with task.reserving(_MOST_CHECK_STEPS):
                w, misfit = over_dictionary(task, A, dictionary, w, inverse, Effort.of(eps))
            best = w, _measure(task, A, dictionary, w, inverse)
            steps = _affordable(task, eps) if _can_gain(task, A, dictionary, w, inverse, eps, best[1], misfit) else ()
            for number, (step, check) in enumerate(steps, 1):
                w = w * _sample(task, A, dictionary, w, inverse, step).factor
                if check:
                    found = _measure(task, A, dictionary, w, inverse)
                    task.report(f"descent step {number}: κ ≈ {found.condition:.4g}")
                    best = min(best, (w, found), key=lambda pair: pair[1].condition)
                    if best[1].condition <= 1 + eps:
                        break
    finally:
        dictionary.release()
    factor, found = _under_target(best[1], inverse)
    return best[0] * factor, found


def adapt(task: Task, start: Graph, inverse: bool, eps: float, is_near: bool = False) -> tuple[Graph, Spectrum]:
    """The same over all edges and the diagonal. A start that `is_near` was itself fitted to a similar operator."""
    active = ActiveEdges(task, start, inverse)
    A = active.A
    if active.list_all():
        w, _ = descend(task, A, active.dictionary, active.w, inverse, eps)
        if active.keep_significant(w, eps):
            active.w = descend(task, A, active.dictionary, active.w, inverse, eps)[0]
        best = active.graph(), _measure(task, A, active.dictionary, active.w, inverse)
    else:
        best, misfit = (active.graph(), _measure(task, A, active.dictionary, active.w, inverse, _FIRST_STEPS)), np.inf
        if not (best[1].converged and best[1].condition <= 1 + eps):
            with task.reserving(_MOST_CHECK_STEPS):
                misfit = OverEdges(active).run(Effort.of(eps), is_near)
            found = _measure(task, A, active.dictionary, active.w, inverse)
            task.report(f"secant fit: κ ≈ {found.condition:.4g}")
            if not best[1].converged or found.condition < best[1].condition:
                best = active.graph(), found
        can_gain = _can_gain(task, A, active.dictionary, active.w, inverse, eps, best[1], misfit)
        steps = _affordable(task, eps) if can_gain else ()
        for number, (step, check) in enumerate(steps, 1):
            samples = _sample(task, A, active.dictionary, active.w, inverse, step)
            _update(active, samples, step.power, grow=step.progress < 0.75 and not check)
            if check:
                found = _measure(task, A, active.dictionary, active.w, inverse)
                task.report(f"descent step {number}: κ ≈ {found.condition:.4g}, mean degree {active.degree():.1f}")
                if found.condition < best[1].condition:
                    best = active.graph(), found
                if best[1].condition <= 1 + eps:
                    break
    active.dictionary.release()
    factor, found = _under_target(best[1], inverse)
    return best[0].times(factor), found


def _update(active: ActiveEdges, samples: Samples, power: float, grow: bool) -> None:
    layout, resistance = active.layout, active.dictionary.quadratic(samples.X)
    # The less of the spectrum an edge carries, the further it can move.
    boldness = np.where(active.dictionary.sign != 0, 0.9 / (np.minimum(active.w * resistance, 1) + 0.35), 1)
    active.w = active.w * np.clip(samples.factor**boldness, 1 / _MOST_WEIGHT_RATIO, _MOST_WEIGHT_RATIO)
    leverage = active.w * resistance
    active.prune(leverage, (leverage > _LEAVING_LEVERAGE) | (samples.factor > 1))
    if grow:
        pools = [active.nearby()]
        if active.hints is None and layout.n <= pricing.ALL_PAIRS:
            pools += [pricing.anywhere(layout, np.ones(layout.m, bool), samples.U, samples.V, s) for s in active.signs]
        offers = active.offers(np.hstack(pools), samples.U, samples.V, 1)
        offers = offers.where(offers.ratio > _ENTERING_RATIO)
        active.add(offers, _ENTERING_LEVERAGE * np.minimum(offers.ratio ** (0.5 / power) - 1, 2), samples.X)
