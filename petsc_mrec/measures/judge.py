"""Estimate a candidate graph's condition number, on a patch of the operator or by a short trial solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engines.base import FREE, Cost, Fit, Task
from ..engines.budgets import CHECK_FACTOR, CHECK_GRAPH
from ..engines.flips import MASS_LIKE
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..iterations import lanczos, orthomin
from ..iterations.lanczos import BlockMap
from ..pencil import range_product
from ..solvers import Inverse, Problem, Traits, accurate, table
from ..solvers.traits import DIGITS, EXACT_ITERATIONS, PATCH_CONDITION
from . import traits
from .limits import EXPECTED_CONDITION, MARGIN, POOR, SMALL
from .patch import Patch

# An exact graph with no negative entries gives way to Jacobi if that has a condition number below this.
_MASS_CONDITION = 10
# A trial runs until one rival has gained three digits, or for so many steps. It needs a few to show anything.
_TRIAL_STEPS = 60
_FEWEST_TRIAL_STEPS = 5
# A shell's check ends here.
_CHECK_RESIDUAL = 1e-2
# Or here, if its first solve will be watched.
_WATCHED_CHECK_RESIDUAL = 1e-1
_WATCHED_STEPS = 6
# CG's residual can stall in its first steps, so a shell's check is taken to have gained at least these digits.
_CHECK_DIGITS = 0.3
# A graph must gain this many times Jacobi's digits in a trial, as an iteration with it costs more. A solve takes as
# many times the steps for each digit that a factor's check did.
_LEAD = 1.3


@dataclass
class Verdict:
    fit: Fit
    patch: Traits | None = None
    """What a patch showed the ledger."""
    iterations: float | None = None
    """What a trial forecasts for a solve."""
    solver: Inverse | None = None
    """The one that the trial set up. Whoever takes it from here, or drops the verdict, destroys it."""
    task: Task | None = None
    """That which the fit is of. Its operator is a copy or a reduction of the user's."""

    @property
    def condition(self) -> float:
        return self.fit.condition if self.patch is None else self.patch.condition

    @property
    def traits(self) -> Traits:
        unmeasured = self.fit.spectrum is None and not self.fit.exact
        entries = traits.entries_of(self.fit.model) if isinstance(self.fit.model, Graph) else 0
        assert self.task is not None
        condition = EXPECTED_CONDITION if unmeasured else self.condition
        return self.patch or replace(traits.of(self.task), entries=entries, condition=condition)

    def take_solver(self) -> Inverse | None:
        solver, self.solver = self.solver, None
        return solver

    def release(self) -> None:
        if solver := self.take_solver():
            solver.destroy()


def assess(task: Task, fits: list[Fit], for_ledger: bool, last: Traits | None) -> Verdict:
    """The best of these candidates, or Jacobi if a trial finds that better.

    The ledger has its own forecast for Jacobi, so for it a patch is enough. It may know the
    traits of the `last` operator, if that was like this one.
    """
    fit = next((fit for fit in fits if fit.exact), fits[0])
    if isinstance(fit.model, Factor):
        return _alone(task, fit, fit.model)
    if fit.inverse and fit.method == "descent" and not fit.trusted:  # the diagonal was among what it could choose
        return _alone(task, fit, range_product(fit.model))
    if fit.exact and not fit.trusted:
        plain = _trial(task, fit, [])  # which raises if it finds A indefinite
        if plain.condition < _MASS_CONDITION and not task.layout.count(fit.graph.off.data < 0):
            return plain
    A, known = task.sparse, fit.trusted or fit.exact
    if not (task.stored or known or fit.inverse) and (verdict := _check(task, fit)):
        return verdict
    if A is None or fit.inverse or len(fits) > 1 or task.layout.n <= SMALL or (known and not for_ledger):
        # A weak multigrid must not be taken for a poor graph where the cure would be more products with a shell.
        return Verdict(fit) if known else _trial(task, fit, fits, accurately=not (task.A.stored or for_ledger))
    if for_ledger:
        return Verdict(fit, traits.measured(task, fit, A, last))
    patch, graph = Patch(A), fit.graph
    mass_like = task.layout.sum(graph.ground.sum()) > MASS_LIKE * task.layout.sum(graph.degrees.sum())
    if patch.is_full and graph.x is None and not mass_like and (found := patch.condition(graph)) <= PATCH_CONDITION:
        return Verdict(replace(fit, spectrum=lanczos.Spectrum(1, found, False)))
    return _trial(task, fit, fits)


def _alone(task: Task, fit: Fit, inverse: BlockMap) -> Verdict:
    """A step or two of CG with a good approximate inverse, and a few with any other, until it has gained a digit."""
    layout, unit = task.layout, task.survey.unit
    b = task.stream.white(layout.rows, 1) / (1 if unit is None else np.where(unit > 0, unit, np.inf)[:, None])
    b = b if fit.model.null is None else fit.model.null.project(b)
    steps = int(min(CHECK_FACTOR, task.A.remaining))
    digits, taken = lanczos.digits(layout, task.A, inverse, b, steps, 1.0)
    if not taken:
        return Verdict(fit, iterations=EXACT_ITERATIONS * EXPECTED_CONDITION**0.5)
    iterations = max(_LEAD * taken * DIGITS / max(digits, 1e-3), 2)
    task.report(f"check: it gains {digits:.2g} digits in {taken} steps")
    condition = max(iterations / EXACT_ITERATIONS, 1) ** 2
    return Verdict(replace(fit, spectrum=lanczos.Spectrum(1, condition, False)), iterations=iterations)


