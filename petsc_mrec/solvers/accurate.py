"""Solves to ten digits with a recovered matrix: by Cholesky where that is cheap, and otherwise by CG."""

from typing import Any

import numpy as np

from ..compat import PETSc
from ..graphs import sparse
from ..parallel.vectors import by_columns
from .base import PRIVATE_PREFIX, Around, Inverse, Problem
from .cholesky import DIRECT_LIMIT, Cholesky, can_factor
from .table import cycle_for, is_diagonal

_RTOL = 1e-10
_MOST_STEPS = 500


class _Context:
    """For PCPYTHON, without the `destroy` that it would call."""

    def __init__(self, inverse: Inverse) -> None:
        self._inverse = inverse

    def apply(self, _pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._inverse.apply(b, x)


class _ConjugateGradients(Around):
    def __init__(self, model: Any, inner: Inverse) -> None:
        super().__init__(inner)
        self.in_lanes, self._null, self._mat = False, model.null, sparse.to_mat(self.layout, model.rows())
        self._ksp = PETSc.KSP().create(self.layout.comm)
        self._ksp.setOptionsPrefix(PRIVATE_PREFIX)
        self._ksp.setOperators(self._mat)
        self._ksp.setType("cg")
        self._ksp.setTolerances(rtol=_RTOL, atol=0, max_it=_MOST_STEPS)
        self._pc = self._ksp.getPC()
        self._pc.setType("python")
        self._pc.setPythonContext(_Context(inner))

    def solve(self, b: np.ndarray, x: np.ndarray) -> None:
        block = b[:, None] if b.ndim == 1 else b
        block = block if self._null is None else self._null.project(block)
        x[...] = by_columns(self.layout, self._ksp.solve, block).reshape(b.shape)

    def once(self) -> Inverse:
        for petsc_object in (self._pc, self._ksp, self._mat):
            petsc_object.destroy()
        return self.inner

    def destroy(self) -> None:
        self.once().destroy()


def accurate(model: Any) -> Inverse:
    """For a `Graph` or a `Combination`, on its range."""
    problem = Problem(model)
    if is_diagonal(model):
        return cycle_for(model).build(problem)
    if can_factor(model.layout, DIRECT_LIMIT):
        return Cholesky().build(problem)
    return _ConjugateGradients(model, cycle_for(model).build(problem))
