"""The width of PETSc's indices. CI runs this file on a 64-bit build too, and names the width that it expects."""

import os

import numpy as np
import problems
import pytest
import scipy.sparse as sp
from support import PETSc, Shell, as_mat, cg

from petsc_mrec import InputError, gallery, recover
from petsc_mrec.graphs import sparse


def test_the_build_has_the_width_that_was_asked_for():
    bits = 8 * np.dtype(PETSc.IntType).itemsize
    assert bits == int(os.environ.get("PETSC_MREC_INDEX_BITS", bits))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: as_mat(gallery.spectral_poisson(6, 12, 2), uneven=True), 40),
        (lambda: as_mat(-problems.space_frame(30, 5)), 900),
        (lambda: Shell(gallery.grid((40, 40), 100)).mat, 25),
    ],
    ids=["elements", "stock", "shell"],
)
def test_a_solve(build, most):
    assert cg(build()).iterations <= most


def test_row_pointers_do_not_wrap():
    assert sparse.pointers(np.full(3, 2**30, np.int32)).tolist() == [0, 2**30, 2**31, 3 * 2**30]


@pytest.mark.parallel([1, 2])
def test_more_entries_than_the_indices_can_count_are_refused(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_ENTRIES", 300)
    with pytest.raises(InputError, match="64-bit indices"):
        recover(sp.csr_matrix(gallery.grid((15, 15))), comm=PETSc.COMM_WORLD)
