"""Space cut by planes into a region for each rank, which holds about as many points as that rank has of its own.

Each cut parts the points of the lower ranks from those of the higher ones, if they lie apart at all. So where the rows
are divided as a mesh would be, few points have to move. A rank keeps one plane for each region, and no other's points.
"""

from collections.abc import Iterator

import numpy as np

from ..parallel.delivery import Delivery
from ..parallel.jit import kernel
from ..parallel.layout import Layout
from ..parallel.random import uniform

# A cut's direction comes from about so many points of each rank.
_SAMPLED_POINTS = 2_000
# Two sets of points lie apart if their means do by this share of the widest standard deviation.
_LEAST_GAP_IN_DEVIATIONS = 0.5
# A cut is placed by histograms of so many bins, until at most this share of a half's points are in doubt.
_BINS = 32
_MOST_PASSES = 8
_MOST_IMBALANCE = 1e-3
# Points that coincide are parted at random, by this share of that deviation.
_JITTER = 1e-6
# A point reaches the regions that are nearest: so many, and this many more for each level of cuts.
_NEAR_REGIONS = 8
_REGIONS_A_LEVEL = 2


@kernel
def _heights(points: np.ndarray, cuts: np.ndarray, normals: np.ndarray) -> np.ndarray:
    heights = np.empty(len(points))
    for i in range(len(points)):
        height, normal = 0.0, normals[cuts[i]]
        for c in range(points.shape[1]):
            height += points[i, c] * normal[c]
        heights[i] = height
    return heights


@kernel
def _reached(
    points: np.ndarray, reach: np.ndarray, planes: np.ndarray, ranks: np.ndarray, own: int, most: int, out: np.ndarray
) -> int:
    """Each point with the other ranks in its reach, the near side of each cut first, as far as there is room."""
    stack, d, count = np.empty((128, 2), np.int64), points.shape[1], 0
    for i in range(len(points)):
        stack[0, 0], stack[0, 1], size, found, last = 0, len(ranks), 1, 0, own
        while size and found < most:
            size -= 1
            low, high = stack[size, 0], stack[size, 1]
            while high - low > 1:
                cut = (low + high) // 2
                height = -planes[cut, d]
                for c in range(d):
                    height += points[i, c] * planes[cut, c]
                if abs(height) <= reach[i] + planes[cut, d + 1]:
                    stack[size, 0], stack[size, 1] = (cut, high) if height < 0 else (low, cut)
                    size += 1
                low, high = (low, cut) if height < 0 else (cut, high)
            if ranks[low] != own and ranks[low] != last:
                if count < len(out):
                    out[count, 0], out[count, 1] = i, ranks[low]
                count, found, last = count + 1, found + 1, ranks[low]
    return count


@kernel
def _lower(least: np.ndarray, place: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(values)):
        least[place[i]] = min(least[place[i]], values[i])


