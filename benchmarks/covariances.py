"""Large covariances to 1e-6, beside Cholesky and a 30-neighbour FSAI that has the coordinates. One rank."""

import numpy as np
import problems
import scipy.sparse as sp
from common import PETSc, arguments, best, cell, covariance_matrix, header, peak_bytes, peers, row
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import cKDTree

KERNELS = {
    "exponential": ("exponential", 0.2),
    "Matérn 3/2, noise 1e-6": ("Matérn", 0.2, 1e-6),
    "Matérn 3/2, noise 1e-2": ("Matérn", 0.2, 1e-2),
}
NEIGHBOURS, RTOL = 30, 1e-6


def maximin(points: np.ndarray) -> np.ndarray:
    order, gaps = [0], np.full(len(points), np.inf)
    for _ in points[1:]:
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        order.append(gaps.argmax())
    return np.array(order)


def fsai_iterations(A: np.ndarray, points: np.ndarray, b: np.ndarray) -> int:
    """Each point is regressed on its nearest predecessors in the maximin order."""
    order, G, steps = maximin(points), sp.lil_matrix(A.shape), []
    for k, i in enumerate(order):
        if not k & (k - 1):  # a tree of twice as many points as have come
            tree = cKDTree(points[order[: 2 * k + 1]])
        near = np.atleast_1d(tree.query(points[i], min(6 * NEIGHBOURS, tree.n))[1])
        members = np.append(order[near[near < k][:NEIGHBOURS]], i)
        weights = np.linalg.solve(A[np.ix_(members, members)], members == i)
        G[i, members] = weights / np.sqrt(weights[-1])
    G = G.tocsr()
    cg(
        A,
        b,
        rtol=RTOL,
        maxiter=100,
        M=LinearOperator(A.shape, lambda r: G.T @ (G @ r), dtype=float),
        callback=steps.append,
    )
    return len(steps)


def iterations_with(points: np.ndarray, A: PETSc.Mat, b: PETSc.Vec) -> int:
    ksp, x = PETSc.KSP().create(), b.duplicate()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=RTOL)
    ksp.getPC().setType("mrec_factor")
    ksp.getPC().setCoordinates(points)
    ksp.solve(b, x)
    count = ksp.getIterationNumber()
    ksp.destroy()
    return count


def main() -> None:
    n, cholesky = 600 if arguments(__doc__).quick else 20_000, None
    header("covariance", "n", "mrec", "extra memory", "Cholesky", "speed-up", "iterations with coordinates", "FSAI's")
    for name, kernel in KERNELS.items():
        A, points = covariance_matrix(n, *kernel), problems.sites(n)
        ours, b = best("mrec", A, rtol=RTOL), peers.random_rhs(A)
        cholesky = cholesky or best("cholesky", A, 1, rtol=RTOL)  # its time does not depend on the entries
        memory = peak_bytes(lambda A=A: best("mrec", A, 1, rtol=RTOL)) / (8 * n**2)
        counts = iterations_with(points, A, b), fsai_iterations(A.getDenseArray(readonly=True).T, points, b.array_r)
        row(
            name,
            n,
            cell(ours),
            f"{memory:.1%}".replace("%", " %"),
            cell(cholesky),
            cholesky.total / ours.total,
            *counts,
        )
        A.destroy()


if __name__ == "__main__":
    main()
