"""The first graph of an operator that offers only products: the cheapest exact route that applies, or a heuristic."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..engines import hashed, inverse_probing, noisy, on_pattern
from ..engines.inverse_graph import StructureError
from ..engines.sparsity import sparsity
from ..engines.task import Task
from ..linalg import sparse
from ..linalg.graph import Graph
from ..operators import FunctionOperator, SparseOperator
from ..operators.columns import read_columns
from ..operators.hints import pattern_rows
from ..operators.scaling import balancing
from ..recovery import INVERSE_STRUCTURES, Recovery
from . import detect, judge, stored
from .outcome import Outcome, judged, require_structure

# Below this order, reading all the columns costs no more than probing would.
_SMALL = 120
# White probes: the first block, and each later one while the graph is poor and improving.
_WHITE_PROBES = (240, 192, 384)
# Products kept back for judging a graph.
_RESERVE = 40
# Above this order, comparing all pairs of rows costs more than many products would.
_LARGE = 40_000
_DECODING_PRODUCTS, _MOST_DECODING_PRODUCTS = 255, 2_000
# The least budget on which the homotopy is worth starting.
_HOMOTOPY_PRODUCTS = 2_000
# Rows whose sizes span more than this are balanced before decoding.
_WIDE = 1e9


def first_graph(task: Task, structure: str, start: Recovery | None) -> Outcome:
    layout = task.layout
    if layout.n <= min(_SMALL, task.A.remaining):
        return _from_entries(task, structure, SparseOperator(layout, read_columns(task.A)))
    if start is not None and structure in ("auto", start.structure) and (outcome := _again(task, start)):
        return outcome
    found, longest = detect.by_products(task)
    may_be_sparse = found == "laplacian" or longest <= _SMALL
    if may_be_sparse and structure not in INVERSE_STRUCTURES and (decoded := _decode(task)):
        return _from_entries(task, structure, decoded)
    wanted = found if structure == "auto" else structure
    if wanted != "laplacian":
        try:
            outcome = _inverse(task, wanted, found)
            if structure != "auto" or not outcome.jacobi:
                return outcome
        except StructureError:
            if structure != "auto":
                raise
    if task.pattern is None and task.coordinates is None and layout.n <= min(_WHITE_PROBES[0], task.A.remaining):
        return _from_entries(task, structure, SparseOperator(layout, read_columns(task.A)))
    outcome = _nearly_sparse(task, task.pattern)
    if structure == "laplacian" and outcome.condition > judge.POOR:
        require_structure(task, structure, found)
    return outcome


def _from_entries(task: Task, structure: str, decoded: SparseOperator) -> Outcome:
    """Go on as for an assembled matrix."""
    assembled = task.about(decoded)
    outcome = stored.first_graph(assembled, structure)
    if outcome is None:
        found = detect.of_sparse(assembled, decoded)
        outcome = _inverse(assembled, found, found, pattern_rows(task.layout, decoded.rows()))
    rows = decoded.rows() if outcome.structure == "laplacian" else None
    return replace(outcome, fit=replace(outcome.fit, method="probing", decoded=rows))


def _again(task: Task, start: Recovery) -> Outcome | None:
    """Refit on the last graph. None if the operator's structure has moved."""
    layout, outcome = task.layout, None
    if start._decoded is not None:
        if decoded := _on_pattern(task, pattern_rows(layout, start._decoded)):
            outcome = _from_entries(task, "laplacian", decoded)
    elif isinstance(start._model, Graph) and start.edge_count and not start.notes:
        pattern = pattern_rows(layout, start._model.off)
        if start.structure == "laplacian":
            outcome = _nearly_sparse(task, pattern, _WHITE_PROBES[:1], share=0.3)
            outcome = None if outcome.jacobi or outcome.condition > judge.POOR / 4 else outcome
        elif task.survey.singular == (start.structure == "pinv") and task.survey.singular | _positive(task):
            outcome = _inverse(task, start.structure, start.structure, pattern)
            outcome = None if outcome.poor else outcome
    task.report("the last graph still fits" if outcome else "the last graph does not fit; starting afresh")
    return outcome


