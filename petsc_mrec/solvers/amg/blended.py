"""Multigrid on the operator itself, whose transfers are blended on its graph and carry its near-null vectors.

Each level is made in five stages: the `strength` graph, its groups (`aggregate`), the `transfer`, the `galerkin`
product and the smoother (`relax`). Small levels move to fewer ranks, and the last is factored. From the third on, a
level is visited twice for each visit to the one above.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from ...compat import PETSc, event
from ...errors import InputError
from ...graphs import sparse
from ...operators import SparseOperator
from ...operators.fields import System
from ...parallel.layout import Layout
from ..gauss_seidel import single_scale
from . import aggregate, relax, strength
from .blocks import Blocks, OfRows, Stored
from .coarse import SHIFT, Dense
from .galerkin import galerkin
from .hierarchy import Hierarchy
from .level import Extent, Level
from .near_null import NearNull, near_null
from .origin import Origin
from .sweeps import SECOND_VISIT_WORK_RATIO, Sweeps
from .transfer import Blend, Nodal, Scalar, Transfer

# Blending joins so many times the pairs of groups that the graph does, on meshes in two and three dimensions alike.
_BLENDED_FILL = 3.3
_LEAST_GROUP_SIZE = 3.0
# So many levels are smoothed in single precision, and visited once. A second visit corrects the first by the level's
# own residual, which rounding would falsify on a slender body's smooth modes. So the others are in double.
_SINGLE_LEVELS = 2
# A rank's sweep over fewer entries than this takes less time than its messages.
_LEAST_ENTRIES_A_RANK = 60_000
# A group has about so many others in its row of the triangle.
_BLOCKS_A_GROUP = 20
# The last level is factored if that takes fewer operations than so many for each entry of a rank's finest level.
_FACTOR_OPERATIONS_AN_ENTRY = 30
_FACTORED_UNKNOWNS = 200, 1_500
"""At least and at most."""
# Blending is given up where a group would have more neighbours than this on average, as it would around hubs.
_MOST_NEIGHBOURS = 128
_RANGES = {
    "threshold": (0, 0.9),
    "complexity": (0.05, 10),
    "coarse_group_size": (2, 100),
    "damping": (0, 0.95),
    "drop": (0, 0.5),
    "coarse_size": (0, 10_000),
}


@dataclass(frozen=True)
class Parameters:
    """The option ``-mrec_pc_blended_NAME`` sets each."""

    threshold: float = 0.1
    """An edge is strong above this share of the heaviest at either of its ends."""
    complexity: float = 0.7
    """The work of the second level beside that of the finest. Groups are as small as that allows."""
    coarse_group_size: float = 6.0
    """The least that a group has on average, on all other levels."""
    damping: float = 0.8
    """Of the random walk's step. With zero the transfers are constant on each group."""
    drop: float = 0.1
    """A weight under this share of a node's sum is left out."""
    coarse_size: int = 0
    """The most unknowns of the level that is factored. With zero it follows the operator's size."""

    @classmethod
    def of(cls, options: dict[str, str], prefix: str) -> "Parameters":
        """From the inner PC's `options`, which are named without its `prefix`."""
        given: dict[str, Any] = {}
        for each in fields(cls):
            if (name := f"pc_blended_{each.name}") not in options:
                continue
            PETSc.Options().getString(prefix + name, "")  # so that it counts as used
            (least, most), kind = _RANGES[each.name], type(getattr(cls, each.name))
            with suppress(ValueError):
                given[each.name] = kind(options[name])
            if not least <= given.get(each.name, math.nan) <= most:
                wanted = f"{'an integer' if kind is int else 'a number'} from {least:g} to {most:g}"
                raise InputError(f"-{prefix}{name} must be {wanted}, not '{options[name]}'")
        return cls(**given)

    def __str__(self) -> str:
        return ", ".join(f"{each.name} {getattr(self, each.name):g}" for each in fields(self))


class _Coarsening(NamedTuple):
    """What a refresh keeps of a level."""

    blend: Blend
    ghosts: np.ndarray
    fields: np.ndarray | None
    neighbours: int


