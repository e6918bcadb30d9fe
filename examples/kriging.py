"""Kriging: the posterior mean of a Gaussian process with a Matérn 3/2 covariance, checked against a direct solve.

python examples/kriging.py [number of observations]
"""

import sys
import time

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

import petsc_mrec


def matern(x, y, length=0.2):
    r = np.sqrt(3) * cdist(x, y) / length
    return (1 + r) * np.exp(-r)


def field(x):
    return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])


n, nugget, rng = int(sys.argv[1]) if sys.argv[1:] else 8000, 0.1**2, np.random.default_rng(0)
observed, wanted = rng.random((n, 2)), rng.random((500, 2))
y = field(observed) + np.sqrt(nugget) * rng.standard_normal(n)
K = matern(observed, observed) + nugget * np.eye(n)
petsc_mrec.recover(K[:300, :300], "factor")  # loads the compiled kernels, which the timing should not include

start = time.perf_counter()
mean = matern(wanted, observed) @ petsc_mrec.solve(K, y, rtol=1e-8, monitor=True)
middle = time.perf_counter()
direct = matern(wanted, observed) @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(K), y)
end = time.perf_counter()

print(f"mrec {middle - start:.2f} s, Cholesky {end - middle:.2f} s")
print(f"root-mean-square error of the prediction {np.std(mean - field(wanted)):.3f}")
print(f"largest difference from the direct solve {np.abs(mean - direct).max():.1e}")
assert np.abs(mean - direct).max() < 1e-6
