"""The engines that optimise the condition number by multiplicative steps, for thousands of products."""

from .dictionary import OverDictionary
from .refine import Refine

__all__ = ["OverDictionary", "Refine"]
