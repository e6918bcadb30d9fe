"""Operators of the kinds that the scoreboard measures, beside the finite elements of `meshes`.

Each is a SciPy matrix, an array, or a LinearOperator that has only `matvec`. Those on triangles need scikit-fem.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, splu
from scipy.spatial.distance import cdist

from petsc_mrec import gallery


def factorised(M):
    return splu(sp.csc_matrix(M), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve


def products_of(function, n):
    return LinearOperator((n, n), function, dtype=float)


def interior_penalty(degree, side):
    """Symmetric discontinuous Galerkin for Poisson's equation on triangles."""
    import skfem
    from skfem.helpers import dot, grad, jump
    from skfem.models import laplace

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side + 1)] * 2)
    element, penalty = skfem.ElementDG(getattr(skfem, f"ElementTriP{degree}")()), 4 * (degree + 1) ** 2 * side

    def facets(sides):
        def form(u, v, w):
            ju, jv = jump(w, u, v) if sides == 2 else (u, v)
            return penalty * ju * jv - (dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju) / sides

        return skfem.BilinearForm(form)

    both = [skfem.InteriorFacetBasis(mesh, element, side=k) for k in (0, 1)]
    boundary = facets(1).assemble(skfem.FacetBasis(mesh, element))
    return (laplace.assemble(skfem.Basis(mesh, element)) + skfem.asm(facets(2), both, both) + boundary).tocsr()


