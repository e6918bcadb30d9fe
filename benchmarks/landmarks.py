"""Shells with wide, decaying or noisy rows, on one thread.

quality: products, and CG's iterations under tuned multigrid on the probed graph and on the graph of the entries.
growth:  our own time and memory for each row, as n grows. Own time is the set-up less the shell's products.
solves:  one solve and twenty, by default and with the graph forced, beside plain CG and multigrid on the entries.
noisy:   products that hide an inner solve, are differenced, or are in single precision, beside plain CG.
hubs:    the set-up of `mrec_inverse`, beside the time of its own products.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import itertools
import statistics
import time

import problems
from common import (
    MULTIGRID,
    arguments,
    best,
    cell,
    function_shell,
    header,
    peak_bytes,
    peers,
    row,
    shell,
    solves,
    sparse_mat,
)
from meshes import assemble
from scoreboard import SCALAR

from petsc_mrec import gallery, recover

HARDER = [("poisson", "tet", 6, 6), ("poisson", "hex", 6, 6), ("jumps", "tri", 6, 40), ("jumps", "tet", 4, 9)]


class Timed:
    """A product that adds up its own time."""

    def __init__(self, function) -> None:
        self.function, self.seconds = function, 0.0

    def __call__(self, *arguments):
        started = time.perf_counter()
        result = self.function(*arguments)
        self.seconds += time.perf_counter() - started
        return result


def matrices(specs, k):
    for form, shape, degree, side in specs:
        yield f"{form}, {shape} {degree}", sparse_mat(assemble(form, shape, degree, max(side // k, 2)))


def iterations(A, graph) -> int:
    options = {**peers.PEERS[MULTIGRID], "pc_use_amat": "false", "ksp_max_it": "1000"}  # GAMG would smooth with A
    return solves(A, options, 1, P=graph.matrix).iterations


def probed(A):
    """The recovery from products, our own microseconds a row, and the rise in memory in bytes a row."""
    n, product, found = A.getSize()[0], Timed(A.mult), []
    timed = Timed(lambda: found.append(recover(shell(product, n))))
    memory = peak_bytes(timed)
    return found[0], 1e6 * (timed.seconds - product.seconds) / n, round(memory / n)


def compare(title, cases) -> None:
    header(title, "n", "products", "own µs a row", "bytes a row", "iterations", "from the entries", "ratio")
    for name, A in cases:
        graph, own, memory = probed(A)
        ours, theirs = iterations(A, graph), iterations(A, recover(A))
        row(name, A.getSize()[0], graph.products, own, memory, ours, theirs, ours / theirs)
        A.destroy()


def quality(k) -> None:
    penalty = "interior penalty, tri 3", sparse_mat(problems.interior_penalty(3, 56 // k))
    compare("quality", itertools.chain(matrices(SCALAR + HARDER, k), [penalty]))


def growth(k) -> None:
    sizes = [(8, 40, 2), (8, 125, 2), (4, 12, 3), (4, 25, 3)]
    compare("growth", ((f"{d}D Q{p}", sparse_mat(gallery.spectral_poisson(p, max(c // k, 2), d))) for p, c, d in sizes))


def repeated(k) -> None:
    columns = [f"{way}, {count}" for count in (1, 20) for way in ("default", "forced", "plain CG")]
    header("speed beside multigrid on the entries", *columns)
    table = []
    for name, A in matrices(SCALAR, k):
        free, speeds = shell(A.mult, A.getSize()[0]), []
        plain = solves(free, peers.PEERS["none"], 1).seconds  # it has no set-up, so one solve shows all
        for count in (1, 20):
            yardstick = solves(A, peers.PEERS[MULTIGRID], count).seconds
            speeds += [
                yardstick / solves(free, {"pc_type": kind}, count).seconds for kind in ("mrec", "mrec_laplacian")
            ]
            speeds.append(yardstick / (count * plain))
        table.append(speeds)
        row(name, *speeds)
    row("geometric mean", *(statistics.geometric_mean(column) for column in zip(*table, strict=True)))


def noisy(k) -> None:
    header("noisy", "n", "products", "mrec", "plain CG", "speed-up")
    cases = [
        ("Darcy, direct inner solve", lambda: problems.darcy(7 if k == 1 else 4), 1e-8),
        ("Darcy, inner CG to 1e-5", lambda: problems.darcy(6 if k == 1 else 4, 1e-5), 1e-3),
        ("single precision", lambda: problems.single(gallery.grid((300 // k,) * 2, 100)), 1e-2),
        *(("differenced", lambda side=side: problems.differenced(side // k), 1e-5) for side in (224, 447, 1000)),
    ]
    for name, build, rtol in cases:
        operator = build()
        A = function_shell(operator.matvec, operator.shape[0])
        ours, plain = (best(way, A, rtol=rtol, max_it=10**4) for way in ("mrec", "none"))
        row(name, operator.shape[0], ours.recovery.products, cell(ours), cell(plain), plain.total / ours.total)


def hubs(k) -> None:
    header("hubs", "products", "their time", "set-up", "ratio")
    for n in (3000 // k, 6000 // k):
        product = Timed(problems.hub_inverse(n).matvec)
        timed = Timed(recover)
        recovery = timed(function_shell(product, n), "inverse")
        assert recovery.exact
        row(n, recovery.products, f"{product.seconds:.3g} s", f"{timed.seconds:.3g} s", timed.seconds / product.seconds)


if __name__ == "__main__":
    parts = {"quality": quality, "growth": growth, "solves": repeated, "noisy": noisy, "hubs": hubs}
    options = arguments(__doc__, *parts)
    for part in options.parts:
        parts[part](7 if options.quick else 1)
