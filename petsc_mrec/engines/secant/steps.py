"""Steps that fit L = Σ wᵢMᵢ to a target T on pairs (u, v = T u), each of which costs one product and is used again.

The sum of uᵀL u + vᵀL⁻¹v over the pairs is convex in w, and least at L = T. With x = L⁻¹v, multiplying each weight by
(xᵀMᵢx / uᵀMᵢu)^½ minimises a bound that touches the sum, so it lowers the sum and keeps every weight positive. If
T = A⁻¹, v is drawn and u = A v. Both are proved; three things that make it fast are heuristic. Entries of low leverage
take longer steps; the steps have momentum; and on a graph x only follows L, by one cycle of contraction a step.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ...dictionaries import Dictionary, Edges
from ...errors import indefinite
from ...graphs.components import Components
from ...iterations.lanczos import BlockMap
from ...parallel.layout import Layout
from ...solvers import Problem, table
from ...solvers.amg import Contraction
from ..base import Task

# An entry of leverage ℓ takes 1 / (ℓ + this) times the proved step.
_LEVERAGE_OFFSET = 0.5
# The share of its last step that it takes again.
_MOMENTUM = 0.5
# The most that a step changes a weight's logarithm by.
_MOST_LOG_WEIGHT_STEP = 1.4
# The energy of the smooth part of a probe. The rest weighs every mode alike, so that the few lowest would hardly count.
_SMOOTH_PROBE_ENERGY = 0.3
# The cycles that turn currents into a probe.
_CYCLES = 2
# A misfit this small is rounding.
_ROUNDED_MISFIT = 1e-12


class Secant:
    """The pairs, and what the last step showed. Every method is collective."""

    def __init__(self, task: Task, A: BlockMap, inverse: bool) -> None:
        self.task, self.layout, self._A, self._inverse = task, task.layout, A, inverse
        self.U = self.V = self.X = np.empty((self.layout.m, 0))
        """Scaled so that uᵀv = 1."""
        self.misfit = np.inf
        """The mean of θ + 1/θ - 2 over the eigenvalues of L⁻¹T as the pairs weigh them: about the variance of log θ."""
        self.ratios = self.leverage = np.empty(0)
        """For each entry: the factor of the proved step, and an estimate of wᵢ·trace(L⁻¹Mᵢ)."""

    @property
    def count(self) -> int:
        return self.U.shape[1]

    @property
    def is_exact(self) -> bool:
        return self.misfit < _ROUNDED_MISFIT

    @property
    def unit(self) -> float:
        """The factor by which ‖Uᵀb‖² estimates bᵀL⁻¹b."""
        return self.layout.n / self.count

    def keep(self, U: np.ndarray, V: np.ndarray, most: int) -> None:
        """These pairs, and the latest of the others up to so many in all."""
        energies = self.layout.dot(U, V)
        if not (energies > 0).all():
            raise indefinite("a secant fit met a direction x with xᵀAx ≤ 0")
        first, scale = min(max(self.count + U.shape[1] - most, 0), self.count), energies**-0.5
        pieces = (self.U, U := U * scale), (self.V, V * scale), (self.X, U)
        self.U, self.V, self.X = (np.ascontiguousarray(np.hstack([old[:, first:], new])) for old, new in pieces)

    def draw(self, dictionary: Dictionary, w: np.ndarray, count: int, most: int, smooth: bool = True) -> None:
        """New pairs, whose currents have the covariance L. If `smooth`, they get a part that is white instead."""
        layout, stream, null = self.layout, self.task.stream, dictionary.null
        currents = np.array(dictionary.root(w, stream.white(Layout(layout.comm, dictionary.root_size).rows, count)))
        U = np.zeros(currents.shape)
        if smooth or not self._inverse:
            with _following(dictionary, w) as follow:
                if smooth:
                    white = self._white_like(currents, null)
                    follow(white, U)
                    share = np.sqrt(_SMOOTH_PROBE_ENERGY * layout.n / np.maximum(layout.dot(white, U), 1e-300))
                    currents += white * share
                    U *= share
                for _ in range(0 if self._inverse else _CYCLES if isinstance(dictionary, Edges) else 1):
                    follow(currents, U)
        currents = currents if null is None else null.project(currents)
        U, V = (self._A(currents), currents) if self._inverse else (U, self._A(U))
        self.keep(U, V, most)

    def _white_like(self, currents: np.ndarray, null: Components | None) -> np.ndarray:
        """With rows of the same sizes, and no net current, which would excite a single mode above all others."""
        layout, squares = self.layout, np.einsum("ik,ik->i", currents, currents)[:, None]
        white = np.sqrt(squares) * self.task.stream.white(layout.rows, currents.shape[1])
        white -= squares * (layout.sum(white.sum(axis=0)) / layout.sum(squares.sum()))
        return white if null is None else np.ascontiguousarray(null.project(white))

    def descend(self, dictionary: Dictionary, w: np.ndarray, steps: int, rtol: float = 0.0) -> np.ndarray:
        """So many steps, or fewer if two in a row gain less than a share of the misfit."""
        layout, forms, change, history = self.layout, dictionary.quadratic(self.U), np.zeros(len(w)), [np.inf] * 2
        for _ in range(steps):
            with _following(dictionary, w) as follow:
                follow(self.V, self.X)
            drops = dictionary.quadratic(self.X)
            forward, stored, spent = layout.sum(np.array([w @ forms, w @ drops, np.vdot(self.V, self.X)]))
            self.misfit = max((forward + 2 * spent - stored) / self.count - 2, 0.0)
            self.ratios = np.sqrt(np.divide(drops, forms, out=np.ones(len(w)), where=(forms > 0) & (drops > 0)))
            self.leverage, scale = w * forms * (layout.n / forward), np.sqrt(stored / forward)
            boldness = np.maximum(1 / (self.leverage + _LEVERAGE_OFFSET), 1)
            momentum = _MOMENTUM * (self.misfit < history[-1])
            change = np.clip(
                boldness * np.log(self.ratios / scale) + momentum * change,
                -_MOST_LOG_WEIGHT_STEP,
                _MOST_LOG_WEIGHT_STEP,
            )
            w = w * np.exp(change) * scale
            self.X /= scale
            history.append(self.misfit)
            if self.is_exact or max(history[-3:]) - min(history[-3:]) < 2 * rtol * self.misfit:
                break
        return w


@contextmanager
def _following(dictionary: Dictionary, w: np.ndarray) -> Iterator[Callable[[np.ndarray, np.ndarray], None]]:
    """A function that brings X to L⁻¹V: exactly, or on a graph by one step of steepest descent with a cycle."""
    layout = dictionary.layout
    if not isinstance(dictionary, Edges):
        yield lambda V, X: np.copyto(X, dictionary.solve(w, V.copy()))
        return
    graph = dictionary.combination(w)
    with (table.ON_DIAGONAL if table.is_diagonal(graph) else Contraction()).build(Problem(graph)) as cycle:

        def follow(V: np.ndarray, X: np.ndarray) -> None:
            residual = dictionary.apply(w, X)
            step = np.ascontiguousarray(cycle(np.subtract(V, residual, out=residual)))
            slope, curvature = layout.sum(np.array([np.vdot(step, residual), w @ dictionary.quadratic(step)]))
            step *= slope / curvature if curvature > 0 else 0.0
            X += step

        yield follow
