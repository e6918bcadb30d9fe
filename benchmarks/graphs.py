"""Matrices that are graphs already, and so measure the solver: contraction, and what comes before it. One thread.

inners   each inner PC by name, at contrast 1e6
costs    in products with A: before the solver's set-up, that set-up, one after a change of values, and a cycle
growth   time and memory a row, beside BoomerAMG
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import time

import numpy as np
import problems
from common import MULTIGRID, PETSc, arguments, best, cell, header, peak_bytes, row, sparse_mat

from petsc_mrec import gallery
from petsc_mrec.compat import has_package
from petsc_mrec.parallel.lanes import LANES
from petsc_mrec.solvers import approximate
from petsc_mrec.solvers.amg import Contraction
from petsc_mrec.solvers.amg.sweeps import Sweeps

CONTRASTED = {
    "2D grid": lambda k: gallery.grid((316 // k,) * 2, 1e6),
    "3D grid": lambda k: gallery.grid((46 // k,) * 3, 1e6),
    "grid with shortcuts": lambda k: problems.shortcuts(316 // k, 1e6),
}
LARGE = {
    "2D grid": lambda k: gallery.grid((1000 // k,) * 2),
    "3D grid": lambda k: gallery.grid((100 // k,) * 3),
    "3D grid, contrast 100": lambda k: gallery.grid((100 // k,) * 3, 100),
    "grid with shortcuts": lambda k: problems.shortcuts(1000 // k),
    "smaller one": lambda k: problems.shortcuts(316 // k),
}
# What a visit to a level reads and writes at the least: for each vertex, and for each edge beyond a head's four.
VERTEX_BYTES, EDGE_BYTES = 2 * 40 + 2 * 4 + 11 * 8, 2 * 8


def least(call, repeats=5):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return min(times)


def inners(k):
    names = ["contraction"] + [approximate.NAME] * approximate.is_installed() + ["hypre"] * has_package("hypre")
    header("graph", "n", "mrec", *names, "gamg")
    for name, build in CONTRASTED.items():
        A, settings = sparse_mat(build(k)), [{}, *({"mrec_pc_type": inner} for inner in (*names, "gamg"))]
        row(name, A.getSize()[0], *(cell(best("mrec", A, 2, rtol=1e-6, time_limit=2, options=s)) for s in settings))


def set_ups(A, built):
    """The seconds of a first set-up, of its part before the solver's, and of the next two."""
    pc, times = PETSc.PC().create(), []
    pc.setOperators(A)
    pc.setType("mrec")
    for step in range(3):
        A.scale(1.5)
        started = time.perf_counter()
        pc.setUp()
        times += [time.perf_counter() - started] + [built[0] - started] * (step == 0)
    return times, pc


def costs(k):
    plain, built, stream = Contraction.build, [], np.ones(2**26 // k**3)

    def watched(solver, problem):
        built[:] = time.perf_counter(), plain(solver, problem)
        return built[1]

    Contraction.build, bandwidth = watched, stream.nbytes / least(lambda: stream @ stream)
    header("graph", "n", "before", "set-up", "again", "over the first", "cycle", "of the bandwidth", "in a block")
    for name, build in LARGE.items():
        A, runs = sparse_mat(build(k)), []
        (x, y), n = A.createVecs(), A.getSize()[0]
        x.set(1)
        product = least(lambda: A.mult(x, y), 10)  # noqa: B023
        for repeat in range(3):
            times, pc = set_ups(A, built)
            runs.append(times)
            if repeat < 2:
                pc.destroy()
        first, before, *again = np.min(runs, axis=0)
        inverse, block = built[1], np.ones((n, LANES), order="F")
        cycle, lanes = least(lambda: inverse.apply(x, y)), least(lambda: inverse(block), 3) / LANES  # noqa: B023
        levels = zip(inverse.core.levels, inverse.core.visits(), strict=True)
        moved = sum(
            count * (VERTEX_BYTES * level.layout.n + EDGE_BYTES * max(level.edge_count - 4 * level.layout.n, 0))
            for level, count in levels
            if isinstance(level, Sweeps)
        )
        figures = before / product, (first - before) / product, min(again) / product, min(again) / first
        row(name, n, *figures, cycle / product, f"{moved / cycle / bandwidth:.0%}", lanes / cycle)
        pc.destroy()
    Contraction.build = plain


def growth(k):
    header("grid", "n", "mrec", "ns a row", "bytes a row", "BoomerAMG", "its bytes a row")
    for shape in ((500,) * 2, (2000,) * 2, (63,) * 3, (159,) * 3):
        A, found = sparse_mat(gallery.grid(tuple(side // k for side in shape))), []
        n = A.getSize()[0]
        for name in ("mrec", MULTIGRID):
            found += [peak_bytes(lambda: found.append(best(name, A, 1))) / n]  # noqa: B023
        ours = min(found[0], best("mrec", A, 2 if n > 10**6 else 6), key=lambda run: run.total)
        row(
            f"{len(shape)}D",
            n,
            cell(ours),
            round(1e9 * ours.total / n),
            round(found[1]),
            cell(found[2]),
            round(found[3]),
        )
        A.destroy()


def main() -> None:
    parts = {part.__name__: part for part in (inners, costs, growth)}
    options = arguments(__doc__, *parts)
    for part in options.parts:
        parts[part](7 if options.quick else 1)


if __name__ == "__main__":
    main()
