"""Nearly the highest scores A[i, j]·gain[j] of each of this rank's rows, from one pass over a dense A.

The columns j are dealt at random into classes, and a row keeps its best four of each. A score carries its place in the
class in its last bits, so that the pass is nothing but maxima and minima, and runs at the speed of memory. Of a
row's 24 best scores about one in a hundred is lost.
"""

import numpy as np

from ...operators import DenseOperator
from ...parallel.jit import kernel
from ...parallel.random import uniform
from ...parallel.threads import in_parallel

_COLUMN_CLASSES = 24
_KEPT_A_CLASS = 4
# Only the best of this many columns is offered to a row at once.
_BUNDLE_COLUMNS = 4
# Bundles must be so few beside n that they lose little.
_LEAST_BUNDLED_ORDER = 2_000
_PIECE_ROWS = 4096
_NO_SCORE = -1e300


@kernel
def _tagged(score: float, mask: int, place: int) -> float:
    return np.int64((np.float64(score).view(np.int64) & mask) | place).view(np.float64)  # type: ignore[return-value]


@kernel
def _scan(
    data: np.ndarray,
    stride: int,
    columns: np.ndarray,
    step: int,
    gain: np.ndarray,
    signs: np.ndarray,
    mask: int,
    best: np.ndarray,
) -> None:
    first, second, third, fourth = best[0], best[1], best[2], best[3]
    for p in range(0, len(columns), step):
        q, r, s = (
            min(p + step // 4, len(columns) - 1),
            min(p + step // 2, len(columns) - 1),
            min(p + step - 1, len(columns) - 1),
        )
        a, b, c, d = (
            data[columns[p] * stride :],
            data[columns[q] * stride :],
            data[columns[r] * stride :],
            data[columns[s] * stride :],
        )
        ga, gb, gc, gd = gain[columns[p]], gain[columns[q]], gain[columns[r]], gain[columns[s]]
        for i in range(len(signs)):
            u, v = _tagged(a[i] * ga * signs[i], mask, p), _tagged(b[i] * gb * signs[i], mask, q)
            w, x = _tagged(c[i] * gc * signs[i], mask, r), _tagged(d[i] * gd * signs[i], mask, s)
            u, w = u if u > v else v, w if w > x else x
            u, v, w, x, y = u if u > w else w, first[i], second[i], third[i], fourth[i]
            first[i], u = u if u > v else v, u if u < v else v
            second[i], u = u if u > w else w, u if u < w else w
            third[i], u = u if u > x else x, u if u < x else x
            fourth[i] = u if u > y else y


@kernel
def _lists(
    start: int,
    stop: int,
    data: np.ndarray,
    stride: int,
    dealt: np.ndarray,
    gain: np.ndarray,
    signs: np.ndarray,
    lists: np.ndarray,
) -> None:
    places, total = 1, _COLUMN_CLASSES * _KEPT_A_CLASS
    while places * _COLUMN_CLASSES < len(dealt):
        places *= 2
    step = _BUNDLE_COLUMNS if len(dealt) > _LEAST_BUNDLED_ORDER else 1
    scores = np.empty(total)
    order = np.empty(total, np.int64)
    gaps = np.empty(total, np.float32)
    pieces = (stop - start) // _PIECE_ROWS + 1
    for piece in range(pieces):
        lo, hi = start + (stop - start) * piece // pieces, start + (stop - start) * (piece + 1) // pieces
        best = np.full((total, (hi - lo) | 8), _NO_SCORE)  # a width that spreads a row's scores over the cache
        for k in range(_COLUMN_CLASSES):
            _scan(
                data[lo:],
                stride,
                dealt[k::_COLUMN_CLASSES],
                step,
                gain,
                signs[lo:hi],
                -places,
                best[_KEPT_A_CLASS * k :],
            )
        for i in range(hi - lo):
            order[:] = -1
            top = _NO_SCORE
            for t in range(total):
                scores[t] = best[t, i]
                top = scores[t] if scores[t] > top else top
            for t in range(total):  # single precision holds these differences well
                gaps[t] = (top - scores[t]) / (abs(top) + 1e-300)
            for t in range(total):  # sorted by counting, which has no branch
                rank, gap = np.int32(0), gaps[t]
                for other in range(_COLUMN_CLASSES * _KEPT_A_CLASS):
                    rank = np.int32(rank + (gaps[other] < gap))
                while order[rank] >= 0:
                    rank += 1
                order[rank] = t
            for place, t in enumerate(order[: lists.shape[1]]):
                if scores[t] > _NO_SCORE:
                    lists[lo + i, place] = dealt[
                        t // _KEPT_A_CLASS + _COLUMN_CLASSES * (np.float64(scores[t]).view(np.int64) & (places - 1))
                    ]


def shortlist(A: DenseOperator, gain: np.ndarray, count: int) -> np.ndarray:
    """Best first, and padded with -1. It does not depend on how the rows are divided."""
    layout = A.layout
    dealt, lists = np.argsort(uniform(0, np.arange(layout.n), 1)[:, 0]), np.full((layout.m, count), -1, np.int32)
    arguments = A.data, A.stride, dealt, layout.gather(gain) * A.by_row, A.by_column[layout.lo : layout.hi], lists
    in_parallel(_lists, layout.m, A.slices.size, *arguments, even=True)
    return lists
