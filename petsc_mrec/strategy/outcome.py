"""From a plan's decision to what the user gets: a `Recovery`, a preconditioner, and a line that explains them."""

from dataclasses import dataclass, replace

import numpy as np

from ..engines import stock
from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..operators import Operator
from ..parallel.threads import limited_blas
from ..preconditioner import Preconditioner
from ..recovery import INVERSE_STRUCTURES, Recovery, parts
from ..solvers import Inverse, Solver, table
from ..solvers.base import Failed
from ..solvers.cholesky import can_factor
from ..solvers.tried import Tried
from . import tuning
from .inner import Host, precondition
from .judge import Verdict
from .ledger import Ledger
from .offers import Offer
from .plan import Plan
from .request import Request


@dataclass
class Outcome:
    recovery: Recovery
    route: str
    """``graph``, ``factor``, or a stock method: ``multigrid``, ``icc``, ``cholesky``, ``jacobi`` or ``none``."""
    reason: str
    verdict: Verdict
    solver: Solver | None = None

    def preconditioner(self, host: Host, last: Inverse | None = None) -> Preconditioner:
        """It takes over the inverse of a trial, unless the user is owed another: their own, or multigrid."""
        tried, recovery = self.verdict.solver, self.recovery
        as_tried = tried is not None and not tried.is_direct and not host.options and self.solver is None
        unchanged = parts(recovery).model is self.verdict.fit.model
        built = self.verdict.take_solver() if (as_tried and unchanged) or isinstance(self.solver, Tried) else None
        with limited_blas():
            return precondition(recovery, parts(recovery).operator, host, self.solver, self.verdict.task, built, last)


def recovered(A: Operator, request: Request) -> Recovery:
    """Whatever it costs."""
    with Plan(request.begin(A), request, demand="a recovery was called for") as plan:
        return outcome(plan).recovery


def outcome(plan: Plan) -> Outcome:
    result = _demanded(plan) if plan.ledger is None else _chosen(plan, plan.ledger)
    plan.original.report(f"route: {result.route}: {result.reason}")
    return result


def settled(plan: Plan, host: Host, last: Inverse | None = None) -> tuple[Outcome, Preconditioner]:
    """The best route that can be built. A factorisation that fails gives way to the next."""
    while True:
        try:
            return (chosen := outcome(plan)), chosen.preconditioner(host, last)
        except Failed as failure:
            if not plan.withdraw():
                raise
            plan.task.note(f"{failure}, so another route was taken")


def _demanded(plan: Plan) -> Outcome:
    task = plan.task
    if plan.best is None:
        return _without_products(plan)
    route, verdict = plan.best
    fit, most = verdict.fit, task.settings.max_degree
    if most and isinstance(fit.model, Graph) and (thinned := fit.model.thinned(most)) is not fit.model:
        fit = replace(fit, model=thinned, exact=False, spectrum=None)
    factorisable = not task.dense.is_averaged if task.dense else can_factor(task.layout, tuning.SMALL)
    if plan.is_small and task.settings.max_factor_memory and _is_hard(verdict) and factorisable:
        why = "the operator is small, and no good graph was found"
        verdict = Verdict(stock.diagonal_fit(task), task=task)
        return _stock_outcome(plan, verdict, "cholesky", why, table.DIRECT_DENSE if task.dense else table.DIRECT_SPARSE)
    if fit.jacobi:
        note = "the fit is poor: no graph did better than the operator's diagonal, which is used instead"
        return Outcome(_recovery(plan, task, fit, note), "jacobi", _stock("no graph did better in a trial"), verdict)
    recovery = _recovery(plan, task, fit, *_if_poor(verdict.condition))
    kind = "factor" if fit.structure == "factor" else "graph"
    return Outcome(recovery, kind, f"by {route.name}, without weighing the cost, as {plan.demand}", verdict)


def _is_hard(verdict: Verdict) -> bool:
    return not verdict.fit.exact and (verdict.iterations or 0) > tuning.LONG_SOLVE


def _without_products(plan: Plan) -> Outcome:
    """Jacobi if the diagonal can be read, and otherwise the identity."""
    task, known = plan.original, plan.original.A.diagonal()
    diagonal = np.ones(task.layout.m) if known is None else np.where(known > 0, known, 1)
    graph = Graph.diagonal(task.layout, 1 / diagonal if task.asked in INVERSE_STRUCTURES else diagonal)
    fit = Fit(graph, {"auto": "laplacian", "factor": "inverse"}.get(task.asked, task.asked), "probing")
    why = f"the budget of max_products = {task.settings.max_products} ran out before any graph was found"
    task.notes[:] = [why]
    return Outcome(_recovery(plan, task, fit), "none" if known is None else "jacobi", _stock(why), Verdict(fit))


