"""The diagonal blocks of a block-separable operator with dense blocks, from a few products.

A product with a vector that lives on some seed rows is non-zero on just the blocks of those seeds. Classes of rows,
each a union of blocks, are split by such products, all classes at once. A class is one block when a single seed
reaches all of it. One block takes one product, and b blocks about 4 log₂ b.
"""

import numpy as np

from ..graphs.components import over_sets
from ..parallel.random import Stream, uniform
from .base import Operator
from .survey import Survey

_ROUNDED_ENTRY = 1e-9
_ROUNDS = 200


def separate_blocks(A: Operator, survey: Survey, stream: Stream) -> np.ndarray:
    """For each local row, the lowest row of its block."""
    layout, zero = A.layout, max(_ROUNDED_ENTRY, 100 * survey.noise)
    size = survey.sizes
    live = size > 1e-13 * layout.max(size.max(initial=0.0))

    def reach(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = A(x[:, None])[:, 0]
        return y, live & (np.abs(y) > zero * size / np.sqrt(layout.n))

    first = layout.first(live) or 0
    labels, settled = np.where(live, first, layout.rows), ~live
    if not layout.count(live & ~reach((layout.rows == first) * 1.0)[1]):
        return labels

    seeded = np.zeros(layout.m)  # the share of a row's class, beside the one with the lowest draw
    for _ in range(_ROUNDS):
        if not layout.count(~settled):
            break
        draw = uniform(stream.key(), layout.rows, 1)[:, 0]
        x = (~settled & (draw <= np.maximum(over_sets(layout, labels, draw, np.minimum), seeded))) * (1 + draw)
        y, hit = reach(x)
        # A block can have zero entries; a second product reaches past them.
        hit |= reach(np.where(hit, np.sign(y) * (1 + draw), 0))[1] | (x > 0)
        seeds, hits = over_sets(layout, labels, np.column_stack([x > 0, hit]) * 1.0, np.add).T
        settled |= hit & (seeds == 1)
        parts = np.where(np.column_stack([~hit, hit]), layout.rows[:, None], layout.n)
        labels = over_sets(layout, labels, parts, np.minimum)[np.arange(layout.m), hit * 1]
        # After one seed has shown a block's size, seed about half of the blocks that may be left.
        seeded = np.where((seeds == 1) & ~hit, 0.7 / np.maximum(hits, 1), 0)
    return labels
