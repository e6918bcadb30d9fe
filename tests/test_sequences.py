"""Random sequences of operators on one KSP. Whatever is reported as converged is about as good as with a fresh PC."""

import os
from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.sparse as sp
from hosts import EDGE, HEADS, SIDE, TAILS, Host, N, grid, with_identity_rows
from scipy.sparse.csgraph import connected_components
from support import NO_FACTOR, WORLD, PETSc, on_all_rank_counts

SEEDS = int(os.environ.get("PETSC_MREC_SEQUENCES", 6))
STEPS = 10
RTOL = 1e-8
METHODS = [
    "-ksp_type cg",
    "-ksp_type gmres",
    "-ksp_type cg -ksp_norm_type natural",
    "-ksp_type bcgs",
    "-ksp_type fgmres",
    "-ksp_type minres",
    "-ksp_type bcgs -ksp_pc_side right",
]


@dataclass
class Body:
    """A grid, and what may happen to it. Each event that it has met undoes itself the next time."""

    rng: np.random.Generator
    may_be_unsymmetric: bool
    weights: np.ndarray = field(default_factory=lambda: np.ones(len(TAILS)))
    factors: dict = field(default_factory=dict)
    penalties: np.ndarray | None = None
    fixed: np.ndarray | None = None
    units: np.ndarray | None = None
    ground: float = 1e-2
    wind: float = 0.0
    size: float = 1.0

    def _few(self, count):
        return np.isin(np.arange(count), self.rng.choice(count, self.rng.integers(1, 4)))

    def _toggle(self, name, factors):
        if self.factors.pop(name, None) is None:
            self.factors[name] = factors

    def drift(self):
        self.weights = self.weights * np.exp(0.02 * self.rng.standard_normal(len(TAILS)))

    def penalty(self):
        self.penalties = self._few(N) * 10 ** self.rng.uniform(3, 30) if self.penalties is None else None

    def switch(self):
        self._toggle("switch", np.where(self._few(len(TAILS)), 10 ** self.rng.uniform(3, 7), 1))

    def cut(self):
        """A corner comes off."""
        inside = (np.indices((SIDE, SIDE)) < self.rng.integers(2, SIDE // 2)).all(axis=0).ravel()
        self._toggle("cut", 1.0 * (inside[TAILS] == inside[HEADS]))

    def identity_rows(self):
        self.fixed = (EDGE if self.rng.random() < 0.5 else self._few(N)) if self.fixed is None else None

    def reground(self):
        self.ground = self.rng.choice([0, 0, 1e-9, 1e-5, 1e-2, 10])

    def rescale(self):
        self.size = 10 ** self.rng.uniform(-4, 4)

    def change_units(self):
        self.units = 10 ** self.rng.uniform(-0.5, 0.5, N) if self.units is None else None

    def blow(self):
        self.wind = self.rng.choice([0, 0.01, 3]) * self.may_be_unsymmetric

    def event(self):
        names = ["drift", "penalty", "switch", "cut", "identity_rows", "reground", "rescale", "change_units", "blow"]
        getattr(self, name := self.rng.choice(names, p=np.array([3, 3, 2, 2, 2, 3, 1, 1, 1]) / 18))()
        return name

    def matrix(self):
        weights = self.weights * np.prod([np.ones(len(TAILS)), *self.factors.values()], axis=0)
        A = grid(weights, self.ground + (0 if self.penalties is None else self.penalties), self.wind * (weights > 0))
        A = self.size * (A if self.units is None else sp.diags(self.units) @ A @ sp.diags(self.units))
        return sp.csr_matrix(A if self.fixed is None else with_identity_rows(A, self.fixed))

    def has_constant_null_space(self, A):
        is_plain = not (self.ground or self.wind) and self.penalties is self.fixed is self.units is None
        return is_plain and connected_components(A != 0)[0] == 1


@on_all_rank_counts
@pytest.mark.parametrize("form", ["stored", "shell"])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_what_converges_is_as_good_as_with_a_fresh_pc(seed, form):
    rng = np.random.default_rng([seed, WORLD.size, form == "shell"])
    method = METHODS[rng.integers(len(METHODS))]
    text = f"{method} -ksp_rtol {RTOL} -ksp_max_it 1000 -pc_mrec_solves {rng.choice([1, 30])} "
    text += NO_FACTOR * (rng.random() < 0.5)
    body, history, converged = Body(rng, "gmres" in method or "bcgs" in method), [text], 0
    host = Host(body.matrix(), text, form, uneven=rng.random() < 0.5)
    for step in range(STEPS):
        history.append(event := body.event())
        host.change(A := body.matrix())
        # A lag is the host's own risk if its norm goes through the PC, so it is then taken only over a gentle change.
        is_true_norm = host.ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        is_lagged = step > 0 and rng.random() < 0.4 and (event in ("drift", "rescale") or is_true_norm)
        host.pc.setReusePreconditioner(is_lagged)
        transpose, attaches = body.may_be_unsymmetric and rng.random() < 0.25, rng.random() < 0.5
        # It is in the range, has smooth modes, and is of the size of the rows without their penalties.
        x = (rng.standard_normal(N) + np.linspace(0, 10, N)) * (1 if body.penalties is None else body.penalties == 0)
        x[np.append(TAILS, HEADS)[np.tile(body.factors.get("switch", 0 * TAILS) > 1, 2)]] = 0
        b, fresh = (A.T if transpose else A) @ x, Host(A, text, form, uneven=host.uneven)
        for each in (host, fresh):
            is_attached = attaches and body.has_constant_null_space(A)
            each.mat.setNullSpace(PETSc.NullSpace().create(constant=True) if is_attached else PETSc.NullSpace())
        residual, fresh_residual = host.solve(b, transpose), fresh.solve(b, transpose)
        reason, fresh_reason = host.ksp.getConvergedReason(), fresh.ksp.getConvergedReason()
        facts = history, is_lagged, transpose, reason, fresh_reason, residual, fresh_residual
        assert reason < 0 or residual < 100 * max(fresh_residual * (fresh_reason > 0), 10 * RTOL), facts
        assert reason > 0 or fresh_reason < 0 or is_lagged, facts
        converged += fresh_reason > 0
        fresh.destroy()
    host.destroy()
    assert converged >= STEPS // 2, history
