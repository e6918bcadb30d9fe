"""descent: a sparse fit of A⁻¹ or A⁺ from products alone, even where that is dense. Heuristic.

The paper's homotopy over descent: a bounded number of stages of a bounded number of products, and no n² storage.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...dictionaries import AllEdges
from ...graphs.graph import Graph
from ...iterations.lanczos import BlockMap, Spectrum, spectrum
from ...pencil import range_product
from .. import homotopy, reductions
from ..base import Cost, Engine, Findings, Fit, Task
from ..homotopy import LAMBDA_STEPS, RESERVE, SCALE_RTOL
from .steps import adapt, cost

# The shift falls by this factor a stage, which a few steps of descent make up: at most 14 stages, and usually these.
_RATIO, _USUAL_STAGES = 16, 5
# Lanczos steps that tell whether a graph preconditions A itself yet.
_ARRIVAL_STEPS = 30
_ARRIVAL_RTOL = 0.05
# The accuracy of the last fit when the user asks for none.
_EPS = 0.2
# The least budget on which it is worth starting.
_LEAST_PRODUCTS = 2_000


class LastResort(Engine):
    """For an operator that looks like an inverse, after probing has left a poor fit."""

    def applies(self, task: Task) -> bool:
        probed = task.best is not None and task.best.structure in ("inverse", "pinv") and task.best.method == "probing"
        unnamed = task.settings.method == "auto" and task.A.remaining > _LEAST_PRODUCTS
        return probed and unnamed and task.is_symmetric and task.structure == task.signs.structure

    def cost(self, task: Task) -> Cost:
        return cost(task, homotopy.STAGE_EPS) * _USUAL_STAGES + cost(task, _EPS)

    def fit(self, task: Task) -> Findings:
        yield [last_resort(task, task.structure)]


@dataclass
class _Descent:
    """Descent over all edges, as the engine of an inverse homotopy."""

    task: Task

    def fit(self, A: BlockMap, start: Graph, eps: float) -> tuple[Graph, Spectrum]:
        return adapt(self.task, A, start, True, eps)

    def measure(self, A: BlockMap, model: Graph, steps: int = _ARRIVAL_STEPS, rtol: float = _ARRIVAL_RTOL) -> Spectrum:
        layout, null, H = self.task.layout, model.null, range_product(model)
        start = self.task.stream.white(layout.rows, 1)
        start = start if null is None else null.project(start)
        return spectrum(layout, A, H, start, int(min(steps, self.task.A.remaining)), rtol, null)


def last_resort(task: Task, structure: str) -> Fit:
    """A fit of A⁻¹ ("inverse") or A⁺ ("pinv")."""
    reduction, engine = reductions.reduced(task, task.A, structure, AllEdges()), _Descent(task)
    identity = reductions.sparse_identity(task, reduction)
    anchor = np.copy if reduction.null is None else reduction.null.project
    with task.reserving(RESERVE):
        lam = engine.measure(reduction.B, identity, LAMBDA_STEPS).hi
        eps = task.settings.eps or _EPS
        start = identity.times(1 / lam)
        graph = homotopy.follow(task, engine, reduction.B, anchor, start, eps, lam, ratio=_RATIO)
    found = engine.measure(reduction.B, graph, RESERVE, SCALE_RTOL)
    model = replace(graph.times(1 / found.hi), x=reduction.x)
    return Fit(model, structure, "descent", spectrum=Spectrum(found.lo / found.hi, 1.0, found.converged))
