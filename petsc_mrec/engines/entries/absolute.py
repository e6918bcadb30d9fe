"""A graph in place of a symmetric indefinite matrix, for the Krylov methods that need a definite preconditioner.

The ideal is |A|, which has the absolute values of A's eigenvalues. The rows are split by the signs of their diagonal
entries, and each part is made positive. Its negative entries are then the edges, and the sizes of its row sums are the
ground. A shifted Laplacian L - σI so becomes L + σI. The smaller part, such as a saddle point's constraints, also gets
the diagonal of its Schur complement. The result is definite by construction; how close it is to |A| is heuristic.
"""

import numpy as np

from ...graphs import sparse
from ...graphs.graph import Graph
from ...operators import SparseOperator
from ...operators.frame import Frame
from ...operators.totals import rounded
from ...parallel.layout import Halo
from ..base import Cost, Engine, Findings, Task

_ENTRY_WORK = 60


class AbsoluteValue(Engine):
    def applies(self, task: Task) -> bool:
        return task.A.stored

    def cost(self, task: Task) -> Cost:
        return Cost(work=_ENTRY_WORK * task.A.entries)

    def fit(self, task: Task) -> Findings:
        A, layout = task.A.sparse or task.A.dense, task.layout
        assert A is not None
        rows, diagonal = A.rows(), A.diagonal()
        i, j, values = sparse.entries(layout, (rows + sparse.transpose(layout, rows)) / 2)
        sign = 1 if layout.count(diagonal > 0) >= layout.count(diagonal < 0) else -1
        t, signs, pivots = i - layout.lo, np.where(sign * diagonal > 0, sign, -sign), Halo(layout, j).fetch(diagonal)
        is_within, values = (signs[t] == sign) == (sign * pivots > 0), signs[t] * values
        sums = np.bincount(t[is_within], values[is_within], layout.m)
        is_across = ~is_within & (signs[t] != sign)
        schur = np.bincount(t[is_across], values[is_across] ** 2 / np.abs(pivots[is_across]), layout.m)
        is_edge = is_within & (values < 0) & (i != j)
        edges = sparse.from_entries(layout, i[is_edge], j[is_edge], values[is_edge])
        graph = Graph(layout, edges, np.abs(rounded(sums.astype(float), np.abs(diagonal))) + schur).pinned()
        yield SparseOperator(layout, graph.rows()).after(A, Frame(is_absolute=True))
