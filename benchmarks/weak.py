"""Weak scaling: a square tile of a plane mesh on each of 2, 8 and 32 ranks, from products and from sparse entries.

These are counts, so the ranks may outnumber the cores. Memory is the peak of our arrays during a set-up. Bytes are
those of our exchanges and of PETSc's point-to-point messages. Both are the busiest rank's, without A's own products.
"""

import json
import subprocess
import sys
import tracemalloc
from contextlib import nullcontext

CASES = "graph", "elements", "stencil", "jacobian", "points", "landmarks", "inverse", "near inverse", "pseudoinverse"
CASES += "covariance", "covariance with entries"
TILES = {2: (2, 1), 8: (4, 2), 32: (8, 4)}


class Meter:
    """Of one set-up. The operator's own product is `unmetered`."""

    def __init__(self):
        import common

        self._sent, self.peak, self.bytes = common.bytes_sent, 0, 0

    def __enter__(self):
        tracemalloc.start()
        self.peak, self.bytes = 0, -self._sent()

    def __exit__(self, *_):
        self.peak, self.bytes = max(self.peak, tracemalloc.get_traced_memory()[1]), self.bytes + self._sent()
        tracemalloc.stop()

    def unmetered(self, function):
        def run(*arguments):
            self.peak, before = max(self.peak, tracemalloc.get_traced_memory()[1]), self._sent()
            function(*arguments)
            tracemalloc.reset_peak()
            self.bytes -= (self._sent() - before) * tracemalloc.is_tracing()

        return run


