"""How good is a candidate? A patch shows that for almost nothing; a trial costs a short solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engines.base import Fit, Task
from ..linalg.graph import Graph
from ..linalg.lanczos import BlockMap, race
from ..linalg.solvers import DIRECT_LIMIT, Solver
from ..operators.pencil import range_product
from . import tuning
from .patch import Patch


@dataclass
class Verdict:
    fit: Fit
    condition: float
    """Of A relative to the fit, as far as it was seen."""
    leak: float = 0.0
    """See `Patch.leak`; zero if it was not looked at."""
    iterations: float | None = None
    """What a trial forecasts for a solve."""
    solver: Solver | None = None
    """The one that the trial set up. Whoever takes it from here, or drops the verdict, destroys it."""

    def take_solver(self) -> Solver | None:
        solver, self.solver = self.solver, None
        return solver

    def release(self) -> None:
        if solver := self.take_solver():
            solver.destroy()


def assess(task: Task, fits: list[Fit], for_ledger: bool) -> Verdict:
    """The best of these candidates, or Jacobi if a trial finds that better.

    The ledger has its own forecast for Jacobi, so for it a patch is always enough.
    """
    fit = next((fit for fit in fits if fit.exact), fits[0])
    if fit.exact and not fit.trusted:
        plain = _trial(task, fit, [])  # which raises if it finds A indefinite
        if plain.condition < tuning.MASS_CONDITION and not task.layout.count(fit.graph.off.data < 0):
            return plain
    A, known = task.sparse, fit.trusted or fit.exact
    if A is None or fit.inverse or len(fits) > 1 or task.layout.n <= tuning.SMALL or (known and not for_ledger):
        return Verdict(fit, fit.condition) if known else _trial(task, fit, fits)
    patch, graph = Patch(A), fit.graph
    if for_ledger:
        return Verdict(fit, fit.condition if known else patch.condition(graph), patch.leak(graph))
    mass_like = task.layout.sum(graph.ground.sum()) > tuning.MASS_LIKE * task.layout.sum(graph.degrees.sum())
    if patch.is_full and graph.x is None and not mass_like and patch.condition(graph) <= tuning.PATCH_CONDITION:
        return Verdict(fit, 1.0)
    return _trial(task, fit, fits)


def _set_up(task: Task, solver: Solver) -> Callable[[np.ndarray], np.ndarray]:
    """A weak multigrid must not be taken for a poor graph where the cure would be more products with a shell."""
    if solver.can_factor(tuning.FACTORED if task.A.stored else DIRECT_LIMIT):
        return solver.accurate()
    return solver.cycle() if task.A.stored else solver.accurate()


def _trial(task: Task, first: Fit, fits: list[Fit]) -> Verdict:
    """Race CG with each of the fits and with Jacobi."""
    layout, null = task.layout, first.model.null
    steps = int(min(tuning.TRIAL_STEPS, task.A.remaining // (max(len(fits), 1) + 1)))
    if steps < tuning.FEWEST_TRIAL_STEPS:
        task.note_budget()
        return Verdict(first, first.condition)
    diagonal = task.A.diagonal() if task.stored else first.diagonal
    diagonal = np.ones(layout.m) if diagonal is None else np.where(diagonal > 0, diagonal, 1)
    model = Graph.diagonal(layout, 1 / diagonal if first.inverse else diagonal, null)
    rivals = [Verdict(fit, 1.0) for fit in (*fits, Fit(model, first.structure, first.method, jacobi=True))]
    project: BlockMap = np.copy if null is None else null.project
    winner = None
    try:
        applied: list[BlockMap] = []
        for rival in rivals[:-1]:
            rival.solver = None if rival.fit.inverse else Solver.of(rival.fit.model)
            applied.append(range_product(rival.fit.model) if rival.solver is None else _set_up(task, rival.solver))
        applied.append(lambda R: project(project(R) / diagonal[:, None]))
        size = np.sqrt(diagonal)[:, None]
        b = project(task.stream.white(layout.rows, 1) * size)
        reached, spectra, taken = race(layout, task.A, applied, b, 1 / size, steps, tuning.TRIAL_GOAL, null)
        digits = -np.log10(np.maximum(reached, 1e-12))
        to_beat = max(tuning.TRIAL_LEAD * digits[-1], 0.5)
        best = int(digits[:-1].argmax()) if digits[:-1].max(initial=0.0) > to_beat else len(fits)
        winner = rivals[best]
    finally:
        for rival in rivals:
            if rival is not winner:
                rival.release()
    winner.fit, winner.condition = replace(winner.fit, spectrum=spectra[best]), spectra[best].condition
    winner.iterations = taken * tuning.DIGITS / max(digits[best], 1e-3)
    task.report(f"trial: {'Jacobi' if winner.fit.jacobi else 'the graph'} leads, κ ≥ {winner.condition:.3g}")
    return winner
