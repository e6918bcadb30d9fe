"""What has been released, which later releases may add to and must keep."""

import inspect

import numpy as np
import pytest
from support import PETSc, as_mat, cg

import petsc_mrec
from petsc_mrec import gallery
from petsc_mrec.cli import arguments
from petsc_mrec.pc.options import OPTIONS

CALLS = {
    "recover": "A, structure='auto', *, dictionary=None, pattern=None, coordinates=None, start=None, comm=None, "
    "method='auto', eps=None, max_products=None, max_degree=None, solves=1, seed=0, monitor=False, gamma=None, "
    "lam=None, mu=None, schedule='longest', sketch=None",
    "solve": "A, b, rtol=1e-8, *, max_it=10000, recovery=None, comm=None, **options",
    "recover_from_resistances": "R, *, comm=None, **options",
    "recover_sparse": "A, *, comm=None, max_products=None, seed=0",
    "load": "path, like=None, comm=None",
    "register": "name, factory",
    "check_dictionary": "dictionary, seed=0",
    "Recovery": "model, structure, method, *, products=0, exact=False, notes=(), operator=None, extremes=None, "
    "decoded=None",
    "Recovery.save": "self, path",
    "Recovery.to_scipy": "self",
    "AutoPC": "**keywords",
    "AutoPC.configure": "self, **keywords",
    "LaplacianPC": "**keywords",
    "InverseMMatrixPC": "**keywords",
    "PseudoinversePC": "**keywords",
    "SparsePC": "**keywords",
    "FactorPC": "**keywords",
    "DictionaryPC": "dictionary=None, **keywords",
    "DictionaryPC.setDictionary": "self, dictionary",
    "Dictionary": "like, size",
    "Dictionary.apply": "self, w, X",
    "Dictionary.quadratic": "self, X",
    "Dictionary.solve": "self, w, X",
    "Dictionary.root": "self, w, Z",
    "Dictionary.matrix": "self, w",
    "Dictionary.combination": "self, w",
    "Dictionary.release": "self",
    "AllEdges": "*, signed=False, diagonal=True",
    "AllEdges.listed": "self, like",
    "Diagonal": "like",
    "Matrices": "like, matrices",
    "PatternEdges": "like, pattern, *, signed=False, diagonal=True",
    "WithConstants": "inner, components=None",
    "gallery.anisotropic_q1": "cells, ratio=1e-3",
    "gallery.elasticity": "refinements",
    "gallery.exponential_kernel": "n, length=0.3, dimension=2, seed=0",
    "gallery.flipped": "matrix, fraction=0.1, seed=0",
    "gallery.fractional_laplacian": "side, order=0.5",
    "gallery.grid": "shape, contrast=1.0, *, grounded=True, seed=0",
    "gallery.hubs": "n, links=3, contrast=100.0, *, grounded=True, seed=0",
    "gallery.inverse": "matrix",
    "gallery.lagrange_poisson": "degree, refinements",
    "gallery.laplacian": "n, i, j, weights",
    "gallery.mass": "degree, refinements",
    "gallery.mixed_poisson": "refinements, contrast=1.0, seed=0",
    "gallery.perturbed": "matrix, condition=3.0, seed=0",
    "gallery.pseudoinverse": "laplacian",
    "gallery.shuffled": "matrix, seed=0",
    "gallery.spectral_poisson": "degree, cells, dimension, *, dirichlet=True",
}
RECOVERY = "matrix decoded edges weights bounds scale condition gamma structure method products exact notes size"
PC_OPTIONS = (
    "method eps max_products max_degree solves seed monitor smooth dictionary load save view_matrix gamma lam mu "
    "schedule sketch max_factor_memory keep product_cost"
)
GRID = gallery.grid((6, 6), 10)
FREE = gallery.grid((6, 6), 10, grounded=False)


@pytest.mark.parametrize("name", CALLS)
def test_calls_keep_their_parameters(name):
    thing = petsc_mrec
    for part in name.split("."):
        thing = getattr(thing, part)
    released, present = inspect.signature(eval(f"lambda {CALLS[name]}: 0")), inspect.signature(thing)
    kept = [p.replace(annotation=p.empty) for p in present.parameters.values() if p.name in released.parameters]
    assert kept == list(released.parameters.values())
    added = [p for p in present.parameters.values() if p.name not in released.parameters]
    assert all(p.kind == p.KEYWORD_ONLY and p.default is not p.empty for p in added)


def test_every_exported_name_is_pinned():
    errors = {"MrecError", "InputError", "ConvergenceError"}
    assert set(petsc_mrec.__all__) == {name.split(".")[0] for name in CALLS} | errors
    assert {f"gallery.{name}" for name in gallery.__all__} == {name for name in CALLS if name.startswith("gallery.")}


def test_the_errors_keep_their_bases():
    assert {petsc_mrec.MrecError, ValueError} <= set(petsc_mrec.InputError.__mro__)
    assert {petsc_mrec.MrecError, RuntimeError} <= set(petsc_mrec.ConvergenceError.__mro__)


@pytest.mark.parametrize(
    ("text", "A", "structure"),
    [
        ("mrec", GRID, "laplacian"),
        ("mrec_laplacian", GRID, "laplacian"),
        ("mrec_inverse", gallery.inverse(GRID), "inverse"),
        ("mrec_pinv", gallery.pseudoinverse(FREE), "pinv"),
        ("mrec_dictionary -pc_mrec_dictionary pattern", GRID, "laplacian"),
        ("python -pc_python_type petsc_mrec.AutoPC", gallery.inverse(GRID), "inverse"),
    ],
)
def test_each_pc_type_has_a_whole_recovery(text, A, structure):
    recovery = cg(as_mat(A), f"-pc_type {text}", in_range=True).recovery
    assert isinstance(recovery, petsc_mrec.Recovery) and all(hasattr(recovery, name) for name in RECOVERY.split())
    assert (recovery.structure, recovery.edge_count) == (structure, 60)
    assert isinstance(recovery.matrix, PETSc.Mat) and np.isfinite(recovery.bounds).all()


def test_the_pc_names_its_route():
    ksp = cg(as_mat(GRID)).ksp
    context = ksp.getPC().getPythonContext()
    assert context.route == "graph" and "small" in context.reason


def test_the_options_are_kept():
    assert set(PC_OPTIONS.split()) <= set(OPTIONS)


@pytest.mark.parametrize(
    "line",
    [
        "solve A b -o x --structure pinv --rtol 0.1 --max-it 5 --compare --plot p.png --json",
        "solve A --output x --format edges --decimal comma --encoding cp1252",
        "recover A -o g --resistances --structure inverse --plot --format metis --decimal point --json",
        "demo --scale 2 --json",
    ],
)
def test_the_flags_are_kept(line):
    parsed, for_petsc = arguments.parse(line.split())
    assert parsed.command == line.split()[0] and not for_petsc
