"""A ball of rows on which a graph can be measured against A, for about the price of a product."""

import numpy as np
import scipy.sparse as sp

from ..compat import MPI
from ..errors import InputError
from ..graphs import sparse
from ..graphs.graph import Graph
from ..iterations.lanczos import spectrum
from ..operators.ball import SHIFT, SIZE, Ball
from ..parallel.layout import Layout
from ..parallel.random import white
from ..solvers import smoother

# Lanczos on a patch: its steps, and its tolerance.
_PATCH_STEPS = 20
_PATCH_RTOL = 0.05


class Patch(Ball):
    @property
    def is_full(self) -> bool:
        return len(self.members) == SIZE

    @property
    def is_mesh(self) -> bool:
        """Whether most of its rows' entries stay within it."""
        return 2 * self.matrix.nnz > self.A.layout.sum(len(self.entries[0]))

    def _edges(self, graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t, places = sparse.places(graph.off.indptr, self.local)
        return t, graph.off.indices[places], graph.off.data[places]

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
        size, shift = degrees.max(), sp.diags(SHIFT * degrees)
        a, model = (a + shift) / size, (self.restricted(*self._edges(graph)) + sp.diags(degrees) + shift) / size
        try:
            solve = splu(sp.csc_matrix(model), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            start = white(0, self.members, 1) * np.sqrt(degrees / size)[:, None]
            alone = Layout(MPI.COMM_SELF, len(start))
            found = spectrum(alone, a.dot, solve, start, _PATCH_STEPS, _PATCH_RTOL).condition
        except (RuntimeError, InputError):
            found = float(layout.n) ** 2
        return layout.max(found)