def random_graph(n, degree=8, shift=1e-3):
    """An expander: Jacobi needs few iterations, and multigrid's coarse levels fill in."""
    i, j = np.random.default_rng(0).integers(n, size=(2, degree * n // 2))
    return (gallery.laplacian(n, i[i != j], j[i != j], np.ones(np.count_nonzero(i != j))) + shift * sp.eye(n)).tocsr()


def shortcuts(side, contrast=1e4):
    """A grid with a long edge at every tenth vertex."""
    rng, n = np.random.default_rng(0), side**2
    i = np.arange(0, n, 10)
    far = gallery.laplacian(n, i, (i + rng.integers(1, n, len(i))) % n, contrast ** rng.uniform(-0.5, 0.5, len(i)))
    return (gallery.grid((side, side), contrast) + far).tocsr()


def fixed_effects(groups):
    """The normal equations of a regression on two sets of dummies: a bipartite Laplacian with positive entries."""
    rng, people = np.random.default_rng(0), np.repeat(np.arange(20 * groups), 5)
    moves = rng.integers(-5, 6, len(people)) * (rng.random(len(people)) < 0.05)
    others = 20 * groups + (people // 20 + moves) % groups
    return gallery.laplacian(21 * groups, people, others, -np.ones(len(people)))


def matting(side):
    """Levin, Lischinski and Weiss's matting Laplacian of a noisy texture, whose pixels are known outside a band."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(0)
    texture = gaussian_filter(rng.standard_normal((side, side)), 1.5).reshape(-1, 1) * [0.5, 0.4, 0.3]
    colours = np.round(255 * texture + 0.5 * rng.standard_normal(texture.shape)) / 255
    corners = np.arange(side**2).reshape(side, side)[:-2, :-2].reshape(-1, 1)
    windows = corners + (side * np.arange(3)[:, None] + np.arange(3)).ravel()
    axes, sizes, _ = np.linalg.svd(colours[windows] - colours[windows].mean(axis=1, keepdims=True), full_matrices=False)
    explained = axes * (sizes / np.sqrt(sizes**2 + 1e-7))[:, None]
    blocks = np.eye(9) - 1 / 9 - explained @ explained.transpose(0, 2, 1)
    i, j = np.broadcast_arrays(windows[:, :, None], windows[:, None, :])
    known = abs(np.arange(side**2) % side / side - 0.5) > 0.2
    return (sp.csr_matrix((blocks.ravel(), (i.ravel(), j.ravel()))) + sp.diags(100.0 * known)).tocsr()


def elastic_body(cells, lame=1.5, degree=2, clamped=True):
    """A box of unit simplices with μ = 1, clamped at one end: its matrix, and the positions of its nodes."""
    import skfem
    from skfem.models.elasticity import linear_elasticity

    shape = "Tri" if len(cells) == 2 else "Tet"
    mesh = getattr(skfem, f"Mesh{shape}").init_tensor(*(np.arange(count + 1.0) for count in cells))
    basis = skfem.Basis(mesh, skfem.ElementVector(getattr(skfem, f"Element{shape}P{degree}")()), intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: (x[0] == 0) & clamped))
    return linear_elasticity(lame, 1.0).assemble(basis)[free][:, free].tocsr(), basis.doflocs.T[free][:: len(cells)]


def space_frame(storeys, bays, slenderness=100):
    """A tower of Euler-Bernoulli beams, with three displacements and three rotations at each joint."""
    rng, shape = np.random.default_rng(0), (storeys + 1, bays, bays)
    i, j = sp.triu(gallery.grid(shape), 1).nonzero()
    joints = np.indices(shape).reshape(3, -1).T * [3.0, 4, 5] + rng.uniform(-0.4, 0.4, (np.prod(shape), 3))
    span = joints[j] - joints[i]
    length = np.linalg.norm(span, axis=1)[:, None, None]
    along, lever = span[:, :, None] * span[:, None] / length**2, np.cross(np.eye(3), span[:, None]) / 2
    one, across, gyration = np.eye(3) + 0 * along, np.eye(3) - along, (4 / slenderness) ** 2
    strains = np.concatenate([-one, lever, one, lever], axis=2), np.concatenate([0 * one, -one, 0 * one, one], axis=2)
    moduli = along / length + 12 * gyration * across / length**3, gyration * (0.8 * along + across) / length
    blocks = 2e9 * sum(B.transpose(0, 2, 1) @ D @ B for B, D in zip(strains, moduli, strict=True))
    unknowns = np.hstack([6 * end[:, None] + np.arange(6) for end in (i, j)])
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
    return sp.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())))[6 * bays**2 :, 6 * bays**2 :]


def clamped_plate(side):
    """The square of the five-point Laplacian."""
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    return sp.csr_matrix(sp.kronsum(line, line) @ sp.kronsum(line, line))


def normal_equations(m, decades=8, band=None):
    """A D Aᵀ late in an interior-point method, for m constraints with slacks. A column has three entries."""
    rng, n = np.random.default_rng(0), 3 * m
    rows = (rng.integers(m, size=(n, 1)) + rng.integers(band or m, size=(n, 3))) % m
    A = sp.csr_matrix((rng.standard_normal(3 * n), (rows.ravel(), np.arange(3 * n) // 3)), (m, n))
    A = sp.hstack([A, sp.eye(m)], "csr")
    return sp.csr_matrix(A @ sp.diags(10 ** rng.uniform(-decades / 2, decades / 2, n + m)) @ A.T)


def _schur(K, B, rtol=None):
    jacobi, transposed = sp.diags(1 / K.diagonal()), B.T.tocsr()
    solve = factorised(K) if rtol is None else lambda b: cg(K, b, rtol=rtol, M=jacobi)[0]
    return products_of(lambda p: B @ solve(transposed @ p), B.shape[0])


def stokes(refinements):
    """The pressure Schur complement of Taylor-Hood elements in a channel, which is like a mass matrix."""
    import skfem
    from skfem.models.general import divergence
    from skfem.models.poisson import vector_laplace

    velocity = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementVector(skfem.ElementTriP2()))
    free = velocity.complement_dofs(velocity.get_dofs(lambda x: (x[0] == 0) | (x[1] == 0) | (x[1] == 1)))
    B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
    return _schur(vector_laplace.assemble(velocity)[free][:, free], B[:, free])


def darcy(refinements, rtol=None):
    """The Schur complement of mixed Poisson, which is like a Laplacian. With `rtol` its inner solve is by CG."""
    return _schur(*gallery.mixed_poisson(refinements), rtol)


def single(A):
    """Products in single precision."""
    rounded = A.astype(np.float32)
    return products_of(lambda x: (rounded @ x.astype(np.float32)).astype(float), A.shape[0])


def stiffness_plus_inverse(side):
    """L + (L + I/100)⁻¹, whose spectrum is bounded away from zero."""
    L = gallery.grid((side, side))
    solve = factorised(L + sp.eye(side**2) / 100)
    return products_of(lambda x: L @ x + solve(x), side**2)


def hub_inverse(n):
    return products_of(factorised(gallery.hubs(n, 10, 1) + sp.eye(n) / 100), n)


def poisson_inverse(side):
    """Of the five-point Laplacian, by sine transforms."""
    from scipy import fft

    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return products_of(
        lambda x: fft.idstn(fft.dstn(x.reshape(side, side), 1) / (line[:, None] + line), 1).ravel(), side**2
    )


def element_inverse(side, degree=2):
    """A solve with Lagrange elements on a distorted mesh, whose matrix has positive entries."""
    import skfem
    from skfem.models import laplace

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side + 1)] * 2)
    shifts = np.random.default_rng(0).uniform(-0.25, 0.25, mesh.p.shape) * (mesh.p % 1 > 0).all(axis=0) / side
    basis = skfem.Basis(skfem.MeshTri(mesh.p + shifts, mesh.t), getattr(skfem, f"ElementTriP{degree}")())
    K = skfem.condense(laplace.assemble(basis), D=basis.get_dofs(), expand=False)
    return products_of(factorised(K), K.shape[0])


def perturbed_inverse(M):
    """M⁻¹ + 2 (M + D/2)⁻¹ for M's diagonal D, which is within a factor of three of M⁻¹."""
    whole, screened = factorised(M), factorised(M + sp.diags(M.diagonal() / 2))
    return products_of(lambda x: whole(x) + 2 * screened(x), M.shape[0])


def perturbed_laplacian(L):
    """Bᵀ(I + E)B for L = BᵀB and a full random E with ‖E‖ = 1/2, which a cosine transform applies at any size."""
    from scipy import fft

    rng, edges, ground = np.random.default_rng(0), sp.triu(L, 1).tocoo(), L @ np.ones(L.shape[0])
    identity, held = sp.eye(L.shape[0], format="csr"), np.flatnonzero(ground > 1e-9 * L.diagonal())
    roots = np.sqrt(np.r_[-edges.data, ground[held]]) * rng.choice([-1, 1], edges.nnz + len(held))
    B = (sp.diags(roots) @ sp.vstack([identity[edges.row] - identity[edges.col], identity[held]])).tocsr()
    B, length = B[rng.permutation(len(roots))], fft.next_fast_len(len(roots))
    gains = 1 + np.cos(np.pi * rng.random(length)) / 2
    return products_of(
        lambda x: B.T @ fft.idct(gains * fft.dct(B @ x, n=length, norm="ortho"), norm="ortho")[: len(roots)],
        len(ground),
    )


def convection(side, peclet=1.0):
    """Diffusion, and upwind convection by a vortex; `peclet` is that of a cell."""
    L, (y, x) = gallery.grid((side, side)), np.indices((side, side)).reshape(2, -1) * (np.pi / side)
    i, j = sp.triu(L, 1).nonzero()
    flow = peclet * np.where(j - i == 1, np.sin(x[i]) * np.cos(y[i]), -np.cos(x[i]) * np.sin(y[i]))
    inflow = sp.csr_matrix((abs(flow), (np.where(flow > 0, j, i), np.where(flow > 0, i, j))), L.shape)
    return sp.csr_matrix(L + sp.diags(inflow @ np.ones(side**2)) - inflow)


def species(side, sizes=(1.0, 1.0, 1.0), step=100.0):
    """The Jacobian of an implicit step of species that diffuse and turn into each other, each in units of its size."""
    rng, count = np.random.default_rng(0), len(sizes)
    rates = sp.kron(sp.diags(rng.uniform(0.5, 2, side**2)), np.eye(count) - np.roll(np.eye(count), 1, axis=0))
    spread = sp.kron(gallery.grid((side, side)), sp.diags(step / 2.0 ** np.arange(count)))
    return sp.csr_matrix((sp.eye(count * side**2) + spread + rates) @ sp.diags(1 / np.tile(sizes, side**2)))


def by_differences(A, sizes=1.0):
    """A as the Jacobian of a function with a quadratic part, at a point of these sizes, by PETSc's formula."""
    u = sizes * np.random.default_rng(0).uniform(0.5, 1.5, A.shape[0])

    def residual(v):
        return A @ (v + (v - u) ** 2 / sizes)

    here, reach = residual(u), 1.5e-8 * np.sqrt(1 + np.linalg.norm(u))

    def product(v):
        step = reach / (np.linalg.norm(v) or 1)
        return (residual(u + step * v) - here) / step

    return products_of(product, A.shape[0])


def differenced(side):
    """The Jacobian of L u + u³/1000 by a forward difference, which is good to about eight digits."""
    L, u = gallery.grid((side, side)), np.random.default_rng(0).random(side**2)

    def residual(v):
        return L @ v + v**3 / 1000

    here, reach = residual(u), 1e-7 * np.linalg.norm(u)

    def product(v):
        step = reach / (np.linalg.norm(v) or 1)
        return (residual(u + step * v) - here) / step

    return products_of(product, side**2)


KERNELS = {
    "exponential": lambda r: np.exp(-r),
    "Matérn": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
    "Gaussian": lambda r: np.exp(-r * r / 2),
}


def sites(n, dimension=2):
    return np.random.default_rng(0).random((n, dimension))


def covariance(n, kernel, length, noise=0.0, dimension=2, rows=slice(None)):
    """At `sites`; or a run of its rows."""
    points = sites(n, dimension)
    return KERNELS[kernel](cdist(points[rows], points) / length) + noise * (np.arange(n)[rows, None] == np.arange(n))


def pixel_covariance(side, kernel, length=0.15, noise=1e-4):
    """At two thirds of the pixels of an image, by FFTs: the operator, its points, and a function for its entries."""
    from scipy import fft

    pixels, lags = np.argwhere(np.random.default_rng(0).random((side, side)) < 2 / 3), fft.fftfreq(2 * side, 0.5)
    symbol, points, at = (
        fft.rfft2(KERNELS[kernel](np.hypot(lags[:, None], lags) / length)),
        pixels / side,
        tuple(pixels.T),
    )

    def product(x):
        image = np.zeros((2 * side, 2 * side))
        image[at] = x
        return fft.irfft2(symbol * fft.rfft2(image))[at] + noise * x

    def entries(rows, columns):
        return KERNELS[kernel](cdist(points[rows], points[columns]) / length) + noise * (rows[:, None] == columns)

    return products_of(product, len(pixels)), points, entries


def single_layer(n):
    """The potentials of charges on the panels of two parallel plates."""
    side = int(np.sqrt(n / 2))
    centres = np.indices((2, side, side)).reshape(3, -1).T * [side / 4, 1, 1]
    return 1 / np.maximum(cdist(centres, centres), 0.28)
