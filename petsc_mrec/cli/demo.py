"""``petsc-mrec demo``: a dense Green's matrix and a high-order finite-element system, beside other solvers."""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from .. import gallery
from ..compat import MPI
from ..errors import ConvergenceError
from ..io.disk import require_memory
from ..io.inputs import distribute
from ..io.ranks import on_first
from ..parallel.threads import thread_count
from . import comparison, peers, report
from .progress import Progress

_GRID_SIDE = 70
_CELLS_A_SIDE = 8
# Another solver is stopped after this many seconds, at the default sizes.
_TIME_LIMIT = 8
_BYTES_PER_CELL = 1_000_000


def _timed(comm: Any, whole: Any, names: list[str], limit: float, progress: Progress) -> list[peers.Run]:
    A = distribute(comm, whole)
    b = peers.random_rhs(A)
    try:
        chosen = [name for name in peers.applicable(A) if name in names]
        limits = {name: math.inf if name == "mrec" else limit for name in chosen}
        return [peers.run(name, A, b, time_limit=limits[name], watcher=progress) for name in chosen]
    finally:
        A.destroy()
        b.destroy()


def _compare(title: str, make: Callable[[], Any], names: list[str], arguments: Namespace) -> report.Facts:
    """The first rank makes the matrix and sends the others their rows, so it alone can give it to LAPACK."""
    comm, limit = MPI.COMM_WORLD, _TIME_LIMIT * max(1, arguments.scale) ** 2
    with Progress() as progress:
        progress("making the matrix")
        whole = on_first(comm, "making the matrix", make)
        runs = _timed(comm, whole, names, limit, progress)
        if "cholesky" in names and comm.size > 1:
            if comm.rank == 0:
                runs += _timed(MPI.COMM_SELF, whole, ["cholesky"], limit, progress)
                runs[-1].name += " (1 rank)"
            finished = comm.Ibarrier()
            while not finished.Test():  # a blocking wait would spin on the cores that LAPACK may be using
                time.sleep(0.01)
    ours = runs[0]
    facts: report.Facts = {"problem": title, "solvers": [found.facts() for found in runs]}
    found = ""
    if ours.recovery is not None:
        facts |= {"size": ours.recovery.size, **ours.route, **report.recovery_facts(ours.recovery, ours.condition)}
        found = f"n = {facts['size']}; route: {facts['route']}: {facts['reason']}\n"
    if ours.graph is not None:
        fit = "exact" if ours.graph.exact else f"condition number about {ours.condition or 1:.3g}"
        found += f"mrec found the structure '{facts['structure']}', {facts['edges']} edges, {fit}\n"
    if not arguments.json:
        report.say(f"\n{title}\n{found}{comparison.table(runs)}")
    if not ours.converged:
        raise ConvergenceError(f"not converged ({ours.failure}) on: {title}")
    return facts


def run(arguments: Namespace) -> None:
    comm = MPI.COMM_WORLD
    side = max(4, round(_GRID_SIDE * arguments.scale**0.5))
    cells = max(2, round(_CELLS_A_SIDE * arguments.scale ** (1 / 3)))
    require_memory(max(24 * side**4, _BYTES_PER_CELL * cells**3), f"--scale {arguments.scale:g}")
    if not arguments.json:
        report.say(
            f"Set-up plus CG to a true relative residual of 1e-8, on {comm.size} rank(s) of {thread_count()} thread(s)."
        )
    with Progress() as progress:
        progress("loading the kernels; compiling them, the first time, takes a minute")
        peers.warm(comm)
    green = _compare(
        f"Dense Green's matrix of a shuffled {side} x {side} grid with conductances over four orders of magnitude",
        lambda: gallery.inverse(gallery.shuffled(gallery.grid((side, side), 1e4))),
        ["mrec", "jacobi", "cholesky"],
        arguments,
    )
    elements = _compare(
        f"Poisson's equation on {cells} x {cells} x {cells} hexahedra of degree 4",
        lambda: gallery.spectral_poisson(4, cells, 3),
        ["mrec", "jacobi", "boomeramg", "boomeramg_tuned", "gamg"],
        arguments,
    )
    if arguments.json:
        report.show_json({"ranks": comm.size, "threads": thread_count(), "problems": [green, elements]})
