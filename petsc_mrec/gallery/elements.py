"""Finite-element matrices on the unit square or cube. Those on triangles need scikit-fem (the ``fem`` extra)."""

from functools import reduce

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre


def _line(degree: int, cells: int, dirichlet: bool) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Stiffness and mass of Lagrange elements on Gauss-Lobatto nodes of an interval, integrated exactly."""
    nodes = np.concatenate(([-1], np.sort(legendre.Legendre.basis(degree).deriv().roots().real), [1]))
    points, weights = legendre.leggauss(degree + 1)
    coefficients = np.linalg.inv(legendre.legvander(nodes, degree))
    values, slopes = legendre.legval(points, coefficients), legendre.legval(points, legendre.legder(coefficients))
    dofs = (degree * np.arange(cells)[:, None] + np.arange(degree + 1)).ravel()
    scatter = sp.csr_matrix((np.ones(len(dofs)), (np.arange(len(dofs)), dofs)))
    scatter = scatter[:, 1:-1] if dirichlet else scatter
    stiffness, mass = (
        sp.csr_matrix(scatter.T @ sp.kron(sp.identity(cells), (shape * weights) @ shape.T) @ scatter)
        for shape in (slopes, values)
    )
    return stiffness * (2 * cells), mass / (2 * cells)


def _diffusion(degree: int, cells: int, conductivities: list[float], dirichlet: bool) -> sp.csr_matrix:
    stiffness, mass = _line(degree, cells, dirichlet)
    axes = range(len(conductivities))
    return sum(
        reduce(lambda a, b: sp.kron(a, b, format="csr"), [k * stiffness if a == axis else mass for a in axes])
        for axis, k in enumerate(conductivities)
    )


def spectral_poisson(degree: int, cells: int, dimension: int, *, dirichlet: bool = True) -> sp.csr_matrix:
    """Poisson's equation with Q_degree elements, `cells` a side; pure Neumann unless `dirichlet`.

    >>> spectral_poisson(4, 3, 2).shape
    (121, 121)
    """
    return _diffusion(degree, cells, [1.0] * dimension, dirichlet)


def anisotropic_q1(cells: int, ratio: float = 1e-3) -> sp.csr_matrix:
    """Bilinear elements for -(1 + ratio) uₓₓ - ratio uᵧᵧ, with Dirichlet conditions.

    >>> anisotropic_q1(4).shape
    (9, 9)
    """
    return _diffusion(1, cells, [1 + ratio, ratio], dirichlet=True)


def lagrange_poisson(degree: int, refinements: int) -> sp.csr_matrix:
    """Poisson's equation with P1 to P4 triangles and Dirichlet conditions.

    >>> lagrange_poisson(2, 2).shape
    (49, 49)
    """
    import skfem
    from skfem.models import laplace

    basis = skfem.Basis(skfem.MeshTri().refined(refinements), getattr(skfem, f"ElementTriP{degree}")())
    return skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False).sorted_indices()


def mass(degree: int, refinements: int) -> sp.csr_matrix:
    """The mass matrix of P1 to P4 triangles.

    >>> mass(1, 2).shape
    (25, 25)
    """
    import skfem
    from skfem.models import poisson

    element = getattr(skfem, f"ElementTriP{degree}")()
    return poisson.mass.assemble(skfem.Basis(skfem.MeshTri().refined(refinements), element))


def elasticity(refinements: int) -> sp.csr_matrix:
    """Plane elasticity with P1 triangles, clamped on one side, with the two components interleaved.

    >>> elasticity(1).shape
    (12, 12)
    """
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementVector(skfem.ElementTriP1()))
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    return skfem.condense(stiffness, D=basis.get_dofs(lambda x: x[0] == 0), expand=False).sorted_indices()


def mixed_poisson(refinements: int, contrast: float = 1.0, seed: int = 0) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """The RT0 mass matrix M and divergence D of mixed Poisson, whose Schur complement is D M⁻¹ Dᵀ.

    >>> [block.shape for block in mixed_poisson(1)]
    [(16, 16), (8, 16)]
    """
    import skfem
    from skfem.helpers import dot

    flux = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriRT0())
    pressure = flux.with_element(skfem.ElementTriP0())
    resistance = pressure.interpolate(contrast ** np.random.default_rng(seed).uniform(-0.5, 0.5, pressure.N))
    mass = skfem.BilinearForm(lambda u, v, w: w.k * dot(u, v)).assemble(flux, k=resistance)
    return mass, skfem.BilinearForm(lambda u, q, _: u.div * q).assemble(flux, pressure)
