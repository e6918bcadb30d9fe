"""Every way to apply an inverse. `base` has the interface, and `table` lists them."""

from .accurate import accurate
from .base import Inverse, Price, Problem, Solver
from .traits import Traits

__all__ = ["Inverse", "Price", "Problem", "Solver", "Traits", "accurate"]