def _positive(task: Task) -> bool:
    return not task.layout.count(task.survey.ones <= 0)


def _on_pattern(task: Task, pattern: sp.csr_matrix) -> SparseOperator | None:
    rows = on_pattern.decode(task, pattern)
    return None if rows is None else hashed.completed(task, rows)


def _decode(task: Task) -> SparseOperator | None:
    """All the entries, if A is exactly sparse and the budget allows."""
    layout, A = task.layout, task.A
    if task.pattern is not None and (decoded := _on_pattern(task, task.pattern)):
        return decoded
    size, unit = np.abs(task.survey.images).max(axis=1, initial=0.0), None
    if layout.max(size.max(initial=0.0)) > _WIDE * layout.min(size[size > 0].min(initial=np.inf)) and A.remaining > 200:
        unit = balancing(A, task.survey, task.stream)
        size = np.ones(layout.m)
    balanced = A if unit is None else FunctionOperator(layout, lambda X: A(X * unit[:, None]) * unit[:, None])
    size = np.where(size > 0, size, 1)
    estimate = sparsity(task, balanced, size)
    has_tail = estimate.entries > max(12, 1.25 * estimate.large)
    hinted = task.coordinates is not None
    most = _MOST_DECODING_PRODUCTS if layout.n > _LARGE and not hinted else 0 if has_tail else _DECODING_PRODUCTS
    if np.isinf(estimate.entries) or task.survey.noise * layout.n > 1e-6:
        return None
    if estimate.products > 0.8 * layout.n:
        return SparseOperator(layout, read_columns(A)) if layout.n <= min(A.remaining, most) else None
    if estimate.products > min(most, A.remaining):
        return None
    rows = hashed.decode(task, balanced, estimate, size, min(A.remaining, layout.n, 2 * most))
    if rows is None:
        return None
    return hashed.completed(task, rows if unit is None else sparse.scaled(layout, rows, 1 / unit))


def _inverse(task: Task, wanted: str, found: str, pattern: sp.csr_matrix | None = None) -> Outcome:
    require_structure(task, wanted, wanted)
    fit, finished = inverse_probing.recover(task, wanted == "pinv", task.pattern if pattern is None else pattern)
    if finished:
        return Outcome(wanted, fit)
    require_structure(task, wanted, found)
    outcome = judged(task, wanted, [fit], np.ones(task.layout.m))
    if outcome.poor and wanted == found and task.settings.method == "auto" and task.A.remaining > _HOMOTOPY_PRODUCTS:
        from .proved import last_resort

        outcome = judged(task, wanted, [fit, last_resort(task, wanted)], np.ones(task.layout.m))
    return outcome


def _nearly_sparse(
    task: Task, pattern: sp.csr_matrix | None, blocks: tuple[int, ...] = _WHITE_PROBES, share: float = 1.0
) -> Outcome:
    A, best = task.A, None
    if pattern is not None or task.coordinates is not None:
        blocks = (int(blocks[0] * min(share, 0.5)), *blocks[1:])
    if task.settings.eps is not None or task.settings.method == "descent":
        blocks = blocks[:1]  # descent will make better use of more products
    estimate = noisy.Estimate(task, balancing(A, task.survey, task.stream), pattern)
    for wanted in blocks:
        count = int(min(wanted, max(A.remaining - _RESERVE, 0.8 * A.remaining - 1)))
        if count < wanted:
            task.note_budget()
        if best is not None and count < 16:
            break
        estimate.widen(max(count, 3))
        estimate.refit()
        outcome = judged(task, "laplacian", estimate.graphs(), estimate.diagonal)
        improved = best is None or best.jacobi or (not outcome.jacobi and outcome.condition < best.condition)
        best = outcome if improved else best
        if outcome.condition < judge.POOR / (2 if outcome.jacobi else 1):
            break
        estimate.pattern = None  # it may be what is wrong
    assert best is not None
    return best
