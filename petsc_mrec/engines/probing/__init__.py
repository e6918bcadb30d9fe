"""The engines that need only products with A, and a few hundred at most."""

from .columns import Columns
from .hashed import Hashed
from .noisy import White
from .on_pattern import OnPattern
from .potentials import Potentials

__all__ = ["Columns", "Hashed", "OnPattern", "Potentials", "White"]
