"""Time, products and condition number against n and ε, for the barrier engine beside descent.

    python benchmarks/barrier.py [--minutes 10] [--quick]

Prints a Markdown table. The operators are matrix-free, and hide a square grid of contrast 100. κ comes from a dense
eigensolve. Sizes grow until the time is used; a run that its smaller predecessor predicts not to fit is left out.
"""

import argparse
import itertools
import time

import numpy as np
import scipy.linalg as la
from scipy.sparse.linalg import aslinearoperator

from petsc_mrec import gallery, recover

STRUCTURES = ("laplacian", "inverse", "pinv")
ENGINES = {
    "barrier": {"method": "barrier"},
    "barrier, sketched": {"method": "barrier", "sketch": True},
    "descent": {"method": "descent"},
}
SIDES = (4, 6, 8, 11, 14, 18, 23, 30)
EPSILONS = (0.16, 0.04, 0.01)
# A sketch's columns and steps both grow as 1/ε, so it is run at the largest ε only.
SKETCHED_EPS = 0.16
# Time is taken to grow at most with this power of n.
GROWTH = 3
# No run is started that is predicted to take more than this part of the whole time.
LARGEST_SHARE = 0.15


def operator(structure: str, side: int) -> np.ndarray:
    L = gallery.shuffled(gallery.grid((side, side), 100, grounded=structure != "pinv"))
    make = {"laplacian": gallery.perturbed, "inverse": gallery.inverse, "pinv": gallery.pseudoinverse}
    return make[structure](L)


def measure(A: np.ndarray, structure: str, engine: str, eps: float) -> tuple[float, int, float]:
    start = time.perf_counter()
    recovery = recover(aslinearoperator(A), structure, eps=eps, **ENGINES[engine])
    seconds = time.perf_counter() - start
    values, vectors = la.eigh(A)
    keep = values > 1e-12 * values[-1]
    frame = vectors[:, keep] * values[keep] ** (-0.5 if structure == "laplacian" else 0.5)
    relative = la.eigvalsh(frame.T @ (recovery.to_scipy() @ frame))
    return seconds, recovery.products, relative[-1] / relative[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10, help="start no run that would end later than this")
    parser.add_argument("--quick", action="store_true", help="one tiny size and the largest eps only")
    arguments = parser.parse_args()
    sides, epsilons = ((3,), EPSILONS[:1]) if arguments.quick else (SIDES, EPSILONS)
    allowed = 60 * arguments.minutes
    deadline = time.perf_counter() + allowed
    for engine in ("barrier", "descent"):  # load the compiled kernels
        measure(operator("inverse", 3), "inverse", engine, 0.5)

    print("| n | structure | ε | engine | seconds | products | κ |\n|--:|---|--:|---|--:|--:|--:|")
    last: dict[tuple[str, float, str], tuple[int, float]] = {}
    for side, structure in itertools.product(sides, STRUCTURES):
        A, n = operator(structure, side), side**2
        for eps, engine in itertools.product(epsilons, ENGINES):
            if "sketch" in ENGINES[engine] and eps < SKETCHED_EPS:
                continue
            size, seconds = last.get((structure, eps, engine), (n, 0.0))
            if seconds * (n / size) ** GROWTH > min(deadline - time.perf_counter(), LARGEST_SHARE * allowed):
                continue
            seconds, products, condition = measure(A, structure, engine, eps)
            last[structure, eps, engine] = n, seconds
            print(
                f"| {n} | {structure} | {eps} | {engine} | {seconds:.2f} | {products:,} | {condition:.3f} |", flush=True
            )


if __name__ == "__main__":
    main()