class BlendedHierarchy(Hierarchy):
    def __init__(
        self,
        A: SparseOperator,
        system: System,
        smooth: np.ndarray | None,
        parameters: Parameters,
        last: "BlendedHierarchy | None" = None,
    ) -> None:
        """See `near_null`. It keeps the groups and transfers of the `last` one, if its finest groups have held."""
        layout, strongest, self._parameters = A.layout, A.totals.strongest, parameters
        scale = single_scale(sparse.extremes(layout, strongest[strongest > 0]))
        with event("MRecAMGVectors"):
            V = near_null(A, system, smooth)
            blocks: Blocks = OfRows(A, V.size, scale)
        self.vector_count, self._is_free = V.count, V.guide != 0
        self._coarsenings: list[_Coarsening] = []
        self._origin: Origin | None = None
        operations = _FACTOR_OPERATIONS_AN_ENTRY * A.entries / layout.comm.size
        self._factored = parameters.coarse_size or int(np.clip((3 * operations) ** (1 / 3), *_FACTORED_UNKNOWNS))
        levels, sizes = list[Level](), np.abs(np.einsum("iaa->ia", blocks.diagonal))
        earlier = self._held(last, blocks, V)
        while blocks.layout.n * blocks.size > self._factored or np.count_nonzero(np.diff(blocks.layout.ranges)) > 1:
            level, blocks, V, sizes = self._coarsened(blocks, V, sizes, earlier)
            levels.append(level)
        with event("MRecAMGCoarse"):
            levels.append(Dense(blocks, sizes))
        for level, below in zip(levels[_SINGLE_LEVELS - 1 :], levels[_SINGLE_LEVELS:], strict=False):
            if isinstance(level, Sweeps):
                level.twice_below = SECOND_VISIT_WORK_RATIO * below.work < level.work
        super().__init__("blended", layout, levels, scale)
        self.notes.append(f"{V.count} near-null vector{'s' * (V.count > 1)}; {parameters}")
        if system.fields > 1 and system.modes is None:
            self.notes.append("translations alone: the rigid-body modes, or the points, would save iterations")

    def _held(self, last: "BlendedHierarchy | None", A: Blocks, V: NearNull) -> list[_Coarsening]:
        if last is None or last._origin is None or (last._parameters, last.vector_count) != (self._parameters, V.count):
            return []
        if A.layout.count(not np.array_equal(last._is_free, self._is_free)):
            return []
        with event("MRecAMGStrength"):
            has_held = last._origin.suits(strength.graph_of(A, V, self._parameters.threshold))
        self._origin = last._origin if has_held else None
        return list(last._coarsenings) if has_held else []

    def _coarsened(
        self, A: Blocks, V: NearNull, sizes: np.ndarray, earlier: list[_Coarsening]
    ) -> tuple[Level, Blocks, NearNull, np.ndarray]:
        """A level, and the operator, the vectors and the unknowns' sizes below it. It takes the first of `earlier`."""
        depth, coarse, kept = len(self._coarsenings), None, earlier.pop(0) if earlier else None
        if depth == _SINGLE_LEVELS:  # so that no level below is softer than this one for its rounding
            np.einsum("iaa->ia", A.diagonal)[...] += SHIFT * sizes
        if kept is not None and not A.layout.count(not np.array_equal(kept.ghosts, A.cut.ghosts)):
            with event("MRecAMGGalerkin"):
                coarse = galerkin(A, V, kept.blend, kept.neighbours)
        is_kept = coarse is not None
        if kept is None or coarse is None:
            earlier.clear()
            kept, coarse = self._coarsened_anew(A, V)
        self._coarsenings.append(kept)
        with event("MRecAMGRelax"):
            level = _level(A, V, sizes, kept.blend, depth)
        level.is_kept = is_kept
        squares = sizes if V.vectors is None else np.einsum("ia,iak,iak->ik", sizes, V.vectors, V.vectors)
        return level, coarse, V.on_groups(coarse.layout.m, kept.fields), kept.blend.sums(squares)

    def _coarsened_anew(self, A: Blocks, V: NearNull) -> tuple[_Coarsening, Stored]:
        parameters, is_finest = self._parameters, not self._coarsenings
        with event("MRecAMGStrength"):
            graph = strength.graph_of(A, V, parameters.threshold)
        with event("MRecAMGAggregate"):
            most_edges = parameters.complexity * (A.layout.n + A.count) * (A.size / V.count) ** 2 / _BLENDED_FILL
            limits = (_LEAST_GROUP_SIZE, most_edges) if is_finest else (parameters.coarse_group_size, math.inf)
            groups = aggregate.aggregated(graph, *limits)
        if is_finest:
            self._origin = Origin(groups, graph.rows, graph.inverse, graph.ghosts)
        layout, damping, neighbours = self._home(groups.layout, V.count), parameters.damping, _MOST_NEIGHBOURS
        while True:
            with event("MRecAMGTransfer"):
                blend = Blend.of(graph, groups, layout, A.halo, damping, parameters.drop)
            with event("MRecAMGGalerkin"):
                if (coarse := galerkin(A, V, blend, neighbours)) is not None:
                    break
            damping, neighbours = 0.0, neighbours if damping else 4 * neighbours
        labels = None
        if V.fields is not None:
            totals, counts = blend.sums(np.column_stack([V.fields, np.ones(A.layout.m)])).T
            labels = np.rint(totals / np.where(counts > 0, counts, 1))
        return _Coarsening(blend, A.cut.ghosts, labels, neighbours), coarse

    def _home(self, groups: Layout, count: int) -> Layout:
        """The layout of a coarse level: runs of ranks, of a power of two, give their groups to their first."""
        ranks, rank = groups.comm.size, groups.comm.rank
        wanted = groups.n * count**2 * _BLOCKS_A_GROUP / _LEAST_ENTRIES_A_RANK
        wanted = max(wanted, 1) if groups.n * count > self._factored else 1
        run = 2 ** max(math.ceil(math.log2(ranks / wanted)), 0)
        held = groups.ranges[min(rank + run, ranks)] - groups.ranges[rank]
        return groups if run == 1 else Layout(groups.comm, held * (rank % run == 0))


def _level(A: Blocks, V: NearNull, sizes: np.ndarray, blend: Blend, depth: int) -> Level:
    extent = Extent(A.layout, A.count, A.size)
    precision = np.float32 if depth < _SINGLE_LEVELS else np.float64
    if A.size == V.count == 1 and precision is np.float32:
        points = relax.for_scalars(A, sizes)
        is_constant = V.vectors is None or not A.layout.count((V.vectors != 1) & (V.vectors != 0))
        vector = None if is_constant or V.vectors is None else A.halo.extend(V.vectors[:, 0, 0])
        return Sweeps(extent, points, Scalar(blend, vector, points.raised))
    smoother = relax.BlockGaussSeidel(A, sizes, precision, is_definite=not depth)
    vectors = smoother.roots if V.vectors is None else smoother.roots.astype(np.float32) @ V.vectors
    del smoother.roots
    transfer: Transfer = Nodal(blend, relax.flattened(A.halo.extend(vectors), precision), A.size, V.count, A.layout.m)
    return Sweeps(extent, smoother, transfer)
