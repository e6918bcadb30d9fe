"""A complete sparse Cholesky factor: CHOLMOD's or PETSc's own on one rank, and MUMPS's on several."""

from dataclasses import dataclass

from ..compat import has_package
from ..parallel.layout import Layout
from .base import Inverse, Price, Problem, Solver, scaled
from .inner_pc import InnerPC
from .matrices import unit_diagonal
from .traits import Traits

DIRECT_LIMIT = 40_000
"""Up to this order the factor of a graph is cheap even in three dimensions."""
# Keeps the factor of the operator definite on a null space that is not known; and that of a graph at any contrast.
_SHIFT, _ROUNDING = 1e-12, 1e-14
# A solve with a graph's factor, for each entry of the graph.
_USE = 50


def can_factor(layout: Layout, limit: int) -> bool:
    return layout.n <= limit and (layout.comm.size == 1 or has_package("mumps"))


@dataclass(frozen=True)
class Cholesky(Solver):
    on_operator: bool = False
    is_small: bool = False
    """Whether the factor is so small, and used so often, that PETSc's own plain loops are the quickest."""

    name = "Cholesky"

    @property
    def route(self) -> str:  # type: ignore[override]
        return "cholesky" if self.on_operator else "graph"

    def price(self, traits: Traits) -> Price:
        return Price(0, _USE * traits.entries, traits.exact_iterations)

    def build(self, problem: Problem) -> Inverse:
        layout = problem.model.layout
        rows, x = (problem.sparse.rows(), None) if self.on_operator else problem.model.definite()
        entries = layout.sum(rows.nnz)
        if self.on_operator or self.is_small:
            rows, unit = unit_diagonal(layout, rows, _SHIFT if self.on_operator else _ROUNDING)
            x = unit if x is None else x * unit
        pc = InnerPC(layout, rows).set_up({"pc_type": "cholesky", **self._package(layout)}, problem.prefix)
        pc.is_direct, pc.use = True, _USE * entries
        return scaled(pc, x, problem.model.null)

    def _package(self, layout: Layout) -> dict[str, str]:
        if layout.comm.size == 1 and (self.is_small or not has_package("suitesparse")):
            return {"pc_factor_mat_ordering_type": "amd" if has_package("suitesparse") else "nd"}
        return {"pc_factor_mat_solver_type": "cholmod" if layout.comm.size == 1 else "mumps"}
