"""Random numbers that are a function of (key, global row, column).

They do not depend on how rows are divided, and any rank can regenerate any row without asking its owner.
"""

import numpy as np

from .jit import kernel
from .threads import in_parallel


@kernel
def scramble(key: int, index: int) -> int:
    """62 random bits, by the SplitMix64 finaliser."""
    z = np.uint64(key) + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(2))  # type: ignore[return-value]


@kernel
def unit(key: int, index: int) -> float:
    """A number in [0, 1)."""
    return (scramble(key, index) >> 9) * 2.0**-53


@kernel
def _fill(start: int, stop: int, key: int, rows: np.ndarray, out: np.ndarray) -> None:
    for t in range(start, stop):
        row_key = scramble(key, rows[t])
        for column in range(out.shape[1]):
            out[t, column] = unit(row_key, column)


def uniform(key: int, rows: np.ndarray, columns: int) -> np.ndarray:
    """A block of numbers in [0, 1)."""
    out = np.empty((len(rows), columns))
    in_parallel(_fill, len(rows), out.size, key, rows, out)
    return out


def white(key: int, rows: np.ndarray, columns: int) -> np.ndarray:
    """A block of independent numbers with mean 0 and variance 1."""
    out = uniform(key, rows, columns)
    out -= 0.5
    out *= np.sqrt(12)
    return out


class Stream:
    """The keys drawn from one seed. Ranks that draw in step draw the same keys."""

    def __init__(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def key(self) -> int:
        return int(self._generator.integers(2**62))

    def white(self, rows: np.ndarray, columns: int) -> np.ndarray:
        """A fresh block of white noise."""
        return white(self.key(), rows, columns)
