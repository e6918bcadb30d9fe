"""The diagonal blocks of a block-separable operator with dense blocks, from a few products.

A product with a vector that lives on some seed rows is non-zero on just the blocks of those seeds. Classes of rows,
each a union of blocks, are split by such products, all classes at once. A class is one block when a single seed
reaches all of it. One block takes one product, and b blocks about 4 log₂ b.
"""

import numpy as np

from ..parallel.random import Stream, uniform
from .base import Operator
from .survey import Survey

_ZERO = 1e-9
_ROUNDS = 200


def separate_blocks(A: Operator, survey: Survey, stream: Stream) -> np.ndarray:
    """For each local row, the lowest row of its block. With several blocks, every rank holds all n labels."""
    layout, zero = A.layout, max(_ZERO, 100 * survey.noise)
    size = survey.sizes
    live = size > 1e-13 * layout.max(size.max(initial=0.0))

    def reach(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = A(x[:, None])[:, 0]
        return y, live & (np.abs(y) > zero * size / np.sqrt(layout.n))

    first = layout.first(live) or 0
    if not layout.count(live & ~reach((layout.rows == first) * 1.0)[1]):
        return np.where(live, first, layout.rows)

    everyone, mine = np.arange(layout.n), slice(layout.lo, layout.hi)
    settled = ~layout.gather(live)
    labels, seeds = np.where(settled, everyone, first), np.ones(layout.n, int)  # seeds: how many, by class
    for _ in range(_ROUNDS):
        if settled.all():
            break
        draw = uniform(stream.key(), everyone, 1)[:, 0]
        order = np.lexsort((draw, labels))
        place = np.empty(layout.n, int)
        place[order] = everyone - np.searchsorted(labels[order], labels[order])
        x = (~settled & (place < seeds[labels])) * (1 + draw)
        y, hit = reach(x[mine])
        # A block can have zero entries; a second product reaches past them.
        hit = layout.gather(hit | reach(np.where(hit, np.sign(y) * (1 + draw[mine]), 0))[1]) | (x > 0)
        single, hits, members = seeds[labels] == 1, np.bincount(labels, hit)[labels], np.bincount(labels)[labels]
        settled |= hit & single
        _, lowest, part = np.unique(2 * labels + hit, return_index=True, return_inverse=True)
        labels = lowest[part]
        # After one seed has shown a block's size, seed about half of the blocks that may be left.
        seeds[labels] = np.where(single & ~hit, np.maximum(0.7 * (members - hits) // np.maximum(hits, 1), 1), 1)
    return labels[mine].copy()
