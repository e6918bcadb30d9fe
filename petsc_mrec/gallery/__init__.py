"""Generated problems, shared by the demo, the tests and the benchmarks. Each is a function of its arguments alone."""

from .dense import exponential_kernel, fractional_laplacian, inverse, perturbed, pseudoinverse
from .elements import anisotropic_q1, elasticity, lagrange_poisson, mass, mixed_poisson, spectral_poisson
from .graphs import flipped, grid, hubs, laplacian, shuffled

__all__ = [
    "anisotropic_q1",
    "elasticity",
    "exponential_kernel",
    "flipped",
    "fractional_laplacian",
    "grid",
    "hubs",
    "inverse",
    "lagrange_poisson",
    "laplacian",
    "mass",
    "mixed_poisson",
    "perturbed",
    "pseudoinverse",
    "shuffled",
    "spectral_poisson",
]
