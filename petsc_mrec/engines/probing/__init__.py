"""The engines that need only products with A, and a few hundred at most."""

from .columns import Columns
from .landmarks import Landmarks, LastGraph
from .on_pattern import OnPattern
from .potentials import LastInverse, Potentials

__all__ = ["Columns", "Landmarks", "LastGraph", "LastInverse", "OnPattern", "Potentials"]
