"""Every entry of a sparse operator, from its products alone, in time and memory linear in n. It need not be symmetric.

If one of a row's `cells` holds a single entry, the ratios of its sums are the digits of that entry's column. The entry
is subtracted from the row's other cells, which uncovers more. What stays tangled is fitted on guesses, such as the
mirror images of the entries that other rows have found. More rounds follow for the rows that are still open.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ...graphs import sparse
from ...operators import Operator
from ...operators.copy import Calibration
from ...parallel.layout import Halo
from ...parallel.threads import in_parallel
from ..base import Cost, Task
from . import cells
from .cells import Found

# In the first rounds, which have one more bucket beside.
_BUCKETS_AN_ENTRY = 0.45
_LATER_ROUND_WIDENING = 1.5
# Two buckets part two entries best, but the rows that outlast two more rounds have more of them.
_LATE_ROUND_BUCKETS = 4
# A digit has the bits by which an entry stands above this many times its noise.
_DIGIT_MARGIN_IN_NOISE = 10
# The first rounds are made for entries of this share of their row.
_SMALL_ENTRY_SHARE = 0.01
_MOST_DIGITS = 4
# It gives up on the open rows after so many cells, beyond two for each entry that they lack, have finished none.
_MOST_IDLE_CELLS = 15
# Guesses are tried again while they finish this share of the open rows.
_FRUITFUL_SHARE = 0.1
# With noise some entries are false. The open rows are fitted afresh once they are less than this share.
_OPEN_SHARE_FOR_REFITTING = 0.1
# After a round that finishes no row, the open rows' errors are raised to this share of their size.
_RAISED_ERROR_SHARE = 2e-6
# The rows that a kernel takes at once, which bounds the room for its results.
_KERNEL_ROWS = 1 << 15
# The most products in a block.
_BLOCK_PRODUCTS = 48
# No more products are spent than this many times the first rounds', and so many more, unless the search persists.
_OVERRUN_RATIO = 5
_OVERRUN_PRODUCTS = 100
# If it does, rounds are widened for rows of up to so many entries, unless max_products allows more.
_LONGEST_ROW = 1500
# After a round that finishes less than this share of the open rows, the next is this much wider. That ends at the width
# for rows with so many times the entries.
_SLOW_ROUND_SHARE = 0.2
_SLOW_ROUND_WIDENING = 1.5
_SLOW_ENTRIES = 8
# With this share of its cells occupied, a row has too many entries to count.
_SATURATED_CELL_SHARE = 0.97
# For each row of each product.
_ROW_WORK = 70
_ENTRY_WORK = 3
_INTERPRETER_WORK = 6e6


def _buckets(entries: float) -> int:
    return math.ceil(_BUCKETS_AN_ENTRY * entries) + 1


def _digits(n: int, ratio: float) -> int:
    """Of a name, for entries that are this many times their noise."""
    return min(
        math.ceil(max(n - 1, 1).bit_length() / max(int(math.log2(max(ratio / _DIGIT_MARGIN_IN_NOISE, 1))), 1)),
        _MOST_DIGITS,
    )


def digits_for(n: int, noise: float) -> int:
    """Of a name, in the first rounds."""
    return _digits(n, _SMALL_ENTRY_SHARE / max(noise, 1e-16))


def cost(n: int, entries: float, noise: float) -> Cost:
    """Of the first rounds, which as a rule are nearly all."""
    products = (cells.ROUNDS * (max(_buckets(min(entries, n)), 3) - 1) + 1) * (1 + digits_for(n, noise))
    return Cost(products, _INTERPRETER_WORK + products * n * (_ROW_WORK + _ENTRY_WORK * min(entries, n)))


class Decoder:
    """The cells of this rank's open rows, less the entries found so far. Every method is collective."""

    def __init__(
        self,
        task: Task,
        A: Operator,
        calibration: Calibration,
        hints: sp.csr_matrix | None = None,
        is_symmetric: bool = False,
        faint: float = 0.0,
    ) -> None:
        """`hints` has places where entries are expected. A row is finished with a `faint` share of its size left."""
        self._task = task
        self._A = A
        self._calibration = calibration
        self._is_symmetric = is_symmetric
        self._faint = faint
        layout = self.layout = A.layout
        self._open(np.arange(layout.m))
        self._cells, self._left = np.empty((layout.m, 0)), np.zeros((layout.m, 2))
        self._rounds = np.empty((0, cells.INVERSE + 1), np.int64)
        self._found = [Found.empty(0)]
        self._own = self._mirrors = Found.empty(0)
        """Of the open rows: the entries that were found, and the mirror images of other rows', at their true size."""
        self._hints, self._known, self._fresh = hints, sp.csr_matrix((layout.m, layout.n)), 0
        self._has_sizes = False

    def _open(self, rows: np.ndarray) -> None:
        self._rows, self._slots = rows, np.full(self.layout.m, -1)
        self._slots[rows] = np.arange(len(rows))

    def _take_sizes(self, sizes: np.ndarray) -> None:
        self._calibration.sizes, self._has_sizes = sizes, True
        self._is_noisy, self.sizes = self._calibration.is_noisy, np.where(sizes > 0, sizes, 1)
        self._errors = np.where(sizes > 0, self._calibration.errors(), 1)

    def start_from(self, measured: sp.csr_matrix, is_open: np.ndarray) -> None:
        """Seek only what some rows have beyond their `measured` entries."""
        self._take_sizes(np.maximum(sparse.row_sums(measured, np.abs(measured.data)), self._calibration.sizes))
        self._open(np.flatnonzero(is_open))
        self._cells, self._left = self._cells[is_open], self._left[is_open]
        rows, places = sparse.places(measured.indptr, self._rows)
        values, errors = measured.data[places] / self.sizes[rows], self._errors[rows] / self.sizes[rows]
        self._own = Found(rows, measured.indices[places].astype(np.int64), values, errors**2 / 4)

    def run(self, entries: float, open_rows: float = 0, persists: bool = False) -> Found:
        """For rows of about so many entries, until so few are open. The result need not be complete."""
        layout, buckets, task = self.layout, max(_buckets(entries), 3), self._task
        digits, widths = digits_for(layout.n, self._calibration.noise), [buckets] * cells.ROUNDS
        nameable, before, idle = _DIGIT_MARGIN_IN_NOISE * 2 ** (math.log2(layout.n) / _MOST_DIGITS), layout.n + 1, 0
        most, longest = self._A.remaining, layout.n if self._A.remaining < math.inf else min(_LONGEST_ROW, layout.n)
        if not persists:
            most = min(
                most, _OVERRUN_RATIO * cost(layout.n, entries, self._calibration.noise).products + _OVERRUN_PRODUCTS
            )
        while (products := (sum(widths) - len(widths) + (not len(self._rounds))) * (1 + digits)) <= most:
            self._probe(widths, digits)
            self._settle()
            ratios, shares = self._left[self._left[:, 0] > nameable].T
            count, logs, share = layout.sum(np.array([len(ratios), np.log(ratios).sum(), shares.sum()]))
            task.report(f"decoding: {count:.0f} of {layout.n} rows open")
            if count <= open_rows:
                break
            widest = self._rounds[:, cells.BUCKETS].max()
            lacking = -widest * math.log(1 - min(share / count, _SATURATED_CELL_SHARE))
            if count >= before and self._is_noisy:
                self._doubt()
            least = _LATE_ROUND_BUCKETS if len(self._rounds) > cells.ROUNDS + 1 else 2
            # The rows that are left are longer than they seem.
            if len(widths) == 1 and count > (1 - _SLOW_ROUND_SHARE) * before:
                least = max(
                    least,
                    min(math.ceil(_SLOW_ROUND_WIDENING * widths[0]), _buckets(_SLOW_ENTRIES * max(lacking, entries))),
                )
            idle, before, most = idle + sum(widths) - len(widths) if count >= before else 0, count, most - products
            widths = [max(_buckets(lacking * (_LATER_ROUND_WIDENING if lacking > 4 else 1)) - (lacking < 4), least)]
            if lacking > longest or idle > _MOST_IDLE_CELLS + (4 * lacking if persists else 2 * min(lacking, entries)):
                break
            digits = _digits(layout.n, math.exp(logs / count) / _DIGIT_MARGIN_IN_NOISE)
            spent = Cost(products, products * layout.n * _ROW_WORK)
            task.spend(spent, ahead=cost(layout.n, lacking, self._calibration.noise) * (count / layout.n))
        return Found.joined(self._found)

    def _probe(self, widths: list[int], digits: int) -> None:
        """All but the first round leave out one bucket, as two entries that both miss the others have not parted."""
        layout, first, at = self.layout, len(self._rounds), self._cells.shape[1]
        for buckets in widths:
            used = buckets - (len(self._rounds) > 0)
            self._rounds = np.vstack(
                [self._rounds, cells.new_round(self._task.stream.key(), buckets, used, digits, layout.n, at)]
            )
            at += used * (2 + digits)
        old, self._cells = self._cells, np.empty((len(self._rows), at))
        self._cells[:, : old.shape[1]] = old
        for r, Yt in self._images(first):
            if not self._has_sizes:
                self._take_sizes(np.maximum(Yt.max(axis=0), -Yt.min(axis=0)))
            arguments = Yt, self._rounds[r], self._rows, self.sizes, self._errors, self._cells
            in_parallel(cells.store, len(self._rows), len(Yt) * len(self._rows), *arguments)
        cells.subtract(self._cells, self._slots, self._own, self._rounds[first:])

    def _images(self, first: int) -> Iterator[tuple[int, np.ndarray]]:
        """Of the probes of each round from the `first`, as rows, and in the open rows alone."""
        layout, rounds, new = self.layout, self._rounds, range(first, len(self._rounds))
        each = 1 + rounds[first, cells.DIGITS]
        ends, step = np.cumsum(np.r_[0, rounds[first:, cells.USED]]).tolist(), _BLOCK_PRODUCTS // each
        blocks, done = list[np.ndarray](), 0
        for start in range(0, ends[-1], step):
            Xt = np.zeros((min(step, ends[-1] - start) * each, layout.m))
            for r, before in zip(new, ends, strict=False):
                in_parallel(cells.fill_probes, layout.m, 8 * layout.m, rounds, r, layout.lo, start - before, Xt)
            Yt = self._A(Xt.T).T
            blocks.append(Yt if len(self._rows) == layout.m else Yt[:, self._rows])
            while done < len(new) and ends[done + 1] <= start + step:
                Yt, size = blocks[0] if len(blocks) == 1 else np.vstack(blocks), (ends[done + 1] - ends[done]) * each
                yield new[done], np.require(Yt[:size], float, ["C", "W"])
                blocks, done = [Yt[size:]], done + 1

    def _doubt(self) -> None:
        """Take the open rows for noisier than they seemed."""
        rows, rounds = self._rows, self._rounds
        errors = np.maximum(self._errors[rows], _RAISED_ERROR_SHARE * self.sizes[rows])
        places = np.concatenate([at + (2 + digits) * np.arange(used) for _, _, used, digits, _, at, _ in rounds])
        self._cells[:, places] = np.maximum(np.abs(self._cells[:, places]), (errors / self.sizes[rows])[:, None] ** 2)
        self._errors[rows] = errors

    def _settle(self) -> None:
        layout = self.layout
        self._take(cells.peel, self._left)
        while before := layout.sum(len(self._rows)):
            if self._is_symmetric:
                self._mirror()
                self._take(cells.peel, self._left)
                if layout.sum(len(self._rows)) < (1 - _FRUITFUL_SHARE) * before:
                    continue
            self._guess(self._mirrors)
            if layout.sum(len(self._rows)) > (1 - _FRUITFUL_SHARE) * before:
                break
        if self._is_noisy and 0 < layout.sum(len(self._rows)) < _OPEN_SHARE_FOR_REFITTING * layout.n:
            own, self._own = self._own, Found.empty(0)
            self._found.append(withdrawn := own._replace(values=-own.values, squares=-own.squares))
            cells.subtract(self._cells, self._slots, withdrawn, self._rounds)
            self._guess(Found.joined([own, self._mirrors]))
            self._own = self._of_open(own)
            self._found.append(self._own)
            cells.subtract(self._cells, self._slots, self._own, self._rounds)

    def _guess(self, expected: Found) -> None:
        layout = self.layout
        if layout.sum(self._fresh) > _FRUITFUL_SHARE * layout.sum(self._known.nnz):
            self._found, self._fresh = [found := Found.joined(self._found)], 0
            self._known = sparse.from_distinct(layout, found.rows + layout.lo, found.columns, found.values)
        named = sparse.from_distinct(layout, expected.rows + layout.lo, expected.columns, np.ones(len(expected.rows)))
        named = named if self._hints is None else sparse.added(named, self._hints)
        lists = [(each.indptr.astype(np.int64), each.indices.astype(np.int64)) for each in (named, self._known)]
        self._take(cells.guess, layout.lo, *lists, self._left)

    def _take(self, find: Callable[..., int], *arguments: object) -> None:
        """Run a kernel on the open rows, keep what it finds, and forget the rows that it has finished."""
        layout, capacity = self.layout, self._cells.shape[1]

        def run(start: int, stop: int) -> list[Found]:
            pieces, found = list[Found](), Found.empty(capacity * min(stop - start, _KERNEL_ROWS))  # mostly untouched
            for first in range(start, stop, _KERNEL_ROWS):
                count = find(
                    first,
                    min(first + _KERNEL_ROWS, stop),
                    found,
                    self._cells,
                    self._rows,
                    self._rounds,
                    layout.n,
                    *arguments,
                )
                pieces.append(Found(*(array[:count].copy() for array in found)))
            return pieces

        new = Found.joined(
            [
                Found.empty(0),
                *(piece for pieces in in_parallel(run, len(self._rows), self._cells.size) for piece in pieces),
            ]
        )
        is_open = self._left[:, 0] * self._errors[self._rows] > self._faint * self.sizes[self._rows]
        self._open(self._rows[is_open])
        self._cells, self._left = self._cells[is_open], self._left[is_open]
        self._found.append(new)
        self._fresh += len(new.rows)
        self._own = Found.joined([self._of_open(self._own), self._of_open(new)])
        new = new.at(np.flatnonzero(Halo(layout, new.columns).fetch(self._slots >= 0)))
        sizes = self.sizes[new.rows]
        j, i, values, errors = layout.route(
            new.columns, new.rows + layout.lo, new.values * sizes, np.sqrt(new.squares) * sizes
        )
        self._mirrors = Found.joined([self._of_open(self._mirrors), Found(j - layout.lo, i, values, errors)])

    def _of_open(self, found: Found) -> Found:
        return found.at(np.flatnonzero(self._slots[found.rows] >= 0))

    def _mirror(self) -> None:
        """That gives a hub its entries. Where a row has found one itself, it keeps its own."""
        layout, own = self.layout, self._own
        mine = sparse.from_distinct(layout, own.rows + layout.lo, own.columns, own.values)
        new = self._mirrors.at(np.flatnonzero(cells.lacks(mine.indptr, mine.indices, self._mirrors)))
        self._mirrors = Found.empty(0)
        new = new._replace(values=new.values / self.sizes[new.rows], squares=(new.squares / self.sizes[new.rows]) ** 2)
        cells.subtract(self._cells, self._slots, new, self._rounds)
        self._found.append(new)
        self._own = Found.joined([self._own, new])
