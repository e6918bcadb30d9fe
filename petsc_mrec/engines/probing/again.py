"""What a set-up can take over from the one before, in a Newton or time loop."""

import scipy.sparse as sp

from ...graphs.graph import Graph
from ...recovery import parts
from ..base import Task


def last_edges(task: Task, structure: str) -> sp.csr_matrix | None:
    """This rank's off-diagonal entries of the last graph, if it was a good one of this structure and A is probed."""
    start = task.start
    if task.stored or start is None or start.structure != structure or task.asked not in ("auto", structure):
        return None
    model, _, decoded, *_, frame = parts(start)
    if not (isinstance(model, Graph) and model.edge_count and decoded is None):
        return None
    is_good = len(start.notes) == len(frame.notes(task.layout))
    return model.off if is_good and frame.flips(task.layout) == task.A.frame.flips(task.layout) else None
