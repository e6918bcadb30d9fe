"""An offer is one way to solve: a solver on a graph or on the operator, with its price."""

from dataclasses import dataclass, replace

from ..engines.base import Task
from ..graphs.factor import Factor
from ..graphs.graph import Graph
from ..measures.judge import Verdict
from ..measures.limits import DOUBT, MARGIN, POOR
from ..solvers import Price, Problem, Solver, Traits, table
from ..solvers.product import factor_work
from ..solvers.tried import Tried
from .request import Host


@dataclass(eq=False)
class Offer:
    solver: Solver
    price: Price
    task: Task
    traits: Traits
    engine: str | None = None
    verdict: Verdict | None = None
    """The name of the route that found the fit, and how good that is. A stock method has neither."""
    upfront: float = 0.0
    """The work that that route has yet to spend."""

    @property
    def key(self) -> str:
        """What decides its iterations, which are remembered under it: an inexact graph, or else the solver."""
        if self.verdict is None:
            return self.solver.route
        return type(self.solver).__name__ if self.verdict.fit.exact else str(self.engine)

    @property
    def is_watched(self) -> bool:
        """Whether its forecast is so unsure that it must prove itself on the host's system before its first solve."""
        return self.task.is_general or (self.verdict is not None and self.verdict.fit.is_guess)

    def counted(self, budget: float, host: Host) -> "Offer | None":
        """After the solver's analysis or trial: see `Solver.counted`."""
        task = self.task
        model = self.verdict.fit.model if self.verdict else Graph.diagonal(task.layout, task.survey.ones)
        problem = Problem(
            model,
            task.sparse,
            self.traits.system,
            host.prefix,
            host.options,
            dm=host.dm,
            memory=task.settings.factor_bytes,
        )
        found = self.solver.counted(problem, self.traits, budget)
        return found and replace(self, solver=found[0], price=found[1])


def quoted(solvers: tuple[Solver, ...], task: Task, traits: Traits, **facts: object) -> list[Offer]:
    """From those that apply."""
    applying = (solver for solver in solvers if solver.applies(traits))
    return [Offer(solver, solver.price(traits), task, traits, **facts) for solver in applying]  # type: ignore[arg-type]


def of_fit(engine: str, verdict: Verdict, traits: Traits) -> list[Offer]:
    """A trial has set up its solver, and has its own forecast. Any other fit is priced by its traits."""
    fit, task, iterations = verdict.fit, verdict.task, verdict.iterations
    assert task is not None
    if iterations is None:
        solvers = table.ON_BODIES if traits.system.has_rotations else table.ON_GRAPHS
        return quoted((table.ON_INVERSE,) if fit.inverse else solvers, task, traits, engine=engine, verdict=verdict)
    iterations *= DOUBT if fit.condition > POOR and not fit.jacobi else 1
    solver: Solver = table.ON_INVERSE if verdict.solver is None else Tried()
    price = Price(0, traits.entries if verdict.solver is None else verdict.solver.use, iterations)
    if isinstance(fit.model, Factor):
        solver, price = table.ON_FACTOR, Price(0, factor_work(fit.model), iterations)
    elif fit.jacobi:  # a diagonal that was estimated can be worse than none
        solver, price = table.ON_DIAGONAL, Price(0, traits.n, MARGIN * iterations)
    return [Offer(solver, price, task, traits, engine, verdict)]
