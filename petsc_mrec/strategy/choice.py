"""Turn a finished plan into the chosen route, the line that explains it, and the user's `Recovery`."""

from dataclasses import dataclass, replace

import numpy as np

from ..engines import stock
from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..measures.judge import Verdict
from ..measures.limits import POOR, SMALL
from ..operators import Operator
from ..recovery import INVERSE_STRUCTURES, Recovery
from ..solvers import Price, Solver, table
from ..solvers.cholesky import can_factor
from ..solvers.tried import Tried
from .ledger import Ledger
from .offers import Offer
from .plan import Plan
from .request import Request
from .usage import LONG_SOLVE

_STOCK = "a stock method, not a recovery; "


@dataclass(frozen=True)
class Choice:
    route: str
    """``graph``, ``factor``, or a stock method."""
    reason: str
    task: Task
    verdict: Verdict | None = None
    """None for a stock method on the task's operator."""
    solver: Solver | None = None
    """None for the usual one."""
    price: Price | None = None
    notes: tuple[str, ...] = ()
    obstacle: str | None = None
    """What has left no better route than this one."""

    @property
    def has_measured_graph(self) -> bool:
        """Whether its graph or factor has been judged against the operator, as it is again at each refresh."""
        return self.verdict is not None and not self.verdict.fit.jacobi


def recovered(A: Operator, request: Request) -> Recovery:
    """Whatever it costs."""
    plan = Plan(request.begin(A), request, demand="a recovery was called for").decide()
    plan.release()
    return recovery_of(plan, chosen(plan))


def recovered_again(A: Operator, request: Request, last: Choice) -> Recovery:
    """What a refresh of the `last` choice would have found for A, with no solver."""
    plan = Plan(request.begin(A), request, is_general=last.task.is_general)
    choice = repeated(plan, last) or chosen(plan.decide())
    plan.release()
    return recovery_of(plan, choice)


def chosen(plan: Plan) -> Choice:
    task, host = plan.task, plan.request.host
    if plan.ledger is not None:
        return _cheapest(plan, plan.ledger)
    if plan.kind == "named":
        return on_operator(task, host.options["pc_type"], str(host.inner_demand), table.GENERAL_NAMED)
    if plan.best is None:
        return _without_products(plan.original)
    route, verdict = plan.best
    is_hard = not verdict.fit.exact and (verdict.iterations or 0) > LONG_SOLVE
    if plan.may_factor and is_hard and (not task.dense.is_averaged if task.dense else can_factor(task.layout, SMALL)):
        solver = table.DIRECT_DENSE if task.dense else table.DIRECT_SPARSE
        return on_operator(task, "cholesky", "the operator is small, and no good graph was found", solver, verdict)
    if verdict.fit.jacobi:
        note = "the fit is poor: no graph did better than the operator's diagonal, which is used instead"
        return Choice("jacobi", f"{_STOCK}no graph did better in a trial", task, verdict, notes=(note,))
    why = f"by {route.name}, without weighing the cost, as {plan.demand}"
    return Choice(
        "factor" if verdict.fit.structure == "factor" else "graph", why, task, verdict, notes=_if_poor(verdict)
    )


def repeated(plan: Plan, last: Choice) -> Choice | None:
    """The `last` choice for the plan's operator, if that is like the last one."""
    A, B = plan.task.A, last.task.A
    if plan.task.is_general != last.task.is_general or (plan.demand and not plan.task.is_general):
        return None
    if last.verdict is None:
        forms = [(each.sparse is None, each.dense is None, each.entries, each.frame.flips(A.layout)) for each in (A, B)]
        return replace(last, task=plan.task) if forms[0] == forms[1] else None
    if last.verdict.fit.jacobi or not (verdict := plan.repeat(last.verdict.traits)):
        return None
    solver = Tried() if verdict.solver else None if isinstance(last.solver, Tried) else last.solver
    is_alike = verdict.fit.structure == last.verdict.fit.structure and (
        solver is None or solver.applies(verdict.traits)
    )
    return replace(last, task=plan.task, verdict=verdict, solver=solver) if is_alike else None


def on_operator(task: Task, route: str, why: str, solver: Solver, best: Verdict | None = None) -> Choice:
    note = f"no graph is used: the route is '{route}', and this matrix is only a diagonal"
    return Choice(route, _STOCK + why, task, None, solver, notes=(*(_if_poor(best) if best else ()), note))


