"""All the entries of a small operator, from its products with the n columns of the identity."""

from dataclasses import dataclass

from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.columns import read_columns
from .. import budgets
from ..base import Cost, Engine, Findings, Task
from ..pursuit import ROUNDING

# The products that it takes to find that no other engine suits.
_PRODUCTS_OF_OTHER_ENGINES = 20


@dataclass(frozen=True)
class Columns(Engine):
    last_chance: bool = False
    """Whether landmarks come next, which are cheaper with a hint and as good where A cannot be a graph."""

    def applies(self, task: Task) -> bool:
        n, hinted = task.layout.n, task.pattern is not None or task.coordinates is not None
        # What the engines after this one would take; more if trying them would leave too little to read the columns.
        rival = (
            budgets.EXACT if self.last_chance or task.A.remaining < n + _PRODUCTS_OF_OTHER_ENGINES else budgets.PROBING
        )
        affordable = not task.stored and n <= min(rival, task.A.remaining)
        return affordable and not (self.last_chance and (hinted or task.evidence.inexact))

    def cost(self, task: Task) -> Cost:
        return Cost(task.layout.n, 10 * task.layout.n**2)

    def fit(self, task: Task) -> Findings:
        rows = read_columns(task.A)
        if task.survey.noise > ROUNDING:  # each column has an error of its own, which is no asymmetry of A
            rows = (rows + sparse.transpose(task.layout, rows)) / 2
        yield SparseOperator(task.layout, rows)
