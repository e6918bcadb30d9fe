"""Wrap a PETSc Mat, a NumPy array, a SciPy matrix or a LinearOperator as an `Operator`."""

import copy
import ctypes
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..compat import MPI, PETSc, borrowed, call, require_real_scalars, view_of
from ..errors import InputError
from ..parallel.layout import Layout
from .base import FunctionOperator, MatOperator, Operator
from .dense import DenseOperator
from .sparse import SparseOperator

# Mat types whose entries PETSc can copy into plain AIJ storage.
_CONVERTIBLE = ("seqaij", "mpiaij", "seqbaij", "mpibaij", "seqsbaij", "mpisbaij", "seqsell", "mpisell", "hypre")
_DENSE = ("seqdense", "mpidense")


def as_operator(A: Any, comm: Any = None) -> Operator:
    """Wrap a Mat, an array, a sparse matrix or a LinearOperator.

    All but a Mat are whole on each rank. They are this rank's own problem unless `comm` is given to share the work.
    """
    require_real_scalars()
    if isinstance(A, Operator):
        return A
    if isinstance(A, PETSc.Mat):
        return from_mat(A)
    if not hasattr(A, "matvec") and not sp.issparse(A):
        A = np.asarray(A)
    _check_shape(A.shape)
    if np.dtype(getattr(A, "dtype", None)).kind not in "fiub":
        raise InputError(f"the operator must have real entries, not {A.dtype} ones")
    return from_whole(Layout.even(MPI.COMM_SELF if comm is None else comm, A.shape[0]), A)


def from_whole(layout: Layout, A: Any) -> Operator:
    """This rank's part of an array, a sparse matrix or a LinearOperator that every rank holds."""
    mine = slice(layout.lo, layout.hi)
    if isinstance(A, np.ndarray):
        slices = (A.T if A.flags.f_contiguous else A)[:, mine]
        if slices.dtype != np.float64 or slices.strides[1] != 8 or slices.strides[0] < 8 * layout.m:
            slices = np.ascontiguousarray(slices, np.float64)
        return DenseOperator(layout, slices)
    if sp.issparse(A):
        rows = sp.csr_matrix(A, dtype=np.float64)[mine]
        rows.sum_duplicates()
        return SparseOperator(layout, rows)
    from scipy.sparse.linalg import aslinearoperator

    product = aslinearoperator(A)

    def multiply(X: np.ndarray) -> np.ndarray:
        whole = layout.gather(X).copy()  # the user's function may write on its argument
        if type(product).__name__ == "_CustomLinearOperator" and product._CustomLinearOperator__matmat_impl is None:
            # SciPy would pass (n, 1) arrays, which a matvec written for vectors often broadcasts wrongly.
            return np.stack([np.array(product.matvec(column.copy())) for column in whole.T], axis=1)[mine]
        return product.matmat(whole)[mine]

    operator = FunctionOperator(layout, multiply)
    operator.oracle = getattr(A, "mrec_entries", None)
    return operator


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the operator is not square: its shape is {tuple(shape)}")
    if shape[0] == 0:
        raise InputError("the operator is empty: its shape is (0, 0)")


def _has_entries(mat: PETSc.Mat) -> bool:
    kind = mat.getType()
    if kind != "nest":
        return kind == "is" or kind.startswith(_CONVERTIBLE)
    rows, columns = mat.getNestSize()
    blocks = (mat.getNestSubMatrix(i, j) for i in range(rows) for j in range(columns))
    return all(_has_entries(block) for block in blocks if block)


def _aij_of_mpisell(mat: PETSc.Mat) -> PETSc.Mat:
    """A new Mat. PETSc's own conversion takes the original apart and assembles it again, which counts as a change."""
    handles, names = (ctypes.c_void_p(), ctypes.c_void_p()), ctypes.c_void_p()
    call("MatMPISELLGetSeqSELL", mat, *map(ctypes.byref, (*handles, names)))
    blocks = []
    for handle in handles:
        with borrowed("Mat", handle) as block:
            plain = block.convert("aij", PETSc.Mat())
        blocks.append(sp.csr_matrix(plain.getValuesCSR()[::-1], plain.getSize()))
        plain.destroy()
    own = Layout(mat.comm, blocks[0].shape[1])  # on 3.18 a Mat that was converted to this type lacks its ranges
    columns = np.append(own.rows, view_of(names, blocks[1].shape[1], PETSc.IntType))
    rows = sp.hstack(blocks, "csr")
    rows = sp.csr_matrix((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], mat.getSize()[1]))
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(mat.getSizes(), csr=csr, comm=mat.comm)


def _as_aij(mat: PETSc.Mat) -> PETSc.Mat:
    """A new Mat. PETSc converts a nest through its blocks' rows, which some types lack, so those go first."""
    if mat.getType() == "mpisell":
        return _aij_of_mpisell(mat)
    if mat.getType() != "nest":
        return mat.convert("aij", PETSc.Mat())
    rows, columns = mat.getNestSize()
    blocks = [[mat.getNestSubMatrix(i, j) for j in range(columns)] for i in range(rows)]
    blocks = [[_as_aij(block) if block else None for block in row] for row in blocks]
    nest = PETSc.Mat().createNest(blocks, *mat.getNestISs(), comm=mat.comm)
    plain = nest.convert("aij", PETSc.Mat())
    for each in (nest, *(block for row in blocks for block in row if block)):
        each.destroy()
    return plain


def is_shell(mat: PETSc.Mat) -> bool:
    """Whether it offers only products."""
    return mat.getType() not in _DENSE and not _has_entries(mat)


def from_mat(mat: PETSc.Mat, like: PETSc.Vec | None = None) -> Operator:
    """A shell's products get duplicates of the vector `like`, if there is one."""
    if not mat or mat.getType() is None:
        raise InputError("the Mat has not been created, or has been destroyed")
    mat = copy.copy(mat)  # a reference of our own, which outlives the caller's destroy()
    _check_shape(mat.getSize())
    rows, columns = mat.getLocalSize()
    layout, kind = Layout(mat.comm, rows), mat.getType()
    if layout.count(rows != columns):
        raise InputError("the Mat's rows and columns are divided differently over the ranks")
    if is_shell(mat):
        return MatOperator(layout, mat, like)
    if layout.count(not mat.isAssembled()):
        raise InputError("the Mat is not assembled: call assemble() on it first")
    if kind in _DENSE:
        slices = mat.getDenseArray(readonly=True).T if rows else np.empty((layout.n, 0))
        return DenseOperator(layout, slices, mat)
    if kind in ("seqaij", "mpiaij"):
        return SparseOperator(layout, mat)
    plain = _as_aij(mat)
    operator = SparseOperator(layout, SparseOperator(layout, plain).rows())
    operator.host, operator.block_size = mat, mat.getBlockSize()
    plain.destroy()
    return operator
