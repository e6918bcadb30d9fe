"""The engines that need only products with A, and a few hundred at most."""

from .columns import Columns
from .landmarks import Landmarks
from .points import Points
from .potentials import Potentials

__all__ = ["Columns", "Landmarks", "Points", "Potentials"]
