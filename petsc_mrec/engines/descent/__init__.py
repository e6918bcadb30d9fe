"""The engines that optimise the condition number by multiplicative steps, for thousands of products."""

from .dictionary import OverDictionary
from .last_resort import LastResort
from .refine import Refine

__all__ = ["LastResort", "OverDictionary", "Refine"]
