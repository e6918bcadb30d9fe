"""The first graph of an operator whose entries can be read."""

from dataclasses import replace

from ..engines import heavy, regression, strong
from ..engines.inverse_graph import StructureError
from ..engines.task import Fit, Task
from ..operators import DenseOperator, SparseOperator
from . import detect, judge
from .outcome import Outcome, judged, require_structure

# Thresholds to try when the usual graph is poor: anisotropy wants a high one, jumping coefficients a low one.
_OTHER_THETAS = (0.0, 0.6)
_MASS_CONDITION = 10
_SMALL = 200
# Up to this order a full matrix may still be a few finite elements, so the sparse rule is tried on it too.
_BOTH_WAYS = 1_000


def first_graph(task: Task, structure: str) -> Outcome | None:
    """None if A is a block-separable inverse in sparse storage, which probing handles in time linear in its size."""
    A, layout = task.A, task.layout
    assert isinstance(A, (DenseOperator, SparseOperator))
    found = detect.of_dense(task, A) if isinstance(A, DenseOperator) else detect.of_sparse(task, A)
    wanted = found if structure == "auto" else structure
    # In a small pseudoinverse the negative entries, which balance the rows, are as large as the positive ones.
    doubtful = structure == "auto" and found == "laplacian" and task.survey.singular and layout.n <= _SMALL
    doubtful = doubtful and bool(layout.count(A.rows().data > 0) > layout.count(A.diagonal()))
    nearly_full = isinstance(A, SparseOperator) and layout.sum(A.local_entries) > layout.n**2 / 10
    if nearly_full and (doubtful or wanted != "laplacian" or _full_and_no_graph(A)):
        return first_graph(task.about(DenseOperator(layout, A.rows().T.toarray(order="C"))), structure)
    if doubtful and isinstance(A, DenseOperator) and (fit := regression.recover(task, A, pseudo=True)[0]).exact:
        return Outcome("pinv", fit)
    if wanted != "laplacian":
        if isinstance(A, SparseOperator):
            require_structure(task, wanted, found)
            return None
        try:
            return _inverse(task, A, wanted, found)
        except StructureError:
            if structure != "auto":
                raise
    outcome = _laplacian(task, A)
    if structure == "laplacian" and outcome.condition > judge.POOR:
        require_structure(task, structure, found)
    return outcome


def _full_and_no_graph(A: DenseOperator | SparseOperator) -> bool:
    assert isinstance(A, SparseOperator)
    return A.layout.sum(A.local_entries) > 0.9 * A.layout.n**2 and not strong.is_graph(A)


def _inverse(task: Task, A: DenseOperator, wanted: str, found: str) -> Outcome:
    require_structure(task, wanted, wanted)
    fit, in_class = regression.recover(task, A, pseudo=wanted == "pinv")
    if not fit.exact:
        require_structure(task, wanted, found)
    if fit.exact or (in_class and task.settings.solves == 1):
        return Outcome(wanted, fit)
    return judged(task, wanted, [fit], A.diagonal())


def _laplacian(task: Task, A: DenseOperator | SparseOperator) -> Outcome:
    diagonal = A.diagonal()
    fits = heavy.recover(task, A) if isinstance(A, DenseOperator) else None
    if fits and task.layout.n > _BOTH_WAYS:
        return judged(task, "laplacian", fits, diagonal)
    if isinstance(A, DenseOperator):
        A = SparseOperator(task.layout, A.rows())
    fit = strong.recover(task, A)
    if fits and not (fit.exact and task.layout.n <= _SMALL):
        return judged(task, "laplacian", fits if fit.exact else [*fits, fit], diagonal)
    if fit.exact and _certified(fit):
        return Outcome("laplacian", fit)
    if fit.exact and not task.layout.count(fit.graph.off.data < 0):
        outcome = judged(task, "laplacian", [replace(fit, exact=False)], diagonal, jacobi_only=True)
        return outcome if outcome.condition < _MASS_CONDITION else Outcome("laplacian", fit)
    if fit.exact:
        judged(task, "laplacian", [fit], diagonal, jacobi_only=True)  # raises if it finds A indefinite
        return Outcome("laplacian", fit)
    if judge.looks_good(A, fit.graph):
        return Outcome("laplacian", fit)
    outcome = judged(task, "laplacian", [fit], diagonal)
    if outcome.condition > judge.POOR / 2 and task.A.remaining > 100:
        others = [strong.recover(task, A, theta) for theta in _OTHER_THETAS]
        outcome = judged(task, "laplacian", [fit, *others], diagonal)
    return outcome


def _certified(fit: Fit) -> bool:
    """Diagonal dominance proves that an exact graph is semidefinite; a trial has to vouch for the others.

    One with positive entries alone also goes to trial, as it may be a mass matrix, which needs no multigrid.
    """
    graph, layout = fit.graph, fit.graph.layout
    dominant = not layout.count(graph.ground < -1e-6 * graph.degrees)
    return dominant and (graph.edge_count == 0 or bool(layout.count(graph.off.data < 0)))
