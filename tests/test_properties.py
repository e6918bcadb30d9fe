"""Every engine and structure on random hybrid graphs: w ≥ 0, a symmetric positive PC, and a true residual."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from petsc_mrec import gallery, recover, solve
from petsc_mrec.strategy import Host, precondition


def piece(kind, size):
    if kind == "star":
        return gallery.laplacian(size, np.zeros(size - 1, int), np.arange(1, size), np.ones(size - 1))
    if kind == "clique":
        return sp.csr_matrix(np.ones((size // 4 + 2,) * 2))
    return gallery.grid((size,) if kind == "path" else (size // 6 + 1, 6))


def hybrid(pieces, contrast, seed):
    """The Laplacian of the pieces, chained together by single edges and reweighted."""
    rng, blocks = np.random.default_rng(seed), [piece(*description) for description in pieces]
    starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
    i, j = sp.triu(sp.block_diag(blocks), 1).nonzero()
    i, j = np.append(i, rng.integers(starts[:-2], starts[1:-1])), np.append(j, rng.integers(starts[1:-1], starts[2:]))
    return gallery.shuffled(gallery.laplacian(starts[-1], i, j, contrast ** rng.uniform(-0.5, 0.5, len(i))), seed)


def graphs(largest):
    pieces = st.tuples(st.sampled_from(["path", "star", "grid", "clique"]), st.integers(2, largest))
    return st.builds(
        hybrid, st.lists(pieces, min_size=1, max_size=4), st.sampled_from([1, 1e2, 1e4]), st.integers(0, 99)
    )


def check(L, structure, method):
    n, rng = L.shape[0], np.random.default_rng(0)
    M = L + sp.diags((np.arange(n) % 7 == 0) * 1.0)
    A = {
        "laplacian": lambda: gallery.perturbed(M, 2) if method in ("descent", "barrier") else M,
        "singular": lambda: L,
        "inverse": lambda: gallery.inverse(M),
        "pinv": lambda: gallery.pseudoinverse(L),
    }[structure]()
    operator = aslinearoperator(A) if method == "probing" else A
    keywords = {"descent": {"eps": 0.5}, "barrier": {"eps": 0.049}}.get(method, {})
    recovery = recover(operator, structure.replace("singular", "laplacian"), method=method, **keywords)
    assert (recovery.weights >= 0).all()

    preconditioner = precondition(recovery, None, Host())
    applied = preconditioner.apply_block(np.eye(n))
    preconditioner.destroy()
    np.testing.assert_allclose(applied, applied.T, atol=1e-7 * np.abs(applied).max())
    values = np.linalg.eigvalsh(applied)
    assert values[int(structure in ("singular", "pinv"))] > 0 and values[0] > -1e-9 * values[-1]

    b = A @ rng.standard_normal(n)
    assert np.linalg.norm(b - A @ solve(operator, b, recovery=recovery)) <= 1.01e-8 * np.linalg.norm(b)


STRUCTURES = pytest.mark.parametrize("structure", ["laplacian", "singular", "inverse", "pinv"])


@STRUCTURES
@pytest.mark.parametrize("method", ["auto", "entries", "probing", "descent"])
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(L=graphs(120))
def test_the_fast_engines(L, structure, method):
    check(L, structure, method)


@STRUCTURES
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(L=graphs(3))
def test_the_barrier_engine(L, structure):
    check(L, structure, "barrier")
