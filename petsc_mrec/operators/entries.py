"""The entries of a full operator, a few rows or small submatrices at a time: from its array, or from a function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import BadValues, InputError, indefinite, row_name
from ..parallel.layout import Sets
from .base import Operator
from .dense import DenseOperator
from .submatrices import submatrices

Oracle = Callable[[np.ndarray, np.ndarray], Any]
"""From two arrays of global indices to the submatrix on those rows and columns."""
# The order of the blocks in which a diagonal is asked for.
_DIAGONAL_BLOCK = 32
_MOST_REQUESTED_ENTRIES = 1 << 20


class Entries(ABC):
    """Every method is collective."""

    def __init__(self, A: Operator) -> None:
        self.layout = A.layout

    @abstractmethod
    def whole_rows(self, rows: np.ndarray) -> np.ndarray:
        """This rank's slice of a few rows, which every rank asks for."""

    @abstractmethod
    def submatrices(self, sets: Sets, unit: np.ndarray) -> np.ndarray:
        """Lower triangles of diag(unit) A diag(unit) on this rank's own sets."""


class StoredEntries(Entries):
    def __init__(self, A: DenseOperator) -> None:
        super().__init__(A)
        self._A = A

    def whole_rows(self, rows: np.ndarray) -> np.ndarray:
        return self._A.whole_rows(rows)

    def submatrices(self, sets: Sets, unit: np.ndarray) -> np.ndarray:
        return submatrices(self._A, *map(self.layout.gather, (sets.names, np.array([len(sets.names)]), unit)))


class GivenEntries(Entries):
    def __init__(self, A: Operator, oracle: Oracle) -> None:
        """The oracle is of the operator as it was given, of which A is a reduction."""
        super().__init__(A)
        self._oracle, (self._left, self._right) = oracle, A.frame.sides(self.layout)
        self._is_averaged = bool(A.frame.asymmetry)

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block, shape = np.asarray(self._oracle(rows.copy(), columns.copy())), (len(rows), len(columns))
        if block.shape != shape or block.dtype.kind not in "fiub":
            found = f"one of shape {block.shape} and type {block.dtype}"
            raise InputError(f"the oracle for entries must return a real array of shape {shape}, not {found}")
        return block

    def _finite(self, values: np.ndarray) -> np.ndarray:
        if self.layout.count(not np.isfinite(values.sum())):
            raise BadValues("the oracle for entries returned NaN or Inf")
        return values

    def unit(self) -> np.ndarray:
        """diag(A)^(-1/2) on this rank's rows, and zero where the diagonal is."""
        layout, diagonal = self.layout, np.empty(self.layout.m)
        with layout.agreement("the oracle for entries"):
            for start in range(0, layout.m, _DIAGONAL_BLOCK):
                piece = slice(start, start + _DIAGONAL_BLOCK)
                diagonal[piece] = self._block(layout.rows[piece], layout.rows[piece]).diagonal()
        diagonal = self._finite(diagonal) / (self._left * self._right)
        if (row := layout.first(diagonal < 0)) is not None:
            raise indefinite(f"its diagonal entry in row {row_name(row)}, as the oracle gives it, is negative")
        return np.divide(1, np.sqrt(diagonal), out=np.zeros(layout.m), where=diagonal > 0)

    def whole_rows(self, rows: np.ndarray) -> np.ndarray:
        layout, width = self.layout, _MOST_REQUESTED_ENTRIES // len(rows)
        block = np.empty((len(rows), layout.m))
        with layout.agreement("the oracle for entries"):
            for start in range(0, layout.m, width):
                block[:, start : start + width] = self._block(rows, layout.rows[start : start + width])
        block /= layout.rows_at(self._left, rows)[:, None]
        block /= self._right
        return self._finite(block)

    def submatrices(self, sets: Sets, unit: np.ndarray) -> np.ndarray:
        out = np.zeros((*sets.names.shape, sets.names.shape[1]))
        units, left, right = (sets.of(each) for each in (unit, self._left, self._right))
        with self.layout.agreement("the oracle for entries"):
            for members, slots, matrix in zip(sets.names, sets.slots, out, strict=True):
                members, slots = members[members >= 0], slots[members >= 0]
                block, matrix = self._block(members, members), matrix[: len(members), : len(members)]
                np.multiply(block, units[slots] / right[slots], out=matrix)
                matrix *= (units[slots] / left[slots])[:, None]
                if self._is_averaged:
                    matrix[...] = (matrix + matrix.T) / 2
        return self._finite(out)
