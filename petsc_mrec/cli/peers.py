"""Timed solves of one system by several solvers, each judged by its true residual.

    runs = [peers.run(name, A, b) for name in peers.applicable(A)]
    print(comparison.table(runs))

A is a PETSc Mat and b a Vec. Every call is collective, and a time is that of the slowest rank.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from .. import gallery
from ..compat import PETSc, default_options, has_package
from ..errors import BadValues, InputError
from ..io.inputs import distribute
from ..krylov import require_definite, require_in_range, row_weights, to_true_residual
from ..operators import Operator, as_operator
from ..parallel.layout import Layout
from ..parallel.random import white
from ..parallel.threads import limited_blas
from ..parallel.vectors import by_columns
from ..pc.classes import AutoPC
from ..pc.failures import HINT
from ..pc.registry import BUILTIN_TYPES
from ..recovery import Recovery, parts
from ..settings import check_choice
from ..solvers import boomeramg, gamg
from .cholesky import Cholesky
from .guard import petsc_message

PEERS: dict[str, dict[str, str]] = {
    "mrec": {"pc_type": "mrec"},
    "none": {"pc_type": "none"},
    "jacobi": {"pc_type": "jacobi"},
    "boomeramg": {"pc_type": "hypre"},
    "boomeramg_tuned": boomeramg.TUNED,
    "gamg": {"pc_type": "gamg"},
    "gamg_tuned": gamg.TUNED,
    "icc": {"pc_type": "icc"},
    "block_icc": {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "sparse_cholesky": {"ksp_type": "preonly", "pc_type": "cholesky"},
    "cholesky": {"ksp_type": "preonly"},
}
"""The PETSc options of each. ``mrec`` reads the database with no prefix, and the others under ``peer_NAME_``."""

# This many iterations are timed, to turn a time limit into one on iterations. No Python runs between the later ones.
_TIMED_ITERATIONS = 8
# The most steps to record, for the history and for CG's estimate of the condition number.
_MOST_RECORDED_STEPS = 10**6
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}

Watcher = Callable[[str, float | None], None]


@dataclass
class Run:
    name: str
    x: np.ndarray
    """This rank's rows of the solution."""
    iterations: int = 0
    residual: float = 1.0
    """‖b - A x‖ / ‖b‖, from a product with the final x."""
    setup: float = 0.0
    solve: float = 0.0
    """Seconds, without the last product, which only confirms `residual`."""
    failure: str = ""
    """Why the tolerance was not met; empty if it was."""
    history: list[float] = field(default_factory=list)
    """The Krylov method's own relative residuals."""
    condition: float | None = None
    """The preconditioned condition number, as far as the iterations revealed it. Only ``mrec`` with no time limit."""
    recovery: Recovery | None = None
    route: dict[str, Any] = field(default_factory=dict)
    """The ``route`` that an ``mrec`` PC took, and its ``reason``."""
    types: tuple[str, str] = ("", "")
    """Of the KSP and of the PC."""
    options: dict[str, str] = field(default_factory=dict)
    """The PETSc options that select this solver."""

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def graph(self) -> Recovery | None:
        """The recovery, unless a stock method did the work."""
        return self.recovery if self.route.get("route") == "graph" else None

    @property
    def total(self) -> float:
        return self.setup + self.solve

    def facts(self) -> dict[str, Any]:
        """For JSON."""
        names = ("name", "converged", "failure", "iterations", "residual", "setup", "solve", "total")
        return {name: getattr(self, name) for name in names}


def applicable(A: PETSc.Mat) -> list[str]:
    """The solvers that can take this Mat in this PETSc, ``mrec`` first. A dense Mat is never gathered for LAPACK."""
    kind = A.getType()
    if kind in ("seqaij", "mpiaij"):
        absent = {"cholesky", "block_icc" if kind == "seqaij" else "icc"}
        absent |= set() if kind == "seqaij" or has_package("mumps") else {"sparse_cholesky"}
        return [name for name in PEERS if name not in absent and (has_package("hypre") or "boomer" not in name)]
    return ["mrec", "none"] + ["jacobi"] * kind.endswith("dense") + ["cholesky"] * (kind == "seqdense")


def _factorisation(A: PETSc.Mat) -> dict[str, str]:
    """The options for the best sparse Cholesky in this PETSc. Its own needs an ordering that limits the fill."""
    if A.comm.size == 1 and has_package("suitesparse"):
        return {"pc_factor_mat_solver_type": "cholmod"}
    return {"pc_factor_mat_solver_type": "mumps"} if has_package("mumps") else {"pc_factor_mat_ordering_type": "nd"}


def options_of(name: str, A: PETSc.Mat) -> dict[str, str]:
    return PEERS[name] | (_factorisation(A) if name == "sparse_cholesky" else {})


