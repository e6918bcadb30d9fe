"""Whole Newton and time loops on an assembled Jacobian, and single unsymmetric solves, beside the best stock choice.

The peers are ILU, multigrid and LU, set up at every step or at every fifth. A speed is the best one's time over ours.
The part "kept" times a set-up that keeps its preconditioner. One rank and one thread.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import statistics
import time

import numpy as np
import problems
import scipy.sparse as sp
from common import QUICK, arguments, header, row, sparse_mat

from petsc_mrec import gallery
from petsc_mrec.compat import PETSc, clear_hypre_errors, default_options, has_package
from petsc_mrec.solvers import boomeramg

STOCK = {
    "ILU": {"pc_type": "ilu"},
    "multigrid": boomeramg.TUNED if has_package("hypre") else {"pc_type": "gamg"},
    "LU": {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack" if has_package("suitesparse") else "petsc"},
}
LAGGED = {"snes_lag_preconditioner": "5", "snes_lag_preconditioner_persists": "true"}
OURS = {"pc_type": "mrec"}
REPEATS, LONGEST = 1 if QUICK else 2, 10
# A peer is stopped at this many times our seconds, which then count as its own.
PATIENCE = 3


def laplacian(*shape):
    return sp.csr_matrix(gallery.grid(shape) * shape[0] ** 2)


def bumps(n):
    return np.cos(np.arange(n) ** 2.0)


# Each is K, g, g′, a first state, and the end of time or None. The problem is u′ + K u + g(u) = 0, or its steady state.
LOOPS = {
    "Bratu, 2D": lambda k: (
        laplacian(300 // k, 300 // k),
        lambda u: -0.8 * np.exp(u),
        lambda u: -0.8 * np.exp(u),
        0,
        None,
    ),
    "cubic reaction, 3D": lambda k: (laplacian(*[40 // k] * 3), lambda u: u**3 - 1e3, lambda u: 3 * u**2, 0, None),
    "cubic reaction, Q6": lambda k: (
        gallery.spectral_poisson(6, 36 // k, 2) * 4e4,
        lambda u: u**3 - 1e3,
        lambda u: 3 * u**2,
        0,
        None,
    ),
    "Allen-Cahn in time": lambda k: (
        laplacian(128 // k, 128 // k) / 300,
        lambda u: u**3 - u,
        lambda u: 3 * u**2 - 1,
        bumps,
        20,
    ),
    "convection in time": lambda k: (
        problems.convection(150 // k, 5) * 1e3,
        lambda u: u**3 - 1,
        lambda u: 3 * u**2,
        0,
        2,
    ),
    "a small system in time": lambda k: (
        laplacian(20, 20) / 100,
        lambda u: u**3 - u,
        lambda u: 3 * u**2 - 1,
        bumps,
        50,
    ),
}
UNSYMMETRIC = {
    "a vortex, cell Péclet number 10": lambda k: problems.convection(300 // k, 10),
    "three species, a short step": lambda k: problems.species(150 // k, step=1.0),
    "three species, a long step": lambda k: problems.species(150 // k),
    "Helmholtz": lambda k: laplacian(200 // k, 200 // k) - 400 * sp.eye((200 // k) ** 2),
}


def loop(problem, options, limit):
    """The seconds and the linear iterations. The seconds are infinite unless it has finished within the limit."""
    K, g, slope, first, end = problem
    stiffness, J, n = sparse_mat(K), sparse_mat(K), K.shape[0]
    u, diagonal = stiffness.createVecs()
    u.array_w[:] = first(n) if callable(first) else first

    def residual(x, f, rate=0.0):
        stiffness.mult(x, f)
        f.array[:] += g(x.array_r) + rate if time.perf_counter() - start < limit else np.nan

    def jacobian(x, P, shift=0.0):
        stiffness.copy(P, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        diagonal.array_w[:] = slope(x.array_r) + shift
        P.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    if end is None:
        host = PETSc.SNES().create()
        host.setFunction(lambda _, x, f: residual(x, f), u.duplicate())
        host.setJacobian(lambda _, x, A, P: jacobian(x, P), J)
    else:
        host = PETSc.TS().create()
        host.setIFunction(lambda _, t, x, rate, f: residual(x, f, rate.array_r), u.duplicate())
        host.setIJacobian(lambda _, t, x, rate, shift, A, P: jacobian(x, P, shift), J)
        stepping = {"ts_type": "bdf", "ts_adapt_type": "basic", "ts_dt": "1e-3", "ts_max_time": str(end)}
        options = options | stepping | {"ts_exact_final_time": "matchstep", "ts_error_if_step_fails": "false"}
    with default_options("", options):
        host.setFromOptions()
        start = time.perf_counter()
        host.solve(*((None, u) if end is None else (u,)))
    seconds, is_done = time.perf_counter() - start, host.getConvergedReason() > 0
    iterations = host.getLinearSolveIterations() if end is None else host.getKSPIterations()
    clear_hypre_errors()
    host.destroy()
    return seconds if is_done else np.inf, iterations


def solve(A, options, limit):
    """As `loop`, for GMRES to a true residual of 1e-8."""
    mat, ksp = sparse_mat(sp.csr_matrix(A)), PETSc.KSP().create()
    x, b = mat.createVecs()
    b.array_w[:] = bumps(A.shape[0])
    ksp.setOperators(mat)
    with default_options("", options | {"ksp_pc_side": "right", "ksp_rtol": "1e-8", "ksp_max_it": "300"}):
        ksp.setFromOptions()
        start = time.perf_counter()
        ksp.solve(b, x)
    seconds, iterations = time.perf_counter() - start, ksp.getIterationNumber()
    clear_hypre_errors()
    ksp.destroy()
    return seconds if (mat * x - b).norm() < 1e-7 * b.norm() else np.inf, iterations


def best(run, problem, options, limit):
    first = run(problem, options, limit)
    return min([first, *(run(problem, options, limit) for _ in range(REPEATS - 1) if first[0] < limit)])


def compare(title, run, cases, rivals, divisor):
    header(title, "mrec", "best peer", "its time", "speed")
    speeds = []
    for name, build in cases.items():
        problem = build(divisor)
        ours = best(run, problem, OURS, LONGEST)
        times = {
            peer: best(run, problem, options, min(PATIENCE * ours[0], LONGEST)) for peer, options in rivals.items()
        }
        peer = min(times, key=times.get)
        speeds.append(max(min(times[peer][0], PATIENCE * ours[0]) / ours[0], 0.01))
        row(name, "{:.3g} s ({})".format(*ours), peer, "{:.3g} s ({})".format(*times[peer]), speeds[-1])
    row("geometric mean", "", "", "", statistics.geometric_mean(speeds))


def kept():
    """The median of many set-ups of a matrix with 1,024 rows that hardly changes, less one product with it."""
    header("operator", "route", "µs a kept set-up")
    for name, A in {"a grid": gallery.grid((32, 32)), "convection": problems.convection(32, 10)}.items():
        mat, ksp, times = sparse_mat(A), PETSc.KSP().create(), []
        x, b = mat.createVecs()
        b.set(1)
        ksp.setOperators(mat)
        ksp.getPC().setType("mrec")
        for _ in range(300):
            mat.scale(1 + 1e-9)
            marks = [time.perf_counter()]
            for step in (ksp.getPC().setUp, lambda: mat.mult(b, x)):  # noqa: B023
                step()
                marks.append(time.perf_counter())
            times.append(np.subtract(*np.diff(marks)))
            ksp.solve(b, x)
        row(name, ksp.getPC().getPythonContext().route, 1e6 * statistics.median(times))
        ksp.destroy()


if __name__ == "__main__":
    given = arguments(__doc__, "loops", "unsymmetric", "kept")
    divisor = 5 if given.quick else 1
    if "loops" in given.parts:
        lagged = {f"{name}, lagged": options | LAGGED for name, options in STOCK.items()}
        compare("loop", loop, LOOPS, STOCK | lagged, divisor)
    if "unsymmetric" in given.parts:
        compare("matrix", solve, UNSYMMETRIC, STOCK, divisor)
    if "kept" in given.parts:
        kept()
