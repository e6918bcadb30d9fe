"""Sparse Cholesky as a `Solver`, of the operator itself or of the recovered matrix."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...compat import has_package
from ...operators import SparseOperator
from ...parallel.layout import Layout
from ..base import Failed, Inverse, Price, Problem, Solver, scaled
from ..traits import Traits
from .counts import Counts, as_if_planar, widest_separator
from .factor import Factor

DIRECT_LIMIT = 40_000
"""Up to this order the factor of a graph is cheap even in three dimensions."""
# Shifts of the unit diagonal, which keep a factor definite: at any contrast, on a null space that is not known, and
# where the entries were stored to few digits. The operator itself starts from 1e-12.
_SHIFTS = 1e-14, 1e-12, 1e-7
_ANALYSIS_ENTRY_WORK = 15
_ANALYSIS_ROW_WORK = 300
# For each entry of the factor.
_FACTORISATION_ENTRY_WORK = 55
_SOLVE_ENTRY_WORK = 4
_DENSE_OPERATION_WORK = 0.1
# PETSc's own loops take this long for an operation.
_PLAIN_OPERATION = 0.5
_BYTES_A_FACTOR_ENTRY = 16
# With the work space and our copy.
_BYTES_A_MATRIX_ENTRY = 36
# An analysis that takes at most this share of the budget is made even if the separators are wide, as hubs make them.
_CHEAP_ANALYSIS_SHARE = 0.05
# That search, and the count, stop as soon as they have found this many budgets of work.
_MOST_COUNTED_BUDGETS = 4


def can_factor(layout: Layout, limit: float = math.inf) -> bool:
    return layout.n <= limit and (layout.comm.size == 1 or has_package("mumps"))


@dataclass(frozen=True)
class Cholesky(Solver):
    on_operator: bool = False
    is_small: bool = False
    """Whether the factor is so small, and used so often, that PETSc's own loops are the quickest."""
    analysed: list[Factor] = field(default_factory=list, compare=False)
    """What `counted` has left for `build`."""

    name, is_direct = "sparse Cholesky", True

    @property
    def route(self) -> str:  # type: ignore[override]
        return "cholesky" if self.on_operator else "graph"

    def applies(self, traits: Traits) -> bool:
        suits = traits.is_symmetric if self.on_operator else traits.has_graph
        return suits and (traits.ranks == 1 or has_package("mumps"))

    def price(self, traits: Traits) -> Price:
        entries = traits.stored if self.on_operator else traits.entries
        price = self._price(as_if_planar(traits.n, entries), entries, traits)
        return price._replace(setup=price.setup + _analysis(traits.n, entries), is_optimistic=True)

    def _price(self, counts: Counts, entries: float, traits: Traits) -> Price:
        """Ranks share a factor's work less well than a product's."""
        operation = _PLAIN_OPERATION if self._package(traits.ranks) == "petsc" else _DENSE_OPERATION_WORK
        setup = (
            _FACTORISATION_ENTRY_WORK * counts.entries + operation * counts.operations + _ANALYSIS_ENTRY_WORK * entries
        )
        share, iterations = math.sqrt(traits.ranks), 2 if self.on_operator else traits.exact_iterations
        return Price(share * setup, share * _SOLVE_ENTRY_WORK * counts.entries, iterations)

    def counted(self, problem: Problem, traits: Traits, budget: float) -> tuple[Solver, Price] | None:
        S, optimistic = self._matrix(problem), self.price(traits)
        free_bytes = problem.memory - _BYTES_A_MATRIX_ENTRY * S.entries / traits.ranks
        worth_counting = _analysis(traits.n, S.entries) / _CHEAP_ANALYSIS_SHARE
        if free_bytes <= 0:
            return None
        if budget < worth_counting:
            widest = S.layout.max(
                widest_separator(S.parts[0], (_MOST_COUNTED_BUDGETS * budget / _DENSE_OPERATION_WORK) ** (1 / 3))
            )
            if (least := min(optimistic.setup + _DENSE_OPERATION_WORK * widest**3, worth_counting)) > budget:
                return self, optimistic._replace(setup=least)
        factor = Factor(S, _SHIFTS[self.on_operator], self._package(traits.ranks))
        affordable = _MOST_COUNTED_BUDGETS * budget / _FACTORISATION_ENTRY_WORK
        counts = factor.counts(min(free_bytes / _BYTES_A_FACTOR_ENTRY, affordable))
        if (factor.own_memory() or _BYTES_A_FACTOR_ENTRY * counts.entries) <= free_bytes:
            return replace(self, analysed=[factor]), self._price(counts, S.entries, traits)
        factor.destroy()
        is_cut_short = counts.entries == math.inf and affordable < free_bytes / _BYTES_A_FACTOR_ENTRY
        return (self, optimistic._replace(setup=_MOST_COUNTED_BUDGETS * budget)) if is_cut_short else None

    def build(self, problem: Problem) -> Inverse:
        *shifts, last = _SHIFTS[self.on_operator :]
        for shift in shifts:
            with suppress(Failed):
                return self._factorised(problem, shift)
        return self._factorised(problem, last)

    def refresh(self, inverse: Inverse, problem: Problem) -> Inverse:
        assert isinstance(factor := inverse.unscaled, Factor)
        if not self.analysed and factor.refill(self._matrix(problem)):
            self.analysed.append(factor)
        else:
            factor.destroy()
        return self.build(problem)

    def _factorised(self, problem: Problem, shift: float) -> Inverse:
        package, x = self._package(problem.model.layout.comm.size), getattr(problem.model, "x", None)
        factor = self.analysed.pop() if self.analysed else Factor(self._matrix(problem), shift, package)
        factor.factorise().use = _SOLVE_ENTRY_WORK * as_if_planar(factor.layout.n, factor.entries).entries
        return scaled(factor, factor.x if x is None or self.on_operator else x * factor.x, problem.model.null)

    def release(self) -> None:
        while self.analysed:
            self.analysed.pop().destroy()

    def _matrix(self, problem: Problem) -> SparseOperator:
        return problem.sparse if self.on_operator else SparseOperator(problem.model.layout, problem.model.definite()[0])

    def _package(self, ranks: int) -> str:
        if ranks == 1 and (self.is_small or has_package("suitesparse")):
            return "petsc" if self.is_small else "cholmod"
        return "mumps" if has_package("mumps") else "petsc"


def _analysis(n: float, entries: float) -> float:
    return _ANALYSIS_ENTRY_WORK * entries + _ANALYSIS_ROW_WORK * n
