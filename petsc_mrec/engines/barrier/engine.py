"""The spectral approximation theorem as an engine: from weights that precondition A, better ones.

The given weights H serve only to build the oracles that products with A lack. With K = H⁻¹ for a fit of A, or K = H
for a fit of A⁻¹, a polynomial in K·A gives A⁻¹, and another turns the dictionary's root into a root of the target.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...dictionaries import Dictionary
from ...iterations.lanczos import BlockMap, Spectrum, spectrum
from ...iterations.richardson import richardson_solver
from ...iterations.root_polynomial import chebyshev_solver, inverse_root, root
from ...operators import BudgetSpent
from ..base import Task
from . import two_sided
from .exact import ExactCase
from .identity import IdentityCase, condition
from .sketch import DEGREE, SketchedCase, Target, lemma_degree, lemma_width

# Lanczos for the interval of the polynomials: its steps, its tolerance, and the factor by which it may fall short.
_STEPS = 60
_RTOL = 0.05
_INTERVAL_WIDENING = 1.15
# Columns of a sketch for the long steps, times 1/ε, and the fewest. Far below the lemma's: see `sketch_width`.
_SKETCH_COLUMNS = 4
_LEAST_SKETCH_COLUMNS = 16
# A line of progress for this many steps.
_REPORT_EVERY = {"longest": 10, "stated": 500}


def sketch_width(entries: int, eps: float, schedule: str) -> int:
    """The lemma's width for the stated schedule. The long steps make do with O(1/ε) columns, which is heuristic:
    C₊ and C₋ share a sketch, so much of its error cancels, and every step draws a new one."""
    return (
        lemma_width(entries, eps / 4)
        if schedule == "stated"
        else max(_LEAST_SKETCH_COLUMNS, math.ceil(_SKETCH_COLUMNS / eps))
    )


@dataclass
class Barrier:
    """Fits A, or its `inverse`, over a dictionary. A must be positive definite."""

    task: Task
    dictionary: Dictionary
    inverse: bool = False
    exact: bool = False
    """Whether to read A and evaluate by dense algebra, rather than by sketches."""
    gamma: float = 1.0
    """The γ that the last fit ended with."""

    def preconditioner(self, w: np.ndarray) -> BlockMap:
        oracle = self.dictionary.apply if self.inverse else self.dictionary.solve
        return lambda X: oracle(w, X)

    def measure(self, A: BlockMap, w: np.ndarray, steps: int = _STEPS, rtol: float = _RTOL) -> Spectrum:
        task, layout = self.task, self.dictionary.layout
        start = task.stream.white(layout.rows, 1)
        return spectrum(layout, A, self.preconditioner(w), start, steps, rtol)

    def fit(self, A: BlockMap, start: np.ndarray, eps: float) -> tuple[np.ndarray, Spectrum]:
        """The best weights met, scaled to lie under their target, and the spectrum of A preconditioned by them."""
        settings = self.task.settings
        self.gamma = settings.gamma or 1.0
        if self.exact:
            case: IdentityCase = ExactCase(self.dictionary, A, self.inverse)
            values = case.decompose(start).values
            best = start, float(values.min()), float(values.max())
        else:
            found = self.measure(A, start)
            best = (start, found.lo, found.hi) if self.inverse else (start, 1 / found.hi, 1 / found.lo)
            if settings.schedule == "longest" and found.condition * self.gamma <= 1 + two_sided.GOAL * eps:
                return self._scaled(*best)
            width = sketch_width(self.dictionary.layout.sum(self.dictionary.size), eps, settings.schedule)
            degree = lemma_degree(self.task.layout.n, eps / 4) if settings.schedule == "stated" else DEGREE
            case = SketchedCase(self.dictionary, self.target(A, start, found, eps / 4), self.task.stream, width, degree)
        return self._scaled(*self._run(case, eps, *best))

    def target(self, A: BlockMap, w: np.ndarray, found: Spectrum, rtol: float) -> Target:
        """The solve and the root of the target, to within 1 ± rtol, from weights that give A the spectrum `found`."""
        dictionary, K = self.dictionary, self.preconditioner(w)
        interval = found.lo / _INTERVAL_WIDENING, found.hi * _INTERVAL_WIDENING, rtol
        if self.inverse:
            return Target(A, inverse_root(A, K, lambda Z: dictionary.root(w, Z), *interval), dictionary.root_size)
        solver = richardson_solver if self.task.settings.schedule == "stated" else chebyshev_solver
        factor = root(A, K, lambda Z: K(dictionary.root(w, Z)), *interval)
        return Target(solver(A, K, *interval), factor, dictionary.root_size)

    def _run(
        self, case: IdentityCase, eps: float, w: np.ndarray, lo: float, hi: float
    ) -> tuple[np.ndarray, float, float]:
        task, schedule = self.task, self.task.settings.schedule
        steps = two_sided.stated_steps if schedule == "stated" else two_sided.longest_steps
        try:
            for count, state in enumerate(steps(case, self.gamma, eps, task.stream)):
                self.gamma, reached = state.barriers.gamma, condition(state.A)
                if reached < (hi / lo if lo > 0 else np.inf):
                    w, lo, hi = state.w, float(state.A.values.min()), float(state.A.values.max())
                if count and count % _REPORT_EVERY[schedule] == 0:
                    task.report(
                        f"barrier: step {count}, κ ≈ {reached:.4g}, γ = {self.gamma:.3g}, Φ = {state.potential:.4g}"
                    )
        except BudgetSpent:
            task.note_budget()
        return w, lo, hi

    def _scaled(self, w: np.ndarray, lo: float, hi: float) -> tuple[np.ndarray, Spectrum]:
        """From weights whose eigenvalues relative to the target span [lo, hi]."""
        ratio = max(lo / hi, float(np.finfo(float).eps))
        return w / hi, Spectrum(*((ratio, 1.0) if self.inverse else (1.0, 1 / ratio)), self.exact)
