"""The sparse part S of an operator S + U Vᵀ, where the second term is dense and has a low rank. Heuristic.

A probe with few columns meets S in few rows, so all the others show U. One *witness* row for each of U's columns then
shows Vᵀx in every product, once its own few entries of S are known. A Krylov method spends about one iteration on each
column of U, so a preconditioner needs only S.
"""

from itertools import combinations

import numpy as np

from ...operators import Operator
from ...operators.base import Derived
from ...operators.columns import unit_columns
from ...parallel.layout import Layout
from ...parallel.random import Stream, uniform

_MOST_RANK = 4
# Each row may meet S in all but one of so many probes beyond the rank.
_SPARE_PROBES = 3
_PROBE_DENSITY = 1 / 500
_FEWEST_COLUMNS = 10
# A dense term's entries are faint, so its probes are this much larger than others.
_PROBE_AMPLITUDE = 64.0
# An answer is heard at this many times a row's error. A dense term is heard by more than so many rows.
_LEAST_ANSWER_IN_ERRORS = 10
_FEW_ROWS = 8
# A span is tried so many times on so many rows, and must hold this share of them, to this share of their size.
_SAMPLED_ROWS = 200
_TRIALS = 12
_LEAST_SPANNED_SHARE = 0.6
_SPAN_RTOL = 1e-4
_MOST_WITNESS_ENTRIES = 100


def _density(A: Operator) -> float:
    return max(_PROBE_DENSITY, _FEWEST_COLUMNS / A.layout.n)


def _image(A: Operator, stream: Stream) -> np.ndarray:
    draws = uniform(stream.key(), A.layout.rows, 1) / _density(A)
    return A(np.where(draws < 1, _PROBE_AMPLITUDE * (1 + draws), 0))[:, 0]


def background(A: Operator, stream: Stream) -> np.ndarray:
    """About the sum of each row's dense part: what it answers to both of two probes with few columns."""
    return np.minimum(np.abs(_image(A, stream)), np.abs(_image(A, stream))) / (_PROBE_AMPLITUDE * _density(A))


def _misfits(Y: np.ndarray, span: np.ndarray) -> np.ndarray:
    """How far each row is from the span of some others, over what its error of one and the nonlinearity allow."""
    basis = np.linalg.qr(span.T)[0]
    return np.linalg.norm(Y - Y @ basis @ basis.T, axis=1) / (
        _LEAST_ANSWER_IN_ERRORS + _SPAN_RTOL * np.linalg.norm(Y, axis=1)
    )


def _span(sample: np.ndarray, rank: int, key: int) -> np.ndarray | None:
    """That of most of the rows, by random sample consensus."""
    generator = np.random.default_rng(key)
    spans = (sample[generator.choice(len(sample), rank, replace=False)] for _ in range(_TRIALS))
    fits = max((_misfits(sample, span) < 1 for span in spans), key=np.count_nonzero)
    return np.linalg.svd(sample[fits], full_matrices=False)[2][:rank] if fits.mean() > _LEAST_SPANNED_SHARE else None


def _coefficients(Y: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Of each row in the span. One that does not lie in it is fitted on the probes that suit it best."""
    U, misfits = Y @ span.T, _misfits(Y, span)
    rows = np.flatnonzero(misfits >= 1)
    for probes in map(list, combinations(range(Y.shape[1]), len(span) + 1)):
        found = _misfits(part := Y[rows][:, probes], span[:, probes])
        is_better = found < misfits[rows]
        U[rows[is_better]] = part[is_better] @ np.linalg.pinv(span[:, probes])
        misfits[rows[is_better]] = found[is_better]
    return U


def _range(A: Operator, stream: Stream, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """U over each row's error, and a sample of the local rows that show it alone. None without a low rank."""
    layout, images, is_dense = A.layout, list[np.ndarray](), np.ones(A.layout.m, bool)
    for _ in range(1 + _SPARE_PROBES):
        images.append(_image(A, stream) / errors)
        if (count := layout.count(is_dense := is_dense & (np.abs(images[-1]) > _LEAST_ANSWER_IN_ERRORS))) <= _FEW_ROWS:
            return None
    rows = np.flatnonzero(is_dense & (uniform(stream.key(), layout.rows, 1)[:, 0] * count < _SAMPLED_ROWS))
    for rank in range(1, _MOST_RANK + 1):
        Y = np.column_stack(images)
        if (span := _span(layout.gather(Y[rows]), rank, stream.key())) is not None:
            return _coefficients(Y, span), rows[_misfits(Y[rows], span) < 1]
        images += [_image(A, stream) / errors] if rank < _MOST_RANK else []
    return None


def _witnesses(layout: Layout, U: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of the `rows` in which U is the best conditioned."""
    from scipy.linalg import qr

    return layout.gather(rows + layout.lo)[qr(layout.gather(U[rows]).T, pivoting=True)[2][: U.shape[1]]]


def _without(layout: Layout, U: np.ndarray, rows: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Images of unit vectors less their part in U, which is fitted on those of the `rows` that they miss in S."""
    basis, sample, Y = layout.gather(U[rows]), layout.gather(Y[rows]), Y.copy()
    for column, values in zip(Y.T, sample.T, strict=True):
        is_used = np.abs(values) <= np.quantile(np.abs(values), 0.8)
        column -= U @ np.linalg.lstsq(basis[is_used], values[is_used], rcond=None)[0]
    return Y


def sparse_part(A: Operator, stream: Stream, errors: np.ndarray) -> Operator:
    """A itself if it has no such term. `errors` are those of each row in a product.

    The witnesses' diagonal entries are doubled, as S alone may be singular.
    """
    layout, errors = A.layout, np.where(errors > 0, errors, 1)
    if (found := _range(A, stream, errors)) is None:
        return A
    (U, rows), weights = found, 1 / errors[:, None]
    witnesses = _witnesses(layout, U, rows)
    # A witness's entries are taken to be in the columns whose rows meet it.
    is_met = (np.abs(_without(layout, U, rows, weights * unit_columns(A, witnesses))) > _LEAST_ANSWER_IN_ERRORS**2).any(
        axis=1
    )
    if layout.count(is_met) > _MOST_WITNESS_ENTRIES * len(witnesses):
        return A
    columns = np.union1d(layout.gather(layout.rows[is_met]), witnesses)
    own = layout.rows_at(_without(layout, U, rows, weights * unit_columns(A, columns)) / weights, witnesses)
    U = U / weights
    U, places = U @ np.linalg.pinv(layout.rows_at(U, witnesses)), np.searchsorted(columns, witnesses)
    is_mine = (witnesses >= layout.lo) & (witnesses < layout.hi)
    pinned, diagonal = witnesses[is_mine] - layout.lo, own[np.arange(len(own)), places][is_mine]

    def product(X: np.ndarray) -> np.ndarray:
        Y = A.uncounted(X)
        Y -= U @ (layout.rows_at(Y, witnesses) - own @ layout.rows_at(X, columns))
        Y[pinned] += diagonal[:, None] * X[pinned]
        return Y

    return Derived(A, product).after(A, A.frame)
