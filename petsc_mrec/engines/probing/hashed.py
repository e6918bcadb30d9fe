"""probing, forward: every entry of an exactly sparse symmetric operator, in time and memory linear in n.

A round hashes the columns into T buckets and sends two probes a bucket: random amplitudes sⱼ, and sⱼ times a code
for j. So each row gets a pair (a, b) for each bucket, a *cell*. If the cell holds one unknown entry, b/a is that
entry's code. The entry is subtracted from all the cells of its row and, by symmetry, of its column, which uncovers
others. An operator with d entries a row takes about 2.5 d products.
"""

import numpy as np
import scipy.sparse as sp

from ...graphs import search, sparse
from ...operators import FunctionOperator, Operator
from ...operators.columns import unit_columns
from ...operators.scaling import balancing
from ...parallel.layout import Layout
from ...parallel.threads import in_parallel
from ...recovery import INVERSE_STRUCTURES
from .. import budgets
from ..base import FREE, Cost, Engine, Findings, Task
from ..candidates import distinct
from ..pursuit import Rule, pursue
from . import hashed_kernels as kernels
from .decoded import completed
from .sparsity import FEWEST_BUCKETS, Sparsity, sparsity

_EPS = float(np.finfo(float).eps)
# Rounding grows along a chain of subtractions, from the first of these factors to the second.
_FIRST_SLACK, _LAST_SLACK = 100.0, 5e3
_STEPS = 200
# The most open rows, and candidates for each, of the closing regression.
_FEW = 10_000
_POOL = 24
# Rows whose sizes span more than this are balanced first, if the budget has this many products.
_WIDE, _BALANCING_BUDGET = 1e9, 200
# The mean row is taken for this fraction of the longest in a small sample.
_MEAN_SHARE = 0.8
# For each row of each product, and more for each entry that the row has.
_WORK, _ENTRY_WORK = 60, 2.0


class Hashed(Engine):
    def applies(self, task: Task) -> bool:
        if task.stored or task.asked in INVERSE_STRUCTURES or task.survey.noise * task.layout.n > 1e-6:
            return False
        if not task.is_symmetric:  # decoding takes each entry that it finds for its mirror image too
            return False
        # An operator that looks like an inverse may still be sparse, in blocks.
        return task.signs.structure == "laplacian" or task.signs.row_length <= budgets.PROBING

    def cost(self, task: Task) -> Cost:
        guess = Sparsity(*[_MEAN_SHARE * task.signs.row_length] * 2)
        return _cost(task, guess.products, guess)

    def _is_worth(self, task: Task, estimate: Sparsity) -> bool:
        if task.signs.inexact:
            return estimate.products + estimate.stragglers(task.layout.n) <= budgets.PROBING + 2
        return estimate.products <= budgets.EXACT

    def fit(self, task: Task) -> Findings:
        layout, A = task.layout, task.A
        size, unit = task.survey.sizes, None
        largest, least = layout.max(size.max(initial=0.0)), layout.min(size[size > 0].min(initial=np.inf))
        if largest > _WIDE * least and A.remaining > _BALANCING_BUDGET:
            unit, size = balancing(A, task.survey, task.stream), np.ones(layout.m)
        balanced = A if unit is None else FunctionOperator(layout, lambda X: A(X * unit[:, None]) * unit[:, None])
        size = np.where(size > 0, size, 1)
        estimate = sparsity(task, balanced, size)
        affordable = estimate.products <= min(A.remaining, 0.8 * layout.n)  # nearer n, the columns are as cheap
        if estimate.has_tail or not affordable or not self._is_worth(task, estimate):
            return
        task.spend(FREE, ahead=_cost(task, estimate.products, estimate))
        rows = _decode(task, balanced, estimate, size, min(A.remaining, layout.n, 2 * budgets.EXACT))
        if rows is not None and (
            decoded := completed(task, rows if unit is None else sparse.scaled(layout, rows, 1 / unit))
        ):
            yield decoded


class HashedAfterAll(Hashed):
    """For wider rows, once their graph has turned out poor: with the entries, multigrid can work on A itself."""

    def applies(self, task: Task) -> bool:
        return task.best is not None and not task.best.inverse and super().applies(task) and task.signs.inexact

    def _is_worth(self, task: Task, estimate: Sparsity) -> bool:
        return not super()._is_worth(task, estimate) and estimate.products <= budgets.EXACT


