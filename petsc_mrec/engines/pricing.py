"""Find the pairs of vertices that should become edges, by the ratio of their differences in two blocks of vectors.

Every vertex prices its neighbours' neighbours and its hints. Where a missing edge may lead anywhere, the rows that fit
worst are compared with each other too. That is all of them up to `ALL_PAIRS`, and beyond it linear work.
"""

import math
from typing import NamedTuple

import numpy as np

from ..graphs import search
from ..graphs.graph import Graph
from ..graphs.select import empty_lists, insert
from ..parallel.jit import kernel
from ..parallel.layout import Halo, Layout
from ..parallel.threads import in_parallel

ALL_PAIRS = 25_000
PAIR_WORK = 6
"""Of comparing two rows."""
# Every rank sees the rows that are compared, so their number ends here.
_MOST_COMPARED = 200_000
# The comparison is in single precision, which loses drops below this share of the values.
_LOST_DROP_SHARE = 1e-5
_COMPARED_COLUMNS = 128
_PROPOSED_A_ROW = 4


class Offers(NamedTuple):
    """Each is at the owner of its vertex i, and the two ends may both make it."""

    i: np.ndarray
    j: np.ndarray
    sign: np.ndarray
    ratio: np.ndarray
    """Of the squared drops."""

    @classmethod
    def joined(cls, several: list["Offers"]) -> "Offers":
        return cls(*map(np.concatenate, zip(*several, strict=True)))

    def where(self, mask: np.ndarray) -> "Offers":
        return Offers(*(array[mask] for array in self))


@kernel
def _price(
    start: int,
    stop: int,
    pool: np.ndarray,
    indptr: np.ndarray,
    taken: np.ndarray,
    labels: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    sign: float,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    """`pool` and the graph's rows `taken` have places in the blocks, and the result has places in the pool."""
    seen = np.full(len(up), -1)
    for t in range(start, stop):
        seen[t] = t
        for p in range(indptr[t], indptr[t + 1]):
            seen[taken[p]] = t
        for place in range(pool.shape[1]):
            j = np.uint64(pool[t, place])
            if seen[j] != t and labels[j] == labels[t]:
                seen[j], above, below = t, 0.0, 0.0
                for k in range(up.shape[1]):
                    above += (up[t, k] + sign * up[j, k]) ** 2
                    below += (down[t, k] + sign * down[j, k]) ** 2
                if above > value[t, -1] * below > 0:
                    insert(index[t], value[t], np.int64(place), above / below)


def priced(graph: Graph, pool: np.ndarray, up: np.ndarray, down: np.ndarray, sign: float, each: int) -> Offers:
    """The best few in each row's pool that are no edges yet, have a ratio above 1, and join no two null components."""
    layout, pool = graph.layout, np.where(pool >= 0, pool, graph.layout.rows[:, None])
    halo = Halo(layout, np.concatenate((pool.ravel(), graph.off.indices)))
    labels = np.zeros(layout.m, np.int64) if graph.null is None else graph.null.labels
    blocks = (np.require(halo.extend(block), None, ["C", "W"]) for block in (labels, up, down))
    places = halo.slots[: pool.size].reshape(pool.shape), graph.off.indptr, halo.slots[pool.size :]
    index, value = empty_lists(layout.m, each, 1.0)
    in_parallel(_price, layout.m, pool.size * up.shape[1], *places, *blocks, sign, index, value)
    t, rank = np.nonzero(index >= 0)
    return Offers(layout.rows[t], pool[t, index[t, rank]], np.full(len(t), sign), value[t, rank])


def most_compared(n: int) -> int:
    return min(n, int(math.sqrt(ALL_PAIRS * n)), _MOST_COMPARED)


def anywhere(layout: Layout, among: np.ndarray, up: np.ndarray, down: np.ndarray, sign: float) -> np.ndarray:
    """A pool for each row: its best partners by the ratio of all pairs of the rows `among`."""
    local = np.flatnonzero(among)
    up, down = (block[local, -_COMPARED_COLUMNS:] for block in (up, down))
    size = np.sqrt(layout.sum(np.vdot(down, down)) / max(layout.sum(len(local)), 1)) or 1.0
    floor = _LOST_DROP_SHARE * np.einsum("ik,ik->i", down / size, down / size)[:, None] + 1e-30

    def lifted(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows whose inner products are ‖Yᵢ + sign·Yⱼ‖², and the two floors."""
        norms, ones = np.einsum("ik,ik->i", Y, Y)[:, None] + floor, np.ones((len(Y), 1))
        return np.hstack([2 * sign * Y, norms, ones]).astype("f"), np.hstack([Y, ones, norms]).astype("f")

    (above, their_above), (below, their_below) = lifted(up / size), lifted(down / size)

    def ratio(t: slice, _: np.ndarray, their_above: np.ndarray, their_below: np.ndarray) -> np.ndarray:
        tile = above[t] @ their_above.T
        tile /= below[t] @ their_below.T
        return tile

    pool = np.full((layout.m, _PROPOSED_A_ROW), -1)
    pool[local] = search.best_pairs(
        layout, len(local), layout.rows[local], (their_above, their_below), ratio, _PROPOSED_A_ROW
    )[0]
    return pool