class Regions:
    """Every method is collective."""

    def __init__(self, layout: Layout, names: np.ndarray, points: np.ndarray, fewest: int = 1) -> None:
        """If the ranks have less than the `fewest` points on average, only some of them get a region."""
        self._layout, self._by_rank, held = layout, Layout(layout.comm, 1), Layout(layout.comm, len(names))
        if held.n >= fewest * layout.comm.size:
            self._ranks = np.flatnonzero(np.diff(held.ranges))
        else:
            self._ranks = np.unique(held.owner(np.linspace(0, held.n, max(held.n // fewest, 1), False).astype(int)))
            self._ranks = np.minimum(self._ranks, layout.comm.size - 1)
        self.count, bounds = len(self._ranks), np.append(held.ranges[self._ranks], held.n)
        self._planes = np.zeros((self.count, points.shape[1] + 2))
        """For the cut before each region: its normal, its height, and how far a point may be on its wrong side."""
        home = np.searchsorted(self._ranks, layout.comm.rank, "right") - 1
        points = np.require(points, float, ["C", "W"])
        halves, place, draws = np.array([[0, self.count]]), np.zeros(len(names), np.int64), uniform(0, names, 1)[:, 0]
        while (np.diff(halves) > 1).any():
            (low, high), middle = halves.T, halves.sum(axis=1) // 2
            normals, jitters = self._normals(points, place, home >= middle)
            heights = _heights(points, place, normals) + jitters[place] * draws
            cuts = self._quantiles(
                heights, place, (bounds[middle] - bounds[low]) / np.maximum(bounds[high] - bounds[low], 1)
            )
            is_cut = high - low > 1
            self._planes[middle[is_cut]] = np.column_stack([normals, cuts, jitters])[is_cut]
            place = 2 * place + ((heights >= cuts[place]) | ~is_cut[place])
            halves = np.column_stack([low, middle, middle, high]).reshape(-1, 2)
        self.delivery = self._by_rank.delivery(self._ranks[halves[place, 0]])
        """Of the points, to their regions."""

    def _normals(self, points: np.ndarray, place: np.ndarray, is_high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each set that is to be halved, and its jitter. This rank `is_high` in some, and low in the others."""
        step, d = len(points) // _SAMPLED_POINTS + 1, points.shape[1]
        sample, place, sums = points[::step], place[::step], np.zeros((len(is_high), 2, 2 * d + 1))
        np.add.at(sums, (place, is_high[place] * 1), step * np.column_stack([sample, sample**2, np.ones(len(sample))]))
        sums = self._layout.sum(sums)
        means, whole = sums[..., :d] / np.maximum(sums[..., -1:], 1), sums.sum(axis=1)
        whole /= np.maximum(whole[:, -1:], 1)
        deviations = np.sqrt(np.maximum(whole[:, d:-1] - whole[:, :d] ** 2, 0))
        gaps, widest = (means[:, 1] - means[:, 0]) * (sums[..., -1] > 0).all(axis=1)[:, None], deviations.max(axis=1)
        lengths = np.linalg.norm(gaps, axis=1)
        normals = np.where(
            (lengths > _LEAST_GAP_IN_DEVIATIONS * widest)[:, None],
            gaps,
            np.arange(d) == deviations.argmax(axis=1)[:, None],
        )
        jitters = _JITTER * (widest + _JITTER * np.abs(whole[:, :d]).max(axis=1)) + 1e-200
        return normals / np.linalg.norm(normals, axis=1)[:, None], jitters

    def _quantiles(self, heights: np.ndarray, place: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """For each set, the height under which this share of it lies."""
        layout, sets = self._layout, np.arange(len(shares))
        ends = np.full((2, len(shares)), np.inf)
        for end, values in zip(ends, (heights, -heights), strict=True):
            _lower(end, place, values)
        low, high = np.where(np.isfinite(ends := layout.min(ends)), ends, 0) * [[1], [-1]]
        width, sizes = np.maximum(high - low, 1e-250) * (1 + 1e-9), layout.sum(np.bincount(place, minlength=len(sets)))
        wanted, enough = shares * sizes, np.maximum(_MOST_IMBALANCE * np.minimum(shares, 1 - shares) * sizes, 1)
        for _ in range(_MOST_PASSES):
            width /= _BINS
            bins = np.clip((heights - low[place]) / width[place], 0, _BINS - 1).astype(np.int64)
            counts = layout.sum(np.bincount(place * _BINS + bins, minlength=_BINS * len(sets))).reshape(-1, _BINS)
            below = counts.cumsum(axis=1) - counts
            chosen = np.count_nonzero(below <= wanted[:, None], axis=1) - 1
            low, wanted, is_inside = low + chosen * width, wanted - below[sets, chosen], bins == chosen[place]
            if (counts[sets, chosen] <= enough).all():
                break
            heights, place = heights[is_inside], place[is_inside]
        return low

    def around(self, points: np.ndarray, reach: np.ndarray, capacity: int) -> Iterator[tuple[np.ndarray, Delivery]]:
        """The places of the points that reach other ranks' regions, once for each; and their delivery there.

        They go in several parts if that keeps what arrives here at one time under about `capacity` points.
        """
        most = _NEAR_REGIONS + _REGIONS_A_LEVEL * self.count.bit_length()
        arguments = (
            np.require(points, float, ["C", "W"]),
            reach,
            self._planes,
            self._ranks,
            self._layout.comm.rank,
            most,
        )
        found = np.empty((len(points) // _NEAR_REGIONS, 2), np.int64)
        if (count := _reached(*arguments, found)) > len(found):
            _reached(*arguments, found := np.empty((count, 2), np.int64))
        places, ranks = found[:count].T
        whole = self._by_rank.delivery(ranks)
        parts = self._layout.max(-(-whole.arrivals // capacity))
        for part in range(parts):
            yield places[part::parts].copy(), whole if parts == 1 else self._by_rank.delivery(ranks[part::parts])


def compile_kernels() -> None:
    """One rank has no use for them."""
    points, places = np.zeros((1, 1)), np.zeros(1, np.int64)
    _lower(heights := _heights(points, places, points), places, heights)
    _reached(points, heights, np.zeros((1, 3)), places, 0, 1, np.empty((1, 2), np.int64))
