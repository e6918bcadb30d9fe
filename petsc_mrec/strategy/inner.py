"""The second half of a route: from a recovery and a solver to a preconditioner."""

from dataclasses import dataclass, field

from ..compat import PETSc, options_under
from ..engines.base import Task
from ..operators import Operator, SparseOperator
from ..operators.fields import System
from ..preconditioner import Preconditioner
from ..recovery import INVERSE_STRUCTURES, Recovery, parts
from ..settings import INNER_PREFIX
from ..solvers import Inverse, Problem, Solver, table


@dataclass(frozen=True)
class Host:
    """What the user has said of the inner PC."""

    prefix: str = INNER_PREFIX
    options: dict[str, str] = field(default_factory=lambda: options_under(INNER_PREFIX))
    """Named without the prefix."""
    smooth: bool | None = None
    dm: PETSc.DM | None = None
    """It tells a PC such as fieldsplit of the fields."""

    @property
    def demand(self) -> str | None:
        """Options of the inner PC are about a graph, and so ask for one."""
        return next((f"-{self.prefix}{name} was given" for name in self.options), None)


def precondition(
    recovery: Recovery,
    A: Operator | None,
    host: Host,
    solver: Solver | None = None,
    task: Task | None = None,
    built: Inverse | None = None,
    last: Inverse | None = None,
) -> Preconditioner:
    """With the `solver` that was chosen for a `task`, or else the usual one. For `built` and `last` see `Problem`."""
    model, _, decoded, *_ = parts(recovery)
    stored, system, dense = (task.decoded, task.system, task.dense) if task else (None, System(), None)
    if stored is None:
        stored = SparseOperator(model.layout, decoded) if decoded is not None else A.sparse if A else None
    problem = Problem(model, stored, system, host.prefix, host.options, built, last, dense)
    if solver is None:
        heuristic = recovery.method in ("entries", "probing") and not recovery.exact
        solver = table.usual(problem, recovery.structure in INVERSE_STRUCTURES, host.smooth, heuristic)
    return Preconditioner(recovery, A, solver.build(problem))
