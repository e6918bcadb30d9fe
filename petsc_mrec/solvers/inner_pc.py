"""One application of a PC of PETSc's, as an `Inverse`."""

import copy

import numpy as np
import scipy.sparse as sp

from ..compat import PETSc, clear_hypre_errors, default_options, failed_reason, set_failed_reason
from ..graphs import sparse
from ..parallel.layout import Layout
from .base import PRIVATE_PREFIX, Inverse

# PETSc's factorisations test pivots against absolute tolerances, so a matrix of any other size is rescaled.
_PLAIN_SIZES = (1e-4, 1e12)


def _size(layout: Layout, values: np.ndarray) -> float:
    return layout.max(max(values.max(initial=0.0), -values.min(initial=0.0)))


def is_plain(layout: Layout, values: np.ndarray) -> bool:
    """Whether a matrix with these entries needs no rescaling."""
    size = _size(layout, values)
    return not size or _PLAIN_SIZES[0] < size < _PLAIN_SIZES[1]


class OnVectors(Inverse):
    """An inverse whose `apply` is its own, on PETSc's vectors."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.vectors = layout, (layout.vec(), layout.vec())

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        if b.ndim > 1:
            x[...] = self(b)
            return
        with self.vectors[0] as values:
            values[:] = b
        self.apply(*self.vectors)
        x[:] = self.vectors[1].array_r

    def destroy(self) -> None:
        for vector in self.vectors:
            vector.destroy()


class InnerPC(OnVectors):
    """For a sparse matrix S, which is positive definite if it is `symmetric`. It is ready after `set_up`."""

    def __init__(
        self, layout: Layout, S: sp.csr_matrix | PETSc.Mat, block_size: int = 1, symmetric: bool = True
    ) -> None:
        """S is this rank's rows, or else a Mat whose diagonal `is_plain`, which is shared and never changed."""
        super().__init__(layout)
        self.factor = 1.0
        """By which the entries have been multiplied."""
        self._options: tuple[str, dict[str, str]] | None = None
        if isinstance(S, PETSc.Mat):
            self.mat = copy.copy(S)
        else:
            if not is_plain(layout, S.data):
                self.factor = 1 / _size(layout, S.data)
            self.mat = sparse.to_mat(layout, S if self.factor == 1 else S * self.factor, block_size)
            if symmetric:
                self.mat.setOption(PETSc.Mat.Option.SPD, True)
        self.pc = PETSc.PC().create(layout.comm)
        self.pc.setOperators(self.mat)

    def near(self, modes: np.ndarray | None) -> "InnerPC":
        """Give a matrix of its own a near-null space, from an orthonormal block."""
        if modes is not None:
            vectors = [self.mat.createVecRight() for _ in modes.T]
            for vector, mode in zip(vectors, modes.T, strict=True):
                vector.array_w[:] = mode
            space = PETSc.NullSpace().create(vectors=vectors, comm=self.layout.comm)
            self.mat.setNearNullSpace(space)
            for petsc_object in (space, *vectors):
                petsc_object.destroy()
        return self

    def set_up(self, options: dict[str, str], prefix: str = PRIVATE_PREFIX) -> "InnerPC":
        """With these options, except where the database has others. It is destroyed if that raises."""
        self._options = prefix, options
        try:
            self.pc.setOptionsPrefix(prefix)
            with default_options(prefix, options):
                self.pc.setFromOptions()
                self._set_up()
        except Exception:
            clear_hypre_errors()
            self.destroy()
            raise
        return self

    @property
    def is_set_up(self) -> bool:
        return self._options is not None

    def renew(self) -> None:
        """After its Mat has got new values. PETSc keeps what depends on the pattern alone."""
        assert self._options is not None
        set_failed_reason(self.pc, 0)
        self.pc.setReusePreconditioner(False)
        with default_options(*self._options):
            self._set_up()

    def _set_up(self) -> None:
        self.pc.setUp()
        self.pc.setUpOnBlocks()
        self.pc.setReusePreconditioner(True)  # a shared Mat's owner may change it and keep the preconditioner

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.pc.apply(b, x)
        if self.factor != 1:
            x.scale(self.factor)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.pc.view(viewer)

    def has_failed(self) -> bool:
        return bool(failed_reason(self.pc))

    def destroy(self) -> None:
        super().destroy()
        for petsc_object in (self.pc, self.mat):
            petsc_object.destroy()
