"""The engines that read A's entries."""

from .heavy import Heavy
from .regression import DenseCopy, Regression, SmallPseudoinverse
from .strong import Strong

__all__ = ["DenseCopy", "Heavy", "Regression", "SmallPseudoinverse", "Strong"]
