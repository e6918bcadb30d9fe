"""Matrix-free finite elements whose host gives their points. One rank and one thread.

The part "elements" hides assembled matrices in shells, beside multigrid that is given the matrix. The part "spectral"
is a sum-factorised operator with a million unknowns, beside Jacobi and beside multigrid on a low-order matrix.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import statistics
import time
from typing import NamedTuple

import numpy as np
from common import MULTIGRID, arguments, header, peers, row, sparse_mat, stock
from meshes import SHAPES, assemble
from scoreboard import SCALAR, VECTOR
from spectral import SpectralElements

from petsc_mrec.compat import PETSc, default_options

OURS, REPEATS, LONG = {"pc_type": "mrec"}, 2, 5


class Counted:
    """The context of a shell, which counts and times the products of another Mat or context."""

    def __init__(self, mult):
        self._mult, self.count, self.seconds = mult, 0, 0.0

    def mult(self, _, x, y):
        start = time.perf_counter()
        self._mult(x, y)
        self.count, self.seconds = self.count + 1, self.seconds + time.perf_counter() - start


class WithDiagonal(Counted):
    def __init__(self, mult, diagonal):
        super().__init__(mult)
        self._diagonal = diagonal

    def getDiagonal(self, _, result):
        result.array_w[:] = self._diagonal


class Run(NamedTuple):
    seconds: float
    iterations: int
    products: int
    own: float
    """Both are of the set-up. The second is its seconds without those of the products."""

    def __str__(self):
        return f"{self.seconds:.3g} s ({self.iterations})"


def shell(context, n, block=1):
    mat = PETSc.Mat().create()
    mat.setSizes(n, block)
    mat.setType("python")
    mat.setPythonContext(context)
    return mat.setUp()


def solve(A, options, points=None, P=None):
    """The best of a few, to a true residual of 1e-8."""
    runs, (x, b) = [], A.createVecs()
    b.array_w[:] = np.random.default_rng(0).standard_normal(b.getSize())
    counter = A.getPythonContext() if A.getType() == "python" else Counted(None)
    while len(runs) < REPEATS and sum(run.seconds for run in runs) < LONG:
        ksp, counter.count, counter.seconds = PETSc.KSP().create(), 0, 0.0
        ksp.setOperators(A, P)
        with default_options("", {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": "1e-8"} | options):
            ksp.setFromOptions()
            start = time.perf_counter()
            if points is not None:
                ksp.getPC().setCoordinates(points)
            ksp.setUp()
            setup = counter.count, time.perf_counter() - start - counter.seconds
            ksp.solve(b, x)
        seconds = time.perf_counter() - start
        runs.append(Run(seconds if (A * x - b).norm() < 1e-7 * b.norm() else np.inf, ksp.getIterationNumber(), *setup))
        ksp.destroy()
    return min(runs)


def multigrid(A):
    return peers.options_of(MULTIGRID, A) | stock(A)[MULTIGRID]


def elements(divisor):
    header("elements", "n", "products", "own µs a row", "mrec", "multigrid, given the matrix", "speed")
    speeds = []
    for form, shape, degree, side in (*SCALAR, VECTOR[-1], ("anisotropic", "tri", 3, 90)):
        matrix, points = assemble(form, shape, degree, max(side // divisor, 2), with_points=True)
        n, block = matrix.shape[0], SHAPES[shape][0] if form == "elastic" else 1
        A = sparse_mat(matrix, block)
        ours, peer = solve(shell(Counted(A.mult), n, block), OURS, points), solve(A, multigrid(A))
        speeds.append(peer.seconds / ours.seconds)
        row(f"{form}, {shape} {degree}", n, ours.products, 1e6 * ours.own / n, str(ours), str(peer), speeds[-1])
    row("geometric mean", "", "", "", "", "", statistics.geometric_mean(speeds))


def spectral(cells):
    operator = SpectralElements(4, cells)
    n, low = len(operator.points), sparse_mat(operator.low_order())
    bare, told = shell(Counted(operator.mult), n), shell(WithDiagonal(operator.mult, operator.diagonal()), n)
    header(f"degree 4, n = {n}", "products in the set-up", "set-up plus solve")
    for name, run in {
        "mrec, with points": lambda: solve(bare, OURS, operator.points),
        "mrec, with points and the diagonal": lambda: solve(told, OURS, operator.points),
        "multigrid on a low-order matrix": lambda: solve(bare, multigrid(low), P=low),
        "Jacobi": lambda: solve(told, {"pc_type": "jacobi"}),
    }.items():
        row(name, (result := run()).products, str(result))


if __name__ == "__main__":
    given = arguments(__doc__, "elements", "spectral")
    if "elements" in given.parts:
        elements(7 if given.quick else 1)
    if "spectral" in given.parts:
        spectral(3 if given.quick else 25)