def _chosen(plan: Plan, ledger: Ledger) -> Outcome:
    choice, route, why = ledger.choice, _route(ledger, ledger.choice), _comparison(ledger)
    verdict = choice.verdict or _diagonal(plan, choice.task)
    assert verdict.task is not None
    if route in ("graph", "factor"):
        reason = f"by {choice.engine}, with {choice.solver.name}; {why}" if route == "graph" else why
        recovery = _recovery(plan, verdict.task, verdict.fit, *_if_poor(verdict.condition))
        return Outcome(recovery, route, reason, verdict, choice.solver)
    return _stock_outcome(plan, verdict, route, why, choice.solver)


def _stock_outcome(plan: Plan, verdict: Verdict, route: str, why: str, solver: Solver) -> Outcome:
    assert verdict.task is not None
    notes = _if_poor(plan.best[1].condition if plan.best else 1.0)
    notes.append(f"no graph is used: the route is '{route}', and this matrix is only a diagonal")
    recovery = _recovery(plan, verdict.task, replace(verdict.fit, method=stock.METHOD), *notes)
    return Outcome(recovery, route, _stock(why), verdict, solver)


def _diagonal(plan: Plan, task: Task) -> Verdict:
    """A graph that was found still shows the null space, and entries that were decoded still help the next set-up."""
    if plan.task.A.frame is task.A.frame and plan.task is not task:
        task = replace(task, attempts=plan.task.attempts)
        task.decoded = plan.task.decoded
    return Verdict(stock.diagonal_fit(task), task=task)


def _comparison(ledger: Ledger) -> str:
    done, rival = ledger.experience.solves, ledger.beaten
    count = done or round(ledger.solves)
    solves = f"{'after' if done else 'for'} {count} solve{'s' * (count > 1)}"
    mine, theirs = (f"{ledger.expected_iterations(offer):.0f}" for offer in (ledger.choice, rival))
    if rival is ledger.choice:
        return f"it needs about {mine} iterations, and no other route pays {solves}"
    bound = (
        "about"
        if rival.solver is not table.ON_DIAGONAL or rival.verdict
        else "at least"
        if ledger.look.steps
        else "an assumed"
    )
    return f"{solves}, about {mine} iterations cost less than {bound} {theirs} with {_name(ledger, rival)}"


def _route(ledger: Ledger, offer: Offer) -> str:
    if offer.solver is table.ON_DIAGONAL:
        return "jacobi" if ledger.look.has_diagonal or offer.verdict else "none"
    return offer.solver.route


def _name(ledger: Ledger, offer: Offer) -> str:
    names = {
        "none": "no preconditioner",
        "factor": "a factor",
        "graph": f"the graph by {offer.engine} and {offer.solver.name}",
    }
    return names.get(_route(ledger, offer), offer.solver.name)


def _stock(why: str) -> str:
    return f"a stock method, not a recovery; {why}"


def _if_poor(condition: float) -> list[str]:
    return [f"the fit is poor: the condition number is at least {condition:.3g}"] if condition > tuning.POOR else []


def _recovery(plan: Plan, task: Task, fit: Fit, *notes: str) -> Recovery:
    """For a fit of this task. A copy of A is kept only if it has been reduced further."""
    A, decoded, extremes = plan.original.A if task.A.frame is plan.original.A.frame else task.A, task.decoded, None
    copy = plan.given.copy
    if fit.spectrum is not None and fit.spectrum.converged:
        lo, hi = fit.spectrum.lo, fit.spectrum.hi
        extremes = (lo, hi) if fit.inverse else (1 / hi, 1 / lo)
    return Recovery(
        fit.model,
        fit.structure,
        "probing" if decoded is not None and fit.method == "entries" else fit.method,
        products=plan.given.products,
        exact=fit.exact and not (copy and copy.gauge.is_noisy),
        notes=[*A.frame.notes(A.layout), *(copy.notes if copy else ()), *plan.task.notes, *notes],
        operator=A,
        extremes=extremes,
        decoded=decoded.rows() if decoded is not None and not fit.inverse else None,
        frame=A.frame,
        copy=copy,
    )