def warm(comm: Any) -> None:
    """Load the compiled kernels by a few small solves, so that a timed run does not."""
    green = gallery.inverse(gallery.shuffled(gallery.grid((16, 16), 1e4)))
    for whole in (green, gallery.spectral_poisson(8, 2, 2), gallery.spectral_poisson(3, 12, 2)):
        A = distribute(comm, whole)
        b = random_rhs(A)
        _Solve("mrec", A, b, "peer_warm_").run(1e-8, 100, {})
        for petsc_object in (A, b):
            petsc_object.destroy()


def random_rhs(A: PETSc.Mat, in_range: bool = False) -> PETSc.Vec:
    """A new vector of white noise, the same on any number of ranks; or A times that."""
    noise = A.createVecRight()
    noise.array_w[:] = white(0, np.arange(*A.getOwnershipRange(), dtype=np.int64), 1)[:, 0]
    if not in_range:
        return noise
    b = A.createVecLeft()
    A.mult(noise, b)
    noise.destroy()
    return b


def _dirichlet_values(A: Operator, b: PETSc.Vec) -> np.ndarray:
    """The solution on rows that have only a diagonal. CG that starts from it never meets those rows' columns."""
    stored, x = A.sparse, np.zeros(b.getLocalSize())
    lone = x if stored is None else stored.lone_diagonal()
    return np.divide(b.array_r, lone, out=x, where=lone != 0)


