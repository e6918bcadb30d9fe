"""Initialising PETSc. Importing this module starts nothing."""

import importlib
import sys


def start_petsc(argv: list[str]) -> None:
    """Does nothing if the program has initialised PETSc already."""
    import mpi4py
    import petsc4py

    if "mpi4py.MPI" not in sys.modules:
        # A PETSc from a wheel finds its MPI only once mpi4py has loaded it. Starting MPI is left to PETSc.
        starts, mpi4py.rc.initialize = mpi4py.rc.initialize, False
        importlib.import_module("mpi4py.MPI")
        mpi4py.rc.initialize = starts
    try:
        petsc4py.init(argv)
    except (ImportError, ValueError) as error:  # most often, pip has replaced the NumPy 1 that it was compiled for
        raise ImportError(f"petsc4py does not load ({error}); `petsc-mrec doctor` names the cure") from error
