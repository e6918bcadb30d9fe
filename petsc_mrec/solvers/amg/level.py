"""The base class of the levels of a multigrid hierarchy, and their work space."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...parallel.layout import Layout
from ..base import aligned, read_only


class Extent(NamedTuple):
    layout: Layout
    """Of the nodes."""
    edge_count: int
    size: int = 1
    """The unknowns of a node."""


class Level(ABC):
    below: "Level"
    is_kept = False
    """Whether it has the same vertices below it as in the last hierarchy."""
    only_moves = False
    """Whether it only passes the vertices on, in another order or to other ranks."""

    def __init__(self, extent: Extent) -> None:
        self.layout, self.edge_count, self.size = extent
        self.work = (self.layout.n + self.edge_count) * self.size**2
        """What a sweep's time is proportional to, roughly."""
        self._spaces: dict[tuple[int, ...], list[np.ndarray]] = {}

    @abstractmethod
    def solve(self, r: np.ndarray, x: np.ndarray, twice: bool, boost: float) -> None:
        """x ≈ L⁻¹r, for a vector or a block of `LANES` columns, of which r is read-only.

        The first level from here down that sweeps is visited `twice`, or multiplies its correction by `boost`.
        """

    @abstractmethod
    def describe(self) -> str:
        """How it is solved, in a few words."""

    def space(self, like: np.ndarray, *lengths: int) -> list[np.ndarray]:
        """Arrays with as many columns, which begin as zero and are kept. A read-only view of the last comes too."""
        if (row := like.shape[1:]) not in self._spaces:
            arrays = [aligned(length, *row) for length in lengths]
            self._spaces[row] = [*arrays, read_only(arrays[-1])]
        return self._spaces[row]

    def destroy(self) -> None:
        """Its own PETSc objects and work space. What a later hierarchy can use again is kept."""
        self._spaces.clear()
