"""Build the preconditioner that was chosen, or give the last one new values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..compat import event
from ..engines import stock
from ..engines.base import Task
from ..errors import NotDefinite
from ..operators import Operator, SparseOperator
from ..operators.fields import System
from ..operators.ground import weak_ground
from ..operators.survey import survey
from ..parallel.random import Stream
from ..parallel.threads import limited_blas
from ..preconditioner import Preconditioner
from ..recovery import INVERSE_STRUCTURES, Recovery, load, parts
from ..solvers import Inverse, Problem, Solver, table
from ..solvers.base import Failed
from ..solvers.product import Function
from ..solvers.tried import Tried
from .choice import Choice, chosen, on_operator, recovery_of
from .plan import Plan
from .request import Host, Request


@dataclass
class Outcome:
    choice: Choice
    recovery: Recovery
    preconditioner: Preconditioner
    given: Operator
    is_refreshed: bool = False

    @property
    def may_be_unsymmetric(self) -> bool:
        """For more than its Dirichlet rows. Collective."""
        return self.choice.task.is_general or self.preconditioner.frame.is_skew(self.given.layout)

    @cached_property
    def is_null_certain(self) -> bool:
        """Whether the operator's row sums bear out the null space that the recovery has, if it has one. Collective."""
        (model, A, *_), found = parts(self.recovery), self.choice.task.survey
        if model.null is None or A is None:
            return True
        if not found.probes.shape[1]:  # the recovery was loaded
            found = survey(A, Stream(0), lenient=True)
        sizes = found.sizes if (diagonal := A.diagonal()) is None else np.abs(diagonal)
        return not A.layout.count(weak_ground(model.null, found.ones, sizes))


def _problem(recovery: Recovery, A: Operator | None, host: Host, task: Task | None = None) -> Problem:
    model, _, decoded, *_ = parts(recovery)
    stored = (task.decoded or task.A.sparse) if task else None
    stored = stored or (SparseOperator(model.layout, decoded) if decoded is not None else A.sparse if A else None)
    system = task.system if task and not task.is_general else System()
    return Problem(model, stored, system, host.prefix, host.options, dense=task.dense if task else None, dm=host.dm)


def _usual(recovery: Recovery, problem: Problem, host: Host) -> Solver:
    heuristic = recovery.method in ("entries", "probing") and not recovery.exact
    return table.usual(problem, recovery.structure in INVERSE_STRUCTURES, host.smooth, heuristic)


def precondition(recovery: Recovery, A: Operator | None, host: Host) -> Preconditioner:
    """With the usual solver, for a recovery that was made elsewhere."""
    problem = _problem(recovery, A, host)
    return Preconditioner(recovery, A, _usual(recovery, problem, host).build(problem))


def loaded(A: Operator, request: Request) -> Outcome:
    with event("MRecRecover"):
        recovery = load(str(request.host.load), like=A)
    route = "factor" if recovery.structure == "factor" else "graph" if recovery.edge_count != 0 else "jacobi"
    with event("MRecInnerSetUp"):
        preconditioner = precondition(recovery, parts(recovery).operator, request.host)
    return Outcome(Choice(route, f"loaded from {request.host.load}", request.task(A)), recovery, preconditioner, A)


def unpreconditioned(A: Operator, request: Request, why: str) -> Outcome:
    task = request.task(A).as_general()
    choice = replace(on_operator(task, "none", why, table.ON_DIAGONAL), obstacle=why)
    recovery = Recovery(stock.diagonal_fit(task).model, "laplacian", stock.METHOD, notes=choice.notes)
    return Outcome(choice, recovery, Preconditioner(recovery, None, Function(A.layout, np.copy, "as it is")), A)


def built(plan: Plan, last: Outcome | None = None) -> Outcome:
    """The best route that can be built. A factorisation that fails gives way to the next."""
    while True:
        try:
            return build(plan, chosen(plan), last)
        except Failed as failure:
            if not plan.withdraw():
                raise
            plan.task.note(f"{failure}, so another route was taken")
        except NotDefinite as defect:
            plan.give_up_graph(defect)
        last = None


def build(plan: Plan, choice: Choice, last: Outcome | None) -> Outcome:
    """It takes over the `last` preconditioner; and the inverse of a trial, unless the user is owed another."""
    recovery, host, verdict = recovery_of(plan, choice), plan.request.host, choice.verdict
    problem = _problem(recovery, A := parts(recovery).operator, host, choice.task)
    if verdict and verdict.solver:
        is_usual = (
            not (choice.solver or verdict.solver.is_direct or host.options) and problem.model is verdict.fit.model
        )
        problem = replace(
            problem, built=verdict.take_solver() if is_usual or isinstance(choice.solver, Tried) else None
        )
    solver = choice.solver or _usual(recovery, problem, host)
    old: Inverse | None = last.preconditioner.without_inverse() if last else None
    is_same = last is not None and solver == last.choice.solver and not problem.built
    with event("MRecInnerSetUp"), limited_blas():
        if old is not None and not is_same:
            old.destroy()
        inverse = solver.refresh(old, problem) if old and is_same else solver.build(replace(problem, last=old))
    preconditioner = Preconditioner(recovery, A, inverse)
    return Outcome(
        replace(choice, solver=solver), recovery, preconditioner, plan.given, is_same and plan.ledger is None
    )
