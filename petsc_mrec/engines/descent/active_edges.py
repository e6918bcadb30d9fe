"""The edges that descent is using, out of all n²/2: which to drop, and which to add.

An unused edge b is worth adding if ‖Uᵀb‖²/‖Vᵀb‖² is well above 1. It enters with a small leverage w·bᵀL⁻¹b, and it
leaves when its leverage has faded. Each vertex prices its neighbours' neighbours, its hints and, for a dense or
matrix-free operator of moderate order, every other vertex.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...dictionaries import AllEdges, Edges
from ...graphs import search, sparse
from ...graphs.graph import Graph
from ...parallel.layout import Halo
from ..base import Task
from ..candidates import column_lists, two_steps_away

# The most that a step multiplies or divides a weight by.
CLIP = 4.0
# Up to this order, all the pairs are fewer numbers than the sketches would be.
_LISTED = 100
_ALL_PAIRS = 25_000
_CANDIDATES = 40
_WORTH_ADDING = 1.3
_ENTERING_LEVERAGE = 0.3
_FADED_LEVERAGE = 0.01
# A vertex with no ground gets this fraction of the mean, from which steps can raise it.
_SEED_GROUND = 1e-3


@dataclass
class Samples:
    X: np.ndarray
    """Scaled so that ‖Xᵀb‖² estimates bᵀL⁻¹b."""
    U: np.ndarray
    V: np.ndarray
    factor: np.ndarray
    """What the step multiplies each weight by."""
    power: float


class ActiveEdges:
    dictionary: Edges
    w: np.ndarray

    def __init__(self, task: Task, start: Graph, signed: bool, max_degree: float) -> None:
        self.task, self.layout, self.start, self.max_degree = task, start.layout, start, max_degree
        self.signs = (-1.0, 1.0) if signed or self.layout.count(start.off.data > 0) else (-1.0,)
        self._hints = self._hinted_candidates()
        self._groundable = np.ones(self.layout.m, bool) if start.null is None else start.null.labels < 0
        self._use(start.thinned(max_degree))

    def _hinted_candidates(self) -> np.ndarray | None:
        task, layout = self.task, self.layout
        if task.pattern is not None:
            return column_lists(layout, task.pattern, _CANDIDATES)
        if task.coordinates is not None:
            return search.nearest(layout, layout.rows, task.coordinates, _CANDIDATES)
        if A := task.A.sparse:
            return column_lists(layout, A.entries_above(1e-3, A.diagonal(), signed=True), _CANDIDATES)
        return None

    def _use(self, graph: Graph) -> None:
        layout = self.layout
        mean = layout.sum(np.maximum(graph.ground, 0).sum()) / layout.n
        ground = np.maximum(graph.ground, self._groundable * np.minimum(_SEED_GROUND * mean, 1e-3 * graph.degrees))
        i, j, values = sparse.entries(layout, sparse.with_diagonal(layout, graph.off, ground))
        used = (i <= j) & (values != 0)
        self._set(Edges(layout, i[used], j[used], np.sign(values[used])), np.abs(values[used]))

    def _set(self, dictionary: Edges, w: np.ndarray) -> None:
        if hasattr(self, "dictionary"):
            self.dictionary.release()
        self.dictionary, self.w, dictionary.null = dictionary, w, self.start.null

    def graph(self) -> Graph:
        return replace(self.dictionary.combination(self.w), x=self.start.x)

    def degree(self) -> float:
        return 2 * self.layout.count((self.dictionary.sign != 0) & (self.w > 0)) / self.layout.n

    def list_all(self) -> bool:
        """Use every pair, the new ones at weight zero, if there are so few that exact descent can take them."""
        layout, old = self.layout, self.dictionary
        if layout.n > min(_LISTED, self.task.A.remaining / 2 - 60):
            return False
        every = AllEdges(signed=len(self.signs) > 1).listed(layout)
        allowed = (every.sign != 0) | self._groundable[every.i - layout.lo]
        every = Edges(layout, every.i[allowed], every.j[allowed], every.sign[allowed])
        table = np.zeros((layout.m, layout.n, 3))
        table[old.i - layout.lo, old.j, old.sign.astype(int)] = self.w
        self._set(every, table[every.i - layout.lo, every.j, every.sign.astype(int)])
        return True

    def keep_significant(self, w: np.ndarray, eps: float) -> bool:
        """After `list_all`, drop the edges that hardly count. True if the degree limit took others too."""
        self.w, layout = w, self.layout
        identity = np.eye(layout.n)[layout.lo : layout.hi]
        values, vectors = np.linalg.eigh(layout.gather(np.ascontiguousarray(self.dictionary.solve(w, identity))))
        leverage = w * self.dictionary.quadratic((vectors * np.sqrt(np.maximum(values, 0)))[layout.lo : layout.hi])
        significant = leverage > eps / (2 * layout.n)
        keep = self._within_degree(leverage * significant)
        limited = bool(layout.count(significant & ~keep))
        self._use(self.dictionary.combination(w * keep).pinned())
        return limited

    def _within_degree(self, leverage: np.ndarray) -> np.ndarray:
        is_edge = self.dictionary.sign != 0
        return ~is_edge | (leverage > self.layout.cutoff(leverage[is_edge], self.max_degree * self.layout.n / 2))

    def update(self, samples: Samples, grow: bool) -> None:
        layout, resistance = self.layout, self.dictionary.quadratic(samples.X)
        # The less of the spectrum an edge carries, the further it can move.
        boldness = np.where(self.dictionary.sign != 0, 0.9 / (np.minimum(self.w * resistance, 1) + 0.35), 1)
        w = self.w * np.clip(samples.factor**boldness, 1 / CLIP, CLIP)
        leverage = w * resistance
        alive = (leverage > _FADED_LEVERAGE) | (samples.factor > 1)
        graph = self.dictionary.combination(w * self._within_degree(leverage * alive))
        if grow:
            half = self._priced(samples, graph)
            graph = Graph(layout, graph.off + half + sparse.transpose(layout, half), graph.ground, null=graph.null)
        self._use(graph.pinned() if grow else graph.thinned(self.max_degree).pinned())

    def _priced(self, samples: Samples, graph: Graph) -> sp.csr_matrix:
        """Each vertex's best new edge, as entries above the diagonal."""
        layout = self.layout
        pools = [two_steps_away(layout, graph.off), *([] if self._hints is None else [self._hints])]
        if self._hints is None and layout.n <= _ALL_PAIRS:
            pools += [self._best_of_all(samples, sign) for sign in self.signs]
        pool = np.hstack(pools)
        t, place = np.nonzero((pool >= 0) & (pool != layout.rows[:, None]))
        pairs = sparse.from_entries(layout, layout.rows[t], pool[t, place], np.ones(len(t)))
        i, j, _ = sparse.entries(layout, pairs - pairs.multiply(graph.off != 0))
        offers = Edges(layout, np.tile(i, len(self.signs)), np.tile(j, len(self.signs)), np.repeat(self.signs, len(i)))
        ratio = offers.quadratic(samples.U) / np.maximum(offers.quadratic(samples.V), 1e-300)
        best = np.full(layout.m, _WORTH_ADDING)
        np.maximum.at(best, offers.i - layout.lo, ratio)
        chosen = ratio == best[offers.i - layout.lo]
        i, j, sign = offers.i[chosen], offers.j[chosen], offers.sign[chosen]
        resistance = Edges(layout, i, j, sign).quadratic(samples.X)
        # Edges that crowd onto one vertex share the leverage.
        crowd = np.bincount(np.concatenate((i, layout.route(j)[0])) - layout.lo, minlength=layout.m)
        crowd = np.maximum(crowd[i - layout.lo], Halo(layout, j).fetch(crowd))
        w = _ENTERING_LEVERAGE * np.minimum(ratio[chosen] ** (0.5 / samples.power) - 1, 2) / resistance / crowd
        return sparse.from_entries(layout, *layout.route(np.minimum(i, j), np.maximum(i, j), sign * w))

    def _best_of_all(self, samples: Samples, sign: float) -> np.ndarray:
        def lifted(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Rows whose inner products are ‖Yᵢ + sign·Yⱼ‖²."""
            norms, ones = np.einsum("ik,ik->i", Y, Y)[:, None], np.ones((len(Y), 1))
            return np.hstack([2 * sign * Y, norms, ones]), np.hstack([Y, ones, norms * (1 + 1e-12)])

        (U, their_U), (V, their_V) = lifted(samples.U), lifted(samples.V)

        def ratio(t: slice, _: np.ndarray, their_U: np.ndarray, their_V: np.ndarray) -> np.ndarray:
            tile = U[t] @ their_U.T
            tile /= np.maximum(V[t] @ their_V.T, 1e-300)
            return tile

        return search.best_pairs(self.layout, self.layout.m, self.layout.rows, (their_U, their_V), ratio, 4)[0]
