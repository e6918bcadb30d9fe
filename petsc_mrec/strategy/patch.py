"""A ball of rows on which a graph can be measured against A, for about the price of a product."""

import numpy as np
import scipy.sparse as sp

from ..compat import MPI
from ..errors import InputError
from ..graphs import sparse
from ..graphs.graph import Graph
from ..iterations.lanczos import spectrum
from ..operators import SparseOperator
from ..operators.ball import Ball
from ..parallel.layout import Layout
from ..parallel.random import white
from ..solvers import smoother
from . import tuning

# Keeps a ball that is a whole floating component definite.
_SHIFT = 1e-9


class Patch(Ball):
    def __init__(self, A: SparseOperator) -> None:
        super().__init__(A, max(1, min(tuning.PATCH, int(tuning.PATCH_SHARE * A.layout.n))))
        self.is_full = len(self.members) == tuning.PATCH

    def _edges(self, graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t, places = sparse.places(graph.off.indptr, self.local)
        return t, graph.off.indices[places], graph.off.data[places]

    def leak(self, graph: Graph) -> float:
        """The fraction of its members' edges that leave the ball."""
        edges = self._edges(graph)
        total = self.A.layout.sum(len(edges[0]))
        return 1 - self.restricted(*edges).nnz / total if total else 0.0

    def contrast(self, graph: Graph) -> float:
        """The ratio of the strong edges to the weak ones, each beside its row's diagonal."""
        t, _, values = self._edges(graph)
        shares = self.A.layout.gather(np.abs(values) / graph.degrees[t])
        return float(np.divide(*np.quantile(shares, [0.9, 0.1]))) if len(shares) else 1.0

    def depth(self) -> float:
        """How many times as deep as the ball the whole is, from the share of each one's diagonal that is grounded."""
        layout, (diagonal, negative, positive, _), a = self.A.layout, self.A.totals, self.definite()
        linked = negative + positive > 0
        whole = layout.sum(np.abs(self.A.totals.sums[linked] / diagonal[linked]).sum()) / layout.n
        own, plane = np.abs(a @ np.ones(a.shape[0]) / a.diagonal()).mean(), np.sqrt(layout.n / a.shape[0])
        return float(min(own / whole, plane) if whole else plane)

    def definite(self) -> sp.csr_matrix:
        """A on the ball, made definite."""
        return self.matrix + sp.diags(np.where((diagonal := self.matrix.diagonal()) > 0, _SHIFT * diagonal, 1))

    def mixes_fields(self, graph: Graph) -> bool:
        """Whether edges join different components of the host's blocks."""
        layout, (t, columns, _) = self.A.layout, self._edges(graph)
        return bool(layout.count((t + layout.lo - columns) % self.A.block_size))

    def large_share(self) -> float:
        """The fraction of its rows' entries that the smoother would keep."""
        layout, (t, _, values) = self.A.layout, self.entries
        return layout.count(np.abs(values) > smoother.SMALL * self.A.diagonal()[t]) / max(layout.sum(len(t)), 1)

    def condition(self, graph: Graph) -> float:
        """Of A relative to the graph, among the vectors that live on the ball; n² if either is indefinite."""
        from scipy.sparse.linalg import splu

        layout, local = self.A.layout, self.local
        degrees, a = layout.gather(graph.degrees[local]), self.matrix
        if graph.x is not None:
            x = sp.diags(layout.gather(graph.x[local]))
            a = x @ a @ x
        size, shift = degrees.max(), sp.diags(_SHIFT * degrees)
        a, model = (a + shift) / size, (self.restricted(*self._edges(graph)) + sp.diags(degrees) + shift) / size
        try:
            solve = splu(sp.csc_matrix(model), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            start = white(0, self.members, 1) * np.sqrt(degrees / size)[:, None]
            alone = Layout(MPI.COMM_SELF, len(start))
            found = spectrum(alone, a.dot, solve, start, tuning.PATCH_STEPS, tuning.PATCH_RTOL).condition
        except (RuntimeError, InputError):
            found = float(layout.n) ** 2
        return layout.max(found)