def _check(task: Task, fit: Fit) -> Verdict | None:
    """A few steps of CG with a shell's graph alone, if they show that it beats Jacobi or that is poor.

    So short a race would not, as Jacobi starts well. The ledger watches a guess's first solve, and so needs less.
    """
    layout, null, steps = task.layout, fit.model.null, int(min(CHECK_GRAPH, task.A.remaining)) - 1
    if steps < _FEWEST_TRIAL_STEPS or fit.diagonal is None:
        return None
    cycle, diagonal, size = _inverse(task, fit), fit.diagonal[:, None], np.sqrt(fit.diagonal)[:, None]
    verdict, is_watched = Verdict(fit, solver=cycle), fit.is_guess and task.meter is not None
    try:
        b = task.stream.white(layout.rows, 1) * size
        jacobi = np.inf if is_watched else _jacobi_condition(task, cycle, diagonal, np.abs(b) * size)
        b, goal = b if null is None else null.project(b), _WATCHED_CHECK_RESIDUAL if is_watched else _CHECK_RESIDUAL
        steps = min(steps, _WATCHED_STEPS) if is_watched else steps
        reached, (found,), taken = _race(task)(layout, task.A, [cycle], b, 1 / size, steps, goal, null)
        if not jacobi > min(found.condition, MARGIN * POOR):
            return None
        task.report(f"check: κ ≥ {found.condition:.3g}" + f", and with Jacobi κ ≥ {jacobi:.3g}" * (not is_watched))
        digits = max(-np.log10(max(reached[0], 1e-12)), _CHECK_DIGITS)
        return Verdict(replace(fit, spectrum=found), None, taken * DIGITS / digits, verdict.take_solver())
    finally:
        verdict.release()


def _jacobi_condition(task: Task, cycle: Inverse, diagonal: np.ndarray, load: np.ndarray) -> float:
    """A lower bound, or zero. A smooth z has κ(D⁻¹A) ≥ zᵀDz/zᵀAz, and the cycle makes one."""
    layout, z = task.layout, cycle(diagonal * cycle(load))
    z /= layout.max(np.abs(z).max(initial=0.0)) or 1
    mass, energy = layout.dot(z, diagonal * z)[0], layout.dot(z, task.A(z))[0]
    return mass / energy if energy > 0 else 0.0


def _race(task: Task) -> Callable[..., tuple[np.ndarray, list[lanczos.Spectrum], int]]:
    return lanczos.race if task.is_symmetric else orthomin.race


def _inverse(task: Task, fit: Fit, accurately: bool = False) -> Inverse:
    if accurately:
        return accurate(fit.model)
    return table.for_trial(fit.model, is_weighed=task.meter is not None).build(Problem(fit.model))


def _trial(task: Task, first: Fit, fits: list[Fit], accurately: bool = False) -> Verdict:
    """Race CG with each of the fits and with Jacobi."""
    layout, null = task.layout, first.model.null
    steps = int(min(_TRIAL_STEPS, task.A.remaining // (max(len(fits), 1) + 1)))
    if steps < _FEWEST_TRIAL_STEPS:
        task.note_budget()
        return Verdict(first)
    if not task.stored:
        task.spend(FREE, ahead=Cost(steps * (len(fits) + 1)))
    diagonal = task.A.diagonal() if task.stored else first.diagonal
    diagonal = np.ones(layout.m) if diagonal is None else np.where(diagonal > 0, diagonal, 1)
    model = Graph.diagonal(layout, 1 / diagonal if first.inverse else diagonal, null)
    rivals = [Verdict(fit) for fit in (*fits, Fit(model, first.structure, first.method, jacobi=True))]
    project: BlockMap = np.copy if null is None else null.project
    winner = None
    try:
        applied: list[BlockMap] = []
        for rival in rivals[:-1]:
            rival.solver = None if rival.fit.inverse else _inverse(task, rival.fit, accurately)
            applied.append(rival.solver or range_product(rival.fit.model))
        applied.append(lambda R: project(project(R) / diagonal[:, None]))
        size = np.sqrt(diagonal)[:, None]
        b = project(task.stream.white(layout.rows, 1) * size)
        reached, spectra, taken = _race(task)(layout, task.A, applied, b, 1 / size, steps, 1e-3, null)
        digits = -np.log10(np.maximum(reached, 1e-12))
        to_beat = max(_LEAD * digits[-1], 0.5)
        best = int(digits[:-1].argmax()) if digits[:-1].max(initial=0.0) > to_beat else len(fits)
        winner = rivals[best]
    finally:
        for rival in rivals:
            if rival is not winner:
                rival.release()
    winner.fit = replace(winner.fit, spectrum=spectra[best])
    winner.iterations = taken * DIGITS / max(digits[best], 1e-3)
    task.report(f"trial: {'Jacobi' if winner.fit.jacobi else 'the graph'} leads, κ ≥ {winner.condition:.3g}")
    return winner
