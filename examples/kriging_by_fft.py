"""Kriging at 250,000 points, whose covariance would take 500 GB: FFTs multiply by it, and a function gives its entries.

python examples/kriging_by_fft.py [number of observations]
"""

import sys
import time

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import petsc_mrec

n, length, nugget = int(sys.argv[1]) if sys.argv[1:] else 250_000, 0.05, 0.01**2
side, rng = int(np.sqrt(n / 0.7)), np.random.default_rng(0)
seen = np.unravel_index(np.sort(rng.choice(side**2, n, replace=False)), (side, side))  # the others are to be predicted
points = np.column_stack(seen) / side


def matern(distance):
    r = np.sqrt(3) * distance / length
    return (1 + r) * np.exp(-r)


lags = fft.fftfreq(2 * side, 0.5)
symbol = fft.rfft2(matern(np.hypot(lags[:, None], lags)))


def spread(weights):
    """The sum of the observations' kernels, at every pixel."""
    image = np.zeros((2 * side, 2 * side))
    image[seen] = weights
    return fft.irfft2(symbol * fft.rfft2(image))[:side, :side]


def entries(rows, columns):
    return matern(cdist(points[rows], points[columns])) + nugget * (rows[:, None] == columns)


K = LinearOperator((n, n), lambda x: spread(x)[seen] + nugget * x, dtype=float)
u, v = np.indices((side, side)) / side
field = np.sin(12 * u) * np.cos(9 * v**2)
y = field[seen] + np.sqrt(nugget) * rng.standard_normal(n)

start = time.perf_counter()
weights = petsc_mrec.solve(K, y, rtol=1e-6, max_it=20, entries=entries, coordinates=points, monitor=True)
print(f"{n} observations, solved in {time.perf_counter() - start:.1f} s")

error = np.std(spread(weights) - field)
print(f"root-mean-square error of the prediction {error:.4f}, from observations with an error of {np.sqrt(nugget)}")
assert error < 2 * np.sqrt(nugget)
