"""What the benchmarks share: timing through the command's own peers, and Markdown tables."""

import argparse
import ctypes
import functools
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from problems import covariance, factorised

from petsc_mrec.cli import comparison, peers
from petsc_mrec.compat import MPI, PETSc, default_options, has_package, libpetsc
from petsc_mrec.parallel import delivery, layout
from petsc_mrec.parallel.layout import Layout
from petsc_mrec.warm import warm

WORLD = MPI.COMM_WORLD
QUICK = "--quick" in sys.argv
MULTIGRID = "boomeramg_tuned" if has_package("hypre") else "gamg_tuned"
# A factor with a wider separator takes several seconds, and is no rival at these sizes.
WIDEST, CLOSE = 4_000, 1.3
# With a row this many times as long as the mean, untuned multigrid takes minutes to set up.
HUB = 30


def arguments(doc: str, *parts: str) -> argparse.Namespace:
    """The command line. Before a run whose figures count, every kernel is loaded."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that the script runs")
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    if not given.quick:
        warm()
    return given


def row(*cells: object) -> None:
    if WORLD.rank == 0:
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*names: str) -> None:
    if WORLD.rank == 0:
        print()
    row(*names)
    row(*["---"] * len(names))


def best(name: str, A: PETSc.Mat, repeats: int = 3, in_range: bool = False, **keywords: object) -> peers.Run:
    """The fastest of a few runs; one is enough when it is long."""
    b, runs = peers.random_rhs(A, in_range), []
    while len(runs) < (1 if QUICK else repeats) and sum(run.total for run in runs) < 15:
        runs.append(peers.run(name, A, b, **keywords))
    b.destroy()
    return min(runs, key=lambda run: (not run.converged, run.total))


def stock(A: PETSc.Mat) -> dict[str, dict[str, str]]:
    """Every stock solver for a sparse matrix, with its options; those that cannot be stopped in their set-up last."""
    order = "jacobi", "icc", "block_icc", MULTIGRID, "sparse_cholesky", "gamg", "boomeramg"
    names = [name for name in order if name in peers.applicable(A)]
    systems = {"pc_hypre_boomeramg_strong_threshold": "0.5"} if A.getBlockSize() > 1 else {}
    names = [name for name in names if name != "sparse_cholesky" or comparison.may_factor(A, WIDEST)]
    lengths = np.diff(A.getValuesCSR()[0])
    if WORLD.allreduce(lengths.max(initial=0), MPI.MAX) > HUB * WORLD.allreduce(lengths.sum()) / A.getSize()[0]:
        names = [name for name in names if name not in ("gamg", "boomeramg")]
    return {name: systems if name == MULTIGRID else {} for name in names}


def leader(A: PETSc.Mat, rivals: dict[str, dict[str, str]], seconds: float, **keywords: object) -> peers.Run:
    """The fastest of them. Each is stopped once it is slower than one before it, and only close ones are repeated."""
    runs: list[peers.Run] = []
    for name, options in rivals.items():
        limit = min([seconds, *(run.total for run in runs if run.converged)])
        runs.append(best(name, A, 1, **keywords, time_limit=CLOSE * limit, options=options))
        if runs[-1].converged and runs[-1].total < CLOSE * limit:
            runs.append(best(name, A, 2, **keywords, time_limit=CLOSE * limit, options=options))
    return min(runs, key=lambda run: (not run.converged, run.total))


class Solves(NamedTuple):
    seconds: float
    """Infinite if they passed their limit, or one failed."""
    route: str | None
    iterations: int
    """Both are those of the last solve."""


def solves(A: PETSc.Mat, options: dict, count: int, limit: float = np.inf, P: PETSc.Mat | None = None) -> Solves:
    """Random right-hand sides on one set-up."""
    ksp, (x, b), rng = PETSc.KSP().create(), A.createVecs(), np.random.default_rng(WORLD.rank)
    ksp.setOperators(A, P)
    with default_options("", {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": "1e-8", **options}):
        ksp.setFromOptions()
        started, seconds = time.perf_counter(), 0.0
        for _ in range(count):
            b.array_w[:] = rng.standard_normal(b.getLocalSize())
            try:
                ksp.solve(b, x)
            except PETSc.Error:  # CHOLMOD refuses a negative matrix so
                return Solves(np.inf, None, 0)
            seconds = max(WORLD.allgather(time.perf_counter() - started))
            if seconds > limit or ksp.getConvergedReason() < 0:
                seconds = np.inf
                break
    route = ksp.getPC().getPythonContext().route if options["pc_type"] == "mrec" else None
    result = Solves(seconds, route, ksp.getIterationNumber())
    ksp.destroy()
    return result


def cell(run: peers.Run) -> str:
    return f"{run.total:.3g} s ({run.iterations})" if run.converged else f"> {run.total:.3g} s ({run.iterations})"


def sparse_mat(A: sp.csr_matrix, block: int = 1, comm: MPI.Comm = WORLD) -> PETSc.Mat:
    layout = Layout(comm, block * Layout.even(comm, A.shape[0] // block).m)
    csr = A[layout.lo : layout.hi].sorted_indices()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(layout.sizes, block, csr=arrays, comm=comm)


def dense_mat(n: int, rows) -> PETSc.Mat:
    """In memory that PETSc allocates, from a function of a few row numbers. Each rank makes its own rows."""
    layout = Layout.even(WORLD, n)
    A = PETSc.Mat().createDense(layout.sizes)
    A.setUp()
    array = A.getDenseArray()
    for start in range(0, layout.m, 64):
        array[start : start + 64] = rows(layout.rows[start : start + 64])
    A.assemble()
    return A


def greens_matrix(M: sp.csr_matrix) -> PETSc.Mat:
    """M⁻¹, by sparse solves."""
    n, solve = M.shape[0], factorised(M)
    return dense_mat(n, lambda rows: solve((np.arange(n) == rows[:, None]).T.astype(float)).T)


def covariance_matrix(n: int, *kernel: object) -> PETSc.Mat:
    return dense_mat(n, lambda rows: covariance(n, *kernel, rows=rows))


class Shell:
    """Hides everything about an operator but `mult`."""

    def __init__(self, mult) -> None:
        self._mult = mult

    def mult(self, _A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._mult(x, y)


def shell(mult, n: int) -> PETSc.Mat:
    A = PETSc.Mat().createPython(Layout.even(WORLD, n).sizes, Shell(mult))
    A.setUp()
    return A


def function_shell(function, n: int) -> PETSc.Mat:
    """For a function of whole vectors, which every rank evaluates."""
    layout = Layout.even(WORLD, n)

    def mult(x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = function(np.concatenate(WORLD.allgather(x.array_r.copy())))[layout.lo : layout.hi]

    return shell(mult, n)


@functools.cache
def _count_bytes() -> list[float]:
    """From now on. A reduction or a gather counts as if it went round a ring."""
    sent, transfer = [0.0], delivery.transfer

    def counted_transfer(comm, out, arriving, *blocks):
        sent[0] += sum(block[run].nbytes for block in blocks for rank, run in out if rank != comm.rank)
        return transfer(comm, out, arriving, *blocks)

    def counted(method, factor):
        def run(self, *arguments):
            result = method(self, *arguments)
            sent[0] += factor * np.asarray(result).nbytes * (1 - 1 / self.comm.size)
            return result

        return run

    delivery.transfer = layout.transfer = counted_transfer
    Layout.gather, Layout._reduce = counted(Layout.gather, 1), counted(Layout._reduce, 2)
    return sent


def bytes_sent() -> float:
    """By this rank: ours since the first call, and PETSc's point-to-point messages. Not hypre's or MUMPS's."""
    theirs = (ctypes.c_double.in_dll(libpetsc, name).value for name in ("petsc_send_len", "petsc_isend_len"))
    return _count_bytes()[0] + sum(theirs)


def _status(field: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024


def peak_bytes(call) -> int:
    """How far the resident memory rises during a call. Needs Linux and glibc."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before


def resident_peak() -> int:
    return _status("VmHWM")