def _cost(task: Task, products: int, estimate: Sparsity) -> Cost:
    return Cost(products, products * task.layout.n * (_WORK + _ENTRY_WORK * estimate.entries))


class _Decoder:
    """The cells of this rank's open rows, less the entries found so far."""

    def __init__(self, task: Task, A: Operator, noise: np.ndarray) -> None:
        self.task, self.A, self.layout = task, A, task.layout
        self.rows, self.noise = np.arange(self.layout.m), noise
        self.slack = _FIRST_SLACK
        self.cells = np.empty((self.layout.m, 0))
        self.rounds = np.empty((0, 3), np.int64)  # each round's key, its buckets and its first column in `cells`
        self.found = sp.csr_matrix((self.layout.m, self.layout.n))

    def _probes(self, names: np.ndarray, key: int, buckets: int) -> np.ndarray:
        X = np.zeros((len(names), 2 * buckets), order="F")
        in_parallel(kernels.fill_probes, len(names), 8 * len(names), key, names, self.layout.n, X)
        return X

    def probe(self, bucket_counts: list[int]) -> None:
        layout, at, first = self.layout, self.cells.shape[1], len(self.rounds)
        cells, size = np.empty((len(self.rows), at + 2 * sum(bucket_counts))), np.zeros(len(self.rows))
        cells[:, :at] = self.cells
        for buckets in bucket_counts:
            key = self.task.stream.key()
            Y = np.asfortranarray(self.A(self._probes(layout.rows, key, buckets)))
            in_parallel(kernels.store, len(self.rows), Y.size, Y, self.rows, cells, at, size)
            self.rounds, at = np.vstack([self.rounds, [key, buckets, at]]), at + 2 * buckets
        self.cells, self.noise = cells, np.maximum(self.noise, 2 * _EPS * size)
        if self.found.nnz:
            known, nothing = self.found[self.rows].tocoo(), np.zeros(len(self.rows) + 1, np.int64)
            entries = known.row.astype(np.int64), known.col.astype(np.int64), known.data
            kernels.receive(cells, *entries, nothing, nothing, self.rounds[first:], layout.n)

    def peel(self) -> int:
        """Decode as far as the cells allow; returns how many rows stay open.

        All rows take a step together. That keeps the chains of subtractions short, along which rounding grows.
        """
        layout, slot = self.layout, np.full(self.layout.m, -1)
        dirty = slot[self.rows] = np.arange(len(self.rows))
        is_open, found = np.ones(len(dirty), bool), []
        for _ in range(_STEPS):
            arguments = dirty, self.cells, self.noise, self.slack, self.rounds, layout.n, is_open
            self.slack = min(1.5 * self.slack, _LAST_SLACK)
            pieces = in_parallel(kernels.peel, len(dirty), len(dirty) * self.cells.shape[1], *arguments)
            counts, j, values = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
            t, starts = np.repeat(dirty, counts), np.zeros(len(self.rows) + 1, np.int64)
            starts[dirty + 1] = counts
            i = self.rows[t] + layout.lo
            to, other, copies, noise = layout.route(j, i, values, self.noise[t])
            t = slot[to - layout.lo]
            fresh = kernels.receive(self.cells, t, other, copies, np.cumsum(starts), j, self.rounds, layout.n)
            found += [(i, j, values), (to[fresh], other[fresh], copies[fresh])]
            t, changed = t[fresh], np.zeros(len(self.rows), bool)
            changed[dirty] = (counts > 0) & is_open[dirty]
            np.maximum.at(self.noise, t, noise[fresh])
            changed[t] = is_open[t] = True
            dirty = np.flatnonzero(changed)
            if not layout.sum(len(dirty)):
                break
        self.rows, self.cells, self.noise = self.rows[is_open], self.cells[is_open], self.noise[is_open]
        self.found = self.found + sparse.from_entries(layout, *map(np.concatenate, zip(*found, strict=True)))
        return layout.sum(len(self.rows))

    def finish(self) -> bool:
        """Try to fit what is left by regression among the open rows, which takes no products.

        Neighbours that share a bucket in every round hide each other behind their diagonal entries for good.
        """
        names, small = self.rows + self.layout.lo, Layout(self.layout.comm, len(self.rows))
        F = np.ascontiguousarray(np.hstack([self._probes(names, key, buckets) for key, buckets, _ in self.rounds]))
        G, size = self.cells, np.linalg.norm(self.cells, axis=1)

        def shared_cells(t: slice, _: np.ndarray, occupied: np.ndarray) -> np.ndarray:
            return (np.abs(G[t, ::2]) > kernels.DECODABLE * self.layout.n * self.noise[t, None]) @ occupied.T

        pools = search.best_pairs(small, small.m, small.rows, (np.sign(F[:, ::2]),), shared_cells, _POOL)[0]
        pools = distinct(small, small.rows, pools)
        rule = Rule(False, F.shape[1] // 4, 0.0, 1e-9, 0.0)
        fitted = pursue(small, F, G, small.rows, pools, sp.csr_matrix((small.m, small.n)), rule)
        floor = 1e-9 * size + np.sqrt(F.shape[1]) * kernels.NEGLIGIBLE * self.noise
        if small.count(np.linalg.norm(fitted.residuals, axis=1) > floor):
            return False
        t, place = np.nonzero(fitted.values)
        entries = (
            (names[t], names),
            (small.gather(names)[pools[t, place]], names),
            (fitted.values[t, place], fitted.diagonal),
        )
        self.found = self.found + sparse.from_entries(self.layout, *map(np.concatenate, entries))
        return True

    def read_open_rows(self) -> None:
        """As columns, for a product each. They replace whatever was found in those rows and columns."""
        layout = self.layout
        names = layout.gather(self.rows + layout.lo)
        columns = unit_columns(self.A, names)
        t, place = np.nonzero(columns)
        i, j, values = layout.rows[t], names[place], columns[t, place]
        once = ~np.isin(i, names)
        old = sparse.entries(layout, self.found)
        kept = ~(np.isin(old[0], names) | np.isin(old[1], names))
        pieces = (i, j, values), layout.route(j[once], i[once], values[once]), [array[kept] for array in old]
        self.found = sparse.from_entries(layout, *map(np.concatenate, zip(*pieces, strict=True)))


def _decode(task: Task, A: Operator, estimate: Sparsity, row_size: np.ndarray, limit: float) -> sp.csr_matrix | None:
    """This rank's rows of A, or None if they are not all found within `limit` products."""
    layout, rounds = task.layout, estimate.rounds
    noise = task.survey.noise if task.survey.noise > 10 * _EPS else 0.0
    decoder, before = _Decoder(task, A, 3 * noise * row_size), layout.n
    while (limit := limit - 2 * sum(rounds)) >= 0:
        decoder.probe(rounds)
        left = decoder.peel()
        task.report(f"probing, hashed: {left} of {layout.n} rows open")
        if not left or (left <= min(_FEW, layout.n / 10) and decoder.finish()):
            return _cleaned(layout, decoder.found)
        if left <= min(2 * FEWEST_BUCKETS, limit):  # cheaper than another round, which might not finish them
            decoder.read_open_rows()
            return _cleaned(layout, decoder.found)
        ahead = _cost(task, estimate.products, estimate) * (2 * left / layout.n)
        task.spend(_cost(task, 2 * sum(rounds), estimate), ahead)
        if left > max(0.98 * before, layout.n / 2) and len(rounds) == 1:
            break  # the products are not exact enough, or most rows are much longer than they seemed
        if len(rounds) > 1:
            rounds = [max(FEWEST_BUCKETS, rounds[0] * 2 // 3)]
        elif left > before / 2:
            rounds = [2 * rounds[0]]
        before = left
    return None


def _cleaned(layout: Layout, found: sp.csr_matrix) -> sp.csr_matrix:
    """Without the rounding that is left where a false entry was later cancelled."""
    size = np.sqrt(np.abs(sparse.diagonal(layout, found)))
    unit = np.divide(1, size, out=np.zeros(layout.m), where=size > 0)
    found.data[np.abs(sparse.scaled(layout, found, unit).data) < 1e-11] = 0
    found.eliminate_zeros()
    return found
