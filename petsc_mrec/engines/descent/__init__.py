"""The engine that optimises weights: by a secant fit, and then by multiplicative steps on the condition number."""

from .engine import Descent

__all__ = ["Descent"]
