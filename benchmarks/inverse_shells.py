"""Shells that are near an inverse or a Laplacian, and covariances by products: counts, and times beside plain CG.

The part `ranks` is meant to be run on one rank and on two. Its products are serial, so it gives our own time alone.
"""

import time

import numpy as np
import problems
from common import WORLD, PETSc, arguments, function_shell, header, peak_bytes, row
from scipy.sparse.linalg import aslinearoperator

from petsc_mrec import gallery, recover


class Timed:
    """A shell that keeps the time of its products apart."""

    def __init__(self, A) -> None:
        self.n, self.seconds, self._matvec = A.shape[0], 0.0, A.matvec
        self.mat = function_shell(self._product, self.n)

    def _product(self, x: np.ndarray) -> np.ndarray:
        started, image = time.perf_counter(), self._matvec(x)
        WORLD.barrier()
        self.seconds += time.perf_counter() - started
        return image

    def own(self, call) -> float:
        self.seconds, started = 0.0, time.perf_counter()
        call()
        return max(WORLD.allgather(time.perf_counter() - started - self.seconds))

    def solve(self, kind: str, rtol: float, limit: float = np.inf, **keywords) -> dict:
        ksp, (x, b) = PETSc.KSP().create(), self.mat.createVecs()
        b.array_w[:] = np.random.default_rng(1).standard_normal(self.n)[slice(*self.mat.getOwnershipRange())]
        ksp.setOperators(self.mat)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(max_it=10**6)
        ksp.getPC().setType(kind)
        context, goal, started = (
            ksp.getPC().getPythonContext() if kind != "none" else None,
            rtol * b.norm(),
            time.time(),
        )
        ksp.setConvergenceTest(lambda _, i, r: 2 if r <= goal else -3 * WORLD.bcast(time.time() - started > limit))
        if context:
            context.configure(**keywords)
        own = self.own(ksp.setUp)
        ksp.solve(b, x)
        found = {"seconds": time.time() - started, "own": own, "iterations": ksp.its, "solved": ksp.reason > 0}
        assert not found["solved"] or (self.mat * x - b).norm() <= 10 * goal
        found["products"] = context.recovery.products if context else 0
        ksp.destroy()
        return found


def cases(n: int) -> dict:
    """Of about this order: how to build each, with the keywords of the PC, and the tolerance."""
    side, pixels = round(n**0.5), round((1.5 * n) ** 0.5)

    def covariance(kernel: str, oracle: bool = False):
        A, points, entries = problems.pixel_covariance(pixels, kernel)
        return A, {"entries": entries, "coordinates": points} if oracle else {}, 1e-6

    return {
        "a solve with P2 elements": lambda: (problems.element_inverse(side // 2), {}, 1e-8),
        "a perturbed inverse": lambda: (problems.perturbed_inverse(gallery.grid((side, side))), {}, 1e-8),
        "exponential kernel": lambda: covariance("exponential"),
        "Matérn 3/2": lambda: covariance("Matérn"),
        "Matérn 3/2, with its entries": lambda: covariance("Matérn", oracle=True),
    }


def growth(quick: bool) -> None:
    header("operator", "n", "products", "iterations", "own µs a row", "bytes a row", "mrec", "plain CG", "speed")
    for n in (1_500,) if quick else (25_000, 250_000):
        for name, build in cases(n).items():
            A, keywords, rtol = build()
            shell, runs = Timed(A), []
            memory = peak_bytes(lambda: runs.append(shell.solve("mrec", rtol, **keywords)))  # noqa: B023
            runs += [shell.solve("mrec", rtol, **keywords) for _ in range(0 if quick or n > 10**5 else 2)]
            ours = min(runs, key=lambda run: run["seconds"])
            plain = shell.solve("none", rtol, limit=0.01 if quick or n > 10**5 else 5 * ours["seconds"])
            bound, speed = "" if plain["solved"] else "> ", plain["seconds"] / ours["seconds"]
            peer = (f"{bound}{plain['seconds']:.3g} s", f"{bound}{speed:.2g}") if speed > 0.1 else ("", "")
            counts = ours["products"], ours["iterations"], 1e6 * ours["own"] / shell.n, memory // shell.n
            row(name, shell.n, *counts, f"{ours['seconds']:.3g} s", *peer)
            shell.mat.destroy()


def ranks(quick: bool) -> None:
    header("operator", "n", "ranks", "own time", "iterations")
    for name, build in cases(1_500 if quick else 100_000).items():
        A, keywords, rtol = build()
        shell = Timed(A)
        ours = min((shell.solve("mrec", rtol, **keywords) for _ in range(2 - quick)), key=lambda run: run["own"])
        row(name, shell.n, WORLD.size, f"{ours['own']:.3g} s", ours["iterations"])
        shell.mat.destroy()


def perturbed(quick: bool) -> None:
    header("hidden graph", "n", "products", "κ", "edges a vertex", "time")
    dense = {
        "grid": lambda: gallery.grid((18, 18) if quick else (50, 50)),
        "grid, contrast 1e4": lambda: gallery.grid((50, 50), 1e4),
        "3D grid, contrast 1e4": lambda: gallery.grid((14, 14, 14), 1e4),
        "hubs": lambda: gallery.hubs(2500),
    }
    builds = {name: lambda build=build: aslinearoperator(gallery.perturbed(build())) for name, build in dense.items()}
    builds["grid, by transforms"] = lambda: problems.perturbed_laplacian(gallery.grid((170, 170)))
    builds["contrast 1e4, by transforms"] = lambda: problems.perturbed_laplacian(gallery.grid((100, 100), 1e4))
    for name, build in list(builds.items())[: 1 if quick else None]:
        A, started = build(), time.perf_counter()
        recovery = recover(A, eps=0.05)
        seconds = f"{time.perf_counter() - started:.2g} s"
        row(name, A.shape[0], recovery.products, recovery.condition, recovery.edge_count / A.shape[0], seconds)


if __name__ == "__main__":
    parts = {"growth": growth, "ranks": ranks, "perturbed": perturbed}
    options = arguments(__doc__, *parts)
    for part in options.parts:
        parts[part](options.quick)
