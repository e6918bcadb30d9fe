"""``petsc-mrec warm`` compiles the kernels into Numba's cache, by running each engine on a small problem."""

import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from . import gallery
from .api import recover, recover_sparse, solve
from .recovery import parts
from .solvers import Problem
from .solvers.contraction import Contraction


def warm() -> None:
    grid = gallery.shuffled(gallery.grid((20, 20), 1e4))
    green, elements = gallery.inverse(grid), gallery.spectral_poisson(8, 3, 2)
    stored = [green, gallery.pseudoinverse(gallery.hubs(200, grounded=False)), gallery.perturbed(grid), elements]
    for A in [*stored, *map(aslinearoperator, (grid, green, stored[2]))]:
        solve(A, A @ np.sin(np.arange(A.shape[0])), 1e-4)
        recover(A)
    weighed = gallery.spectral_poisson(8, 7, 2)
    solve(weighed, np.ones(weighed.shape[0]), 1e-4)
    recover(aslinearoperator(grid), pattern=grid)
    recover(aslinearoperator(elements), coordinates=np.arange(elements.shape[0]))
    recover(grid, dictionary=[grid])
    recover(stored[2], eps=0.9)
    signs = np.sign(np.sin(np.arange(len(green)) + 0.5))
    recover(green * signs * signs[:, None])
    kernel = gallery.exponential_kernel(300)
    recover(kernel, "factor")
    recover(kernel, "factor", coordinates=np.random.default_rng(0).random((300, 2)))
    recover(aslinearoperator(kernel), "factor")
    recover(aslinearoperator(gallery.inverse(elements)))
    recover(-sp.kron(elements, np.eye(2) + 0.2, "csr"))
    drift = sp.csr_matrix(grid + sp.eye(400, k=3), dtype=np.float32)
    recover_sparse(LinearOperator(drift.shape, lambda x: drift @ x.astype(np.float32), dtype=float))
    _contraction()
    _systems()


def _contraction() -> None:
    """With a vector and with a block, and with its groups kept."""
    graph, last = parts(recover(gallery.grid((70, 70), 100, grounded=False))).model, None
    for _ in range(2):
        with Contraction().build(Problem(graph, last=last)) as last:
            for columns in (1, 2):
                last(np.ones((graph.layout.m, columns)))


def _systems() -> None:
    """One whose fields are numbered in blocks, and one that is factorised."""
    step, line = sp.diags([-1.0, 1.0], [-1, 1], (40, 40)), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (40, 40))
    along, across, mixed = sp.kron(line, sp.eye(40)), sp.kron(sp.eye(40), line), sp.kron(step, step) / 2
    body = sp.bmat([[3 * along + across, mixed], [mixed, along + 3 * across]], format="csr")
    recover(body)
    for A in (body, sp.csr_matrix((along + across) @ (along + across))):
        solve(A, np.ones(A.shape[0]), 1e-4, solves=100)


def main() -> None:
    started = time.perf_counter()
    warm()
    print(f"petsc_mrec: the kernels are ready, after {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
