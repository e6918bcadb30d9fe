"""Check a sparse operator for symmetry and definiteness only if a graph might beat LU and its like."""

from copy import copy

from ...operators.frame import Frame
from ..base import Cost, Engine, Findings, Task

# With its symmetric part and its strong entries: for each entry, for each row, and in the interpreter. All are doubled,
# as it may find no graph.
_ENTRY_WORK = 2 * 25
_ROW_WORK = 2 * 900
_CALLS_WORK = 2 * 3e6


class Surveyed(Engine):
    """The planner surveys whatever it is handed, and goes on with the kind that that shows."""

    def applies(self, task: Task) -> bool:
        assert task.sparse is not None
        return not task.sparse.missing_diagonal

    def cost(self, task: Task) -> Cost:
        return Cost(work=_CALLS_WORK + _ENTRY_WORK * task.A.entries + _ROW_WORK * task.layout.n)

    def fit(self, task: Task) -> Findings:
        yield copy(task.A).after(task.A, Frame())
