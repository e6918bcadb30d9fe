"""Complete LU factors, with pivoting: by KLU, UMFPACK or MUMPS, and by LAPACK for a dense matrix."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...compat import has_package
from ...errors import BadValues
from ...graphs import sparse
from ...operators import SparseOperator
from ...parallel.random import white
from ..base import Failed, Inverse, Price, Problem, Solver
from ..cholesky.counts import (
    Counts,
    as_if_planar,
    by_minimum_degree,
    by_separator,
    minimum_degree_name,
    widest_separator,
)
from ..product import DENSE_ENTRY
from ..traits import Traits
from .pc import General, GeneralPC
from .trial import row_sizes

# The work of each entry of L in the factorisation and in a solve, and of an operation in dense blocks. U is as large.
_ENTRY_WORK = 70
_SOLVE_WORK = 4
_OPERATION_WORK = 0.1
# MUMPS takes this much more for each row of a solve, and this much for entering it, whatever the size.
_MUMPS_ROW_WORK = 300
_MUMPS_CALL_WORK = 1e5
# The work of a minimum degree ordering and of its counts, for each entry of the matrix.
_ORDERING_WORK = 120
# That ordering is made if it takes at most this share of the next best offer's work.
_ORDERING_SHARE = 0.1
_BYTES_AN_ENTRY_OF_L = 28
# With fewer operations than this for each entry of L there are no dense blocks, and plain loops are the quickest.
_SPARSE_OPERATIONS = 60
# A sound factor leaves at most this share of a residual.
_SOUND_RESIDUAL = 1e-8
# This share will do for the last package that can be tried.
_USEFUL_RESIDUAL = 0.1
# A factor that errs by more than this share of a solution may have met a null space.
_SOUND_ERROR = 1e-2
# It has, if it magnifies noise by this factor.
_SINGULAR_GROWTH = 1e11
# Entries that were differenced leave a null space this much less singular, and its pivots at most this large.
_NOISY_SINGULAR_GROWTH = 1e7
_NOISY_NULL_PIVOT = 1e-6
# A dense factor's work for each unit of the cube of its order.
_DENSE_CUBIC_WORK = 1 / 60

_OPTIONS = {
    "klu": {},
    "umfpack": {},
    "mumps": {"mat_mumps_icntl_14": "100", "mat_mumps_icntl_24": "1"},  # room for pivoting, and null pivots
    "petsc": {"pc_factor_shift_type": "nonzero"},
}


def _packages(traits: Traits, counts: Counts) -> tuple[str, ...]:
    """The quickest first. PETSc's own loops do not pivot, and MUMPS alone gets past a null space."""
    is_sparse, is_serial = counts.operations < _SPARSE_OPERATIONS * counts.entries, traits.ranks == 1
    pivoting = ["klu" if is_sparse else "umfpack"] * (is_serial and has_package("suitesparse"))
    pivoting += ["mumps"] * has_package("mumps")
    return ("petsc",) * (is_serial and ((is_sparse and not traits.zero_diagonal) or not pivoting)) + tuple(pivoting)


def _is_noisy(A: SparseOperator) -> bool:
    return A.copy is not None and A.copy.is_noisy


