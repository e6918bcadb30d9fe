"""A host with one KSP, whose operator changes; and grids to give it."""

import ctypes
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from support import PETSc, as_mat, context, options, whole

SIDE = 40
N = SIDE**2
_INDEX = np.arange(N).reshape(SIDE, SIDE)
TAILS, HEADS = (np.append(_INDEX[cut, :], _INDEX[:, cut]) for cut in (slice(-1), slice(1, None)))
EDGE = (np.indices((SIDE, SIDE)) % (SIDE - 1) == 0).any(axis=0).ravel()


def grid(weights=1.0, ground=1e-2, wind=0.0):
    weights = np.broadcast_to(weights, TAILS.shape)
    W = sp.csr_matrix((np.append(weights, weights + wind), (np.append(TAILS, HEADS), np.append(HEADS, TAILS))), (N, N))
    return sp.csr_matrix(sp.diags(np.asarray(W.sum(axis=1)).ravel() + ground) - W)


def softened(wind=0.0):
    """One vertex in thirty has lost up to three decades."""
    rng = np.random.default_rng(1)
    sizes = np.where(rng.random(N) < 0.03, 10 ** rng.uniform(-3, 0, N), 1)
    weights = np.minimum(sizes[TAILS], sizes[HEADS])
    return grid(weights, 1e-2 * sizes, wind * weights)


def with_identity_rows(A, rows):
    """Their columns are kept."""
    return sp.csr_matrix(sp.diags(1.0 * ~rows) @ A + sp.diags(1.0 * rows))


def noise(seed=0, n=N):
    return np.random.default_rng(seed).standard_normal(n)


def loads(seed=0, n=N):
    return np.random.default_rng(seed).random(n)


class Host:
    """`form` is ``stored``, ``shell``, or ``single`` for a shell whose products are rounded to single precision."""

    def __init__(self, A, text="", form="stored", pc=None, uneven=False):
        self.stored, self.form, self.uneven = as_mat(sp.csr_matrix(A), uneven), form, uneven
        self.stored.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.A, self.mat, self.own = A, self.stored, slice(*self.stored.getOwnershipRange())
        if form != "stored":
            stored, kind = self.stored, np.float32 if form == "single" else float

            def product(method):
                def multiply(_, x, y):
                    method(stored, x, y)
                    y.array[:] = y.array_r.astype(kind)

                return multiply

            methods = SimpleNamespace(mult=product(PETSc.Mat.mult), multTranspose=product(PETSc.Mat.multTranspose))
            self.mat = PETSc.Mat().createPython(stored.getSizes(), methods).setUp()
        self.ksp = PETSc.KSP().create()
        self.ksp.setOperators(self.mat)
        self.pc, (self.x, self.b) = self.ksp.getPC(), self.mat.createVecs()
        with options(f"-ksp_type cg -pc_type {'mrec' if pc is None else 'python'} {text}"):
            self.ksp.setFromOptions()
        if pc is not None:
            self.pc.setPythonContext(pc)

    @property
    def context(self):
        return context(self.ksp)

    def change(self, A):
        """In place, on the old pattern and any new places."""
        rows = sp.csr_matrix(A)[self.own]
        self.stored.zeroEntries()
        self.stored.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self.stored.assemble()
        self.mat.assemble()
        self.A = A

    def solve(self, b=None, transpose=False):
        """The true relative residual."""
        b = noise(n=self.A.shape[0]) if b is None else b
        self.b.array_w[:] = b[self.own]
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self.b, self.x)
        return np.linalg.norm((self.A.T if transpose else self.A) @ whole(self.x) - b) / np.linalg.norm(b)

    def solves(self, most, b=None, transpose=False):
        residual = self.solve(b, transpose)
        assert self.ksp.getConvergedReason() > 0 and residual < most, (self.ksp.getConvergedReason(), residual)

    def after_each_solve(self, function):
        """By ``KSPSetPostSolve``."""
        self._hook = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)(lambda *_: function() or 0)
        ctypes.CDLL(PETSc.__file__).KSPSetPostSolve(ctypes.c_void_p(self.ksp.handle), self._hook, None)

    def destroy(self):
        for thing in (self.pc, self.ksp, self.x, self.b, self.mat, self.stored):
            thing.destroy()
