"""Building PETSc objects from whole matrices, and judging results by independent truth."""

import os
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import petsc_mrec.gallery
from petsc_mrec.compat import MPI, PETSc
from petsc_mrec.engines.base import Task
from petsc_mrec.operators import as_operator
from petsc_mrec.operators.survey import survey
from petsc_mrec.parallel.random import Stream
from petsc_mrec.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("PETSC_MREC_DATA", ROOT.parent / "shared" / "data"))
WORLD = MPI.COMM_WORLD
NO_FACTOR = "-pc_mrec_max_factor_memory 0"
CHEAP, DEAR = (f"-pc_type mrec -pc_mrec_product_cost {entries}" for entries in (8, 256))
"""For shells whose products are those of a stencil, and of a sparse solve."""
on_all_rank_counts = pytest.mark.parallel([1, 2, 3])
on_one_and_two = pytest.mark.parallel([1, 2])


PLATE_ROUTE = "multigrid" if PETSc.Sys.hasExternalPackage("hypre") else "icc"
"""Where there is no memory for a factor. GAMG takes as many iterations on a plate as incomplete Cholesky."""


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not distributed with the project; set PETSC_MREC_DATA to a folder that has it")
    return DATA / name


def row_range(n, uneven=False):
    """This rank's rows. An uneven layout leaves the first of several ranks empty."""
    cuts = np.linspace(0, 1, WORLD.size + 1)
    if uneven and WORLD.size > 1:
        cuts = np.append(0, np.linspace(0, 1, WORLD.size) ** 2)
    lo, hi = np.rint(cuts * n).astype(int)[WORLD.rank : WORLD.rank + 2]
    return int(lo), int(hi)


def as_mat(A, uneven=False, block=1):
    """A distributed AIJ or dense Mat from a matrix that every rank holds."""
    n = A.shape[0]
    lo, hi = (block * end for end in row_range(n // block, uneven))
    sizes = ((hi - lo, n), (hi - lo, n))
    if sp.issparse(A):
        rows = sp.csr_matrix(A)[lo:hi].sorted_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, block, csr=csr)
    mat = PETSc.Mat().createDense(sizes)
    mat.setUp()
    mat.getDenseArray()[...] = A[lo:hi]
    mat.assemble()
    return mat


def whole(vec):
    return np.concatenate(WORLD.allgather(vec.array_r.copy()))


class Shell:
    """A Mat that offers nothing but `mult`, and counts the calls. `A` is a whole matrix or function."""

    def __init__(self, A, n=None, uneven=False):
        self.product, self.count = A if n else A.dot, 0
        n = n or A.shape[0]
        self.lo, self.hi = row_range(n, uneven)
        self.mat = PETSc.Mat().createPython(((self.hi - self.lo, n),) * 2, SimpleNamespace(mult=self._mult))
        self.mat.setUp()

    def _mult(self, _, x, y):
        self.count += 1
        y.array_w[:] = self.product(whole(x))[self.lo : self.hi]


@contextmanager
def options(text):
    """Set options, written as on a command line, for the length of a block."""
    database = PETSc.Options()
    before = database.getAll()
    database.insertString(text)
    try:
        yield
    finally:
        for name, value in database.getAll().items():
            if name not in before:
                database.delValue(name)
            elif value != before[name]:
                database.setValue(name, before[name])


def cg(mat, text="-pc_type mrec", rtol=1e-8, in_range=False, pc=None):
    """Solve with a random right-hand side, and assert that the true residual meets the tolerance."""
    x, b = mat.createVecs()
    b.array_w[:] = np.random.default_rng(1).standard_normal(mat.getSize()[0])[slice(*mat.getOwnershipRange())]
    if in_range:
        mat.mult(b.copy(), b)
    ksp = PETSc.KSP().create(mat.comm)
    if pc is not None:
        ksp.setPC(pc)
    ksp.setOperators(mat)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=rtol, atol=0, max_it=5000)
    with options(text):
        ksp.setFromOptions()
        ksp.solve(b, x)
    residual = b.duplicate()
    mat.mult(x, residual)
    residual.axpy(-1, b)
    assert residual.norm() <= 2 * rtol * b.norm(), f"{residual.norm() / b.norm()} after {ksp.getIterationNumber()}"
    recovery = ksp.getPC().getPythonContext().recovery if "mrec" in text.lower() else None
    return SimpleNamespace(iterations=ksp.getIterationNumber(), recovery=recovery, x=whole(x), ksp=ksp)


def context(ksp):
    return ksp.getPC().getPythonContext()


def nested_cg(mat, **keywords):
    """The default PC as an outer method would get it: first applied with no Krylov method of its own."""
    pc = PETSc.PC().create(mat.comm)
    pc.setOperators(mat)
    pc.setType("mrec")
    pc.apply(*mat.createVecs())
    return cg(mat, pc=pc, **keywords)


def by_default_and_as(text):
    """Parametrises `solve`: `nested_cg`, and `cg` with these options."""
    return pytest.mark.parametrize("solve", [nested_cg, partial(cg, text=text)], ids=["default", "named"])


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def relative_spectrum(recovery, A):
    """The eigenvalues of the recovered matrix relative to its target, on the range of A, by a dense eigensolve."""
    values, vectors = la.eigh(dense(A))
    keep = values > 1e-12 * values[-1]
    frame = vectors[:, keep] * values[keep] ** (0.5 if recovery.structure in ("inverse", "pinv", "factor") else -0.5)
    return la.eigvalsh(frame.T @ (recovery.to_scipy() @ frame))


def true_condition(recovery, A):
    values = relative_spectrum(recovery, A)
    assert values[0] > 0
    return values[-1] / values[0]


def assert_same_graph(recovery, M, rtol=1e-6):
    """The same edges as M, with the same weights."""
    found, hidden = (sp.triu(matrix, 1).tocsr().sorted_indices() for matrix in (recovery.to_scipy(), M))
    hidden.eliminate_zeros()
    assert np.array_equal(found.indptr, hidden.indptr) and np.array_equal(found.indices, hidden.indices)
    np.testing.assert_allclose(found.data, hidden.data, rtol=rtol)
    assert (recovery.weights >= 0).all()


def power_grid():
    """The Laplacian of power.graph."""
    header, *lines = data_file("power.graph").read_text().split("\n")
    i, j = np.array([(i, int(j) - 1) for i, line in enumerate(lines) for j in line.split() if int(j) - 1 > i]).T
    return petsc_mrec.gallery.laplacian(int(header.split()[0]), i, j, np.ones(len(i)))


def explicit(pc):
    """The matrix that a PC applies."""
    x, y = pc.getOperators()[1].createVecs()
    columns = []
    for j in range(x.getSize()):
        x.array_w[:] = np.arange(*x.getOwnershipRange()) == j
        pc.apply(x, y)
        columns.append(whole(y))
    return np.array(columns).T


def viewed(thing, tmp_path):
    """Only the rank that writes the file reads it, as its next view may truncate it before another rank has."""
    path = WORLD.bcast(tmp_path / "view.txt")
    viewer = PETSc.Viewer().createASCII(str(path))
    thing.view(viewer)
    viewer.destroy()
    return WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)


def task_for(A, comm=None, **settings):
    operator, stream = as_operator(A, comm), Stream(0)
    return Task(operator, survey(operator, stream), Settings(**settings), stream)
