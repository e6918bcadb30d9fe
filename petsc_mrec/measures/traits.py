"""Collect the properties of an operator or a graph on which the solvers' prices depend."""

import math
import timeit
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from ..engines.base import Fit, Task
from ..graphs.graph import Graph
from ..operators import Operator, SparseOperator
from ..solvers import Traits
from ..solvers.approximate import entries_to_eliminate
from ..solvers.product import DENSE_ENTRY
from ..solvers.traits import GRID_ROW, PATCH_CONDITION
from .patch import Patch

# A graph is taken for a mesh if its numbering is smoother than this.
_MESH_SMOOTHNESS = 0.01
# The last operator's traits stand if its graph had as many entries, within this share.
_SAME_ENTRIES = 0.05
# A shell's product is priced at no fewer entries a row than this, and at a power of it.
_PRICE_STEP = 4
# The order of the matrix whose product gives the time of one entry.
_REFERENCE_ROWS = 8_000


@cache
def _entry_seconds() -> float:
    columns = (np.arange(_REFERENCE_ROWS)[:, None] + np.arange(GRID_ROW)).ravel() % _REFERENCE_ROWS
    matrix = sp.csr_matrix((np.ones(len(columns)), columns, GRID_ROW * np.arange(_REFERENCE_ROWS + 1)))
    return min(timeit.repeat(partial(matrix.dot, np.ones(_REFERENCE_ROWS)), number=1, repeat=4)) / len(columns)


def timed_entries(A: Operator) -> float:
    """A shell's product in entries a row: the slowest rank's best time, rounded so that nearly every run agrees."""
    layout, seconds = A.layout, A.tally.seconds if A.tally.seconds < math.inf else 0.0
    entries = layout.max(seconds / _entry_seconds()) * layout.comm.size / layout.n
    return _PRICE_STEP ** round(math.log(max(entries, _PRICE_STEP), _PRICE_STEP))


def product_work(A: Operator, per_row: float | None) -> float:
    """Of one product with the operator as it was given. Only a clock can tell that of a shell, unless the user does."""
    if A.stored:
        return A.entries * (DENSE_ENTRY if A.dense else 1)
    return (per_row or timed_entries(A)) * A.layout.n


def of(task: Task) -> Traits:
    A, layout = task.sparse, task.layout
    traits = Traits(layout.n, layout.comm.size, task.A.entries)
    if A is None:
        return replace(traits, is_symmetric=not (task.dense and task.dense.is_averaged))
    if task.is_general:
        missing = A.missing_diagonal
        return replace(traits, zero_diagonal=missing, smoothness=1.0 if missing else A.smoothness)
    is_mesh, is_symmetric = A.smoothness < _MESH_SMOOTHNESS, A.unsymmetric is None
    return replace(traits, is_mesh=is_mesh, is_banded=A.is_banded, is_symmetric=is_symmetric, system=task.system)


def expected(task: Task, condition: float) -> Traits:
    A, n = task.sparse, task.layout.n
    if A is None:
        return replace(
            of(task),
            stored=task.A.entries or (GRID_ROW * n if task.is_general else 0),
            entries=GRID_ROW * n,
            condition=condition,
        )
    if task.is_general:
        return replace(of(task), entries=min(A.entries, GRID_ROW * n), condition=condition)
    entries = n + round(A.census.strong) / task.system.fields
    smoothed = 0 if A.is_graph else min(A.entries, GRID_ROW * entries)
    return replace(of(task), entries=entries, condition=1 if A.is_graph else condition, smoothed=smoothed)


def entries_of(graph: Graph) -> int:
    return 2 * graph.edge_count + graph.layout.n


def measured(task: Task, fit: Fit, A: SparseOperator, last: Traits | None) -> Traits:
    """The `last` operator's stand for this one's, if its graph was about as large."""
    graph, entries = fit.graph, entries_of(fit.graph)
    traits = replace(
        of(task), entries=entries, condition=fit.condition, eliminated=entries_to_eliminate(graph, entries)
    )
    if fit.exact:
        return traits
    if last and last.smoothed and graph.x is None and abs(entries / last.entries - 1) < _SAME_ENTRIES:
        return replace(last, entries=entries, system=task.system)
    patch = Patch(A)
    traits = replace(traits, is_mesh=patch.is_mesh, smoothed=patch.large_share() * A.entries if graph.x is None else 0)
    if fit.trusted:
        return traits
    condition = patch.condition(graph)
    has_graph = condition <= PATCH_CONDITION and not (task.system.fields == 1 and patch.mixes_fields(graph))
    return replace(traits, condition=condition, has_graph=has_graph)
