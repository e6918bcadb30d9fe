"""Compiles the kernels into Numba's cache, by running each engine on a small problem."""

import gc
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from . import gallery
from .api import recover, recover_sparse, solve
from .compat import MPI, PETSc
from .graphs import colouring, regions, select
from .graphs.graph import Graph
from .operators import SparseOperator
from .operators.fields import System
from .parallel import jit
from .parallel.indices import by_owner
from .parallel.layout import Layout
from .recovery import parts
from .solvers import Problem
from .solvers.amg import Blended, Contraction, aggregate, groups, triangle
from .solvers.cholesky.factor import Factor


def _grid() -> sp.csr_matrix:
    return gallery.shuffled(gallery.grid((20, 20), 1e4))


def _solved(*operators: Any) -> None:
    for A in operators:
        solve(A, A @ np.sin(np.arange(A.shape[0])), 1e-4)
        recover(A)


def _decoding() -> None:
    drift = sp.csr_matrix(_grid() + sp.eye(400, k=3), dtype=np.float32)
    recover_sparse(LinearOperator(drift.shape, lambda x: drift @ x.astype(np.float32), dtype=float))
    _solved(shell := aslinearoperator(_grid()))
    recover(2 * shell, start=recover(shell))
    recover(shell, pattern=_grid())


def _newton() -> None:
    """With no Jacobian, and no stencil."""
    A, snes = gallery.shuffled(gallery.grid((30, 30))), PETSc.SNES().create(MPI.COMM_SELF)
    x = PETSc.Vec().createSeq(900, comm=MPI.COMM_SELF)
    snes.setFunction(lambda _, u, f: f.setArray(A @ u.array_r - 1), x.duplicate())
    snes.setUseMF(True)
    snes.getKSP().getPC().setType("mrec")
    snes.solve(None, x)
    snes.destroy()


def _contraction() -> None:
    """With a vector and with a block, and with its groups kept."""
    graph, last = parts(recover(gallery.shuffled(gallery.grid((170, 170), 100, grounded=False)))).model, None
    for _ in range(2):
        with Contraction().build(Problem(graph, last=last)) as last:
            for columns in (1, 2):
                last(np.ones((graph.layout.m, columns)))


def _blended(fields: int, vectors: int) -> None:
    """With a level in each precision."""
    layout, rng = Layout(MPI.COMM_SELF, 1600 * fields), np.random.default_rng(0)
    A = SparseOperator(layout, sp.kron(gallery.grid((40, 40)), np.eye(fields) + 0.1, "csr"))
    modes = np.hstack([np.tile(np.eye(fields), (1600, 1)), rng.random((layout.m, vectors - fields))])
    problem = Problem(Graph.diagonal(layout, np.ones(layout.m)), A, System(fields, fields, modes))
    with Blended().build(replace(problem, options={"pc_blended_coarse_size": "6"})) as cycle:
        cycle(np.ones((layout.m, 1)))


def _solids() -> None:
    _blended(3, 6)


def _planes() -> None:
    _blended(2, 3)
    _blended(1, 1)


def _dense() -> None:
    green, signs = gallery.inverse(_grid()), np.sign(np.sin(np.arange(400) + 0.5))
    _solved(green, gallery.pseudoinverse(gallery.hubs(200, grounded=False)), gallery.perturbed(_grid()))
    recover(green * signs * signs[:, None])


def _elements() -> None:
    elements, weighed = gallery.spectral_poisson(8, 3, 2), gallery.spectral_poisson(8, 7, 2)
    _solved(elements)
    solve(weighed, np.ones(weighed.shape[0]), 1e-4)
    recover(-sp.kron(elements, np.eye(2) + 0.2, "csr"))
    first = sp.diags(1.0 * (np.arange(400) == 0))
    recover(sp.csr_matrix(_grid() - first @ _grid() + first))


def _landmarks() -> None:
    elements, perturbed = gallery.spectral_poisson(8, 3, 2), gallery.perturbed(_grid())
    _solved(aslinearoperator(perturbed))
    recover(aslinearoperator(elements), coordinates=np.arange(elements.shape[0]))
    recover(aslinearoperator(elements), coordinates=np.random.default_rng(0).random((elements.shape[0], 4)))


def _inverses() -> None:
    _solved(aslinearoperator(gallery.inverse(_grid())))
    recover(aslinearoperator(gallery.inverse(gallery.spectral_poisson(8, 3, 2))))


def _factors() -> None:
    kernel = gallery.exponential_kernel(300)
    recover(kernel, "factor")
    recover(kernel, "factor", coordinates=np.random.default_rng(0).random((300, 2)))
    recover(aslinearoperator(kernel), "factor")


def _systems() -> None:
    """One whose fields are numbered in blocks, and one that is factorised."""
    step, line = sp.diags([-1.0, 1.0], [-1, 1], (40, 40)), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (40, 40))
    along, across, mixed = sp.kron(line, sp.eye(40)), sp.kron(sp.eye(40), line), sp.kron(step, step) / 2
    body = sp.bmat([[3 * along + across, mixed], [mixed, along + 3 * across]], format="csr")
    recover(body)
    for A in (body, sp.csr_matrix((along + across) @ (along + across))):
        solve(A, np.ones(A.shape[0]), 1e-4, solves=100)
    with (factor := Factor(SparseOperator(Layout(MPI.COMM_SELF, 400), _grid()), 0.0, "petsc")):  # MUMPS has its own
        factor.counts(1e6)


def _refinement() -> None:
    recover(_grid(), dictionary=[_grid()])
    recover(gallery.perturbed(_grid()), eps=0.9)


def _between_ranks() -> None:
    """No problem on one rank reaches these."""
    ranges, rows, weights = np.arange(2), np.empty(0, np.int64), np.empty(0, np.float32)
    by_owner(ranges, rows)
    regions.compile_kernels()
    select.merge_lists(*select.empty_lists(0, 1), *select.empty_lists(0, 1), rows[:0])
    colouring.settle(np.zeros(1, np.int64), rows, rows, rows, 0, np.empty(0, bool))
    triangle.addressed(ranges, rows, rows, weights)
    aggregate.lighten(rows, rows, weights)
    groups.touching(np.zeros(1, triangle.INDEX), np.empty(0, triangle.INDEX), weights, np.empty(0, bool))


# Those that run at the same time share few kernels, and the last are short.
_STEPS = (
    _decoding,
    _solids,
    _newton,
    _dense,
    _contraction,
    _planes,
    _landmarks,
    _factors,
    _elements,
    _inverses,
    _systems,
    _refinement,
    _between_ranks,
)


def warm(claims: Path | None = None) -> None:
    """All the steps, or those that no other process has claimed in that folder."""
    for step in _STEPS:
        with suppress(FileExistsError):
            if claims is not None:
                (claims / step.__name__).mkdir()
            step()


if __name__ == "__main__":
    jit.keep_quiet()
    gc.set_threshold(100_000, 50)  # the compiler makes millions of objects, and would scan them again and again
    warm(Path(sys.argv[1]))