@dataclass
class _Solve:
    name: str
    A: PETSc.Mat
    b: PETSc.Vec
    prefix: str
    time_limit: float = math.inf
    watcher: Watcher | None = None
    live: bool = False

    def run(self, rtol: float, max_it: int, options: dict[str, str]) -> Run:
        self.layout = Layout(self.A.comm, self.b.getLocalSize())
        operator = as_operator(self.A)
        self.result, self._weights = Run(self.name, _dirichlet_values(operator, self.b)), row_weights(operator)
        del operator
        with ExitStack() as stack:
            ksp = PETSc.KSP().create(self.A.comm)
            pc = ksp.getPC()
            for petsc_object in (ksp, pc):
                stack.callback(petsc_object.destroy)
            stack.enter_context(limited_blas())
            chosen = options_of(self.name, self.A)
            stack.enter_context(default_options(self.prefix, chosen | options))
            try:
                context = self._configure(ksp, pc, rtol, max_it)
                self._record_options(chosen)
                with self._timed("setup"):
                    ksp.setUp()
                if context is not None:
                    self._check(ksp, context)
                with self._timed("solve"):
                    self._iterate(ksp)
                if context is not None:
                    self.result.recovery = context.recovery
                    self.result.route = {"route": context.route, "reason": context.reason}
            except (PETSc.Error, InputError, la.LinAlgError) as error:
                cause = error.__cause__ or error if isinstance(error, PETSc.Error) else error
                if self.name == "mrec":
                    if isinstance(cause, BadValues):  # the command has no use for a failed reason
                        cause.args = (str(cause).removesuffix(HINT),)
                    raise cause from None
                self.result.failure = petsc_message(cause) if isinstance(cause, PETSc.Error) else str(cause)
        return self.result

    def _record_options(self, chosen: dict[str, str]) -> None:
        method, kind = self.result.types
        stated = PETSc.Options(self.prefix or None).getAll()
        steering = {name: value or "" for name, value in stated.items() if name.startswith(("pc_", "sub_", "mrec_"))}
        types = {"ksp_type": method, "pc_type": "cholesky" if self.name == "cholesky" else kind}
        self.result.options = types | {name: value for name, value in (chosen | steering).items() if name not in types}

    def _check(self, ksp: PETSc.KSP, context: AutoPC) -> None:
        assert context.recovery is not None
        model, *_, frame = parts(context.recovery)
        if ksp.getType() == "cg" and frame.is_skew(self.layout):
            raise InputError("the operator is not symmetric, as CG needs; solve it with -ksp_type gmres")
        require_in_range(frame.null(model.null), self.b.array_r, ksp.getTolerances()[0])

    def _configure(self, ksp: PETSc.KSP, pc: PETSc.PC, rtol: float, max_it: int) -> AutoPC | None:
        ksp.setOptionsPrefix(self.prefix or None)
        ksp.setOperators(self.A)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e100, max_it=max_it)
        if self.name == "cholesky":
            pc.setType("python")
            pc.setPythonContext(Cholesky())
        ksp.setFromOptions()
        rtol, atol, _, max_it = ksp.getTolerances()
        if not 0 < rtol < 1 and not atol > 0:
            raise InputError(f"rtol must be between 0 and 1, exclusive, not {rtol}")
        if max_it < 1:
            raise InputError(f"max_it must be a positive integer, not {max_it}")
        self.result.types = ksp.getType(), pc.getType()
        if ksp.getType() == "preonly":
            ksp.setNormType(PETSc.KSP.NormType.NONE)
        # CG's record forbids a change of max_it.
        recordable = max_it <= _MOST_RECORDED_STEPS and self.time_limit == math.inf
        ksp.setComputeSingularValues(self.name == "mrec" and ksp.getType() == "cg" and recordable)
        context = pc.getPythonContext() if pc.getType() in (*BUILTIN_TYPES, "python") else None
        if isinstance(context, AutoPC):
            context.configure(on_failure="error")
        if self.watcher is not None:
            self.watcher(f"{self.name}: setting up", None)
            if isinstance(context, AutoPC) and not PETSc.Options().hasName(f"{self.prefix}pc_mrec_monitor"):
                context.configure(monitor=self.watcher)
        return context if isinstance(context, AutoPC) else None

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        self.layout.comm.Barrier()
        self._started = time.perf_counter()
        yield
        setattr(self.result, stage, self.layout.max(time.perf_counter() - self._started))

    def _iterate(self, ksp: PETSc.KSP) -> None:
        result, norm = self.result, self.b.norm() or 1.0
        rtol, atol, _, max_it = ksp.getTolerances()
        goal, allowed, checking = max(rtol * norm, atol), max_it, time.perf_counter()
        paced_from = checking
        monitored = any(name.startswith(f"{self.prefix}ksp_monitor") for name in PETSc.Options().getAll())

        def watch(ksp: PETSc.KSP, iteration: int, size: float) -> None:
            nonlocal allowed, paced_from
            if self.watcher is not None and size > 0 and goal < norm:
                done = math.log(size / norm) / math.log(goal / norm)
                self.watcher(
                    f"{self.name}: iteration {result.iterations + iteration}, residual {size / norm:.0e}", done
                )
            if iteration == 1:
                paced_from = time.perf_counter()
            if iteration == _TIMED_ITERATIONS and self.time_limit < math.inf:
                now = time.perf_counter()
                left = self.time_limit - result.setup - self.layout.max(now - self._started)
                more = max(int(left * (_TIMED_ITERATIONS - 1) / self.layout.max(now - paced_from)), 0)
                allowed = min(allowed, result.iterations + iteration + more)
                ksp.setTolerances(max_it=max(allowed - result.iterations, iteration))
            if iteration == _TIMED_ITERATIONS and not (self.live or monitored):
                ksp.monitorCancel()

        def after_pass() -> None:
            nonlocal checking
            checking = time.perf_counter()
            if not result.iterations and ksp.getComputeSingularValues() and ksp.getIterationNumber():
                high, low = ksp.computeExtremeSingularValues()
                result.condition = high / low if low > 0 else None
            result.iterations += ksp.getIterationNumber()
            result.history += (ksp.getConvergenceHistory()[bool(result.history) :] / norm).tolist()

        ksp.setConvergenceHistory(min(max_it, _MOST_RECORDED_STEPS) + 1, reset=True)
        ksp.setMonitor(watch)
        product = partial(by_columns, self.layout, self.A.mult)
        found = to_true_residual(
            ksp, product, self.layout, self._weights, self.b.array_r, result.x, after_pass=after_pass
        )
        result.residual = found.residual
        if found.converged:
            self._started += time.perf_counter() - checking
            return
        if self.name == "mrec":
            require_definite(found)
        stalled = "iteration limit" if found.iterations >= max_it else _REASONS.get(found.reason, "stalled by rounding")
        result.failure = "time limit" if allowed <= found.iterations < max_it else stalled
        if found.residual * norm <= goal:
            result.failure += f"; badly scaled rows hide a residual of {found.evened:.1e}"


def run(
    name: str,
    A: PETSc.Mat,
    b: PETSc.Vec,
    rtol: float = 1e-8,
    max_it: int = 10_000,
    *,
    time_limit: float = math.inf,
    options: dict[str, str] | None = None,
    watcher: Watcher | None = None,
    live: bool = False,
) -> Run:
    """Set up one of `PEERS`, and iterate until ‖b - A x‖ ≤ rtol·‖b‖, or for `time_limit` seconds in all.

    `options` are further PETSc options, without dash or prefix; those in the database take precedence. `watcher` is
    told what is being done, and the fraction done: at every iteration only if `live`, as that takes time. Another
    solver's error is its `failure`; ours is raised.
    """
    check_choice("solver", name, PEERS)
    prefix = "" if name == "mrec" else f"peer_{name}_"
    return _Solve(name, A, b, prefix, time_limit, watcher, live).run(rtol, max_it, options or {})
