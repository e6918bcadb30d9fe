"""The engines that read A's entries."""

from .absolute import AbsoluteValue
from .heavy import Heavy
from .regression import DenseCopy, Regression, SmallPseudoinverse
from .strong import Strong
from .surveyed import Surveyed

__all__ = ["AbsoluteValue", "DenseCopy", "Heavy", "Regression", "SmallPseudoinverse", "Strong", "Surveyed"]