@dataclass(frozen=True)
class LU(General):
    packages: tuple[str, ...] = ()
    """To try in turn. `counted` chooses them."""

    name, route = "sparse LU", "lu"
    is_direct = True

    @property
    def pivots(self) -> bool:
        return self.packages[0] != "petsc"

    def applies(self, traits: Traits) -> bool:
        return traits.ranks == 1 or has_package("mumps")

    def price(self, traits: Traits) -> Price:
        """A chain, or a tree, fills in nothing."""
        least = Counts(traits.stored / 2 + traits.n / 2, 2 * traits.stored)
        return self._price(least, traits)._replace(is_optimistic=True)

    def _price(self, counts: Counts, traits: Traits) -> Price:
        """Ranks share a factor's work less well than a product's."""
        setup, use = _ENTRY_WORK * counts.entries + _OPERATION_WORK * counts.operations, _SOLVE_WORK * counts.entries
        if _packages(traits, counts)[0] == "mumps":
            overhead = _MUMPS_ROW_WORK * traits.n + _MUMPS_CALL_WORK
            setup, use = setup + 5 * overhead, use + overhead
        return Price(math.sqrt(traits.ranks) * setup, math.sqrt(traits.ranks) * use, 2)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        """From the widths of a breadth-first search, which hubs inflate; or else from an ordering, on one rank."""
        A, capacity = problem.sparse, problem.memory * traits.ranks / _BYTES_AN_ENTRY_OF_L
        width = A.layout.max(widest_separator(A.parts[0], traits.n))
        counts = by_separator(as_if_planar(traits.n, traits.stored), traits.n, width)
        is_in_doubt = counts.entries > capacity or self._price(counts, traits).setup > budget
        if is_in_doubt and capacity and traits.ranks == 1 and _ORDERING_WORK * traits.stored < _ORDERING_SHARE * budget:
            pattern = abs(A.rows())
            pattern = SparseOperator(A.layout, pattern + sparse.transpose(A.layout, pattern))
            counts = min(counts, by_minimum_degree(pattern, min(capacity, counts.entries)))
        if counts.entries > capacity:
            return None
        return replace(self, packages=_packages(traits, counts)), self._price(counts, traits)

    def options(self, problem: Problem) -> dict[str, str]:
        package, A = self.packages[0], problem.sparse
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": package} | _OPTIONS[package]
        if package == "petsc":
            options["pc_factor_mat_ordering_type"] = "natural" if A.is_banded else minimum_degree_name()
            options |= {"pc_factor_nonzeros_along_diagonal": "0"} if A.census.odd else {}
        if package == "mumps" and _is_noisy(A):
            options["mat_mumps_cntl_3"] = str(_NOISY_NULL_PIVOT)
        return options

    def build(self, problem: Problem) -> Inverse:
        for first in range(len(self.packages)):
            with suppress(Failed):
                return self._checked(General.build(replace(self, packages=self.packages[first:]), problem), problem)
        raise Failed("the LU factorisation failed")

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        assert isinstance(inverse, GeneralPC)
        with suppress(Failed):
            if inverse.has_taken(problem):
                return self._checked(self._set_up(inverse, problem), problem)
        inverse.destroy()
        return self.build(problem)

    def _checked(self, pc: Inverse, problem: Problem) -> Inverse:
        """By one solve, with a right-hand side that is in the range of a singular matrix too."""
        assert isinstance(pc, GeneralPC)
        A, layout, sizes = problem.sparse, pc.layout, row_sizes(problem.sparse)[:, None]
        noise, is_last = white(0, layout.rows, 1), pc.pc.getFactorSolverType() == self.packages[-1]
        with suppress(BadValues), np.errstate(all="ignore"):
            error = pc(image := A.uncounted(noise)) - noise
            left, whole = (layout.norm((each / sizes)[:, 0]) for each in (A.uncounted(error), image))
            is_exact = not _is_noisy(A) and layout.norm(error[:, 0]) <= _SOUND_ERROR * math.sqrt(layout.n)
            growth = 0 if is_last or is_exact else layout.max(np.abs(pc(noise * sizes)).max(initial=0.0))
            is_regular = growth < (_NOISY_SINGULAR_GROWTH if _is_noisy(A) else _SINGULAR_GROWTH)
            if is_regular and left <= (_USEFUL_RESIDUAL if is_last else _SOUND_RESIDUAL) * whole:
                return pc
        pc.destroy()
        raise Failed("the LU factorisation failed")


class DenseLU(General):
    """Of each rank's diagonal block, as PETSc has no distributed one of its own."""

    name, route = "dense LU", "lu"

    def price(self, traits: Traits) -> Price:
        order = traits.n / traits.ranks
        setup, use = _DENSE_CUBIC_WORK * traits.n * order**2, DENSE_ENTRY * traits.n * order
        return Price(setup, use, 2 if traits.ranks == 1 else traits.jacobi / 2, is_optimistic=True)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        layout = problem.model.layout
        return (
            (self, self.price(traits)._replace(is_optimistic=False))
            if 8 * layout.max(layout.m) ** 2 <= problem.memory
            else None
        )

    def options(self, problem: Problem) -> dict[str, str]:
        assert problem.dense is not None and problem.dense.host is not None
        is_sequential = problem.dense.host.getType() == "seqdense"
        return {"pc_type": "lu"} if is_sequential else {"pc_type": "bjacobi", "sub_pc_type": "lu"}
