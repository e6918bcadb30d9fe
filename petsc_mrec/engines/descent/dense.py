"""Minimise the condition number by exact gradients, where the matrix is smaller than its sketches would be.

The potential is that of `descent`. With wᵢ = uᵢ²/trace(B⁻¹Mᵢ) it is smooth and unconstrained in u, so L-BFGS minimises
it, for a power p that rises until the potential is within about eps of log κ. Every rank holds the n×n algebra.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ...dictionaries import Dictionary
from ...errors import InputError, indefinite
from ...iterations.lanczos import BlockMap, Spectrum
from ...parallel.layout import Layout
from ..base import Task

LARGEST_ORDER = 256
_ITERATIONS_PER_POWER = 120
# Eigenvalues of the balanced target below this fraction of the largest are its null space.
_NULL_EIGENVALUE = 1e-12


def applies(task: Task) -> bool:
    return task.layout.n <= min(LARGEST_ORDER, task.A.remaining - 60)


class _Potential:
    """Works in a frame F with Fᵀ B F = I."""

    def __init__(self, A: BlockMap, dictionary: Dictionary, inverse: bool) -> None:
        self.dictionary, layout = dictionary, dictionary.layout
        self.entries = Layout(layout.comm, dictionary.size)
        project = np.copy if dictionary.null is None else dictionary.null.project
        whole = layout.gather(np.ascontiguousarray(project(A(project(np.eye(layout.n)[layout.lo : layout.hi])))))
        diagonal = np.abs(whole.diagonal())
        size = np.sqrt(np.where(diagonal > 1e-30 * diagonal.max(), diagonal, diagonal.max()))[:, None]
        values, vectors = layout.comm.bcast(scipy.linalg.eigh((whole + whole.T) / 2 / size / size.T))
        if values[0] < -1e-6 * values[-1]:
            raise indefinite("it has a negative eigenvalue")
        keep = values > _NULL_EIGENVALUE * values[-1]
        frame = (
            vectors[:, keep] * np.sqrt(values[keep]) * size
            if inverse
            else vectors[:, keep] / np.sqrt(values[keep]) / size
        )
        self.frame = np.ascontiguousarray(frame[layout.lo : layout.hi])
        traces = dictionary.quadratic(self.frame)
        self.unit = np.divide(1, traces, out=np.zeros(len(traces)), where=traces > 0)
        if dictionary.null is None and not inverse and not keep.all():
            # An entry that does not vanish on the null space of B can have no weight.
            null = np.linalg.qr(vectors[:, ~keep] / size)[0][layout.lo : layout.hi]
            self.unit[
                dictionary.quadratic(null) > 1e-9 * dictionary.quadratic(np.eye(layout.n)[layout.lo : layout.hi])
            ] = 0
        self.best: tuple[np.ndarray, float, float] = (self.unit, 0.0, 1.0)

    def __call__(self, whole_u: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        layout, u = self.dictionary.layout, whole_u[self.entries.lo : self.entries.hi]
        w = self.unit * u * u
        values, vectors = layout.comm.bcast(
            np.linalg.eigh(layout.sum(self.frame.T @ self.dictionary.apply(w, self.frame)))
        )
        values = np.maximum(values, 1e-15 * values[-1])
        if values[0] / values[-1] > self.best[1] / self.best[2]:
            self.best = w, values[0], values[-1]
        gradient, total, axes = np.zeros(len(u)), np.log(values[-1] / values[0]), self.frame @ vectors
        for sign, terms in ((1, (values / values[-1]) ** power), (-1, (values[0] / values) ** power)):
            total += np.log(terms.sum()) / power
            shown = terms > 1e-9
            gradient += sign * self.dictionary.quadratic(axes[:, shown] * np.sqrt(terms / terms.sum() / values)[shown])
        return total, self.entries.gather(2 * self.unit * u * gradient)


def _minimise(layout: Layout, function: Callable[[np.ndarray], tuple[float, np.ndarray]], u: np.ndarray) -> np.ndarray:
    """L-BFGS on the first rank, with every rank taking part in each evaluation."""
    from scipy.optimize import minimize

    comm = layout.comm
    if comm.rank:
        while (point := comm.bcast(None)) is not None:
            function(point)
    else:
        options = {"maxiter": _ITERATIONS_PER_POWER, "ftol": 1e-7, "gtol": 0}
        u = minimize(lambda point: function(comm.bcast(point)), u, jac=True, method="L-BFGS-B", options=options).x
        comm.bcast(None)
    return comm.bcast(u)


def descend(
    task: Task, A: BlockMap, dictionary: Dictionary, w: np.ndarray, inverse: bool, eps: float
) -> tuple[np.ndarray, Spectrum]:
    potential = _Potential(A, dictionary, inverse)
    entries, live = potential.entries, potential.unit > 0
    u = np.sqrt(entries.gather(np.divide(w, potential.unit, out=np.zeros(len(w)), where=live)))
    if u.any():
        potential(u / u.max(), 1.0)
    # A weight at zero has no gradient, so every entry starts with a little.
    u = np.sqrt(np.square(u / (np.linalg.norm(u) or 1)) + 0.1 / len(u)) * entries.gather(live * 1.0)
    power = 1.0
    while power < 4 / eps and potential.best[2] > (1 + eps / 10) * potential.best[1]:
        u = _minimise(entries, lambda point, power=power: potential(point, power), u / (np.linalg.norm(u) or 1))  # type: ignore[misc]
        task.report(f"descent, exact, p = {power:g}: κ = {potential.best[2] / max(potential.best[1], 1e-300):.5g}")
        power *= 4
    w, lo, hi = potential.best
    if lo <= 2e-15 * hi:
        raise InputError("no combination of the dictionary is positive definite on the range of the operator")
    return w, Spectrum(lo, hi, True) if inverse else Spectrum(1 / hi, 1 / lo, True)