def _without_products(task: Task) -> Choice:
    """Jacobi if the diagonal can be read, and otherwise the identity."""
    known = task.A.diagonal()
    diagonal = np.ones(task.layout.m) if known is None else np.where(known > 0, known, 1)
    graph = Graph.diagonal(task.layout, 1 / diagonal if task.asked in INVERSE_STRUCTURES else diagonal)
    fit = Fit(graph, {"auto": "laplacian", "factor": "inverse"}.get(task.asked, task.asked), "probing")
    task.notes[:] = [f"the budget of max_products = {task.settings.max_products} ran out before any graph was found"]
    return Choice("none" if known is None else "jacobi", _STOCK + task.notes[0], task, Verdict(fit))


def _cheapest(plan: Plan, ledger: Ledger) -> Choice:
    offer, route, why = ledger.choice, _route(ledger, ledger.choice), _comparison(ledger)
    if route in ("graph", "factor") and offer.verdict:
        reason = f"by {offer.engine}, with {offer.solver.name}; {why}" if route == "graph" else why
        return Choice(route, reason, offer.task, offer.verdict, offer.solver, offer.price, _if_poor(offer.verdict))
    not_sparse = plan.task.not_sparse if plan.defect else None
    why = "; ".join(str(part) for part in (plan.defect, not_sparse, why) if part)
    choice = on_operator(offer.task, route, why, offer.solver, plan.best[1] if plan.best else None)
    return replace(choice, verdict=offer.verdict, price=offer.price, obstacle=str(not_sparse) if not_sparse else None)


def _comparison(ledger: Ledger) -> str:
    done, rival = ledger.experience.solves, ledger.beaten
    count, is_plain = done or round(ledger.solves), rival.solver is table.ON_DIAGONAL and not rival.verdict
    solves = f"{'after' if done else 'for'} {count} solve{'s' * (count > 1)}"
    mine, theirs = (f"{ledger.expected_iterations(offer):.0f}" for offer in (ledger.choice, rival))
    if rival is ledger.choice or (is_plain and not ledger.pilot.is_consulted):
        return f"it needs about {mine} iterations, and no other route pays {solves}"
    bound = "about" if not is_plain else "at least" if ledger.pilot.steps else "an assumed"
    names = {"none": "no preconditioner", "factor": "a factor"}
    names["graph"] = f"the graph by {rival.engine} and {rival.solver.name}"
    name = names.get(_route(ledger, rival), rival.solver.name)
    return f"{solves}, about {mine} iterations cost less than {bound} {theirs} with {name}"


def _route(ledger: Ledger, offer: Offer) -> str:
    if offer.solver is table.ON_DIAGONAL:
        return "jacobi" if ledger.pilot.has_diagonal or offer.verdict else "none"
    return offer.solver.route


def _if_poor(verdict: Verdict) -> tuple[str, ...]:
    note = f"the fit is poor: the condition number is at least {verdict.condition:.3g}"
    return (note,) if verdict.condition > POOR else ()


def recovery_of(plan: Plan, choice: Choice) -> Recovery:
    """A copy of A is kept only if it has been reduced further."""
    plan.original.report(f"route: {choice.route}: {choice.reason}")
    task, entries, extremes, most = choice.task, plan.given.copy, None, choice.task.settings.max_degree
    # A graph that was found still shows the null space, and entries that were decoded still help the next set-up.
    latest = plan.task if plan.task.A.frame is task.A.frame else task
    fit = choice.verdict.fit if choice.verdict else stock.diagonal_fit(replace(task, best=latest.best))
    if most and isinstance(fit.model, Graph) and (thinned := fit.model.thinned(most)) is not fit.model:
        fit = replace(fit, model=thinned, exact=False, spectrum=None)
    if fit.spectrum is not None and fit.spectrum.converged:
        extremes = (fit.spectrum.lo, fit.spectrum.hi) if fit.inverse else (1 / fit.spectrum.hi, 1 / fit.spectrum.lo)
    A = plan.original.A if task.A.frame is plan.original.A.frame else task.A
    decoded = None if task.is_general or fit.inverse else latest.decoded
    method = "probing" if latest.decoded is not None and fit.method == "entries" else fit.method
    return Recovery(
        fit.model,
        fit.structure,
        stock.METHOD if choice.solver is table.ON_DIAGONAL else method,
        products=plan.given.products,
        exact=fit.exact and not (entries and entries.is_noisy) and not A.frame.is_absolute,
        notes=[*A.frame.notes(A.layout), *(entries.notes if entries else ()), *task.notes, *choice.notes],
        operator=None if task.is_general else A,
        extremes=extremes,
        decoded=decoded and decoded.rows(),
        frame=A.frame,
        copy=entries,
        is_poor=bool(choice.notes or task.notes),
        is_guess=fit.is_guess,
    )