def operators(tile, meter):
    """For each case, a function that gives the Mat, the PC's type and its keywords."""
    import numpy as np
    import scipy.sparse as sp
    from common import WORLD, shell
    from scipy import fft

    from petsc_mrec.graphs import sparse
    from petsc_mrec.parallel.layout import Layout

    (across, up), m = TILES[WORLD.size], tile**2
    shape, n = (across * tile, up * tile), m * WORLD.size
    order = np.arange(n).reshape(across, tile, up, tile).swapaxes(1, 2).ravel()
    mine, unit = order[m * WORLD.rank :][:m], max(shape)
    points = np.column_stack(np.unravel_index(mine, shape)) / unit

    def stencil(weights, mass=(1.0,)):
        """This rank's rows alone of a sum of two tensor products."""
        reach, number = max(len(weights), len(mass)) // 2, np.argsort(order)
        weights, mass = (np.pad(each, reach - len(each) // 2) for each in (weights, mass))
        steps = np.nonzero(table := np.outer(weights, mass) + np.outer(mass, weights))
        x, y = (own[:, None] + step - reach for own, step in zip(np.unravel_index(mine, shape), steps, strict=True))
        i, k = np.nonzero((x >= 0) & (x < shape[0]) & (y >= 0) & (y < shape[1]))
        rows = sp.csr_matrix((table[steps][k], (i, number[x[i, k] * shape[1] + y[i, k]])), (m, n))
        return sparse.to_mat(Layout(WORLD, m), rows)

    def free(mat):
        return shell(meter.unmetered(mat.mult), n)

    def transformed(function):
        """The first rank evaluates it."""

        def mult(x, y):
            whole = np.empty(n * (WORLD.rank == 0))
            WORLD.Gather(np.ascontiguousarray(x.array_r), whole if WORLD.rank == 0 else None)
            if WORLD.rank == 0:
                whole[order] = whole.copy()
                whole = function(whole.reshape(shape)).ravel()[order]
            WORLD.Scatter(whole if WORLD.rank == 0 else None, y.array_w)

        return shell(meter.unmetered(mult), n)

    def inverse(skew=0.0):
        a, b = (2 - 2 * np.cos(np.pi * np.arange(1, k + 1) / (k + 1)) for k in shape)
        symbol = (a[:, None] + b) * (1 + skew * np.sqrt(a[:, None] + b))
        return transformed(lambda x: fft.idstn(fft.dstn(x, 1) / symbol, 1))

    def pseudoinverse():
        """Of two components, which every rank has a part of."""
        a, b = (2 - 2 * np.cos(np.pi * np.arange(k) / k) for k in (shape[0] // 2, shape[1]))
        (symbol := (a[:, None] + b)[:, None])[0, 0, 0] = np.inf
        return transformed(lambda x: fft.idctn(fft.dctn(x.reshape(-1, 2, shape[1]), axes=(0, 2)) / symbol, axes=(0, 2)))

    def covariance():
        a, b = (np.minimum(np.arange(2 * k), np.arange(2 * k, 0, -1)) / unit for k in shape)
        spectrum, padded = fft.rfft2(np.exp(-np.hypot(a[:, None], b) / 0.2)), (2 * shape[0], 2 * shape[1])
        return transformed(lambda x: fft.irfft2(spectrum * fft.rfft2(x, padded))[: shape[0], : shape[1]])

    def entries(rows, columns):
        (a, b), (c, d) = (np.unravel_index(order[each], shape) for each in (rows, columns))
        return np.exp(-np.hypot(a[:, None] - c, b[:, None] - d) / (0.2 * unit))

    second, fourth, mass = [-1.0, 2.0, -1.0], [1.0, -16.0, 30.0, -16.0, 1.0], [0.02, 0.1, 0.76, 0.1, 0.02]
    return {
        "graph": lambda: (stencil(second), "mrec_laplacian", {}),
        "elements": lambda: (stencil(fourth, mass), "mrec_laplacian", {}),
        "stencil": lambda: (free(stencil(second)), "mrec_laplacian", {}),
        "jacobian": lambda: (free(stencil([-1.02, 2.02, -1.0])), "mrec_sparse", {"max_factor_memory": 0}),
        "points": lambda: (free(stencil(fourth, mass)), "mrec", {"coordinates": points, "product_cost": 64}),
        "landmarks": lambda: (
            free(stencil(list(np.convolve(second, [0.01] * 3 + [1] + [0.01] * 3)), mass)),
            "mrec_laplacian",
            {},
        ),
        "inverse": lambda: (inverse(), "mrec_inverse", {}),
        "near inverse": lambda: (inverse(0.3), "mrec_inverse", {}),
        "pseudoinverse": lambda: (pseudoinverse(), "mrec_pinv", {}),
        "covariance": lambda: (covariance(), "mrec_factor", {}),
        "covariance with entries": lambda: (covariance(), "mrec_factor", {"entries": entries, "coordinates": points}),
    }


def measure(names, tile):
    """For each case: the peak, the bytes sent, the products and the iterations."""
    from common import WORLD, PETSc

    meter, found = Meter(), {}
    for name in names:
        for size in (24, tile):  # the first loads the kernels
            A, kind, keywords = operators(size, meter)[name]()
            ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
            x.setRandom()
            A.mult(x, b)
            ksp.setOperators(A)
            ksp.setType("gmres" if name == "jacobian" else "cg")
            ksp.setTolerances(1e-8, max_it=500)
            ksp.getPC().setType(kind)
            (context := ksp.getPC().getPythonContext()).configure(**keywords)
            with meter if size == tile else nullcontext():
                ksp.setUp()
            counts = [max(WORLD.allgather(each)) for each in (meter.peak, meter.bytes)] + [context.recovery.products]
            ksp.solve(b, x)
            assert ksp.reason > 0, (name, ksp.reason)
            found[name] = [*counts, ksp.its]
            ksp.destroy()
    return found


def on_ranks(ranks, names, tile):
    command = ["mpiexec", "--oversubscribe"][: 1 + is_open_mpi()] + [
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "mpi4py",
        __file__,
    ]
    output = subprocess.run([*command, "--worker", str(tile), *names], check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(output.stdout.splitlines()[-1])


def is_open_mpi():
    return "Open" in subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout


def main():
    names, is_quick = [word for word in sys.argv[1:] if word in CASES] or CASES, "--quick" in sys.argv
    runs = {ranks: on_ranks(ranks, names, 32 if is_quick else 100) for ranks in ((2, 8) if is_quick else (2, 8, 32))}
    print(f"| operator, on {', '.join(map(str, runs))} ranks | memory, MB | sent, MB | products | iterations |")
    print("| --- " * 5 + "|")
    for name in names:
        columns = zip(*(run[name] for run in runs.values()), strict=True)
        cells = (
            ", ".join(f"{value / unit:.3g}" for value in each)
            for each, unit in zip(columns, (1e6, 1e6, 1, 1), strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    if "--worker" in sys.argv:
        words, sys.argv = sys.argv[2:], sys.argv[:1]
        found = measure(words[1:], int(words[0]))
        from common import PETSc

        PETSc.Sys.Print(json.dumps(found))
    else:
        main()
