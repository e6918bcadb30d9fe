"""The edges that a fit is using, out of all n²/2. They come and go by their leverage, w·bᵀL⁻¹b."""

from dataclasses import replace

import numpy as np

from ..dictionaries import AllEdges, Edges
from ..graphs import search, sparse
from ..graphs.components import Components
from ..graphs.graph import Graph
from ..iterations.lanczos import BlockMap
from ..parallel.layout import Halo
from .base import Task
from .candidates import column_lists, two_steps_away
from .pricing import Offers, priced

# Up to this order, all the pairs are fewer numbers than the sketches would be.
_MOST_ORDER_FOR_ALL_PAIRS = 100
_CANDIDATES = 40
# The mean degree allowed when the user sets none.
_DEFAULT_MEAN_DEGREE = 12.0
# A vertex with no ground gets this fraction of the mean, from which steps can raise it.
_SEED_GROUND = 1e-3


class ActiveEdges:
    dictionary: Edges
    w: np.ndarray

    def __init__(self, task: Task, start: Graph, inverse: bool) -> None:
        if task.survey.singular and start.null is None and start.x is None:  # it is in pieces, each with a ground
            start = replace(start, null=Components(start.layout, np.zeros(start.layout.m, np.int64)))
        self.task, self.layout, self.start, self.inverse = task, start.layout, start, inverse
        self.max_degree = task.settings.max_degree or max(_DEFAULT_MEAN_DEGREE, 2 * start.edge_count / start.layout.n)
        signed = isinstance(task.dictionary, AllEdges) and task.dictionary.signed
        self.signs = (-1.0, 1.0) if signed or self.layout.count(start.off.data > 0) else (-1.0,)
        self.hints = self._hinted_candidates()
        """For each local row, where its edges are expected."""
        self._groundable = np.ones(self.layout.m, bool) if start.null is None else start.null.labels < 0
        self._use(start.thinned(self.max_degree))

    @property
    def A(self) -> BlockMap:
        """The operator under the graph's scaling."""
        if self.start.x is None:
            return self.task.A
        x = self.start.x[:, None] ** (-1 if self.inverse else 1)
        return lambda X: x * self.task.A(x * X)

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
        layout, graph = self.layout, self._without_null_ground(graph)
        mean = layout.sum(np.maximum(graph.ground, 0).sum()) / layout.n
        ground = np.maximum(graph.ground, self._groundable * np.minimum(_SEED_GROUND * mean, 1e-3 * graph.degrees))
        (i, j, values), loops = sparse.entries(layout, graph.off), np.flatnonzero(ground > 0)
        used = np.flatnonzero((i < j) & (values != 0))
        i, j = (np.concatenate((end[used], layout.rows[loops])) for end in (i, j))
        values = np.concatenate((values[used], ground[loops]))
        self._set(Edges(layout, i, j, np.sign(values)), np.abs(values))

    def _without_null_ground(self, graph: Graph) -> Graph:
        """On a null component, what holds its pieces in place is edges to its first vertex."""
        layout, null, ground = self.layout, graph.null, graph.ground * ~self._groundable
        if null is None or not layout.count(ground):
            return graph
        tied = np.flatnonzero((ground > 0) & ~null.roots)
        half = sparse.from_distinct(layout, layout.rows[tied], null.labels[tied], -ground[tied])
        return replace(graph, off=graph.off + half + sparse.transpose(layout, half), ground=graph.ground - ground)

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
        if layout.n > min(_MOST_ORDER_FOR_ALL_PAIRS, self.task.A.remaining / 2 - 60):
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

    def prune(self, leverage: np.ndarray, alive: np.ndarray) -> None:
        """Keep the edges that are `alive`, or as many as the limit on the degree allows."""
        keep = self._within_degree(leverage * alive)
        self._use(self.dictionary.combination(self.w * keep).thinned(self.max_degree).pinned())

    def nearby(self) -> np.ndarray:
        """A pool for each row: its neighbours' neighbours, and its hints."""
        near = two_steps_away(self.layout, self.dictionary.combination(self.w).off)
        return near if self.hints is None else np.hstack([near, self.hints])

    def offers(self, pool: np.ndarray, up: np.ndarray, down: np.ndarray, each: int) -> Offers:
        """For each vertex and sign, the best few of its pool."""
        graph = self.dictionary.combination(self.w)
        return Offers.joined([priced(graph, pool, up, down, sign, each) for sign in self.signs])

    def add(self, offers: Offers, leverage: np.ndarray, X: np.ndarray, unit: float = 1.0) -> None:
        """With that leverage, which edges that crowd onto one vertex share. `unit`·‖Xᵀb‖² estimates bᵀL⁻¹b."""
        layout, old = self.layout, self.dictionary
        ends = np.minimum(offers.i, offers.j), np.maximum(offers.i, offers.j)
        i, j, sign, leverage = layout.route(*ends, offers.sign, leverage)
        first = np.unique(sparse.keys(layout, i, j), return_index=True)[1]
        i, j, sign, leverage = i[first], j[first], sign[first], leverage[first]
        crowd = np.bincount(np.concatenate((i, layout.route(j)[0])) - layout.lo, minlength=layout.m)
        crowd = np.maximum(crowd[i - layout.lo], Halo(layout, j).fetch(crowd))
        w = leverage / (unit * Edges(layout, i, j, sign).quadratic(X) * crowd)
        self._set(Edges(layout, np.r_[old.i, i], np.r_[old.j, j], np.r_[old.sign, sign]), np.r_[self.w, w])
