"""Dense Green's matrices (shuffled 2D grid, contrast 1e4) beside LAPACK Cholesky, Jacobi-CG and FSAI-CG. One rank."""

import time

import numpy as np
import scipy.sparse as sp
from common import arguments, best, cell, greens_matrix, header, peak_bytes, row
from scipy.sparse.linalg import LinearOperator, cg

from petsc_mrec import gallery

NEIGHBOURS = 25


def fsai(A: np.ndarray) -> str:
    """Set-up plus CG with the factored sparse approximate inverse on each row's nearest earlier rows."""
    started, n, diagonal = time.perf_counter(), len(A), A.diagonal().copy()
    sets = np.tile(np.arange(NEIGHBOURS + 1), (n, 1))
    for i in range(NEIGHBOURS + 1, n):
        sets[i] = *np.argpartition(diagonal[:i] - 2 * A[i, :i], NEIGHBOURS)[:NEIGHBOURS], i
    values = np.linalg.inv(np.linalg.cholesky(A[: NEIGHBOURS + 1, : NEIGHBOURS + 1]))
    rest = sets[NEIGHBOURS + 1 :]
    last = np.broadcast_to(np.eye(NEIGHBOURS + 1)[:, -1:], (*rest.shape, 1))
    x = np.linalg.solve(A[rest[:, :, None], rest[:, None, :]], last)[..., 0]
    values = np.vstack([values, x / np.sqrt(x[:, -1:])])
    G = sp.csr_matrix((values.ravel(), sets.ravel(), (NEIGHBOURS + 1) * np.arange(n + 1)))
    b, steps = np.random.default_rng(0).standard_normal(n), []
    M = LinearOperator(A.shape, lambda r: G.T @ (G @ r), dtype=float)
    solution, _ = cg(A, b, rtol=1e-8, M=M, callback=steps.append)
    assert np.linalg.norm(A @ solution - b) <= 2e-8 * np.linalg.norm(b)
    return f"{time.perf_counter() - started:.3g} s ({len(steps)})"


def one_pass(A) -> float:
    x, y = A.createVecs()
    times = []
    for _ in range(5):
        started = time.perf_counter()
        A.mult(x, y)
        times.append(time.perf_counter() - started)
    return min(times)


def main() -> None:
    quick = arguments(__doc__).quick
    header("n", "mrec", "passes over A", "extra memory", "Cholesky", "speed-up", "FSAI-CG", "Jacobi-CG")
    for side in (15,) if quick else (45, 71, 100, 142):
        A = greens_matrix(gallery.shuffled(gallery.grid((side, side), 1e4)))
        ours, cholesky = best("mrec", A, 5), best("cholesky", A, 2)
        memory = peak_bytes(lambda A=A: best("mrec", A, 1)) / (8 * side**4)
        jacobi = best("jacobi", A, 1, time_limit=min(cholesky.total, 10))
        others = cell(cholesky), cholesky.total / ours.total, fsai(A.getDenseArray(readonly=True).T), cell(jacobi)
        row(side**2, cell(ours), round(ours.total / one_pass(A)), f"{memory:.1%}".replace("%", " %"), *others)
        A.destroy()


if __name__ == "__main__":
    main()
