"""Descent: against an interior-point SDP solver (needs cvxpy), and dense perturbed Laplacians beside
Cholesky and Jacobi-CG. One rank."""

import time

import numpy as np
import scipy.linalg as la
from common import PETSc, arguments, best, cell, header, row

from petsc_mrec import gallery, recover


def condition(recovery, B: np.ndarray) -> float:
    values = la.eigvalsh(recovery.to_scipy().toarray(), B)
    return float(values[-1] / values[0])


def perturbed_grid(side: int) -> np.ndarray:
    """`gallery.perturbed` of the unit grid, with L^½ applied through its tensor-product eigenvectors."""
    n, lines = side**2, (gallery.grid((side,)), gallery.grid((side,), grounded=False))
    (a, U), (b, V) = (la.eigh(line.toarray()) for line in lines)
    root, rng = np.sqrt(np.abs(a[:, None] + b)), np.random.default_rng(0)
    B = np.empty((n, n))
    for start in range(0, n, side):
        B[start : start + side, start:] = rng.standard_normal((side, n - start)) / (4 * np.sqrt(n))
    for transposing in (
        False,
        True,
    ):  # the noise is mirrored, multiplied on the right, transposed, and multiplied again
        for start in range(0, n, side):
            panel, rest = slice(start, start + side), slice(start + side, None)
            if transposing:
                B[panel, start:], B[start:, panel] = B[start:, panel].T.copy(), B[panel, start:].T.copy()
            else:
                B[panel, panel] = (B[panel, panel] + B[panel, panel].T) / np.sqrt(2) + np.eye(side)
                B[rest, panel] = B[panel, rest].T
        for fields in B.reshape(side, side, side, side):
            fields[:] = U @ (U.T @ fields @ V * root) @ V.T
    return B


def optimum(quick: bool) -> None:
    import cvxpy as cp

    header("matrix", "n", "descent κ", "descent", "optimal κ", "SDP solver", "speed-up")
    B = gallery.lagrange_poisson(4, 0 if quick else 1).toarray()
    n = len(B)
    recover(B, eps=0.5)
    started = time.perf_counter()
    recovery = recover(B, eps=0.01)
    ours = time.perf_counter() - started
    i, j = np.triu_indices(n, 1)
    F = la.solve_triangular(
        np.linalg.cholesky(B), np.hstack([np.eye(n)[:, i] - np.eye(n)[:, j], np.eye(n)]), lower=True
    )
    F /= np.linalg.norm(F, axis=0)
    w, top = cp.Variable(F.shape[1], nonneg=True), cp.Variable()
    S = cp.reshape((F[:, None] * F).reshape(n * n, -1) @ w, (n, n), order="C")
    started = time.perf_counter()
    cp.Problem(cp.Minimize(top), [S >> np.eye(n), S << top * np.eye(n)]).solve(solver="CLARABEL")
    theirs = time.perf_counter() - started
    row("P4", n, f"{condition(recovery, B):.4f}", f"{ours:.2g} s", f"{top.value:.4f}", f"{theirs:.3g} s", theirs / ours)


def dense(quick: bool) -> None:
    header("n", "mrec", "Cholesky", "speed-up", "Jacobi-CG")
    for side in (12,) if quick else (71, 100, 142):
        A = PETSc.Mat().createDense((side**2, side**2), array=perturbed_grid(side).T)
        ours, cholesky = best("mrec", A, 2), best("cholesky", A, 1)
        jacobi = best("jacobi", A, 1, time_limit=min(cholesky.total, 15))
        row(side**2, cell(ours), cell(cholesky), cholesky.total / ours.total, cell(jacobi))
        A.destroy()


def payoff(quick: bool) -> None:
    header("hidden graph", "n", "first graph: set-up, solve", "refined: set-up, solve", "pays after")
    side = 12 if quick else 55
    for name, M in (("grid, contrast 1e4", gallery.grid((side, side), 1e4)), ("hubs", gallery.hubs(side**2))):
        A = PETSc.Mat().createDense((side**2, side**2), array=gallery.perturbed(M).T)
        plain, refined = (
            best("mrec", A, 1, options=o) for o in ({"pc_mrec_method": "entries"}, {"pc_mrec_eps": "0.5"})
        )
        saved = plain.solve - refined.solve
        pays = f"{max(1, np.ceil((refined.setup - plain.setup) / saved)):.0f} solves" if saved > 0 else "never"
        row(name, side**2, *(f"{r.setup:.2g} s, {r.solve:.2g} s ({r.iterations})" for r in (plain, refined)), pays)


if __name__ == "__main__":
    parts = {"optimum": optimum, "dense": dense, "payoff": payoff}
    options = arguments(__doc__, *parts)
    recover(gallery.perturbed(gallery.grid((12, 12))), eps=0.9)
    for part in options.parts:
        parts[part](options.quick)
