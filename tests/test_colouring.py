"""The colouring of a pattern's columns, judged on the whole pattern."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, on_all_rank_counts

from petsc_mrec import gallery
from petsc_mrec.graphs.colouring import colour_columns
from petsc_mrec.parallel.layout import Layout

LINE = sp.diags([1.0, 1, 1], [-1, 0, 1], (12, 12))
PATTERNS = {
    "27 points": (sp.kron(LINE, sp.kron(LINE, LINE)), 27),
    "shuffled": (gallery.shuffled(gallery.grid((30, 30))), 11),
    "unsymmetric": (sp.random(300, 300, 0.02, random_state=0) + sp.eye(300), 30),
    "more colours than a word has bits": (np.ones((150, 150)), 150),
}


@on_all_rank_counts
@pytest.mark.parametrize("middle", [0, 1, 50])
@pytest.mark.parametrize("name", PATTERNS)
def test_no_row_has_two_columns_of_one_colour(name, middle):
    pattern, most = sp.csr_matrix(PATTERNS[name][0]), PATTERNS[name][1]
    n = pattern.shape[0]
    cuts = {1: [0, n], 2: [0, middle, n], 3: [0, n // 2, n // 2 + middle, n]}[WORLD.size]
    lo, hi = cuts[WORLD.rank : WORLD.rank + 2]
    layout = Layout(WORLD, hi - lo)
    colours, total = colour_columns(layout, pattern[lo:hi])
    colours = layout.gather(colours)
    assert ((pattern != 0).astype(int) @ np.eye(total)[colours]).max() == 1 and colours.min() == 0
    assert total <= most * (1 if WORLD.size == 1 else 2)
