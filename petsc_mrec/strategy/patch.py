"""A ball of a few hundred rows, on which a graph can be measured against A for about the price of a product.

The ball depends on the global numbering alone, so it is the same on any number of ranks. Every rank gets its entries.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..compat import MPI
from ..errors import InputError
from ..linalg import sparse
from ..linalg.graph import Graph
from ..linalg.lanczos import spectrum
from ..linalg.layout import Layout
from ..linalg.random import white
from ..operators import SparseOperator, smoother
from . import tuning

# Keeps a ball that is a whole floating component definite.
_SHIFT = 1e-9


class Patch:
    def __init__(self, A: SparseOperator) -> None:
        self.A, layout = A, A.layout
        size = max(1, min(tuning.PATCH, int(tuning.PATCH_SHARE * layout.n)))
        self.members = layer = self._centre()
        for _ in range(tuning.PATCH_RADIUS):
            _, columns, values = A.entries_of(self._mine(layer))
            reached = layout.gather(np.unique(columns[values != 0]))
            layer = np.setdiff1d(reached, self.members)[: size - len(self.members)]
            self.members = np.union1d(self.members, layer)
            if not len(layer) or len(self.members) == size:
                break
        self.is_full = len(self.members) == tuning.PATCH
        self._local = self._mine(self.members)
        self._entries = A.entries_of(self._local)

    def _mine(self, rows: np.ndarray) -> np.ndarray:
        layout = self.A.layout
        return rows[(rows >= layout.lo) & (rows < layout.hi)] - layout.lo

    def _centre(self) -> np.ndarray:
        """The sampled row with the most positive entries. Shares are rounded: their last digits vary with the ranks."""
        layout, (diagonal, negative, positive, _) = self.A.layout, self.A.totals
        sample = np.sort((layout.n * (0.5 + 0.618034 * np.arange(tuning.PATCH_SAMPLE)) % layout.n).astype(np.int64))
        mine = self._mine(sample)
        share = np.divide(positive[mine], diagonal[mine], out=np.full(len(mine), -1.0), where=negative[mine] > 0)
        return sample[[layout.gather(share).round(3).argmax()]]

    def _restricted(self, t: np.ndarray, columns: np.ndarray, values: np.ndarray) -> sp.csr_matrix:
        """The submatrix on the ball, from the entries of this rank's rows t."""
        layout, members = self.A.layout, self.members
        place = np.minimum(np.searchsorted(members, columns), len(members) - 1)
        inside = members[place] == columns
        i, j, kept = (layout.gather(array[inside]) for array in (t + layout.lo, place, values))
        return sp.csr_matrix((kept, (np.searchsorted(members, i), j)), (len(members),) * 2)

    def _edges(self, graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t, places = sparse.places(graph.off.indptr, self._local)
        return t, graph.off.indices[places], graph.off.data[places]

    def leak(self, graph: Graph) -> float:
        """The fraction of its members' edges that leave the ball."""
        edges = self._edges(graph)
        total = self.A.layout.sum(len(edges[0]))
        return 1 - self._restricted(*edges).nnz / total if total else 0.0

    def mixes_fields(self, graph: Graph) -> bool:
        """Whether edges join different components of the host's blocks."""
        layout, (t, columns, _) = self.A.layout, self._edges(graph)
        return bool(layout.count((t + layout.lo - columns) % self.A.block_size))

    def large_share(self) -> float:
        """The fraction of its rows' entries that the smoother would keep."""
        layout, (t, _, values) = self.A.layout, self._entries
        return layout.count(np.abs(values) > smoother.SMALL * self.A.diagonal()[t]) / max(layout.sum(len(t)), 1)

    def condition(self, graph: Graph) -> float:
        """Of A relative to the graph, among the vectors that live on the ball; n² if either is indefinite."""
        layout, local = self.A.layout, self._local
        degrees, a = layout.gather(graph.degrees[local]), self._restricted(*self._entries)
        lone = layout.gather(self.A.lone_diagonal()[local])
        a = a @ sp.diags(1.0 * (lone == 0)) + sp.diags(lone) if lone.any() else a  # without Dirichlet columns
        if graph.x is not None:
            x = sp.diags(layout.gather(graph.x[local]))
            a = x @ a @ x
        size, shift = degrees.max(), sp.diags(_SHIFT * degrees)
        a, model = (a + shift) / size, (self._restricted(*self._edges(graph)) + sp.diags(degrees) + shift) / size
        try:
            solve = splu(sp.csc_matrix(model), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
            start = white(0, self.members, 1) * np.sqrt(degrees / size)[:, None]
            alone = Layout(MPI.COMM_SELF, len(start))
            found = spectrum(alone, a.dot, solve, start, tuning.PATCH_STEPS, tuning.PATCH_RTOL).condition
        except (RuntimeError, InputError):
            found = float(layout.n) ** 2
        return layout.max(found)
