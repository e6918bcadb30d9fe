"""PETSc's own preconditioners for a matrix that need be neither symmetric nor definite."""

from .direct import LU, DenseLU
from .iterative import IncompleteLU, Multigrid
from .pc import Named

__all__ = ["LU", "DenseLU", "IncompleteLU", "Multigrid", "Named"]
