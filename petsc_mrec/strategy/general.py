"""A stock method for a sparse operator that can have no graph, as it is unsymmetric or indefinite.

Each of a few methods is set up and tried in turn, until one converges fast enough. Heuristic.
"""

import math
from typing import NamedTuple

import numpy as np

from ..engines import decoding, stock
from ..engines.base import Task
from ..errors import BadValues
from ..graphs.graph import Graph
from ..iterations import orthomin
from ..iterations.lanczos import BlockMap
from ..operators import BudgetSpent, Operator, SparseOperator
from ..operators.frame import Frame
from ..operators.symmetry import ROUNDED_ENTRIES, ROUNDED_PRODUCTS, asymmetries
from ..parallel.random import white
from ..preconditioner import Preconditioner
from ..recovery import Recovery
from ..solvers import Inverse, Problem, general, table
from ..solvers.general import GeneralPC
from ..solvers.named import OURS
from . import tuning
from .inner import Host
from .ledger import Experience

# No reduction is made, and CG is not to be trusted.
_FOR_GMRES = Frame(asymmetry=1.0)


class Stock(NamedTuple):
    recovery: Recovery
    route: str
    reason: str
    preconditioner: Preconditioner


def _stock(task: Task, route: str, why: str, inverse: Inverse | None = None) -> Stock:
    A, copy, model = task.given, task.given.copy, Graph.diagonal(task.layout, np.ones(task.layout.m))
    notes = [
        *(copy.notes if copy else ()),
        f"no graph is used: the route is '{route}', and this matrix is the identity",
    ]
    recovery = Recovery(
        model,
        "laplacian",
        stock.METHOD,
        products=A.products,
        notes=notes,
        decoded=copy and copy.rows,
        frame=_FOR_GMRES,
        copy=copy,
    )
    reason = f"a stock method, not a recovery; {why}"
    task.report(f"route: {route}: {reason}")
    return Stock(
        recovery, route, reason, Preconditioner(recovery, None, inverse or table.ON_DIAGONAL.build(Problem(model)))
    )


def unpreconditioned(task: Task, why: str) -> Stock:
    return _stock(task, "none", why)


def _entries(task: Task) -> SparseOperator | None:
    A = task.given
    return A.sparse or (None if A.copy is None else A.copy.operator(A))


def named(task: Task, host: Host) -> Stock:
    """The user's PC on the operator's entries, which are known."""
    A = _entries(task)
    assert A is not None
    pc = GeneralPC(A, host.dm).set_up(host.options, host.prefix)
    return _stock(task, pc.pc.getType(), f"-{host.prefix}pc_type was given", pc)


def _is_unsymmetric(A: Operator, task: Task) -> bool:
    """Raises if it is not finite. Rows of very different sizes are evened out."""
    diagonal, probes = A.diagonal(), task.stream.white(A.layout.rows, 3 if A.stored else 2)
    if diagonal is not None:
        probes = probes / np.sqrt(np.where(np.isfinite(diagonal) & (diagonal != 0), np.abs(diagonal), 1))[:, None]
    rounding = ROUNDED_ENTRIES if A.stored and A.copy is None else ROUNDED_PRODUCTS / tuning.MARGIN
    return bool(asymmetries(A.layout, probes, A(probes)).max() > rounding)


def _rate(A: Operator, inverse: BlockMap, sizes: np.ndarray, steps: int) -> float:
    """The share of the residual that a step leaves. Its smooth part is as large as its noise, unless it is null."""
    layout, weight = A.layout, 1 / np.where(sizes > 0, sizes, 1)[:, None]
    b = white(0, layout.rows, 1)
    is_singular = A.host is not None and bool(A.host.getNullSpace())
    b = A(b) if is_singular else (b + 1) * sizes[:, None]
    with np.errstate(all="ignore"):
        try:
            reached, _, taken = orthomin.race(layout, A, [inverse], b, weight, steps, tuning.GENERAL_GOAL, None)
        except BadValues:  # the inverse has overflowed
            return math.inf
    return float(np.nan_to_num(reached[0] ** (1 / taken), nan=math.inf))


def _is_quick(task: Task, experience: Experience) -> bool:
    """Whether GMRES would be done with a shell before its entries were found."""
    if experience.is_strong or experience.unaided > tuning.LEAST_PRODUCTS:
        return False
    rate = _rate(task.given, lambda r: r, np.ones(task.layout.m), tuning.GENERAL_LOOK)
    return rate ** (tuning.LEAST_PRODUCTS / tuning.MARGIN) < 10**-experience.digits


def instead(task: Task, host: Host, experience: Experience, refusal: BadValues, is_any: bool) -> Stock:
    """For an operator that the search for a graph has refused. That stands unless it is unsymmetric, or `is_any`."""
    given, A = task.given, _entries(task)
    given.tally.budget = task.settings.max_products or math.inf
    try:
        needs_graph = host.options.get("pc_type") in OURS
        if needs_graph or given.dense is not None or not (_is_unsymmetric(A or given, task) or is_any):
            raise refusal
        if A is None:
            if not host.options and _is_quick(task, experience):
                return unpreconditioned(task, f"{refusal}, and it needs too few iterations for its entries to pay")
            A = decoding.copied(task).operator(given)
    except decoding.NotSparse as reason:
        if experience.unaided:  # it has been solved so, and can go on
            experience.is_strong = True
            return unpreconditioned(task, f"{refusal}; and {reason}")
        raise BadValues(f"{refusal}; and {reason}") from None
    except BudgetSpent:
        raise refusal from None
    if not A.layout.count(sizes := np.abs(A.diagonal()) + A.totals.negative + A.totals.positive):
        raise refusal
    return named(task, host) if "pc_type" in host.options else _best(task, A, sizes, host, experience, str(refusal))


def _best(task: Task, A: SparseOperator, sizes: np.ndarray, host: Host, experience: Experience, why: str) -> Stock:
    best: tuple[float, str, Inverse | None] = 1.0, "none", None
    slow: tuple[str, ...] = ()
    methods = general.methods(A, task.settings.factor_bytes, experience.is_strong, experience.transposes)
    for method in (each for each in methods if each.route not in experience.too_slow):
        pc = GeneralPC(A).set_up(method.options | host.options, host.prefix)
        rate = math.inf if A.layout.count(pc.has_failed()) else _rate(A, pc, sizes, method.steps)
        task.report(f"{method.route}: a step leaves {rate:.2g} of the residual")
        best, (*_, beaten) = sorted([best, (rate, method.route, pc)], key=lambda each: each[0])
        if beaten is not None:
            beaten.destroy()
        if rate <= method.rate:
            experience.too_slow += slow
            break
        slow += (method.route,)
    else:
        experience.too_slow = ()
    return _stock(task, best[1], f"{why}; in a trial, a step left {best[0]:.2g} of the residual", best[2])
